"""How a surface-wave train is shown for review."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.methods.protocol import GatherContext, Windows
from seisbatch.methods.results import samples_of
from seisbatch.methods.surface.dispersion import FASTEST_KM_S, SLOWEST_KM_S
from seisbatch.methods.surface.prepare import WAVEFORM_POINTS, WAVES, WindowParts
from seisbatch.methods.viewer import Viewer
from seisbatch.report.views import View, Waveform

#: The times of these group velocities are marked.
_MARKED_KM_S = (FASTEST_KM_S, 4, 3)


class TrainViewer(Viewer):
    """It shows a component from the origin to the end of its window, with the others below."""

    step_s = 2.0
    # A decoy is mostly picked on the edge of its window, which would give it away.
    audits_time = False

    def view(self, pick: Mapping[str, Any], window: Windows) -> View | None:
        distance_km = float(window.table["distance_deg"][0]) * KM_PER_DEG
        closes_s = round(distance_km / SLOWEST_KM_S)
        waveforms = {
            wave: Waveform(samples, 0, closes_s / (WAVEFORM_POINTS - 1), f"{wave}, {component}")
            for (component, wave), samples in zip(
                WAVES.items(), WindowParts.of(window.samples[0]).waveform, strict=True
            )
            if np.isfinite(samples).any()
        }
        if pick["phase"] not in waveforms:
            return None
        return View(
            waveform=waveforms.pop(pick["phase"]),
            axis="Time from the origin (s)",
            focus=(0, closes_s),
            expected=distance_km / 4,
            predicted={f"{speed:g} km/s": distance_km / speed for speed in _MARKED_KM_S},
            beside=list(waveforms.values()),
        )


def waveforms(
    context: GatherContext, picks: pd.DataFrame
) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """Yield each pick as a dict of its columns, with its waveform scaled to within ±1."""
    by_record = dict(tuple(picks.groupby("record_id")))
    for record_id, samples in samples_of(context, sorted(by_record)):
        for pick in by_record[record_id].to_dict("records"):
            yield pick, WindowParts.of(samples).waveform[list(WAVES).index(pick["component"])]
