"""How a pick of PmP is shown for review."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from seisbatch.core.records import Record
from seisbatch.dsp.batch import MotionRequest, Steps
from seisbatch.earth.layered import Layers
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.prepare import RATE_HZ, TIME_S, recipe
from seisbatch.methods.pmp.settings import Prepare
from seisbatch.methods.protocol import Windows
from seisbatch.methods.viewer import Viewer
from seisbatch.report.views import View, Waveform


class EnvelopeViewer(Viewer):
    """It shows the envelope that PmPNet sees, with the seismogram and its P below."""

    def __init__(self, settings: Prepare, crust: Layers) -> None:
        self.settings = settings
        self.crust = crust

    def view(self, pick: Mapping[str, Any], window: Windows) -> View:
        crust = self.crust
        distance_km = window.table["distance_km"]
        source_km = moho.in_crust_km(crust, window.table["source_depth_km"])
        direct_s = moho.direct_lag_s(crust, distance_km, source_km, crust.moho_km)
        lags_s = {
            "direct P": direct_s,
            "sP": direct_s + moho.sp_lag_s(crust, source_km),
            f"PmP at {crust.moho_km:g} km": moho.lag_s(
                crust, distance_km, source_km, crust.moho_km
            ),
            "S": moho.s_lag_s(crust, distance_km, source_km),
        }
        return View(
            waveform=Waveform(window.samples[0, : len(TIME_S)], TIME_S[0], 1 / RATE_HZ, "envelope"),
            axis="Time from P (s)",
            focus=(TIME_S[0], TIME_S[-1]),
            predicted={name: float(np.ravel(lag_s)[0]) for name, lag_s in lags_s.items()},
        )

    def with_record(self, view: View, record: Record, window: Windows) -> Steps[View]:
        processing = recipe(self.settings)
        p_ns = int(window.table["reference_ns"][0])
        motion = yield MotionRequest("Z", record, np.nan, p_ns, processing)
        seismogram = Waveform(motion.samples, processing.window_s[0], 1 / RATE_HZ, "velocity, Z")
        return replace(view, beside=[seismogram])
