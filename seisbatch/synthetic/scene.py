"""Simulated events, the stations around them, and their sensors."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from seisbatch.core.records import Event, Record, Response, Trace
from seisbatch.core.times import NS, time_name
from seisbatch.earth import geometry

#: Origin times are drawn from this range of seconds since 1970.
FROM_1990_TO_2025 = (631_152_000, 1_735_689_600)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number from `low` to `high` whose logarithm is uniformly distributed."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_event(
    rng: np.random.Generator,
    depth_km: float,
    magnitude: float,
    place: tuple[float, float] | None = None,
) -> Event:
    """Draw an event at a random time, and anywhere unless `place` gives latitude and longitude."""
    time_ns = int(rng.integers(*FROM_1990_TO_2025)) * NS
    latitude, longitude = place or geometry.coordinates(rng.normal(size=3))
    return Event(
        id=f"{time_name(time_ns)}-{rng.integers(16**4):04x}",
        time_ns=time_ns,
        latitude_deg=float(latitude),
        longitude_deg=float(longitude),
        depth_km=depth_km,
        magnitude=magnitude,
    )


@dataclass(frozen=True)
class Station:
    """A simulated station of one event. `number` names it, and `at` is its unit vector."""

    event: Event
    number: int
    at: np.ndarray

    @staticmethod
    def around(event: Event, number: int, azimuth_deg: float, distance_deg: float) -> "Station":
        """Return the station at this azimuth and distance from the event."""
        epicentre = geometry.unit_vectors(event.latitude_deg, event.longitude_deg)
        return Station(event, number, geometry.travel(epicentre, azimuth_deg, distance_deg))

    def trace(self, channel: str, **fields: Any) -> Trace:
        """Return one of this station's traces. `fields` are the remaining fields of `Trace`."""
        latitude, longitude = geometry.coordinates(self.at)
        return Trace(
            network="XX",
            station=f"S{self.number:03d}",
            location="",
            channel=channel,
            event=self.event,
            latitude_deg=float(latitude),
            longitude_deg=float(longitude),
            **fields,
        )


def record_of(
    traces: list[Trace], labels: dict[str, int], grades: dict[str, str] | None = None
) -> Record:
    """Return one sensor's traces as a record, named after their event and sensor."""
    name = f"{traces[0].event.id}.{traces[0].sensor}"
    return Record(id=name, traces=tuple(traces), labels=labels, grades=grades or {})


def sensor_gain(frequency_hz: np.ndarray, corner_s: float) -> np.ndarray:
    """Return the counts per metre of a velocity sensor whose free period is `corner_s`."""
    s, corner = 2j * np.pi * frequency_hz, 2 * np.pi / corner_s
    return 4e9 * s**3 / (s**2 + np.sqrt(2) * corner * s + corner**2)


@cache
def sensor_response(rate_hz: float, corner_s: float) -> Response:
    """Return `sensor_gain` as the `Response` of a channel with this sampling rate."""
    grid = Response.grid_hz(rate_hz)
    return Response(frequency_hz=grid, gain=sensor_gain(grid.astype(float), corner_s).astype("c8"))
