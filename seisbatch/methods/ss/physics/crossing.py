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
DEPTH_STEP_KM = 10.0
#: For each wave, and each phase by TauP's name: some distances, and the phase's height at each.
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
#: The first letter of each depth phase, and its delay in s for each km of the source's depth.
DEPTH_PHASES = {"S": {"s": 0.43}, "P": {"p": 0.25, "s": 0.35}}
#: A phase of this height is as large as a precursor.
LARGE = 0.05
#: The pulse of such a phase lasts this long.
_PULSE_S = 30.0


@dataclass(frozen=True)
class Crossing:
    """A phase that may cross the precursors, tabulated at `DISTANCES_DEG`.

    Attributes:
        name: TauP's name of the phase.
        offset_s: Its time from the main phase, or NaN where it does not arrive.
        height: Its amplitude, as a share of the main phase.
        is_echo: Whether this is the named phase's reflection from the 410 or the 660.
    """

    name: str
    offset_s: np.ndarray
    height: np.ndarray
    is_echo: bool = False

    def at(self, distance_deg: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the phase's `offset_s` and `height` at these distances."""
        distance = np.asarray(distance_deg, float)
        offset_s = np.interp(distance, DISTANCES_DEG, self.offset_s)
        height = np.interp(distance, DISTANCES_DEG, self.height)
        return offset_s, height


def rows(distance_deg: np.ndarray, source_km: ArrayLike = 0) -> np.ndarray:
    """Return the row of each distance and source depth in a table of crossing phases.

    Such a table repeats `DISTANCES_DEG` for each `DEPTH_STEP_KM` of the source's depth.
    """
    steps = np.rint(np.nan_to_num(source_km).clip(0) / DEPTH_STEP_KM).astype(int)
    row = np.searchsorted(DISTANCES_DEG, distance_deg).clip(max=len(DISTANCES_DEG) - 1)
    return steps * len(DISTANCES_DEG) + row


def with_depth_phases(family: Family, source_km: float) -> list[Crossing]:
    """Return `phases` and their depth phases, which are taken to be as large."""
    return phases(family) + [
        Crossing(letter + phase.name, phase.offset_s + s_per_km * source_km, phase.height)
        for phase in phases(family)
        for letter, s_per_km in DEPTH_PHASES[family.wave].items()
        if not phase.is_echo
    ]


@cache
def phases(family: Family) -> list[Crossing]:
    """Return the family's crossing phases for a source at the surface, each with its echoes.

    The echoes reflect from the top of the 410 and the 660. Those of ScSScS are its precursors.
    """

    def curve(name: str) -> np.ndarray:
        arrivals = traveltimes.earliest(_MODEL, name, 0.0)[0]
        return arrivals[:2, np.rint(10 * DISTANCES_DEG).astype(int)]

    crossings = []
    main_s = curve(family.main)[0]
    for name, heights in _HEIGHTS[family.wave].items():
        time_s, slowness = curve(name)
        height = np.interp(DISTANCES_DEG, *heights)
        crossings.append(Crossing(name, time_s - main_s, height))
        for depth_km in (410, 660):
            echo_s = traveltimes.two_way_s(_MODEL, 0, depth_km, slowness, family.wave)
            echo_s *= -1 if name == "ScSScS" else 1
            crossings.append(Crossing(name, time_s + echo_s - main_s, _ECHO * height, is_echo=True))
    return crossings


def clear_from_s(family: Family, distance_deg: np.ndarray, source_km: np.ndarray) -> np.ndarray:
    """Return the time from the main phase after which the noise is like that at the precursors.

    For SS that is when Sdiff and its depth phase have passed, or -inf where Sdiff is small. P's
    coda never settles before PP, so there it is 0.
    """
    if family.wave == "P":
        return np.zeros(len(distance_deg))
    time_s, height = phases(family)[0].at(distance_deg)
    delay_s = DEPTH_PHASES["S"]["s"] * np.nan_to_num(source_km)
    return np.where(height >= LARGE, time_s + delay_s + _PULSE_S, -np.inf)
