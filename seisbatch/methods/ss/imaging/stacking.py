"""Stack single records in overlapping caps, and image the stacks.

The records are first moved out, and then each cap is imaged. The engine caches both steps, so a new
event costs only its own records and the caps that hold them.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
from scipy import sparse

from seisbatch.core.columns import Columns, Tables, join_columns, ragged, take
from seisbatch.earth import geometry
from seisbatch.errors import SeisbatchError
from seisbatch.methods.protocol import GatherContext, GatherResults, GatherTask, Windows
from seisbatch.methods.results import Computed
from seisbatch.methods.ss.imaging import binning, traces
from seisbatch.methods.ss.imaging.binning import WHOLE_DEG, Cap
from seisbatch.methods.ss.imaging.image import Imager
from seisbatch.methods.ss.physics import corrections, moveout
from seisbatch.methods.ss.physics.moveout import TIME_S
from seisbatch.methods.ss.prepare import RATE_HZ
from seisbatch.methods.ss.settings import JobSettings

_TABLES = ("stacks", "peaks", "nulls", "stack_picks")
#: So many stacks go through the job's picker together.
_CAPS_PER_BATCH = 16
#: So many records are added to a vespagram at a time.
_RECORDS_PER_SUM = 512
#: Caps of one size have at least so many null stacks between them, which steadies the q-values.
_MIN_NULLS = 2000


def combine(results: GatherResults | None, context: GatherContext, settings: JobSettings) -> Tables:
    """Stack and image all caps.

    Returns:
        The table `stacks`, with one row for each cap and its traces; their `peaks` and `nulls`;
        what the job's picker finds on them, as `stack_picks`; the `vespagrams`; each cap's
        `members`, as rows of `stacked_records`; and, as `counts`, how many stacks were not cached.
    """
    records = context.broadcast(binning.choose(results, settings) if results else {})
    if not records:
        return {}
    caps = binning.all_caps(records, settings)
    deepest_km = float(np.nan_to_num(records["source_depth_km"]).clip(0, 800).max())
    imagers = [Imager(settings, corrected=False, deepest_km=deepest_km)]
    if np.isfinite(records[corrections.COLUMNS[0]]).any():
        imagers.append(Imager(settings, corrected=True, deepest_km=deepest_km))
    moved = _move_out(records, imagers, context)
    unfiltered = moved.pop("unfiltered")["trace"]
    imaged = _image(caps, records, moved, imagers, context)
    if not results:
        return {}
    tables = {name: imaged.tables.get(name, {}) for name in _TABLES}
    tables["counts"] = {"computed": np.array([imaged.count])}
    tables["members"] = {
        "name": np.array([cap.name for cap in caps], object),
        "rows": ragged([cap.members for cap in caps]),
    }
    tables["stacked_records"] = {"record_id": records["record_id"]}
    shown = _vespagram_caps(caps, settings)
    if shown:
        tables["vespagrams"] = {
            "title": np.array([_title(cap) for cap in shown]),
            "amplitude": np.array([_vespagram(cap, records, unfiltered) for cap in shown]),
        }
    return tables


def _table_name(imager: Imager) -> str:
    return "corrected" if imager.corrected else "uncorrected"


def _names(records: Columns) -> Sequence[str]:
    """Return the records' names as the shared array. A list would take memory on each rank."""
    return cast(Sequence[str], np.asarray(records["record_id"]))


def _move_out(records: Columns, imagers: Sequence[Imager], context: GatherContext) -> Tables:
    """Return a table of all records' traces for each imager, and one of the `unfiltered` ones."""
    water_level = imagers[0].settings.stacks.water_level

    def move(tasks: Sequence[GatherTask]) -> Iterator[Tables]:
        for task in tasks:
            chosen = take(records, task.rows)
            windows = _windows_in_order(chosen["record_id"].tolist(), context)
            table = windows.table | chosen
            unfiltered = moveout.sample(windows.samples, table, TIME_S)
            deconvolved = traces.deconvolved(unfiltered, water_level)
            yield {
                # Only the vespagrams are drawn from these, so sixteen bits will do.
                "unfiltered": {"trace": unfiltered.clip(-6e4, 6e4).astype("f2")},
                **{
                    _table_name(imager): imager.moved_out(*deconvolved, table) for imager in imagers
                },
            }

    name = "moved-corrected" if len(imagers) > 1 else "moved"
    return context.compute(name, _names(records), move).tables


def _windows_in_order(record_ids: list[str], context: GatherContext) -> Windows:
    """Return the windows of some records of one unit."""
    for windows in context.windows(record_ids):
        row_of = {name: row for row, name in enumerate(windows.table["record_id"])}
        return windows[np.array([row_of[name] for name in record_ids])]
    raise SeisbatchError(
        f"The record {record_ids[0]} was scanned, but can no longer be read",
        "Run `seisbatch verify` on the archive.",
    )


