"""The path from a record's event to its station, from coordinates or else from SAC's headers."""

import math
from dataclasses import dataclass

from seisbatch.earth import geometry
from seisbatch.errors import Rejected
from seisbatch.records import Record

KM_PER_DEG = math.radians(geometry.RADIUS_KM)


@dataclass(frozen=True)
class Path:
    """What is unknown is NaN. `middle` is the latitude and longitude halfway."""

    distance_deg: float
    back_azimuth_deg: float
    middle: tuple[float, float] = (math.nan, math.nan)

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
    source, receiver = geometry.unit_vectors(
        (event.latitude_deg, station[0]), (event.longitude_deg, station[1])
    )
    latitude, longitude = geometry.coordinates(source + receiver)
    return Path(
        float(geometry.distance_deg(source, receiver)),
        float(geometry.azimuth_deg(receiver, source)),
        (float(latitude), float(longitude)),
    )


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
