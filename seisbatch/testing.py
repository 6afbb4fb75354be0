"""For the author of a plugin: check that a method keeps to what the engine expects of it."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import obspy
import pandas as pd
import torch

from seisbatch import api
from seisbatch.archive import read
from seisbatch.core.records import Record
from seisbatch.dsp.batch import alone, steps_of
from seisbatch.engine.gathering.blocks import as_frames
from seisbatch.engine.job import Job
from seisbatch.engine.scanning.batches import Batcher, detect
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.errors import Rejected, SeisbatchError
from seisbatch.methods.adapter import checked
from seisbatch.methods.protocol import BaseMethod, Window, Windows

_log = logging.getLogger(__name__)

#: This many records are simulated, or at most this many are taken from an archive.
_RECORD_COUNT = 8
#: A window filtered in a batch may differ from one filtered alone by this share of its peak.
_SAMPLE_TOLERANCE = 1e-3
#: Rounding may move the numbers of a pick by this much, or by this share.
_PICK_TOLERANCE = 1e-2


def check_method(
    method: BaseMethod | str | Path,
    records: obspy.Stream | Sequence[Record] | str | Path | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
) -> api.Results:
    """Run a method on a few records, and raise an error that lists all that is wrong with it.

    It checks that the method is whole and no member is misspelt, that its windows and decoys have
    one shape, that no window or pick depends on the other records, and that its tables have the
    columns that the engine needs. It does not run `combine` or `summarise`, which need a whole job.

    Args:
        method: A method with its `settings`, which need not be installed; or else the name or the
            file of a job.
        records: An ObsPy stream with SAC headers, some records, or the folder of an archive. By
            default the method simulates its own.
        settings: Dotted keys of a job, as for `--set`.

    Returns:
        The records and picks as `run` would write them, for your own assertions.

    Raises:
        SeisbatchError: The method has a fault, or it rejects all of the records.

    >>> results = check_method("onset", settings={"picker": "stalta"})
    >>> len(results.records)
    8
    """
    job = _job_of(method, settings)
    records = _records_of(records, job.method)
    faults = job.method.misspelt_members() or list(_window_faults(job, records))
    if not faults:
        faults = list(_pick_faults(job, prepare_records(job, records, "check").windows))
    if faults:
        raise SeisbatchError(
            f"The method {job.settings.method} fails its check: {'; '.join(dict.fromkeys(faults))}",
            "See seisbatch.methods.base.BaseMethod for what each member must do.",
        )
    return api.pick_records(job, records)


def _job_of(method: BaseMethod | str | Path, settings: Mapping[str, Any] | None) -> Job:
    if isinstance(method, str | Path):
        return api.job_in_memory(method, settings=settings)
    if settings:
        raise SeisbatchError("A method that is built has its settings", "Leave out `settings`.")
    job = Job(name=type(method).__name__, settings=method.settings, out=Path())
    # Fill the cached property, so that the job does not look for an installed method.
    vars(job)["method"] = checked(method, job.settings.method)
    return job


def _records_of(
    records: obspy.Stream | Sequence[Record] | str | Path | None, method: BaseMethod
) -> Sequence[Record]:
    if records is None:
        if not method.defines("simulate"):
            raise SeisbatchError("The method simulates no records", "Give check_method some.")
        return method.simulate(_RECORD_COUNT, np.random.default_rng(0))
    if isinstance(records, obspy.Stream):
        return api.records_of_stream(records)
    if isinstance(records, str | Path):
        first_file = read.require_files(Path(records))[0]
        return read.read_records(first_file, slice(0, _RECORD_COUNT))[0]
    return records


def _window_faults(job: Job, records: Sequence[Record]) -> Iterator[str]:
    """Yield a phrase for each fault of the method's windows and decoys."""
    windows: dict[str, Window] = {}
    decoys: list[Window] = []
    reasons = []
    for record in records:
        try:
            window = alone(steps_of(job.method.prepare, record))
            if not isinstance(window, Window):
                yield f"prepare returns {type(window).__name__}, and not a Window"
                return
            windows[record.id] = window
            decoys += alone(steps_of(job.method.decoys, record, window))
        except Rejected as rejection:
            reasons.append(str(rejection))
    if not windows:
        yield f"prepare rejects all {len(records)} records ({', '.join(reasons[:1])})"
        return
    windows_and_decoys = [*windows.values(), *decoys]
    if len({window.samples.shape for window in windows_and_decoys}) > 1:
        yield "its windows, or their decoys, differ in shape"
        return
    if len({frozenset(window.values) for window in windows.values()}) > 1:
        yield "its windows differ in the names of their values"
        return
    batched = prepare_records(job, records, "check").windows
    for record_id, samples in zip(batched.table["record_id"], batched.samples, strict=True):
        tolerance = _SAMPLE_TOLERANCE * np.nanmax(np.abs(samples))
        if not np.allclose(samples, windows[record_id].samples, 0, tolerance, equal_nan=True):
            yield "prepare gives another window in a batch, or when it is called again"


def _pick_faults(job: Job, windows: Windows) -> Iterator[str]:
    """Yield a phrase for each fault of the method's `detector`, `screen` and `judge`."""
    method = job.method
    detector = method.detector(job.model, torch.device("cpu"))
    detections = detector(windows)
    if missing := _missing_columns(detections.picks, ("row", "phase", "time_s")):
        yield f"the detector's picks lack {missing}"
        return
    if len({len(column) for column in detections.picks.values()}) > 1:
        yield "the columns of the detector's picks differ in length"
        return
    if not np.isfinite(detections.picks["time_s"]).all():
        yield "some of the detector's picks have no time"
    singly = detect(Batcher(detector, 1), windows).picks
    for name, column in detections.picks.items():
        if not _alike(column, singly[name]):
            yield f"the {name} of the detector's picks depends on the other windows in their batch"

    window_table = windows.table | detections.records
    part = {"windows": window_table, "rejected": {}, "picks": detections.picks}
    records, picks = as_frames([part])
    if method.defines("screen"):
        screened = method.screen(records, picks)
        if missing := _missing_columns(screened, ("score", "veto", "weak")):
            yield f"the table that screen returns lacks {missing}"
            return

    judged_records, judged_picks = method.judge(records, picks)
    if len(judged_records) != len(records):
        yield "judge adds or loses records"
    required = ("record_id", "phase", "time_ns", "accepted", "declined")
    if missing := _missing_columns(judged_picks, required):
        yield f"the picks that judge returns lack {missing}"
    elif not pd.api.types.is_bool_dtype(judged_picks["accepted"]):
        yield "the column accepted is not true or false"
    elif len(judged_records) == len(records):
        for record_id, together in judged_picks.groupby("record_id"):
            alone_tables = (table[table["record_id"] == record_id] for table in (records, picks))
            by_itself = method.judge(*(table.reset_index(drop=True) for table in alone_tables))[1]
            if by_itself["accepted"].tolist() != together["accepted"].tolist():
                yield "what judge accepts depends on the other records that it is given"
    for table, declared in (
        (judged_records, method.record_columns),
        (judged_picks, method.pick_columns),
    ):
        if missing := _missing_columns(table, declared):
            _log.warning("The method names the columns %s, but leaves them empty here", missing)


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or first.dtype.kind != "f":
        return np.array_equal(first, second)
    return np.allclose(first, second, rtol=_PICK_TOLERANCE, atol=_PICK_TOLERANCE, equal_nan=True)


def _missing_columns(table: Any, names: Sequence[str]) -> str:
    """Return those of the names that the table lacks, joined by commas."""
    return ", ".join(name for name in names if name not in table)
