"""A group's records as sections: traces on one time axis, each about its own predicted arrival."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from seisbatch.core.records import Event, Record
from seisbatch.core.times import after
from seisbatch.dsp import align, batch, ground
from seisbatch.earth import geometry, paths, traveltimes
from seisbatch.errors import Rejected
from seisbatch.methods.onset.prepare import recipe
from seisbatch.methods.onset.settings import Prepare

RATE_HZ = 50.0
#: A record must be whole and sound this far to either side of the predicted time.
NEEDED_S = 10.0


@dataclass(frozen=True)
class Layout:
    """Where a group's stations lie, as seen from the event.

    `offsets_deg` is (stations, 2): from the centre, away from the source and to the right of that.
    """

    event: Event
    distances_deg: np.ndarray
    offsets_deg: np.ndarray
    centre: np.ndarray
    distance_deg: float
    azimuth_deg: float
    back_azimuth_deg: float

    @staticmethod
    def of(records: Sequence[Record]) -> "Layout":
        event = records[0].event
        source = geometry.unit_vectors(event.latitude_deg, event.longitude_deg)
        places = geometry.unit_vectors(*np.array([record.station_deg for record in records]).T)
        centre = places.mean(axis=0) / np.linalg.norm(places.mean(axis=0))
        distances, distance = (geometry.distance_deg(source, own) for own in (places, centre))
        azimuth = geometry.azimuth_deg(source, centre)
        turns = (geometry.azimuth_deg(source, places) - azimuth + 180) % 360 - 180
        offsets = np.column_stack([distances - distance, np.sin(np.radians(distances)) * turns])
        back = geometry.azimuth_deg(centre, source)
        return Layout(event, distances, offsets, centre, *map(float, (distance, azimuth, back)))

    def arrival(self, model: str, phase: str) -> tuple[float, float]:
        """The predicted time and slowness at the centre."""
        where = model, phase, self.distance_deg, self.event.depth_km
        return traveltimes.first_s(*where), traveltimes.first_slowness(*where)


@dataclass(frozen=True)
class RecordSection:
    """`traces` is (stations, time) in units of ground motion, from -`reach_s` to `reach_s`."""

    traces: np.ndarray
    reach_s: float

    def __getitem__(self, rows: np.ndarray) -> "RecordSection":
        return RecordSection(self.traces[rows], self.reach_s)

    def covers(self, first_s: float, last_s: float) -> bool:
        """Whether nearly all stations have data at both times."""
        index = np.rint((np.array([first_s, last_s]) + self.reach_s) * RATE_HZ).astype(int)
        return bool((self.traces.take(index, axis=1, mode="clip") != 0).all(axis=1).mean() >= 0.8)

    def cut(self, first_s: np.ndarray | float, length_s: float) -> np.ndarray:
        """Each trace from its own time."""
        starts = (np.broadcast_to(first_s, len(self.traces)) + self.reach_s) * RATE_HZ
        return align.shifted(self.traces, starts, round(length_s * RATE_HZ) + 1)


def section(
    records: Sequence[Record], settings: Prepare, phase: str, reach_s: float, *, broad: bool = False
) -> tuple[RecordSection, list[str]]:
    """And for each record why it is left at zero, or empty text.

    A `broad` band reaches two octaves lower, where half a cycle cannot pass for a reversed sensor.
    """
    own = replace(
        recipe(settings),
        window_s=(-reach_s, reach_s),
        needed_s=(-NEEDED_S, NEEDED_S),
        rate_hz=RATE_HZ,
    )
    if broad:
        own = replace(
            own, band_hz=(settings.band_hz[0] / 4, settings.band_hz[1]), motion="velocity"
        )
    traces, reasons = np.zeros((len(records), own.count)), [""] * len(records)
    for row, made in enumerate(batch.together([_trace(r, settings, phase, own) for r in records])):
        if isinstance(made, Exception):
            reasons[row] = str(made) if isinstance(made, Rejected) else "cannot be processed"
        else:
            traces[row] = made
    return RecordSection(traces, reach_s), reasons


def _trace(
    record: Record, settings: Prepare, phase: str, own: ground.Recipe
) -> batch.Steps[np.ndarray]:
    event, path = record.event, paths.path_of(record)
    time_s = traveltimes.first_s(settings.model, phase, path.distance_deg, event.depth_km)
    if np.isnan(time_s):
        raise Rejected("distance out of range", f"there is no {phase} at {path.distance_deg:.1f}°")
    centre_ns = after(event.time_ns, time_s)
    motion = yield batch.MotionRequest(
        settings.component, record, path.back_azimuth_deg, centre_ns, own
    )
    if motion.fault and settings.reject_glitches:
        raise motion.fault.rejection
    motion.scaled()  # refuses what is flat or not finite
    return motion.samples
