"""How a SeisBench model's P and S are shown for review."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from seisbatch.methods.protocol import Windows
from seisbatch.methods.viewer import Viewer
from seisbatch.report.views import View

#: So much is shown before and after a pick.
_BEFORE_S, _AFTER_S = 4.0, 6.0
#: The page holds only so much of the window before and after a pick.
_REACH_S = 15.0


class ThreeComponentViewer(Viewer):
    """It shows P on the vertical and S on a horizontal, with the other components beside it."""

    def view(self, pick: Mapping[str, Any], window: Windows) -> View:
        first_s, last_s, centre_s, lag_s = (
            float(window.table[name][0])
            for name in ("first_s", "last_s", "centre_s", "s_minus_p_s")
        )
        time_s = float(pick.get("time_s", centre_s))
        if "time_s" in pick:
            first_s, last_s = max(first_s, time_s - _REACH_S), min(last_s, time_s + _REACH_S)
        components = [one for one in self.components(window) if one.samples.any()]
        components = [one.between(first_s, last_s) for one in components]
        if pick["phase"] == "S":
            components = [*components[1:], components[0]]
        shown, *others = (
            replace(one, samples=one.samples - np.mean(one.samples)) for one in components
        )
        return View(
            waveform=shown,
            axis="Time from the predicted P, or from the marker (s)",
            focus=(time_s - _BEFORE_S, time_s + _AFTER_S),
            expected=time_s,
            predicted={"P": centre_s, "S": centre_s + lag_s},
            beside=others,
        )
