"""On an archive of planted arrivals: how many the job finds, by their height over the noise."""

from functools import partial

import numpy as np
import pandas as pd
import torch

from seisbatch.core.columns import Columns, join_columns
from seisbatch.engine.job import Job
from seisbatch.engine.scanning.batches import Batcher, detect
from seisbatch.methods.protocol import PLANTED_SNR, Summary, Windows
from seisbatch.report.diagnostics import recall_curves
from seisbatch.report.page import Plot, Section

#: Recall is given in bins of the signal-to-noise ratio, with these edges.
_SNR_EDGES = (0, 1, 2, 3, 4.5, 7, 10, 20, 50, np.inf)
_NOTE = (
    "An arrival is found if its pick is accepted under the job's thresholds, and lies on it. Its "
    "signal-to-noise ratio is its planted peak over the RMS of the noise and coda around it."
)


class Recall:
    """Runs a job's detector on windows with planted arrivals, and notes which of them it finds."""

    def __init__(self, job: Job, device: torch.device) -> None:
        self._job = job
        self._batcher = Batcher(
            job.method.detector(job.model, device), job.settings.compute.batch_size
        )

    def measure(self, windows: Windows) -> Columns:
        """Return a row for each search in a record that states what was planted.

        Its columns are `record_id`, `phase`, the planted `snr`, whether the pick is `accepted`, and
        whether the arrival is `found`. The table is empty if the method cannot screen or plant.
        """
        method = self._job.method
        phases = [
            name.removeprefix(PLANTED_SNR) for name in windows.table if name.startswith(PLANTED_SNR)
        ]
        if not (len(windows) and phases and method.defines("screen") and method.defines("plant")):
            return {}
        detections = detect(self._batcher, windows)
        records = pd.DataFrame(windows.table | detections.records)
        picks = pd.DataFrame(detections.picks)
        picks = method.screen(
            records, picks.assign(record_id=windows.table["record_id"][picks["row"]])
        )
        parts = []
        for phase in set(phases) & set(picks["phase"]):
            by_window = picks[picks["phase"] == phase].set_index("row").reindex(range(len(windows)))
            accepted = ((by_window["veto"] == "") & (by_window["weak"] == "")).to_numpy()
            snr = windows.table[PLANTED_SNR + phase]
            table = {
                "record_id": windows.table["record_id"],
                "phase": np.full(len(windows), phase, object),
                "snr": snr,
                "accepted": accepted,
                "found": accepted & method.on_planted(phase, by_window, windows) & (snr > 0),
            }
            parts.append({name: column[np.isfinite(snr)] for name, column in table.items()})
        return join_columns(parts)


def summarise(searches: pd.DataFrame) -> Summary:
    """Return each phase's recall by signal-to-noise ratio, from the rows of `Recall.measure`."""
    rows, values, lines = [], {}, []
    for phase, phase_searches in searches.groupby("phase"):
        empty = phase_searches[phase_searches["snr"] == 0]
        planted = phase_searches[phase_searches["snr"] > 0]
        bins = [
            {
                "snr": _bin_name(span),
                "median_snr": part["snr"].median(),
                "planted": len(part),
                "recall": part["found"].mean(),
            }
            for span, part in planted.groupby(pd.cut(planted["snr"], _SNR_EDGES), observed=True)
        ]
        rows += [{"phase": phase, **row} for row in bins]
        values[phase] = {
            "by_snr": bins,
            "empty": len(empty),
            "empty_accepted": int(empty["accepted"].sum()),
        }
        recalls = ", ".join(f"{row['recall']:.0%} at {row['snr']}" for row in bins)
        lines.append(
            f"Recall of {phase} by signal-to-noise ratio: {recalls or 'none was planted'}; "
            f"accepted in {empty['accepted'].sum():,} of {len(empty):,} records without one"
        )
    table = pd.DataFrame(rows)
    caption = "The share of the planted arrivals that is found, ± one standard error."
    section = Section(
        title="Recall",
        paragraphs=[*(f"{line}." for line in lines), _NOTE],
        table=table,
        plots=[Plot("recall", caption, partial(recall_curves, table))] if rows else [],
    )
    return Summary(
        values={"planted_recall": values},
        lines=lines,
        tables={"recall": table.round(4)},
        sections=[section],
    )


def _bin_name(span: pd.Interval) -> str:
    return f"{span.left:g}-{span.right:g}" if span.right < np.inf else f">{span.left:g}"
