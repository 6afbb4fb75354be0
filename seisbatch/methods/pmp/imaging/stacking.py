"""Stack all cells over the ranks.

The engine caches each record's evidence and each cell's stack, so a new event costs only its own
records and the cells that hold them.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns, Tables, ragged, take
from seisbatch.core.controls import SHUFFLES
from seisbatch.earth.layered import Layers
from seisbatch.methods.pmp.imaging import cells, evidence, judge, measure
from seisbatch.methods.pmp.imaging.curves import curves_of
from seisbatch.methods.pmp.pick_depths import CELL_COLUMNS, SCORING
from seisbatch.methods.pmp.settings import JobSettings
from seisbatch.methods.results import FOR_JUDGING, GatherContext, GatherResults, GatherTask

#: The cells of one size pool their exchanges, so where they are many, each needs fewer.
_MANY_CELLS, _EXCHANGES_AMONG_MANY = 8, 110


def combine(
    results: GatherResults | None, context: GatherContext, crust: Layers, settings: JobSettings
) -> Tables:
    """Stack and judge all cells. Nothing is returned if no record has a clear P.

    If a reviewer has rejected records, the cells are stacked both with and without them. The first
    go on scoring the single picks, so that no verdict can change another pick or a q-value.

    Returns:
        The table `cells` has a row for each cell, and `members` its rows of `stacked_records`.
        `best_cell_records` has the evidence of one cell. `counts` says how many cells were not
        cached, and how many records lie in accepted ones. After a review, `unreviewed` has the
        depths that would be accepted without it. For `judge`, there is the cell's fit of each
        record that an accepted cell holds.
    """
    placed = pd.DataFrame()
    if results:
        placed = cells.with_reflection_points(results.records, results.picks)
    stackable = cells.stackable(placed.assign(rejected=False), settings) if results else {}
    if stackable:
        rejected = placed.loc[placed["rejected"], "record_id"]
        stackable["kept"] = ~pd.Series(stackable["record_id"]).isin(rejected).to_numpy()
    records = context.broadcast(stackable)
    records = _with_evidence(records, context, settings) if records else {}
    if not records:
        return {}
    stacked = whole = _stacked("cells", records, context, crust, settings)
    if not records["kept"].all():
        records = take(records, records["kept"])
        stacked = _stacked("reviewed-cells", records, context, crust, settings)
    if not results:
        return {}

    trials_km = curves_of(crust, settings)[0].moho_km
    unreviewed = judged = judge.judge(whole.measured, trials_km, settings.cells)
    tables: Tables = {}
    verdicts = results.group_verdicts
    if stacked is not whole or (verdicts is not None and len(verdicts)):
        tables["unreviewed"] = {"moho_km": unreviewed["moho_km"].dropna().to_numpy()}
        judged = judged[:0]
        if stacked.measured:
            judged = judge.judge(stacked.measured, trials_km, settings.cells, verdicts)
    if len(judged):
        tables |= _tables(stacked, judged, records)
    fits = _fits(judged, placed).join(_fits(unreviewed, placed).add_prefix(SCORING), how="outer")
    if len(fits):
        tables[FOR_JUDGING] = {
            name: values.to_numpy() for name, values in fits.reset_index().items()
        }
    return tables


class _Stacked(NamedTuple):
    """The cells by name, their table, and how many of them were not cached."""

    cells: dict[str, cells.Cell]
    measured: Columns
    computed: int


def _stacked(
    name: str, records: Columns, context: GatherContext, crust: Layers, settings: JobSettings
) -> _Stacked:
    """Sort the records into cells and measure those, under this name. All ranks call it."""
    if not len(records["record_id"]):
        return _Stacked({}, {}, 0)
    by_name = {cell.name: cell for cell in cells.all_cells(records, settings)}
    of_size = Counter(cell.radius_km for cell in by_name.values())
    wanted = {}
    for cell in by_name.values():
        exchanges = SHUFFLES if of_size[cell.radius_km] < _MANY_CELLS else _EXCHANGES_AMONG_MANY
        wanted[f"{cell.name} {exchanges}"] = cell, exchanges

    def measure_cells(tasks: Sequence[GatherTask]) -> Iterator[Tables]:
        for task in tasks:
            cell, exchanges = wanted[task.name]
            yield measure.measure(cell, take(records, task.rows), crust, settings, exchanges)

    keys = {"cells", "crust", "prepare"}
    computed = context.compute(
        name,
        records["record_id"].tolist(),
        measure_cells,
        [GatherTask(task, cell.members) for task, (cell, _) in wanted.items()],
        settings=[settings.model_dump(mode="json", include=keys), settings.gather.moho_km],
        show_progress=True,
    )
    return _Stacked(by_name, computed.tables["cells"], computed.count)


def _tables(stacked: _Stacked, judged: pd.DataFrame, records: Columns) -> Tables:
    """Return what `combine` says of the cells."""
    members = ragged([stacked.cells[name].members for name in judged["name"]])
    in_accepted = np.unique(np.concatenate([[], *members[judged["accepted"].to_numpy()]]))
    return {
        "cells": {**stacked.measured, **{name: judged[name].to_numpy() for name in judged}},
        "best_cell_records": take(records, members[judge.best_cell(judged)]),
        "members": {"rows": members},
        "stacked_records": {"record_id": records["record_id"].astype(object)},
        "counts": {
            "computed": np.array([stacked.computed]),
            "accepted_records": np.array([len(in_accepted)]),
        },
    }


def _fits(judged: pd.DataFrame, placed: pd.DataFrame) -> pd.DataFrame:
    """Return the `CELL_COLUMNS` of each record that an accepted cell holds, by `record_id`."""
    accepted = judged[judged["accepted"]]
    rows = cells.cell_at(accepted, *placed[["latitude", "longitude"]].to_numpy(float).T)
    fits = accepted[["moho_km", "vp_change_km_s"]].iloc[rows[rows >= 0]]
    return fits.set_axis(CELL_COLUMNS, axis=1).set_axis(placed["record_id"][rows >= 0])


def _with_evidence(records: Columns, context: GatherContext, settings: JobSettings) -> Columns:
    """Return the records with their `evidence`, and without any that can no longer be read."""
    record_ids = records["record_id"].tolist()

    def measure_evidence(tasks: Sequence[GatherTask]) -> Iterator[Tables]:
        for task in tasks:
            wanted = [record_ids[row] for row in task.rows]
            p_ns = {
                name: time_ns
                for table in (windows.table for windows in context.windows(wanted))
                for name, time_ns in zip(table["record_id"], table["reference_ns"], strict=True)
            }
            read = context.records(list(p_ns))
            names = [record.id for record in read]
            traces = evidence.evidence_of(read, [p_ns[name] for name in names], settings.prepare)
            yield {
                "evidence": {"record_id": np.array(names, object), "evidence": traces.astype("f2")}
            }

    keys = settings.prepare.model_dump(mode="json")
    table = context.compute("evidence", record_ids, measure_evidence, settings=keys).tables
    if not table.get("evidence"):
        return {}
    rows = pd.Index(record_ids).get_indexer(table["evidence"]["record_id"].tolist())
    return take(records, rows) | {"evidence": table["evidence"]["evidence"]}
