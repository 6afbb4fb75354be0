"""Summarise the arrays: their beams, their suspect stations, and figures of the best groups."""

import math
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from seisbatch.core.qvalues import Tally
from seisbatch.methods.common import acceptance
from seisbatch.methods.onset.arrays import figures, judge, measure, pdp, report_views
from seisbatch.methods.onset.arrays.arrival import InterferingPhases
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import GatherContext, GatherResults, Summary
from seisbatch.methods.verdicts import is_reviewed, picker_accepted
from seisbatch.report.decoys import scores_figure
from seisbatch.report.page import Plot, Section

#: The report draws so many beams, and its tables list so many rows.
_DRAWN, _LISTED = 4, 100
_STATION_COLUMNS = [
    *("record_id", "beam_id", "delay_s", "delay_error_s", "reference_correlation"),
    *("station_flag", "left_out"),
]
_SHOWN = {
    "beam_id": "Beam",
    "stations": "Stations",
    "distance_deg": "Distance (°)",
    "offset_s": "Offset (s)",
    "error_s": "Error (s)",
    "slowness_s_per_deg": "Slowness (s/°)",
    "predicted_slowness_s_per_deg": "Predicted",
    "score": "Score",
    "q_value": "q-value",
    "declined": "Declined as",
    "note": "Note",
}
_SHOWN_OF_PDP = {
    "beam_id": "Beam",
    "distance_deg": "Distance (°)",
    "after_p_s": "After P (s)",
    "slowness_s_per_deg": "Slowness (s/°)",
    "predicted_slowness_s_per_deg": "Predicted",
    "p_slowness_s_per_deg": "That of P",
    "score": "Score",
    "reflector_depth_km": "Depth (km)",
    "reflector_depth_total_error_km": "Total error (km)",
}
#: PdP gives a median depth if it is named more than so many times as often as its decoys are.
_MORE_THAN_DECOYS = 3
_CAPTION = (
    "Traces after the station delays, with reversed sensors turned back and drawn in red. Dotted "
    "lines and crosses are the first breaks that the observed reference phase predicts. Red marks "
    "the beam's time, and the time of its greatest power with its slowness ± two errors."
)


def tally(results: GatherResults, job: JobSettings) -> Tally:
    """Count the beams and decoys that were searched, and those accepted before any review."""
    beams, decoys = results.groups["beams"], results.groups["decoys"]
    target_decoy = judge.target_decoy(beams, decoys)
    rule = acceptance(job.gather)
    limit = rule.max_q_value if rule.by == "q_value" else None
    accepted_decoys = target_decoy.accepted_decoys(limit) if target_decoy else 0
    accepted = int(picker_accepted(beams).sum())
    return Tally(int(beams["score"].count()), accepted, len(decoys), accepted_decoys, limit)


def summarise(results: GatherResults, job: JobSettings) -> Summary:
    """Return what the arrays add to a job's summary, with the tables of beams and stations."""
    if not job.arrays.radius_deg and not job.arrays.table:
        return Summary()
    if not results.groups or results.context is None:
        line = f"No beams: no event has {job.arrays.min_stations} stations in one group"
        if not job.beamed:
            line = "No beams: they are centred on predicted times, so set prepare.marker=null"
        empty = {"beams": pd.DataFrame(columns=judge.BEAM_COLUMNS)}
        section = Section(title="Beams", paragraphs=[f"{line}."])
        return Summary(lines=[line], tables=empty, sections=[section])
    beams, members = results.groups["beams"], results.groups["records"]
    name = f"{job.prepare.phase} beams"
    counts, accepted = tally(results, job), int(beams["accepted"].sum())
    flags = members["station_flag"]
    wrong = {
        kind: members.loc[flags.str.contains(kind), "record_id"].tolist()
        for kind in ("reversed", "clock")
    }
    aligned = members.loc[members["delay_s"].notna(), "beam_id"].nunique()
    lines = [
        f"Beams: {accepted:,} of {len(beams):,} accepted, from {len(members):,} records; "
        f"groups aligned on {job.arrays.reference}: {aligned:,}",
        counts.sentence(f"{name} before the review" if is_reviewed(beams).any() else name),
        f"Reversed sensors: {len(wrong['reversed']):,}; wrong clocks: {len(wrong['clock']):,}",
    ]
    ranked = beams.sort_values(["accepted", "score"], ascending=False, kind="stable")
    drawn = ranked.assign(has_pdp=ranked["pdp_s"].notna()).dropna(subset="score")
    drawn = drawn.sort_values(["accepted", "has_pdp"], ascending=False, kind="stable")[:_DRAWN]
    plots = [
        Plot(
            f"beam-{number}",
            _CAPTION,
            partial(_draw, results.context, beam, members, _named_phases(beam, results), job),
        )
        for number, (_, beam) in enumerate(drawn.iterrows(), 1)
    ]
    target_decoy = judge.target_decoy(beams, results.groups["decoys"])
    if target_decoy:
        caption = "Scores of the beams and of their decoys, which are weighted to as many searches."
        plots.append(
            Plot(
                "decoys-beams",
                caption,
                partial(scores_figure, name, target_decoy.targets, target_decoy.decoys),
            )
        )
    paragraphs = [f"{line}." for line in lines]
    paragraphs.append("The best beams follow; beams.csv has them all. Click on one to see it.")
    table = ranked[:_LISTED][list(_SHOWN)].round(2).rename(columns=_SHOWN)
    sections = [Section(title="Beams", paragraphs=paragraphs, table=table, plots=plots)]
    suspects = members[(flags != "") | (members["left_out"] != "")]
    if len(suspects):
        sections.append(_suspects_section(suspects, job))
    of_beams = Summary(
        values={
            "beams": {
                "groups": len(beams),
                "aligned": aligned,
                "accepted": accepted,
                "decoys": counts.values(),
                **{kind: len(record_ids) for kind, record_ids in wrong.items()},
            }
        },
        lines=lines,
        tables={"beams": beams[judge.BEAM_COLUMNS], "array_stations": members[_STATION_COLUMNS]},
        sections=sections,
        groups=report_views.of_beams(beams, members),
    )
    return Summary.join("", [of_beams, _source_depths(results), _pdp(results, job)])