def _image(
    caps: Sequence[Cap],
    records: Columns,
    moved: Tables,
    imagers: Sequence[Imager],
    context: GatherContext,
) -> Computed:
    """Image each cap as it is and, if all its records have corrections, corrected."""
    settings = imagers[0].settings
    correctable = np.isfinite(records[corrections.COLUMNS[0]])
    caps_of_size = Counter((bool(cap.given), cap.radius_deg) for cap in caps)
    wanted: dict[str, tuple[Imager, Cap, int]] = {}
    for imager in imagers:
        for cap in caps:
            if not imager.corrected or correctable[cap.members].all():
                share = _MIN_NULLS // caps_of_size[bool(cap.given), cap.radius_deg]
                null_count = max(settings.stacks.bootstraps, share)
                wanted[f"{cap.name} {_table_name(imager)} {null_count}"] = imager, cap, null_count

    def image(tasks: Sequence[GatherTask]) -> Iterator[Tables]:
        imaged = [
            imager.image([cap], records | moved[_table_name(imager)], null_count)
            for imager, cap, null_count in (wanted[task.name] for task in tasks)
        ]
        picks = _picked(join_columns([tables["stacks"] for tables in imaged]), context, settings)
        for tables in imaged:
            (name,) = tables["stacks"]["record_id"]
            yield tables | {"stack_picks": take(picks, picks["record_id"] == name) if picks else {}}

    tasks = [GatherTask(name, cap.members) for name, (_, cap, _) in wanted.items()]
    return context.compute("stacks", _names(records), image, tasks, batch_size=_CAPS_PER_BATCH)


def _vespagram_caps(caps: Sequence[Cap], settings: JobSettings) -> list[Cap]:
    """Return the cap of all records, and of each size the fullest or those that are asked for."""
    caps = [cap for cap in caps if not cap.given]
    shown = [cap for cap in caps if cap.radius_deg == WHOLE_DEG]
    for radius in sorted({cap.radius_deg for cap in caps} - {WHOLE_DEG}):
        of_size = [cap for cap in caps if cap.radius_deg == radius]
        centres = geometry.unit_vectors(
            [cap.latitude for cap in of_size], [cap.longitude for cap in of_size]
        )
        nearest = [
            int((centres @ geometry.unit_vectors(*place)).argmax())
            for place in settings.stacks.vespagrams_at
        ]
        shown += [of_size[i] for i in nearest] or [max(of_size, key=lambda cap: len(cap.members))]
    return shown


def _title(cap: Cap) -> str:
    where = f"{cap.radius_deg:g}° cap at {cap.latitude:.1f}°N, {cap.longitude:.1f}°E"
    where = "All bounce points" if cap.radius_deg == WHOLE_DEG else where
    return f"{where}: {len(cap.members):,} records"


def _vespagram(cap: Cap, records: Columns, unfiltered: np.ndarray) -> np.ndarray:
    """Return the slant stack of a cap's records, each weighted by its signal-to-noise ratio."""
    sums = np.zeros((2, moveout.BINS, len(TIME_S)), np.float32)
    for first in range(0, len(cap.members), _RECORDS_PER_SUM):
        rows = cap.members[first : first + _RECORDS_PER_SUM]
        samples = unfiltered[rows].astype("f4")
        bins = np.rint(np.nan_to_num(records["distance_deg"][rows]) / moveout.BIN_DEG).astype(int)
        weights = records["snr"][rows].astype("f4"), (bins, np.arange(len(rows)))
        sum_by_bin = sparse.csr_array(weights, (moveout.BINS, len(rows)))
        sums[0] += sum_by_bin @ np.nan_to_num(samples)
        sums[1] += sum_by_bin @ np.isfinite(samples).astype("f4")
    return moveout.slant_stack(*sums)


def _picked(stacks: Columns, context: GatherContext, settings: JobSettings) -> Columns:
    """Return what the job's picker finds on those stacks that the job has made itself."""
    stacks = take(stacks, ~stacks["given"])
    if not len(stacks["record_id"]):
        return {}
    windows = _as_windows(stacks["trace"], stacks["record_id"], settings.prepare.window_s)
    picks = dict(context.detect(windows).picks)
    return {"record_id": stacks["record_id"][picks.pop("row")], **picks}


def _as_windows(stacks: np.ndarray, names: np.ndarray, window_s: tuple[float, float]) -> Windows:
    """Return the job's own stacks as windows, as if they were ready-made and had been prepared."""
    from scipy.interpolate import CubicSpline  # slow to import, and a scan never needs it

    time_s = window_s[0] + np.arange(round((window_s[1] - window_s[0]) * RATE_HZ) + 1) / RATE_HZ
    valid = np.where(np.isfinite(stacks), TIME_S, np.nan).clip(*window_s)
    first_s, last_s = np.nanmin(valid, axis=1), np.nanmax(valid, axis=1)
    samples = CubicSpline(TIME_S, np.nan_to_num(stacks), axis=1)(time_s)
    samples *= (time_s >= first_s[:, None]) & (time_s <= last_s[:, None])
    table = {
        "record_id": names,
        "kind": np.full(len(names), "stack"),
        "start_s": np.full(len(names), window_s[0]),
        "first_s": first_s,
        "last_s": last_s,
    }
    return Windows(table, samples.astype(np.float32))
