"""The phases that cut across the precursors: where they are, and about how large.

Heights are shares of the main phase at 15-50 s. They depend on the source, so they say only
where a record deserves less trust.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from seisbatch.earth import traveltimes
from seisbatch.methods.ss.family import Family

_MODEL = "iasp91"
DISTANCES_DEG = np.arange(60, 180.1, 0.5)
#: By TauP's name: distances, and the phase's height at each.
_HEIGHTS = {
    "S": {
        "Sdiff": ((100, 115, 135, 160), (0.7, 0.25, 0.06, 0.01)),
        "ScSScS": ((130, 170), (0.1, 0.4)),
    },
    "P": {
        "P": ((90, 100, 110, 130, 160), (1.5, 0.6, 0.15, 0.04, 0.01)),
        "PKiKP": ((100, 115, 125, 145), (0.01, 0.05, 0.2, 0.4)),
        "PKIKP": ((120, 140, 150), (0.2, 0.3, 0.8)),
        "PKP": ((145, 160, 180), (1.5, 0.6, 0.3)),
    },
}
#: The share of a phase that the 410 and the 660 reflect.
_ECHO = 0.08


@dataclass(frozen=True)
class Crossing:
    """Time from the main phase, NaN where there is none, and height, at `DISTANCES_DEG`."""

    name: str
    offset_s: np.ndarray
    height: np.ndarray
    is_echo: bool = False

    def at(self, distance_deg: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        distance = np.asarray(distance_deg, float)
        offset_s, height = (
            np.interp(distance, DISTANCES_DEG, v) for v in (self.offset_s, self.height)
        )
        return offset_s, height


def rows(distance_deg: np.ndarray) -> np.ndarray:
    """Indices into `DISTANCES_DEG`."""
    return np.searchsorted(DISTANCES_DEG, distance_deg).clip(max=len(DISTANCES_DEG) - 1)


@cache
def phases(family: Family) -> list[Crossing]:
    """Each phase, and its echoes from the top of the 410 and 660; for ScSScS, its precursors."""

    def curve(name: str) -> np.ndarray:
        own = traveltimes.earliest(_MODEL, name, 0.0)[0]
        return own[:2, np.rint(10 * DISTANCES_DEG).astype(int)]

    found, main_s = [], curve(family.main)[0]
    for name, heights in _HEIGHTS[family.wave].items():
        (time_s, slowness), height = curve(name), np.interp(DISTANCES_DEG, *heights)
        found.append(Crossing(name, time_s - main_s, height))
        for depth_km in (410, 660):
            echo_s = traveltimes.two_way_s(_MODEL, 0, depth_km, slowness, family.wave)
            echo_s *= -1 if name == "ScSScS" else 1
            found.append(Crossing(name, time_s + echo_s - main_s, _ECHO * height, is_echo=True))
    return found
