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
from seisbatch.methods.ss.report import maps, reflectors, resolution
from seisbatch.methods.ss.report.vespagrams import vespagrams
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.methods.ss.simulation.truth import TOLERANCE_S
from seisbatch.report.grids import netcdf_bytes
from seisbatch.report.page import Section

__all__ = ["files", "judged", "summarise", "vespagrams"]

_PICK_COLUMNS = [
    *(
        "phase",
        "offset_s",
        "error_s",
        "quality",
        "probability",
        "amplitude",
        "accepted",
        "declined",
    ),
    *("q_value", "recurrence", "depth_km", "depth_error_km"),
    *reflectors.TESTS,
]
_OF_STACK = ["reach_deg", "events", "resampled", "period_s", "test_relief_km"]
_OF_PEAK = ["q_value", "recurrence", "events"]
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
_FEW = (
    "In {few:,} of {all:,} stacks there are too few events to resample, so places far apart are "
    "resampled. Those errors leave out whatever all of an event's records have in common."
)

JudgedStacks = tuple[pd.DataFrame, pd.DataFrame]


def summarise(
    results: GatherResults, records: pd.DataFrame, precursors: pd.DataFrame, settings: JobSettings
) -> Summary:
    """The stacks that this job made, followed by any that it was given."""
    tables, parts, notes = [], [], []
    imaged, pattern, false_picks = None, None, np.nan
    doubted = {p: "picks no better than decoys" for p, ok in results.beats_decoys.items() if not ok}
    if (largest := _usual_largest(records)) > settings.reflectors.max_amplitude:
        doubted = dict.fromkeys([*settings.family.named, settings.family.other], TOO_LARGE)
        line = (
            f"The ready-made stacks give no depth, since most hold a pulse of {largest:.0%} or "
            f"more of {settings.family.main}, which is {TOO_LARGE} (reflectors.max_amplitude)"
        )
        parts.append(Summary(lines=[line]))
    if results.combined.get("stacks"):
        imaged = judge.judged(results.combined, settings, doubted)
        for outcome, _ in judge.outcomes(imaged[0], settings).values():
            results.controls.keep(outcome)
    if imaged and len((made := _own(imaged, results.combined, settings))[0]):
        own, picks = made
        tables.append(_table(own, picks, settings))
        parts.append(files(results.combined, picks, tables[0]["stack"], settings.family.main))
        notes.append(
            _NOTE.format(recurrence=settings.stacks.min_recurrence, q=settings.stacks.max_q_value)
        )
        if few := (own["resampled"] != "events").sum():
            notes.append(_FEW.format(few=few, all=len(own)))
    if len(given := records[records["kind"] == "stack"]):
        picks = results.trusted(precursors[precursors["kind"] == "stack"])
        picks = picks[~picks["phase"].isin(doubted)]
        picks = picks if picks["phase"].isin(settings.family.named).any() else picks[:0]
        tables.append(maps.of_stacks(given.assign(corrected=False), picks, settings))
        if len(named := picks[picks["phase"] != settings.family.other]):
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
        paragraphs=notes or ["Median depths over the caps."],
        table=overview.set_axis(_HEADINGS, axis=1),
    )
    counts = table[["depth_410_km", "depth_660_km", "thickness_km"]].count()
    line = "Stacks: {:,}; the 410 is resolved in {:,}, the 660 in {:,}, and both in {:,}"
    if imaged and (lone := _on_one_event(imaged[1])):
        line += f"; {lone:,} of these depths rest on one event, and have doubled errors"
    whole = Summary(
        values={"stacks": overview.to_dict("records")},
        lines=[line.format(len(table), *counts), *(_withheld(imaged[1]) if imaged else [])],
        tables={"stacks": table},
        sections=[section],
    )
    drawn = [
        maps.draw(table, "stacks", settings, false_picks, pattern, _sources(records)),
        resolution.summarise(table, settings),
    ]
    return Summary.join("", [whole, *parts, *drawn])


def _usual_largest(records: pd.DataFrame) -> float:
    """Return the median, over the ready-made stacks, of each one's largest precursor.

    Noise may make one stack's too large. If most are, the source did it, and its side lobes would
    pass for precursors.
    """
    given = records[records["kind"] == "stack"].reindex(columns=["largest_precursor"]).dropna()
    return given["largest_precursor"].median() if len(given) else 0.0


def _sources(records: pd.DataFrame) -> int:
    """Count the events, with each ready-made stack as one."""
    return len(
        np.unique(
            events_of(records.assign(event_id=records["event_id"].mask(records["kind"] == "stack")))
        )
    )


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


def judged(combined: Mapping[str, Columns], settings: JobSettings) -> JudgedStacks:
    """The job's own stacks and their candidates, shaped like records and their picks."""
    return _own(judge.judged(combined, settings), combined, settings)


def _own(
    imaged: JudgedStacks, combined: Mapping[str, Columns], settings: JobSettings
) -> JudgedStacks:
    """Each peak also gets the score that the job's picker gives it, which decides nothing."""
    stacks, peaks = imaged
    stacks = stacks[~stacks["given"] & (stacks["cap_deg"] < WHOLE_DEG)].astype({"count": int})
    main = stacks[["record_id"]].assign(
        phase=settings.family.main,
        offset_s=0.0,
        error_s=0.0,
        amplitude=1.0,
        accepted=True,
        declined="",
    )
    picks = pd.concat(
        [main, peaks[peaks["record_id"].isin(stacks["record_id"])]], ignore_index=True
    )
    if len(picks) and (theirs := combined["stack_picks"]):
        scores = pd.DataFrame(theirs)[["record_id", "offset_s", "quality", "probability"]]
        pair = (
            own.astype({"record_id": object}).sort_values("offset_s") for own in (picks, scores)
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
    table = maps.of_stacks(stacks, picks[picks["accepted"]], settings)
    table = table.join(stacks.set_index("record_id")[_OF_STACK], on="stack")
    for phase in settings.family.named:
        own = picks[picks["phase"] == phase].set_index("record_id")[_OF_PEAK]
        table = table.join(own.add_prefix(f"{column(phase)}_"), on="stack")
    return table


def files(
    combined: Mapping[str, Columns], picks: pd.DataFrame, order: pd.Series, main: str = "SS"
) -> Summary:
    """`order` names the stacks as stacks.csv has them."""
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
