"""Say roughly when the waves of an event pass a station. It needs no travel-time tables."""

import math

import numpy as np

from seisbatch.core.records import Event

#: No wave that a job uses comes later than this after its origin.
LATEST_S = 8400
#: At these distances in degrees, P of a shallow source takes about so many seconds.
_DISTANCES_DEG = (0, 10, 20, 30, 60, 90, 150, 180)
_FIRST_S = (0, 141, 274, 370, 608, 781, 1050, 1200)
#: A deep source's P is earlier by a second for each so many kilometres, and all get this margin.
_KM_PER_S, _MARGIN_S = 7.0, 20.0
#: The slowest surface waves take this long for a degree, and ring on for so long.
_SLOWEST_S_PER_DEG, _CODA_S = 44.5, 100.0
#: From this magnitude an event has core phases, which come up to so late even near its source.
_CORE_MAGNITUDE, _CORE_S = 5.0, 1300.0


def passing_s(event: Event, distance_deg: float) -> tuple[float, float] | None:
    """Return when an event's waves begin and end at this distance, in seconds from its origin.

    The result is None if the event is too small to be seen so far away: a magnitude of 2 reaches
    3°, one of 4 about 30°, and one of 5.5 everywhere. An unknown magnitude counts as large.

    >>> [round(time_s) for time_s in passing_s(Event(depth_km=0, magnitude=6), 60)]
    [588, 2770]
    >>> passing_s(Event(magnitude=3), 60) is None
    True
    """
    if distance_deg > 10 ** (event.magnitude / 2 - 0.5):
        return None
    depth_km = 700 if math.isnan(event.depth_km) else event.depth_km
    first_s = np.interp(distance_deg, _DISTANCES_DEG, _FIRST_S) - depth_km / _KM_PER_S - _MARGIN_S
    last_s = _SLOWEST_S_PER_DEG * distance_deg + _CODA_S
    if not event.magnitude < _CORE_MAGNITUDE:
        last_s = max(last_s, _CORE_S)
    return max(float(first_s), 0), last_s
