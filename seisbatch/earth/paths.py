"""The path from a record's event to its station, from coordinates or else from SAC's headers."""

import math
from dataclasses import dataclass
from functools import lru_cache

from pyproj import Geod

from seisbatch.core.records import Record
from seisbatch.earth import geometry
from seisbatch.errors import Rejected

KM_PER_DEG = math.radians(geometry.RADIUS_KM)

_WGS84 = Geod(ellps="WGS84")
#: Back azimuths are those of the geodesic, as in ObsPy. Towards the antipode geodesics swing over
#: the poles, which waves do not, so from here on the great circle's is taken.
_GEODESIC_TO_DEG = 165


@dataclass(frozen=True)
class Path:
    """The path from an event to a station. Whatever is unknown is NaN.

    Attributes:
        distance_deg: The arc between them, from geocentric latitudes.
        back_azimuth_deg: The direction from the station to the event, clockwise from north.
        middle: The latitude and longitude of the midpoint, in degrees.
        azimuth_deg: The direction of the great circle at the source, clockwise from north.
    """

    distance_deg: float
    back_azimuth_deg: float
    middle: tuple[float, float] = (math.nan, math.nan)
    azimuth_deg: float = math.nan

    @property
    def distance_km(self) -> float:
        return self.distance_deg * KM_PER_DEG


def path_of(record: Record) -> Path:
    """Return the path from a record's event to its station.

    Args:
        record: Any record. If its event or its station has no coordinates, the SAC headers `gcarc`
            (or else `dist`) and `baz` are used.

    Returns:
        The distance, the azimuths and the midpoint, in degrees. Whatever is unknown is NaN, and
        `require_distance` rejects a record whose distance is.

    >>> import numpy as np
    >>> from seisbatch.core.records import Event, Trace
    >>> trace = Trace(
    ...     network="XX", station="A", location="", channel="BHZ", start_ns=0, rate_hz=20.0,
    ...     samples=np.zeros(1), latitude_deg=0, longitude_deg=60,
    ...     event=Event(latitude_deg=0, longitude_deg=0),
    ... )
    >>> path = path_of(Record(id="example", traces=(trace,)))
    >>> round(path.distance_deg), round(path.distance_km), round(path.back_azimuth_deg)
    (60, 6672, 270)
    """
    event, station = record.event, record.station_deg
    if not event.located or math.isnan(station[0]):
        distance_deg = record.header("gcarc")
        if math.isnan(distance_deg):
            distance_deg = record.header("dist") / KM_PER_DEG
        return Path(distance_deg, record.header("baz"))
    return _between(event.latitude_deg, event.longitude_deg, station)


@lru_cache(maxsize=256)  # each step of a record's preparation asks again
def _between(latitude_deg: float, longitude_deg: float, station: tuple[float, float]) -> Path:
    # As in `geometry`, but on plain numbers, which for one record is ten times quicker.
    source, receiver = _direction(latitude_deg, longitude_deg), _direction(*station)
    x, y, z = (a + b for a, b in zip(source, receiver, strict=True))
    arc = 2 * math.atan2(math.dist(source, receiver), math.hypot(x, y, z))
    longitude_difference = math.radians(longitude_deg - station[1])
    # These are the cosines of the geocentric latitudes, and each vector's z is the sine.
    cos_source, cos_receiver = math.hypot(*source[:2]), math.hypot(*receiver[:2])
    north = receiver[2] * cos_source - cos_receiver * source[2] * math.cos(longitude_difference)
    azimuth = math.degrees(math.atan2(-cos_receiver * math.sin(longitude_difference), north)) % 360
    if math.degrees(arc) < _GEODESIC_TO_DEG:
        back_azimuth = _WGS84.inv(*station[::-1], longitude_deg, latitude_deg)[0] % 360
    else:
        north = source[2] * cos_receiver - cos_source * receiver[2] * math.cos(longitude_difference)
        back_azimuth = (
            math.degrees(math.atan2(cos_source * math.sin(longitude_difference), north)) % 360
        )
    middle_latitude = math.degrees(math.atan2(z, geometry.SQUASH * math.hypot(x, y)))
    middle_longitude = math.degrees(math.atan2(y, x))
    return Path(math.degrees(arc), back_azimuth, (middle_latitude, middle_longitude), azimuth)


def _direction(latitude_deg: float, longitude_deg: float) -> tuple[float, float, float]:
    """Return the geocentric unit vector of a place."""
    latitude, longitude = math.radians(latitude_deg), math.radians(longitude_deg)
    latitude = math.atan2(geometry.SQUASH * math.sin(latitude), math.cos(latitude))
    cos_latitude = math.cos(latitude)
    return (
        cos_latitude * math.cos(longitude),
        cos_latitude * math.sin(longitude),
        math.sin(latitude),
    )


def require_distance(record: Record, path: Path) -> None:
    """Raise `Rejected`, with the remedy, if the record's distance is unknown."""
    if math.isnan(path.distance_deg):
        if not record.event.located:
            raise Rejected("no event", "its distance is unknown; ingest it with --events")
        raise Rejected("no coordinates", "the station has none; ingest it with --stations")


def require_within(quantity: str, value: float, limits: tuple[float, float], key: str) -> None:
    """Raise `Rejected` if a value, such as a distance or a depth, is outside its limits.

    `key` names the setting under `prepare` that holds the limits, and ends in their unit.
    """
    low, high = limits
    if value < low or value > high:
        unit = "°" if key.endswith("_deg") else " km"
        detail = f"{value:.1f}{unit} is outside prepare.{key}, {low:g} to {high:g}{unit}"
        raise Rejected(f"{quantity} out of range", detail)
