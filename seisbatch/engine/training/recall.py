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

_EDGES = (0, 1, 2, 3, 4.5, 7, 10, 20, 50, np.inf)
_NOTE = (
    "An arrival is found if its pick is accepted under the job's thresholds, and lies on it. Its "
    "signal-to-noise ratio is its planted peak over the RMS of the noise and coda around it."
)


class Recall:
    def __init__(self, job: Job, device: torch.device) -> None:
        self._job = job
        self._batcher = Batcher(
            job.method.detector(job.model, device), job.settings.compute.batch_size
        )

    def measure(self, windows: Windows) -> Columns:
        """A row for each search in a record that states what was planted."""
        method = self._job.method
        phases = [n.removeprefix(PLANTED_SNR) for n in windows.table if n.startswith(PLANTED_SNR)]
        if not (len(windows) and phases and method.defines("screen") and method.defines("plant")):
            return {}
        found = detect(self._batcher, windows)
        records, picks = pd.DataFrame(windows.table | found.records), pd.DataFrame(found.picks)
        picks = method.screen(
            records, picks.assign(record_id=windows.table["record_id"][picks["row"]])
        )
        parts = []
        for phase in set(phases) & set(picks["phase"]):
            own = picks[picks["phase"] == phase].set_index("row").reindex(range(len(windows)))
            accepted = ((own["veto"] == "") & (own["weak"] == "")).to_numpy()
            snr = windows.table[PLANTED_SNR + phase]
            table = {
                "record_id": windows.table["record_id"],
                "phase": np.full(len(windows), phase, object),
                "snr": snr,
                "accepted": accepted,
                "found": accepted & method.on_planted(phase, own, windows) & (snr > 0),
            }
            parts.append({name: column[np.isfinite(snr)] for name, column in table.items()})
        return join_columns(parts)


def summarise(searches: pd.DataFrame) -> Summary:
    rows, values, lines = [], {}, []
    for phase, own in searches.groupby("phase"):
        empty, planted = own[own["snr"] == 0], own[own["snr"] > 0]
        bins = [
            {
                "snr": f"{span.left:g}-{span.right:g}"
                if span.right < np.inf
                else f">{span.left:g}",
                "median_snr": part["snr"].median(),
                "planted": len(part),
                "recall": part["found"].mean(),
            }
            for span, part in planted.groupby(pd.cut(planted["snr"], _EDGES), observed=True)
        ]
        rows += [{"phase": phase, **row} for row in bins]
        values[phase] = {
            "by_snr": bins,
            "empty": len(empty),
            "empty_accepted": int(empty["accepted"].sum()),
        }
        found = ", ".join(f"{row['recall']:.0%} at {row['snr']}" for row in bins)
        lines.append(
            f"Recall of {phase} by signal-to-noise ratio: {found or 'none was planted'}; accepted "
            f"in {empty['accepted'].sum():,} of {len(empty):,} records without one"
        )
    table = pd.DataFrame(rows)
    caption = "The share of the planted arrivals that is found, ± one standard error."
    section = Section(
        title="Recall",
        paragraphs=[*(f"{line}." for line in lines), _NOTE],
        table=table,
        plots=[Plot("recall", caption, partial(recall_curves, table))] * bool(rows),
    )
    return Summary(
        values={"planted_recall": values},
        lines=lines,
        tables={"recall": table.round(4)},
        sections=[section],
    )
