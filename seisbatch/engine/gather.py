"""Gather: stream the units' results into tables, then let the method summarise them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seisbatch.engine import devices, overview, parts
from seisbatch.engine.job import Job
from seisbatch.engine.plan import Plan, make_plan
from seisbatch.engine.publish import publish
from seisbatch.engine.ranks import World
from seisbatch.engine.work import Work
from seisbatch.errors import SeisbatchError, rejection_kind
from seisbatch.files import atomic, file_digest
from seisbatch.methods.protocol import Results
from seisbatch.tables import csv_bytes
from seisbatch.times import iso

RECORD_COLUMNS = ("record_id", "source_file", "status", "reason")
PICK_COLUMNS = (
    *("record_id", "source_file", "phase", "time", "offset_s", "error_s", "quality"),
    *("probability", "polarity", "accepted", "distance_deg"),
)
#: Decimals written, by the end of a column's name. Probabilities near 1 must keep their order.
_DECIMALS = {"probability": 9, "_s": 3, "_km": 3, "": 4}

Block = tuple[pd.DataFrame, pd.DataFrame]


def gather(job: Job, world: World, plan: Plan | None = None) -> list[str]:
    """Without an archive, that of the last scan into `job.out` is meant, and its model too."""
    devices.claim(job.settings.compute.model_copy(update={"device": "cpu"}), world)
    job = world.together(lambda: _as_scanned(job))
    world.together(lambda: job.model)
    plan = plan or make_plan(job, world)
    source = parts.Parts(job, plan, world.first(Work(job.out).finished))
    world.first(source.require_all)

    def write() -> list[str]:
        store = Work(job.out)
        last = store.read_state("scan")
        idle = {"units_computed": 0, "units_reused": len(plan.units), "units_prepared": 0}
        units = last.pop("counts", idle)
        tables = _write_tables(job, source.blocks())
        provenance = {**overview.provenance(job), "scan": last}
        lines = _summarise(job, tables, source.windows, units, provenance)
        store.write_state("scan", last)  # a scan's work is reported once
        return lines

    return world.first(write)


def gather_table(job: Job, path: Path, world: World) -> list[str]:
    """Gather picks that were made elsewhere."""

    def write() -> list[str]:
        if job.archive:
            raise SeisbatchError("Both --picks and --archive were given", "Give one of them.")
        tables = _write_tables(job, [job.method.read_picks(path)])
        origin = {"picks": {"path": str(path.resolve()), "key": file_digest(path)}}
        units = {"units_computed": 0, "units_reused": 0, "units_prepared": 0}
        provenance = overview.provenance(job, with_model=False) | origin
        return _summarise(job, tables, lambda _: iter(()), units, provenance)

    return world.first(write)


def _as_scanned(job: Job) -> Job:
    if job.archive:
        return job
    if not (state := Work(job.out).read_state("plan")):
        raise SeisbatchError(
            f"{job.out} holds no scan", "Run `seisbatch scan` into it first, or give --picks TABLE."
        )
    stored = {name: state[name] and Path(state[name]) for name in ("archive", "model", "cache")}
    model, cache = job.model_path or stored["model"], job.cache or stored["cache"]
    return replace(job, archive=stored["archive"], model_path=model, cache=cache)


@dataclass(frozen=True)
class _Tables:
    """All records, and the picks that are accepted or the best of their phase."""

    records: pd.DataFrame
    picks: pd.DataFrame
    pick_count: int


def _write_tables(job: Job, blocks: Iterable[Block]) -> _Tables:
    method = job.method
    record_columns = [*RECORD_COLUMNS, *method.record_columns, "source_files"]
    pick_columns = [*PICK_COLUMNS, *method.pick_columns]
    all_records, kept, count = [], [], 0
    Work(job.out).sweep()
    with atomic(job.out / "records.csv") as record_file, atomic(job.out / "picks.csv") as pick_file:
        record_file.write(csv_bytes(pd.DataFrame(columns=record_columns)))
        pick_file.write(csv_bytes(pd.DataFrame(columns=pick_columns)))
        for records, picks in blocks:
            if len(picks):
                records, picks = method.judge(records, picks)
                table = picks.assign(time=iso(picks["time_ns"]))
                pick_file.write(
                    csv_bytes(_rounded(table.reindex(columns=pick_columns)), header=False)
                )
                best = ~picks.duplicated(["record_id", "phase"])
                kept.append(
                    picks[picks["accepted"] | best].drop(columns=["source_file", "time_ns"])
                )
            record_file.write(
                csv_bytes(_rounded(records.reindex(columns=record_columns)), header=False)
            )
            all_records.append(records.drop(columns=records.filter(like="mark:").columns))
            count += len(picks)
    return _Tables(_stack(all_records, record_columns), _stack(kept, pick_columns), count)


def _stack(frames: Sequence[pd.DataFrame], columns: Sequence[str]) -> pd.DataFrame:
    frame = (
        pd.concat(frames, ignore_index=True)
        if frames
        else pd.DataFrame({"accepted": np.zeros(0, bool)})
    )
    return frame.reindex(columns=list(dict.fromkeys([*columns, *frame.columns])))


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    decimals = {
        name: next(d for end, d in _DECIMALS.items() if name.endswith(end)) for name in table
    }
    return table.round(decimals)


def _summarise(
    job: Job, tables: _Tables, windows: Any, units: dict[str, int], provenance: dict[str, Any]
) -> list[str]:
    records, picks = tables.records, tables.picks
    summary = job.method.summarise(Results(records=records, picks=picks, windows=windows))
    rejected = records[records["status"] == "rejected"]
    counts = {
        "records": len(records),
        "ok": len(records) - len(rejected),
        "rejected": len(rejected),
        "rejected_by_reason": dict(Counter(map(rejection_kind, rejected["reason"])).most_common()),
        "picks": tables.pick_count,
        "accepted": dict(sorted(Counter(picks.loc[picks["accepted"], "phase"]).items())),
        **units,
    }
    whole = replace(
        summary,
        values={"counts": counts, **summary.values, "provenance": provenance},
        sections=[
            *summary.sections,
            overview.accounting(counts, rejected),
            overview.origin(provenance),
        ],
        tables={name: _rounded(table) for name, table in summary.tables.items()},
    )
    page = publish(job.out, whole, page="report.html", values="summary.json")
    return [*overview.lines(counts), *summary.lines, f"Report: {page}"]
