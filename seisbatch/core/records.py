"""What the archive holds and what a method is handed: events, traces and records."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from seisbatch.core.times import NO_TIME, after

Motion = Literal["displacement", "velocity", "acceleration"]


@dataclass(frozen=True, kw_only=True)
class Event:
    """A hypocentre. What is unknown is NaN or `NO_TIME`; without an `id` it is not filed."""

    id: str = ""
    time_ns: int = NO_TIME
    latitude_deg: float = math.nan
    longitude_deg: float = math.nan
    depth_km: float = math.nan
    magnitude: float = math.nan
    #: Mrr, Mtt, Mpp, Mrt, Mrp and Mtp in N m, or nothing.
    moment_tensor: tuple[float, ...] = ()

    @property
    def located(self) -> bool:
        return math.isfinite(self.latitude_deg + self.longitude_deg)

    @property
    def timed(self) -> bool:
        return self.time_ns != NO_TIME


@dataclass(frozen=True, kw_only=True, eq=False)
class Response:
    """All stages of an instrument: complex counts per metre of displacement, tabulated."""

    frequency_hz: np.ndarray
    gain: np.ndarray

    @staticmethod
    def grid_hz(rate_hz: float) -> np.ndarray:
        """Steps of 2-3% from 10,000 s to Nyquist: fine enough to interpolate within 0.1%."""
        return np.geomspace(1e-4, rate_hz / 2, 512).astype(np.float32)

    @cached_property
    def logarithms(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the frequencies, and of the gains with their phase unwrapped."""
        phase = np.angle(self.gain).astype(float)
        phase[1:] -= 2 * np.pi * np.rint((phase[1:] - phase[:-1]) / (2 * np.pi)).cumsum()
        logarithm = np.log(np.abs(self.gain).astype(float) + 1e-30) + 1j * phase
        return np.log(self.frequency_hz.astype(float)), logarithm

    @cached_property
    def key(self) -> str:
        return hashlib.sha256(self.frequency_hz.tobytes() + self.gain.tobytes()).hexdigest()[:24]


@dataclass(frozen=True, kw_only=True, eq=False)
class Trace:
    """An unbroken run of samples from one channel, as recorded.

    `dip_deg` is SEED's: -90 is up. `units` names the ground motion of samples whose response
    is already removed. `markers` are absolute times and `headers` spare numbers, by SAC's names.
    `note` says why station files that know the channel give it no response.
    """

    network: str
    station: str
    location: str
    channel: str
    start_ns: int
    rate_hz: float
    samples: np.ndarray
    path: str = ""
    event: Event = Event()
    latitude_deg: float = math.nan
    longitude_deg: float = math.nan
    elevation_m: float = math.nan
    azimuth_deg: float = math.nan
    dip_deg: float = math.nan
    units: Motion | Literal[""] = ""
    response: Response | None = None
    note: str = ""
    markers: Mapping[str, int] = field(default_factory=dict)
    headers: Mapping[str, float] = field(default_factory=dict)

    @property
    def end_ns(self) -> int:
        """Time of the last sample."""
        return after(self.start_ns, (len(self.samples) - 1) / self.rate_hz)

    @property
    def component(self) -> str:
        return self.channel[-1:].upper()

    @property
    def sensor(self) -> str:
        """What the components of one instrument share, such as `IU.ANMO.00.BH`."""
        return f"{self.network}.{self.station}.{self.location}.{self.channel[:-1]}"

    @property
    def source_file(self) -> str:
        return self.path.rpartition("/")[2]


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """One sensor's traces of one event. `problem` is set if ingest found it unusable.

    `labels` are times by phase. `grades` are by phase, by source file, or under '' for the whole.
    """

    id: str
    traces: tuple[Trace, ...]
    labels: Mapping[str, int] = field(default_factory=dict)
    grades: Mapping[str, str] = field(default_factory=dict)
    problem: str = ""

    @property
    def event(self) -> Event:
        return self.traces[0].event

    @property
    def station_deg(self) -> tuple[float, float]:
        """Latitude and longitude from the first trace that has them, or NaN."""
        places = ((trace.latitude_deg, trace.longitude_deg) for trace in self.traces)
        return next((p for p in places if math.isfinite(sum(p))), (math.nan, math.nan))

    @property
    def marks(self) -> dict[str, int]:
        """Times by name: the traces' markers, overruled by labels of the same name."""
        markers = {name: t for trace in self.traces[::-1] for name, t in trace.markers.items()}
        return {**markers, **self.labels}

    def header(self, name: str) -> float:
        return next((t.headers[name] for t in self.traces if name in t.headers), math.nan)
