"""The path from a record's event to its station, from coordinates or else from SAC's headers."""

import math
from dataclasses import dataclass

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
    """What is unknown is NaN. `middle` is the latitude and longitude halfway.

    `azimuth_deg` is that of the great circle at the source.
    """

    distance_deg: float
    back_azimuth_deg: float
    middle: tuple[float, float] = (math.nan, math.nan)
    azimuth_deg: float = math.nan

    @property
    def distance_km(self) -> float:
        return self.distance_deg * KM_PER_DEG


def path_of(record: Record) -> Path:
    event, station = record.event, record.station_deg
    if not event.located or math.isnan(station[0]):
        distance = record.header("gcarc")
        if math.isnan(distance):
            distance = record.header("dist") / KM_PER_DEG
        return Path(distance, record.header("baz"))
    # As in `geometry`, but on plain numbers, which for one record is ten times quicker.
    source, receiver = _direction(event.latitude_deg, event.longitude_deg), _direction(*station)
    x, y, z = (a + b for a, b in zip(source, receiver, strict=True))
    arc = 2 * math.atan2(math.dist(source, receiver), math.hypot(x, y, z))
    turn = math.radians(event.longitude_deg - station[1])
    level, own_level = math.hypot(*source[:2]), math.hypot(*receiver[:2])
    north = receiver[2] * level - own_level * source[2] * math.cos(turn)
    azimuth = math.degrees(math.atan2(-own_level * math.sin(turn), north)) % 360
    if math.degrees(arc) < _GEODESIC_TO_DEG:
        back_azimuth = _WGS84.inv(*station[::-1], event.longitude_deg, event.latitude_deg)[0] % 360
    else:
        north = source[2] * own_level - level * receiver[2] * math.cos(turn)
        back_azimuth = math.degrees(math.atan2(level * math.sin(turn), north)) % 360
    middle = math.atan2(z, geometry.SQUASH * math.hypot(x, y)), math.atan2(y, x)
    return Path(
        math.degrees(arc), back_azimuth, (math.degrees(middle[0]), math.degrees(middle[1])), azimuth
    )


def _direction(latitude_deg: float, longitude_deg: float) -> tuple[float, float, float]:
    latitude, longitude = math.radians(latitude_deg), math.radians(longitude_deg)
    latitude = math.atan2(geometry.SQUASH * math.sin(latitude), math.cos(latitude))
    level = math.cos(latitude)
    return level * math.cos(longitude), level * math.sin(longitude), math.sin(latitude)


def require_distance(record: Record, path: Path) -> None:
    if math.isnan(path.distance_deg):
        if not record.event.located:
            raise Rejected("no event", "its distance is unknown; ingest it with --events")
        raise Rejected("no coordinates", "the station has none; ingest it with --stations")


def require_within(what: str, value: float, limits: tuple[float, float], key: str) -> None:
    """`key` is the setting that holds the limits, and ends in their unit."""
    low, high = limits
    if value < low or value > high:
        unit = "°" if key.endswith("_deg") else " km"
        detail = f"{value:.1f}{unit} is outside prepare.{key}, {low:g} to {high:g}{unit}"
        raise Rejected(f"{what} out of range", detail)
