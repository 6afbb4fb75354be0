"""How an onset is shown for review."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from seisbatch.core.records import Record
from seisbatch.core.times import after
from seisbatch.dsp.batch import MotionRequest, Steps
from seisbatch.earth import paths, traveltimes
from seisbatch.methods.onset.prepare import INTERFERING_PHASES_COLUMN, RATE_HZ, TIME_S, recipe
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import Windows
from seisbatch.methods.viewer import Viewer
from seisbatch.report.views import View, Waveform

#: The page has at least so many samples in the shortest period of the job's band.
_SAMPLES_PER_PERIOD = 12
#: A local onset is shown this far to either side of its pick, and another fills its window.
_LOCAL_HALF_S = 3.0
#: The reference phase is shown at these times from its first break.
_REFERENCE_S = (-3.0, 7.0)


class OnsetViewer(Viewer):
    """It shows the window with the other phases that are due in it, and the record's P below."""

    def __init__(self, settings: JobSettings) -> None:
        self.settings = settings
        self.step_s = 0.01 if settings.family == "local" else 0.02
        self._thinning = max(int(RATE_HZ / _SAMPLES_PER_PERIOD / settings.prepare.band_hz[1]), 1)

    def _waveform(self, samples: np.ndarray, label: str = "") -> Waveform:
        return Waveform(samples[:: self._thinning], TIME_S[0], self._thinning / RATE_HZ, label)

    def view(self, pick: Mapping[str, Any], window: Windows) -> View:
        prepare = self.settings.prepare
        others = str(window.table.get(INTERFERING_PHASES_COLUMN, [""])[0]).split()
        predicted = {name: float(at) for name, _, at in (one.partition("=") for one in others)}
        centre = f"marker {prepare.marker}"
        residual_s = window.table.get("reference_residual_s", [np.nan])[0]
        if not prepare.marker:
            centre = f"model's {prepare.phase}"
            observed = f", by the observed {self.settings.reference}"
            predicted[prepare.phase + (observed if np.isfinite(residual_s) else "")] = 0.0
        view = View(
            waveform=self._waveform(window.samples[0]),
            axis=f"Time from the {centre} (s)",
            focus=(TIME_S[0], TIME_S[-1]),
            zero=-float(np.nan_to_num(residual_s)),
            predicted=predicted,
        )
        if self.settings.family != "local":
            return view
        # Local predictions are too rough to line neighbours up by.
        time_s = float(np.nan_to_num(pick.get("time_s", 0.0)))
        return replace(
            view, expected=time_s, focus=(time_s - _LOCAL_HALF_S, time_s + _LOCAL_HALF_S)
        )

    def with_record(self, view: View, record: Record, window: Windows) -> Steps[View]:
        prepare, phase = self.settings.prepare, self.settings.reference
        if not phase:
            return view
        path = paths.path_of(record)
        travel_s = traveltimes.first_s(
            prepare.model, phase, path.distance_deg, record.event.depth_km
        )
        if np.isnan(travel_s):
            return view
        residual_s = window.table.get("reference_residual_s", [np.nan])[0]
        centre_ns = after(record.event.time_ns, travel_s + np.nan_to_num(residual_s))
        motion = yield MotionRequest(
            prepare.component, record, path.back_azimuth_deg, centre_ns, recipe(prepare)
        )
        onset = "first break" if np.isfinite(residual_s) else "predicted time"
        pulse = self._waveform(motion.samples, f"{phase}, with its {onset} moved to the pick")
        return replace(view, main_phase=pulse.between(*_REFERENCE_S))
