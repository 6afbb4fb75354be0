"""What stacking adds to the results: a table of the stacks, their picks, and their traces."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.methods.claims import events_of, false_share
from seisbatch.methods.protocol import GatherResults, Summary
from seisbatch.methods.ss.family import column
from seisbatch.methods.ss.imaging import judge
from seisbatch.methods.ss.imaging.binning import WHOLE_DEG
from seisbatch.methods.ss.imaging.measure import OTHER
from seisbatch.methods.ss.judge import TOO_LARGE
from seisbatch.methods.ss.physics.moveout import TIME_S
from seisbatch.methods.ss.prepare import REFERENCE_DEG
from seisbatch.methods.ss.report import groups, maps, reflectors, resolution
from seisbatch.methods.ss.report.vespagrams import vespagrams
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.methods.ss.simulation.truth import TOLERANCE_S
from seisbatch.methods.verdicts import is_rejected
from seisbatch.report.grids import netcdf_bytes
from seisbatch.report.page import Section

__all__ = ["files", "summarise", "vespagrams"]

_PICK_COLUMNS = [
    *("phase", "offset_s", "error_s", "quality", "probability", "amplitude"),
    *("accepted", "declined"),
    *("q_value", "recurrence", "depth_km", "depth_error_km"),
    *reflectors.TESTS,
    "reviewed",
]
_STACK_COLUMNS = ["reach_deg", "events", "resampled", "period_s", "test_relief_km"]
_PEAK_COLUMNS = ["q_value", "recurrence", "events"]
_HEADINGS = [
    "Cap (°)",
    "Corrected",
    "Stacks",
    "With both picks",
    "410 (km)",
    "660 (km)",
    "Thickness (km)",
]
_NOTE = (
    "Median depths over the caps. A stack gives a depth only if its peak comes back in "
    "{recurrence:.0%} of its resamples, and has a q-value of at most {q:g} against null stacks of "
    "the same records. It must also have a reflector's moveout and size."
)
_FEW_EVENTS_NOTE = (
    "In {few:,} of {all:,} stacks there are too few events to resample, so places far apart are "
    "resampled. Those errors leave out whatever all of an event's records have in common."
)

#: A table of stacks, and one of their peaks.
JudgedStacks = tuple[pd.DataFrame, pd.DataFrame]


def summarise(
    results: GatherResults, records: pd.DataFrame, precursors: pd.DataFrame, settings: JobSettings
) -> Summary:
    """Summarise the stacks that this job made, followed by any ready-made ones.

    `records` are the usable records, and `precursors` their accepted picks other than SS.
    """
    tables, parts, paragraphs = [], [], []
    imaged, pattern = None, None
    false_picks = np.nan
    doubted = {
        phase: "picks no better than decoys"
        for phase, better in results.beats_decoys.items()
        if not better
    }
    largest = _usual_largest(records)
    if largest > settings.reflectors.max_amplitude:
        doubted = dict.fromkeys([*settings.family.named, settings.family.other], TOO_LARGE)
        line = (
            f"The ready-made stacks give no depth, since most hold a pulse of {largest:.0%} or "
            f"more of {settings.family.main}, which is {TOO_LARGE} (reflectors.max_amplitude)"
        )
        parts.append(Summary(lines=[line]))
    if results.combined.get("stacks"):
        imaged = judge.judged(results.combined, settings, doubted, _verdicts(results))
        parts.append(Summary(groups=groups.of_stacks(*imaged, results.combined, settings)))
        for outcome, _ in judge.outcomes(imaged[0], settings).values():
            results.controls.keep(outcome)
        job_stacks, picks = _job_stacks(imaged, results.combined, settings)
        if len(job_stacks):
            tables.append(_table(job_stacks, picks, settings))
            parts.append(files(results.combined, picks, tables[0]["stack"], settings.family.main))
            limits = settings.stacks
            paragraphs.append(_NOTE.format(recurrence=limits.min_recurrence, q=limits.max_q_value))
            few = (job_stacks["resampled"] != "events").sum()
            if few:
                paragraphs.append(_FEW_EVENTS_NOTE.format(few=few, all=len(job_stacks)))
    given = records[records["kind"] == "stack"]
    if len(given):
        picks = results.trusted(precursors[precursors["kind"] == "stack"])
        picks = picks[~picks["phase"].isin(doubted)]
        picks = picks if picks["phase"].isin(settings.family.named).any() else picks[:0]
        tables.append(maps.of_stacks(given.assign(corrected=False), picks, settings))
        named = picks[picks["phase"] != settings.family.other]
        if len(named):
            pattern = maps.control_places(named, "map of stacks", results, settings)
            false_picks = false_share(named, results)
    if imaged:
        parts.append(reflectors.summarise(*imaged, results.combined["stacks"], settings))
    if not tables:
        return Summary.join("", parts)
    table = pd.concat(tables, ignore_index=True)
    if imaged:
        table = reflectors.with_ranges(table, parts[-1].tables["reflectors"], settings)
    overview = (
        table.groupby(["cap_deg", "corrected"])
        .agg(
            stacks=("stack", "size"),
            with_both=("thickness_km", "count"),
            **{name: (name, "median") for name in ("depth_410_km", "depth_660_km", "thickness_km")},
        )
        .reset_index()
    )
    section = Section(
        title="Stacks",
        paragraphs=paragraphs or ["Median depths over the caps."],
        table=overview.set_axis(_HEADINGS, axis=1),
    )
    counts = table[["depth_410_km", "depth_660_km", "thickness_km"]].count()
    line = "Stacks: {:,}; the 410 is resolved in {:,}, the 660 in {:,}, and both in {:,}"
    lone = _on_one_event(imaged[1]) if imaged else 0
    if lone:
        line += f"; {lone:,} of these depths rest on one event, and have doubled errors"
    whole = Summary(
        values={"stacks": overview.to_dict("records")},
        lines=[line.format(len(table), *counts), *(_withheld(imaged[1]) if imaged else [])],
        tables={"stacks": table},
        sections=[section],
    )
    drawn = [
        maps.draw(table, "stacks", settings, false_picks, pattern, _count_sources(records)),
        resolution.summarise(table, settings),
    ]
    return Summary.join("", [whole, *parts, *drawn])


def _verdicts(results: GatherResults) -> pd.DataFrame:
    """Return the verdicts on caps, and the rejected picks, for ready-made stacks."""
    rejected = results.picks.loc[is_rejected(results.picks), ["record_id", "phase", "accepted"]]
    return pd.concat([results.group_verdicts, rejected.rename(columns={"record_id": "group_id"})])


def _usual_largest(records: pd.DataFrame) -> float:
    """Return the median, over the ready-made stacks, of each one's largest precursor.

    Noise may make one stack's too large. If most are, the source did it, and its side lobes would
    pass for precursors.
    """
    given = records[records["kind"] == "stack"].reindex(columns=["largest_precursor"]).dropna()
    return given["largest_precursor"].median() if len(given) else 0.0


def _count_sources(records: pd.DataFrame) -> int:
    """Count the events, with each ready-made stack as one."""
    event_ids = records["event_id"].mask(records["kind"] == "stack")
    return len(np.unique(events_of(event_ids.to_frame())))


def _withheld(peaks: pd.DataFrame) -> list[str]:
    """Say where caps show the 410 or the 660, but all records together do not bear it out."""
    lost = peaks[peaks["declined"].isin([judge.NOT_CLEAR, judge.UNTESTED])]
    counts = lost[lost["cap_deg"] < WHOLE_DEG].groupby(["phase", "declined"]).size()
    return [
        f"Not given: the depths from {phase} in {count:,} stacks ({reason})"
        for (phase, reason), count in counts.items()
    ]


def _on_one_event(peaks: pd.DataFrame) -> int:
    """Count the caps' accepted depths of the 410 and the 660 that rest on one event."""
    named = peaks[peaks["accepted"] & (peaks["kind"] < OTHER) & (peaks["cap_deg"] < WHOLE_DEG)]
    return int((named["events"] == 1).sum())


