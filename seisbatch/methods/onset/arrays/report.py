"""What the arrays add to a job's summary: beams, suspect stations, and the best groups drawn."""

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
    beams, decoys = results.groups["beams"], results.groups["decoys"]
    target_decoy = judge.target_decoy(beams, decoys)
    rule = acceptance(job.gather)
    limit = rule.max_q_value if rule.by == "q_value" else None
    false = target_decoy.accepted_decoys(limit) if target_decoy else 0
    accepted = int(beams["accepted"].sum())
    return Tally(int(beams["score"].count()), accepted, len(decoys), false, limit)


def summarise(results: GatherResults, job: JobSettings) -> Summary:
    if not results.groups or results.context is None:
        note = f"No event has {job.arrays.min_stations} stations in one group: there are no beams."
        empty = {"beams": pd.DataFrame(columns=judge.BEAM_COLUMNS)}
        return Summary(tables=empty, sections=[Section(title="Beams", paragraphs=[note])])
    beams, members, name = (
        results.groups["beams"],
        results.groups["records"],
        f"{job.prepare.phase} beams",
    )
    counted, flags = tally(results, job), members["station_flag"]
    wrong = {
        kind: members.loc[flags.str.contains(kind), "record_id"].tolist()
        for kind in ("reversed", "clock")
    }
    lines = [
        f"Beams: {counted.accepted:,} of {len(beams):,} accepted, from {len(members):,} records",
        counted.sentence(name),
        f"Reversed sensors: {len(wrong['reversed']):,}; wrong clocks: {len(wrong['clock']):,}",
    ]
    ranked = beams.sort_values(["accepted", "score"], ascending=False, kind="stable")
    plots = [
        Plot(f"beam-{number}", _CAPTION, partial(_draw, results.context, beam, members, job))
        for number, (_, beam) in enumerate(ranked.dropna(subset="score")[:_DRAWN].iterrows(), 1)
    ]
    if target_decoy := judge.target_decoy(beams, results.groups["decoys"]):
        caption = "Scores of the beams and of their decoys, which are weighted to as many searches."
        plots.append(
            Plot(
                "decoys-beams",
                caption,
                partial(scores_figure, name, target_decoy.targets, target_decoy.decoys),
            )
        )
    note = "The best beams follow; beams.csv has them all."
    suspects = members[(flags != "") | (members["left_out"] != "")]
    listed = suspects[["record_id", "station_flag", "delay_s", "left_out"]].sort_values(
        "station_flag", ascending=False, kind="stable"
    )
    doubts = (
        f"A clock is wrong if {job.arrays.reference} comes over {job.gather.max_delay_s:g} s "
        "from its neighbours'. Such stations and reversed ones are corrected in the beam and in "
        "the aligned times, but not in their own picks. array_stations.csv has every station."
    )
    table = ranked[:_LISTED][list(_SHOWN)].round(2).rename(columns=_SHOWN)
    return Summary(
        values={
            "beams": {
                "groups": len(beams),
                "accepted": counted.accepted,
                "decoys": counted.values(),
                **{k: len(v) for k, v in wrong.items()},
            }
        },
        lines=lines,
        tables={"beams": beams[judge.BEAM_COLUMNS], "array_stations": members[_STATION_COLUMNS]},
        sections=[
            Section(
                title="Beams",
                paragraphs=[*(f"{line}." for line in lines), note],
                table=table,
                plots=plots,
            ),
            *[
                Section(
                    title="Suspect stations",
                    paragraphs=[doubts],
                    table=listed[:_LISTED].set_axis(
                        ["Record", "Flag", "Delay (s)", "Left out because"], axis=1
                    ),
                )
            ]
            * bool(len(suspects)),
        ],
    )


def _draw(
    context: GatherContext, beam: pd.Series, members: pd.DataFrame, job: JobSettings
) -> Figure:
    records = context.records(list(members.loc[members["beam_id"] == beam["beam_id"], "record_id"]))
    verdict = "accepted" if beam["accepted"] else f"declined ({beam['declined']})"
    title = (
        f"{beam['beam_id']} at {beam['distance_deg']:.1f}°: {verdict}, score {beam['score']:.1f}"
    )
    return figures.draw(
        measure.analyse(records, job, context.detect), records, beam["offset_s"], title
    )
