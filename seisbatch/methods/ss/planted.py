"""On a simulated archive: what was recovered, against what was planted."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.methods.protocol import Summary
from seisbatch.methods.ss.figures import COLOURS
from seisbatch.methods.ss.topography import PHASES, reduced_s
from seisbatch.report.page import Plot, Section
from seisbatch.report.style import subplots


def compare(records: pd.DataFrame, picks: pd.DataFrame) -> Summary:
    """`picks` are those that the maps use."""
    values: dict[str, Any] = {}
    lines, pairs = [], {}
    for phase in PHASES:
        truth = records.set_index("record_id")[f"planted_{phase.lower()}_s"].dropna()
        own = picks[(picks["phase"] == phase) & picks["record_id"].isin(truth.index)]
        if len(own) < 3:
            continue
        found = reduced_s(own, phase)
        planted = reduced_s(own.assign(offset_s=truth[own["record_id"]].to_numpy()), phase)
        pairs[phase] = planted, found
        values[phase] = row = {
            "count": len(own),
            "planted_mean_s": planted.mean(),
            "recovered_mean_s": found.mean(),
            "median_error_s": np.median(np.abs(found - planted)),
            "correlation": np.corrcoef(planted, found)[0, 1] if planted.std() > 0.01 else np.nan,
        }
        lines.append(
            f"{phase} at 125°: planted {planted.mean():.1f} ± {planted.std():.1f} s, recovered "
            f"{found.mean():.1f} ± {found.std():.1f} s; "
            f"median error {row['median_error_s']:.2f} s, correlation {row['correlation']:.2f}, {len(own):,} picks"
        )
    if not pairs:
        return Summary()
    plot = Plot("planted", "Each pick against its record's planted time.", partial(_scatter, pairs))
    section = Section(title="Recovered against planted", paragraphs=lines, plots=[plot])
    return Summary(values={"planted": values}, lines=lines, sections=[section])


def _scatter(pairs: dict[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    figure, axes = subplots(1, len(pairs), size=(8, 3.8), squeeze=False)
    for axis, (phase, (planted, found)) in zip(axes.flat, pairs.items(), strict=True):
        axis.scatter(planted, found, s=5, color=COLOURS[phase], linewidths=0, alpha=0.6)
        axis.axline((planted[0], planted[0]), slope=1, color="black", linewidth=0.7)
        axis.set(title=phase, xlabel="Planted time at 125° (s)", ylabel="Recovered (s)")
    return figure
