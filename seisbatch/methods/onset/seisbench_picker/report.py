"""Summarise the picks of a SeisBench model: its components, a record section, and S less P."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.methods.onset.seisbench_picker.evaluate import filtered
from seisbatch.methods.onset.seisbench_picker.windows import time_s
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import GatherContext, GatherResults, Summary
from seisbatch.methods.results import samples_of
from seisbatch.report.page import Plot, Section
from seisbatch.report.style import BLUE, GREY, RED, subplots

_TITLE = "P and S by a SeisBench model"
_SECTION_RECORDS = 40
_COLOURS = {"P": BLUE, "S": RED}
_S_CAVEAT = "The decoys of S are noise before P, so its false share leaves out picks in P's coda"


def summarise(results: GatherResults, job: JobSettings) -> Summary:
    """Return the job's summary. The engine adds each phase's false share."""
    picks = results.picks
    if not len(picks) or results.context is None:
        return Summary(title=_TITLE)
    counts = results.records["components"].value_counts()
    lines = ["Components: " + ", ".join(f"{name} {count:,}" for name, count in counts.items())]
    accepted_s = picks[picks["accepted"] & (picks["phase"] == "S")]
    if len(accepted_s):
        lines.append(_S_CAVEAT)
    ranked = picks.sample(frac=1, random_state=0).sort_values(
        "accepted", ascending=False, kind="stable"
    )
    shown = picks[picks["record_id"].isin(ranked["record_id"].unique()[:_SECTION_RECORDS])]
    caption = (
        "Records with accepted picks by preference. The vertical is black, and a horizontal grey. "
        "They are filtered for this figure alone. A declined pick is pale."
    )
    plots = [Plot("record-section", caption, partial(_section, results.context, shown, job))]
    lags = accepted_s.dropna(subset=["after_p_s", "distance_deg"])
    if len(lags):
        caption = "S less P, where both are accepted. S is sought only near the model's time."
        plots.append(Plot("s-minus-p", caption, partial(_lags, lags)))
    return Summary(
        title=_TITLE,
        values={"components": counts.to_dict()},
        lines=lines,
        sections=[Section(title="Picks", paragraphs=[f"{line}." for line in lines], plots=plots)],
    )


def _section(context: GatherContext, picks: pd.DataFrame, job: JobSettings) -> Figure:
    picks = picks.sort_values(["distance_deg", "record_id"])
    record_ids = picks["record_id"].unique()
    windows = dict(samples_of(context, record_ids))
    times_s = time_s(job)
    shown = times_s >= -job.scan.search_s - 3
    figure, axis = subplots(size=(10, 1.4 + 0.25 * len(record_ids)))
    for level, record_id in enumerate(record_ids):
        vertical, horizontal = filtered(windows[record_id][:2], job)[:, shown]
        peak = max(np.abs(vertical).max(), np.abs(horizontal).max())
        for samples, colour in ((horizontal, GREY), (vertical, "black")):
            if samples.any():
                axis.plot(times_s[shown], level + 0.7 * samples / peak, c=colour, linewidth=0.4)
    levels = picks["record_id"].map({name: level for level, name in enumerate(record_ids)})
    for (phase, accepted), same in picks.groupby(["phase", "accepted"]):
        low, high = levels[same.index] - 0.45, levels[same.index] + 0.45
        label = phase if accepted else f"{phase}, declined"
        colour, alpha = _COLOURS[str(phase)], 1 if accepted else 0.3
        axis.vlines(same["time_s"], low, high, colour, alpha=alpha, zorder=3, label=label)
    axis.set_yticks(range(len(record_ids)), [name.partition(".")[2] for name in record_ids], size=7)
    origin = f"marker {job.prepare.marker}" if job.prepare.marker else "predicted P"
    axis.set(
        xlabel=f"Time from the {origin} (s); each record is scaled to its own peak",
        xlim=(times_s[shown][0], times_s[-1]),
        ylim=(-1, len(record_ids)),
    )
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def _lags(picks: pd.DataFrame) -> Figure:
    figure, axis = subplots(size=(7, 3.6))
    size = float(np.clip(8000 / len(picks), 1, 16))
    axis.scatter(picks["distance_deg"] * KM_PER_DEG, picks["after_p_s"], size, RED, linewidths=0)
    axis.set(xlabel="Distance (km)", ylabel="S less P (s)", xlim=(0, None), ylim=(0, None))
    return figure
