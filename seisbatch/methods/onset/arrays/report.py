"""Summarise the arrays: their beams, their suspect stations, and figures of the best groups."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from seisbatch.core.qvalues import Tally
from seisbatch.methods.common import acceptance
from seisbatch.methods.onset.arrays import figures, judge, measure
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import GatherContext, GatherResults, Summary
from seisbatch.report.decoys import scores_figure
from seisbatch.report.page import Plot, Section

#: The report draws so many beams, and its tables list so many rows.
_DRAWN, _LISTED = 4, 30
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
_CAPTION = (
    "Traces after the station delays, with reversed sensors turned back and drawn in red. Dotted "
    "lines and crosses are the predicted first breaks. Red marks the beam's time, and the time of "
    "its greatest power with its slowness ± two errors."
)


def tally(results: GatherResults, job: JobSettings) -> Tally:
    """Count the beams and decoys that were searched, and those that are accepted."""
    beams, decoys = results.groups["beams"], results.groups["decoys"]
    target_decoy = judge.target_decoy(beams, decoys)
    rule = acceptance(job.gather)
    limit = rule.max_q_value if rule.by == "q_value" else None
    accepted_decoys = target_decoy.accepted_decoys(limit) if target_decoy else 0
    accepted = int(beams["accepted"].sum())
    return Tally(int(beams["score"].count()), accepted, len(decoys), accepted_decoys, limit)


def summarise(results: GatherResults, job: JobSettings) -> Summary:
    """Return what the arrays add to a job's summary, with the tables of beams and stations."""
    if not results.groups or results.context is None:
        explanation = (
            f"No event has {job.arrays.min_stations} stations in one group: there are no beams."
        )
        empty = {"beams": pd.DataFrame(columns=judge.BEAM_COLUMNS)}
        return Summary(tables=empty, sections=[Section(title="Beams", paragraphs=[explanation])])
    beams, members = results.groups["beams"], results.groups["records"]
    name = f"{job.prepare.phase} beams"
    counts = tally(results, job)
    flags = members["station_flag"]
    wrong = {
        kind: members.loc[flags.str.contains(kind), "record_id"].tolist()
        for kind in ("reversed", "clock")
    }
    lines = [
        f"Beams: {counts.accepted:,} of {len(beams):,} accepted, from {len(members):,} records",
        counts.sentence(name),
        f"Reversed sensors: {len(wrong['reversed']):,}; wrong clocks: {len(wrong['clock']):,}",
    ]
    ranked = beams.sort_values(["accepted", "score"], ascending=False, kind="stable")
    drawn = ranked.dropna(subset="score")[:_DRAWN]
    plots = [
        Plot(f"beam-{number}", _CAPTION, partial(_draw, results.context, beam, members, job))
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
    paragraphs.append("The best beams follow; beams.csv has them all.")
    table = ranked[:_LISTED][list(_SHOWN)].round(2).rename(columns=_SHOWN)
    sections = [Section(title="Beams", paragraphs=paragraphs, table=table, plots=plots)]
    suspects = members[(flags != "") | (members["left_out"] != "")]
    if len(suspects):
        sections.append(_suspects_section(suspects, job))
    return Summary(
        values={
            "beams": {
                "groups": len(beams),
                "accepted": counts.accepted,
                "decoys": counts.values(),
                **{kind: len(record_ids) for kind, record_ids in wrong.items()},
            }
        },
        lines=lines,
        tables={"beams": beams[judge.BEAM_COLUMNS], "array_stations": members[_STATION_COLUMNS]},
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
    context: GatherContext, beam: pd.Series, members: pd.DataFrame, job: JobSettings
) -> Figure:
    """Analyse a beam's group again, since its traces are not stored, and draw it."""
    records = context.records(list(members.loc[members["beam_id"] == beam["beam_id"], "record_id"]))
    verdict = "accepted" if beam["accepted"] else f"declined ({beam['declined']})"
    title = (
        f"{beam['beam_id']} at {beam['distance_deg']:.1f}°: {verdict}, score {beam['score']:.1f}"
    )
    return figures.draw(
        measure.analyse(records, job, context.detect), records, beam["offset_s"], title
    )
