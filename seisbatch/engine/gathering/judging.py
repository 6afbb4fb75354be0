"""Judge all picks and groups of a scan, and let the method work across them."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from seisbatch.engine.gathering import blocks, groups, verdict
from seisbatch.engine.gathering.context import RankContext
from seisbatch.engine.gathering.csv_files import Blocks, JudgedTables, stream_tables, write_tables
from seisbatch.engine.job import Job
from seisbatch.engine.parallel import devices
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning import batches
from seisbatch.engine.workspace import staleness
from seisbatch.engine.workspace.work import Workspace
from seisbatch.methods.protocol import GatherContext, GatherResults
from seisbatch.methods.results import FOR_JUDGING
from seisbatch.methods.verdicts import is_reviewed


@dataclass(frozen=True)
class Judged:
    """A judged scan.

    Attributes:
        tables: The records and picks. They are empty on all ranks but the first.
        results: What the method is given to summarise. Only the first rank has it.
        context: The context of the `results`. The first rank closes it when it has done with them.
        group_counts: How many groups were computed, and how many reused.
    """

    tables: JudgedTables
    results: GatherResults | None
    context: RankContext
    group_counts: dict[str, int]


def judge_scan(scan_results: blocks.ScanResults, world: World, *, write: bool = True) -> Judged:
    """Judge a scan and, if told to, `write` records.csv and picks.csv. All ranks call it."""
    job = scan_results.job
    detect = batches.on_cpu(job)
    verdicts = scan_results.review.of_groups()
    group_tables, group_counts = groups.of_archive(job, scan_results.plan, world, detect, verdicts)
    # Only the first rank has the groups' tables, but all ranks need those about records.
    record_tables = world.on_root(
        lambda: {name: group_tables[name] for name in groups.JOINED if name in group_tables}
    )

    def block(number: int, *, decoys: bool = False) -> blocks.Block:
        return groups.joined_to(scan_results.block(number, decoys=decoys), record_tables)

    def judge(block_of: Blocks, keys: Sequence[str] = ()) -> JudgedTables:
        count = scan_results.block_count
        if write:
            return write_tables(job, block_of, count, world, keys)
        folder = Workspace(job.out).folder
        with Path(os.devnull).open("wb") as nowhere:
            return stream_tables(job, block_of, count, nowhere, nowhere, world, keys, folder=folder)

    # The keys do not cover what groups say of their records, so with that nothing is cached.
    keys: list[str] = []
    if not record_tables:
        keys = scan_results.block_keys(world.on_root(lambda: staleness.gather_recipe(job)))
    tables = judge(block, keys)
    devices.release_memory()
    context = RankContext(scan_results, world, detect)

    def results_from(tables: JudgedTables) -> GatherResults:
        results = results_of(job, tables, context)
        return replace(results, groups=group_tables, group_verdicts=verdicts)

    results = results_from(tables) if world.is_root else None
    combined = job.method.combine(results, context)
    devices.release_memory()
    if for_judging := world.on_root(lambda: combined.get(FOR_JUDGING)):
        tables = judge(groups.with_columns(block, for_judging))
        results = results and replace(results_from(tables), controls=results.controls)
    return Judged(tables, results and replace(results, combined=combined), context, group_counts)


def results_of(
    job: Job, tables: JudgedTables, context: GatherContext | None = None
) -> GatherResults:
    """Return what a method is given to summarise: the judged tables, and the decoys' verdict.

    A pick that a reviewer has accepted counts even if its phase is no better than decoys. The
    picker's other picks of that phase are then passed on as declined.
    """
    tallies = verdict.tallies(job, tables)
    beats_decoys = {
        phase: tally.beats_decoys for phase, tally in tallies.items() if tally.decoy_windows
    }
    false_shares = {phase: tally.false_share for phase, tally in tallies.items()}
    picks = tables.picks
    reviewed = is_reviewed(picks)
    for phase in picks.loc[reviewed & picks["accepted"], "phase"].unique():
        if not beats_decoys.get(phase, True):
            picks = _declined(picks, (picks["phase"] == phase) & picks["accepted"] & ~reviewed)
            beats_decoys[phase], false_shares[phase] = True, math.nan
    return GatherResults(
        records=tables.records,
        picks=picks,
        context=context,
        beats_decoys=beats_decoys,
        false_shares=false_shares,
    )


def _declined(picks: pd.DataFrame, rows: pd.Series) -> pd.DataFrame:
    declined = picks["declined"].mask(rows, "no better than decoys")
    return picks.assign(accepted=picks["accepted"] & ~rows, declined=declined)