def _source_depths(results: GatherResults) -> Summary:
    """Return the depths that pP and sP give, beside those of the catalogue."""
    if "source_depths" not in results.groups:
        return Summary()
    events = results.groups["source_depths"]
    measured = events.dropna(subset="measured_depth_km")
    line = f"Depths from pP and sP: measured for {len(measured):,} of {len(events):,} events"
    if len(measured):
        changes_km = (measured["measured_depth_km"] - measured["source_depth_km"]).abs()
        most = measured.loc[changes_km.idxmax()]
        line += "; the largest change is for " if len(measured) > 1 else ", "
        line += (
            f"{most['event_id']}: pP-P of {most['pP_minus_P_s']:.1f} s gives "
            f"{most['measured_depth_km']:.0f} ± {most['measured_depth_error_km']:.0f} km, and the "
            f"catalogue has {most['source_depth_km']:.0f} km"
        )
    explanation = (
        "A measured depth replaces the catalogue's in predicting the depth phases, and corrects "
        "the differential times."
    )
    table = events[:_LISTED].round(1)
    return Summary(
        values={"source_depths": {"events": len(events), "measured": len(measured)}},
        lines=[line],
        tables={"source_depths": events},
        sections=[
            Section(
                title="Depths of the sources", paragraphs=[f"{line}.", explanation], table=table
            )
        ],
    )


def _pdp(results: GatherResults, job: JobSettings) -> Summary:
    """Return the beams on which PdP is named, and the depth of its reflector."""
    if "pdp" not in results.groups:
        return Summary()
    searched = results.groups["pdp"]
    candidates = searched[~searched["decoy"]]
    named = candidates[candidates["accepted"]]
    decoys = int((searched["decoy"] & searched["accepted"]).sum())
    groups = searched["beam_id"].nunique()
    values = {"groups": groups, "accepted": len(named), "accepted_decoys": decoys}
    columns = ["reflector_depth_km", "reflector_depth_total_error_km", "height_above_core_km"]
    depth_km, error_km, height_km = named[columns].median()
    line = f"PdP: named on {len(named):,} of {groups:,} beams, and on {decoys:,} of their decoys"
    if len(named) > _MORE_THAN_DECOYS * decoys:
        line += (
            f"; its reflector lies at {depth_km:,.0f} ± {error_km:.0f} km, which is "
            f"{height_km:.0f} km above the core"
        )
    else:
        depth_km = error_km = math.nan
    sections = []
    if len(named):
        table = named[:_LISTED][list(_SHOWN_OF_PDP)].round(2).rename(columns=_SHOWN_OF_PDP)
        sections = [Section(title="PdP", paragraphs=[f"{line}."], table=table)]
    return Summary(
        values={"pdp": values | {"median_depth_km": depth_km, "total_error_km": error_km}},
        lines=[line],
        tables={"pdp": candidates[pdp.COLUMNS]},
        sections=sections,
    )


def _suspects_section(suspects: pd.DataFrame, job: JobSettings) -> Section:
    listed = suspects[["record_id", "station_flag", "delay_s", "left_out"]].sort_values(
        "station_flag", ascending=False, kind="stable"
    )
    explanation = (
        f"A clock is wrong if {job.arrays.reference} comes over {job.gather.max_delay_s:g} s "
        "from its neighbours'. Such stations and reversed ones are corrected in the beam, but a "
        "wrong clock stays in the station's own times. array_stations.csv has every station."
    )
    table = listed[:_LISTED].set_axis(["Record", "Flag", "Delay (s)", "Left out because"], axis=1)
    return Section(title="Suspect stations", paragraphs=[explanation], table=table)


def _draw(
    context: GatherContext,
    beam: pd.Series,
    members: pd.DataFrame,
    named: InterferingPhases,
    job: JobSettings,
) -> Figure:
    """Analyse a beam's group again, since its traces are not stored, and draw it."""
    records = context.records(list(members.loc[members["beam_id"] == beam["beam_id"], "record_id"]))
    verdict = "accepted" if beam["accepted"] else f"declined ({beam['declined']})"
    title = (
        f"{beam['beam_id']} at {beam['distance_deg']:.1f}°: {verdict}, score {beam['score']:.1f}"
    )
    group = measure.analyse(records, job, context.detect)
    return figures.draw(group, records, beam["offset_s"], title, named)


def _named_phases(beam: pd.Series, results: GatherResults) -> InterferingPhases:
    """Return the time and slowness of a PdP that is named on this beam, from those of its PcP."""
    if math.isnan(beam["pdp_s"]):
        return {}
    rows = results.groups["pdp"]
    (row,) = rows[(rows["beam_id"] == beam["beam_id"]) & ~rows["decoy"]].itertuples()
    return {"PdP": (row.from_pcp_s, row.predicted_slowness_s_per_deg - row.pcp_slowness_s_per_deg)}
