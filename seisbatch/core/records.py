"""Events, traces and records: what the archive holds, and what a method is given."""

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
    """An earthquake's hypocentre and size. An unknown value is NaN, or `NO_TIME` for the time.

    Attributes:
        id: The name under which the archive files the event. Without one, it is not filed.
        time_ns: The origin time, in nanoseconds since 1970.
        latitude_deg: The latitude of the epicentre, in degrees north.
        longitude_deg: Its longitude, in degrees east.
        depth_km: The depth of the source, in kilometres.
        magnitude: The magnitude, on whichever scale the input gave.
        moment_tensor: Mrr, Mtt, Mpp, Mrt, Mrp and Mtp in N m. It is empty if unknown.

    >>> event = Event(latitude_deg=-21.3, longitude_deg=168.7)
    >>> event.located, event.timed
    (True, False)
    """

    id: str = ""
    time_ns: int = NO_TIME
    latitude_deg: float = math.nan
    longitude_deg: float = math.nan
    depth_km: float = math.nan
    magnitude: float = math.nan
    moment_tensor: tuple[float, ...] = ()

    @property
    def located(self) -> bool:
        """Return whether both the latitude and the longitude are known."""
        return math.isfinite(self.latitude_deg + self.longitude_deg)

    @property
    def timed(self) -> bool:
        """Return whether the origin time is known."""
        return self.time_ns != NO_TIME


def _phase_steps(phase: np.ndarray, frequency_hz: np.ndarray) -> np.ndarray:
    """Return the changes of a wrapped phase from one frequency to the next, with whole turns.

    A long delay turns the phase by more than half a cycle in one step. So each large step is taken
    to be near to what the delay over the steps before it predicts.
    """
    steps = (np.diff(phase) + np.pi) % (2 * np.pi) - np.pi
    large = np.flatnonzero(np.abs(steps) > 2)
    widths_hz = np.diff(frequency_hz.astype(float))
    for index in range(max(large[0], 9), len(steps)) if len(large) else ():
        slopes = sorted((steps[index - 9 : index] / widths_hz[index - 9 : index]).tolist())
        predicted = slopes[4] * widths_hz[index]
        steps[index] += 2 * np.pi * round((predicted - steps[index]) / (2 * np.pi))
    return steps