def _job_stacks(
    imaged: JudgedStacks, combined: Mapping[str, Columns], settings: JobSettings
) -> JudgedStacks:
    """Return the caps that the job has stacked itself, and their picks, with one for SS in each.

    Each peak also gets the score that the job's picker gives it, which decides nothing.
    """
    stacks, peaks = imaged
    stacks = stacks[~stacks["given"] & (stacks["cap_deg"] < WHOLE_DEG)].astype({"count": int})
    main = stacks[["record_id"]].assign(
        phase=settings.family.main,
        offset_s=0.0,
        error_s=0.0,
        amplitude=1.0,
        accepted=True,
        declined="",
        reviewed=False,
    )
    picks = pd.concat(
        [main, peaks[peaks["record_id"].isin(stacks["record_id"])]], ignore_index=True
    )
    if len(picks) and combined["stack_picks"]:
        by_picker = pd.DataFrame(combined["stack_picks"])
        scores = by_picker[["record_id", "offset_s", "quality", "probability"]]
        pair = (
            table.astype({"record_id": object}).sort_values("offset_s") for table in (picks, scores)
        )
        picks = pd.merge_asof(
            *pair, on="offset_s", by="record_id", tolerance=TOLERANCE_S, direction="nearest"
        )
    picks = picks.reindex(columns=["record_id", *_PICK_COLUMNS]).sort_values(
        ["record_id", "offset_s"]
    )
    return stacks, picks.assign(
        distance_deg=REFERENCE_DEG, source_depth_km=0.0, correction_s=np.nan
    )


def _table(stacks: pd.DataFrame, picks: pd.DataFrame, settings: JobSettings) -> pd.DataFrame:
    """Return the rows of stacks.csv for the job's own stacks."""
    table = maps.of_stacks(stacks, picks[picks["accepted"]], settings)
    table = table.join(stacks.set_index("record_id")[_STACK_COLUMNS], on="stack")
    for phase in settings.family.named:
        of_phase = picks[picks["phase"] == phase].set_index("record_id")[_PEAK_COLUMNS]
        table = table.join(of_phase.add_prefix(f"{column(phase)}_"), on="stack")
    return table


def files(
    combined: Mapping[str, Columns], picks: pd.DataFrame, order: pd.Series, main: str = "SS"
) -> Summary:
    """Return stack_picks.csv and stack_traces.nc. `order` names the stacks as stacks.csv does."""
    stacks = combined["stacks"]
    traces = stacks["trace"][pd.Index(stacks["record_id"]).get_indexer(order)]
    axes = {
        "stack": (np.arange(len(order), dtype=float), "row of stacks.csv"),
        "time": (TIME_S, "s"),
    }
    return Summary(
        tables={
            "stack_picks": picks.rename(columns={"record_id": "stack"})[["stack", *_PICK_COLUMNS]]
        },
        files={
            "stack_traces.nc": netcdf_bytes("seisbatch stacks", axes, {"amplitude": (traces, main)})
        },
    )