@dataclass(frozen=True, kw_only=True, eq=False)
class Response:
    """The response of all stages of an instrument together, as a table over frequency.

    Attributes:
        frequency_hz: The frequencies in ascending order, of shape (frequency,).
        gain: The complex gain at each frequency, in counts per metre of displacement.

    >>> frequency_hz = Response.grid_hz(40)
    >>> flat_to_velocity = Response(frequency_hz=frequency_hz, gain=2j * np.pi * frequency_hz)
    >>> flat_to_velocity.gain.shape, float(frequency_hz[-1])
    ((512,), 20.0)
    """

    frequency_hz: np.ndarray
    gain: np.ndarray

    @staticmethod
    def grid_hz(rate_hz: float) -> np.ndarray:
        """Return the frequencies at which a response is tabulated.

        Args:
            rate_hz: The channel's sampling rate.

        Returns:
            512 frequencies in Hz, from a period of 10,000 s up to the Nyquist frequency. Their
            steps of 2-3% are fine enough to interpolate a response to within 0.1%.
        """
        return np.geomspace(1e-4, rate_hz / 2, 512).astype(np.float32)

    @cached_property
    def logarithms(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the natural logarithms of the frequencies and of the complex gains.

        The imaginary part of the second is the unwrapped phase, in radians.
        """
        phase = np.angle(self.gain).astype(float)
        phase[1:] = phase[0] + _phase_steps(phase, self.frequency_hz).cumsum()
        logarithm = np.log(np.abs(self.gain).astype(float) + 1e-30) + 1j * phase
        return np.log(self.frequency_hz.astype(float)), logarithm

    @cached_property
    def key(self) -> str:
        """Return a hash of the table, which is the same for identical responses."""
        return hashlib.sha256(self.frequency_hz.tobytes() + self.gain.tobytes()).hexdigest()[:24]


@dataclass(frozen=True, kw_only=True, eq=False)
class Trace:
    """An unbroken run of samples from one channel, as recorded. An unknown number is NaN.

    Attributes:
        network: The network code, such as `IU`.
        station: The station code, such as `ANMO`.
        location: The location code, which may be empty.
        channel: The channel code, such as `BHZ`.
        start_ns: The time of the first sample, in nanoseconds since 1970.
        rate_hz: The sampling rate.
        samples: The samples, of shape (time,).
        path: The file that the trace was read from.
        event: The event that it recorded.
        latitude_deg: The station's latitude, in degrees north.
        longitude_deg: The station's longitude, in degrees east.
        elevation_m: The station's elevation, in metres.
        azimuth_deg: The direction of the component, in degrees clockwise from north.
        dip_deg: The dip of the component as SEED defines it, so that -90 is up.
        units: The kind of ground motion, if the response has already been removed from the samples.
            Otherwise it is empty.
        response: The instrument's response, if it is known.
        note: Why station files that list the channel give it no response.
        doubt: Why its response may be wrong, though it is used.
        markers: Absolute times in nanoseconds, by the names that SAC gives them.
        headers: Spare numbers, also by SAC's names.

    >>> trace = Trace(
    ...     network="IU", station="ANMO", location="00", channel="BHZ",
    ...     start_ns=0, rate_hz=20.0, samples=np.zeros(41),
    ... )
    >>> trace.sensor, trace.component, trace.end_ns
    ('IU.ANMO.00.BH', 'Z', 2000000000)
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
    doubt: str = ""
    markers: Mapping[str, int] = field(default_factory=dict)
    headers: Mapping[str, float] = field(default_factory=dict)

    @property
    def end_ns(self) -> int:
        """Return the time of the last sample, in nanoseconds since 1970."""
        return after(self.start_ns, (len(self.samples) - 1) / self.rate_hz)

    @property
    def component(self) -> str:
        """Return the last character of the channel code, in upper case."""
        return self.channel[-1:].upper()

    @property
    def sensor(self) -> str:
        """Return the code that the components of one instrument share, such as `IU.ANMO.00.BH`."""
        return f"{self.network}.{self.station}.{self.location}.{self.channel[:-1]}"

    @property
    def source_file(self) -> str:
        """Return the name of the file that the trace was read from, without its folder."""
        return self.path.rpartition("/")[2]


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """All traces that one sensor recorded of one event.

    Attributes:
        id: The record's name, which is `record_id` in all tables.
        traces: The traces of all its components.
        labels: Labelled arrival times by phase, in nanoseconds since 1970.
        grades: Labelled grades by phase, by source file, or under '' for the whole record.
        problem: Why ingest found the record unusable. It is empty if there is no such reason.

    >>> trace = Trace(
    ...     network="IU", station="ANMO", location="00", channel="BHZ",
    ...     start_ns=0, rate_hz=20.0, samples=np.zeros(41),
    ...     markers={"t0": 500_000_000}, headers={"user0": 3.5},
    ... )
    >>> record = Record(id="example", traces=(trace,), labels={"P": 750_000_000})
    >>> record.marks
    {'t0': 500000000, 'P': 750000000}
    >>> record.header("user0"), record.header("user1")
    (3.5, nan)
    """

    id: str
    traces: tuple[Trace, ...]
    labels: Mapping[str, int] = field(default_factory=dict)
    grades: Mapping[str, str] = field(default_factory=dict)
    problem: str = ""

    @property
    def event(self) -> Event:
        """Return the event of the first trace."""
        return self.traces[0].event

    @property
    def station_deg(self) -> tuple[float, float]:
        """Return the latitude and longitude of the first trace that has both, or else NaN."""
        for trace in self.traces:
            if math.isfinite(trace.latitude_deg + trace.longitude_deg):
                return trace.latitude_deg, trace.longitude_deg
        return math.nan, math.nan

    @property
    def marks(self) -> dict[str, int]:
        """Return the traces' markers and the record's labels by name, in nanoseconds since 1970.

        A label overrules a marker of the same name, and an earlier trace overrules a later one.
        """
        markers = {
            name: time_ns for trace in self.traces[::-1] for name, time_ns in trace.markers.items()
        }
        return {**markers, **self.labels}

    @property
    def doubt(self) -> str:
        """Return the first doubt about any trace's response, after its channel's code, or ''."""
        doubts = (f"{one.sensor}{one.component}: {one.doubt}" for one in self.traces if one.doubt)
        return next(doubts, "")

    def header(self, name: str) -> float:
        """Return one of the spare numbers in the traces' headers.

        Args:
            name: SAC's name for it, such as `user0`.

        Returns:
            Its value in the first trace that has it, or NaN if none does.
        """
        return next(
            (trace.headers[name] for trace in self.traces if name in trace.headers), math.nan
        )
