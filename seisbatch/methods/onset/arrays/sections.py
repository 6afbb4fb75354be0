"""Cut a group's records into sections, with each trace centred on its own predicted arrival."""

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
#: A record must have usable samples this far to either side of the predicted time.
NEEDED_S = 10.0
#: Before the reference phase this is enough, since a recorder that it triggers keeps little more.
REFERENCE_LEAD_S = 3.0


@dataclass(frozen=True)
class Layout:
    """A layout says where a group's stations lie, as seen from the event.

    Attributes:
        event: The event.
        distances_deg: Each station's epicentral distance.
        offsets_deg: Each station's offset from the centre, (stations, 2): away from the source, and
            to the right of that.
        centre: The unit vector of the group's centre.
        distance_deg: The centre's epicentral distance.
        azimuth_deg: The azimuth from the source to the centre.
        back_azimuth_deg: The azimuth from the centre to the source.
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
        """Return the layout of these records, which are all of one event."""
        event = records[0].event
        source = geometry.unit_vectors(event.latitude_deg, event.longitude_deg)
        places = geometry.unit_vectors(*np.array([record.station_deg for record in records]).T)
        centre = places.mean(axis=0) / np.linalg.norm(places.mean(axis=0))
        distances = geometry.distance_deg(source, places)
        distance = geometry.distance_deg(source, centre)
        azimuth = geometry.azimuth_deg(source, centre)
        turns = (geometry.azimuth_deg(source, places) - azimuth + 180) % 360 - 180
        offsets = np.column_stack([distances - distance, np.sin(np.radians(distances)) * turns])
        back_azimuth = geometry.azimuth_deg(centre, source)
        return Layout(
            event, distances, offsets, centre, *map(float, (distance, azimuth, back_azimuth))
        )

    def arrival(self, model: str, phase: str) -> tuple[float, float]:
        """Return the phase's predicted time in s and slowness in s/° at the centre."""
        where = model, phase, self.distance_deg, self.event.depth_km
        return traveltimes.first_s(*where), traveltimes.first_slowness(*where)


@dataclass(frozen=True)
class RecordSection:
    """A section holds a group's traces around the predicted time of one phase.

    `traces` is (stations, time), in units of ground motion, from -`reach_s` to `reach_s`.
    """

    traces: np.ndarray
    reach_s: float

    def __getitem__(self, rows: np.ndarray) -> "RecordSection":
        return RecordSection(self.traces[rows], self.reach_s)

    def covers(self, first_s: float, last_s: float) -> bool:
        """Return whether at least 80% of the stations have data at both times."""
        index = np.rint((np.array([first_s, last_s]) + self.reach_s) * RATE_HZ).astype(int)
        return bool((self.traces.take(index, axis=1, mode="clip") != 0).all(axis=1).mean() >= 0.8)

    def cut(self, first_s: np.ndarray | float, length_s: float) -> np.ndarray:
        """Return `length_s` of each trace from `first_s`, which may differ by station."""
        starts = (np.broadcast_to(first_s, len(self.traces)) + self.reach_s) * RATE_HZ
        return align.shifted(self.traces, starts, round(length_s * RATE_HZ) + 1)


def section(
    records: Sequence[Record],
    settings: Prepare,
    phase: str,
    reach_s: float,
    *,
    broad: bool = False,
    lead_s: float = NEEDED_S,
) -> tuple[RecordSection, list[str]]:
    """Return the section around `phase`, and for each record why it is all zero, or empty text.

    A `broad` band reaches two octaves lower, where a shift of half a cycle cannot pass for a
    reversed sensor. A record must begin `lead_s` before the phase.
    """
    processing = replace(
        recipe(settings),
        window_s=(-reach_s, reach_s),
        needed_s=(-lead_s, NEEDED_S),
        rate_hz=RATE_HZ,
    )
    if broad:
        band_hz = settings.band_hz[0] / 4, settings.band_hz[1]
        processing = replace(processing, band_hz=band_hz, corners=4, motion="velocity")
    traces = np.zeros((len(records), processing.count))
    reasons = [""] * len(records)
    steps = [_trace(record, settings, phase, processing) for record in records]
    for row, result in enumerate(batch.together(steps)):
        if isinstance(result, Exception):
            reasons[row] = str(result) if isinstance(result, Rejected) else "cannot be processed"
        else:
            traces[row] = result
    return RecordSection(traces, reach_s), reasons


def _trace(
    record: Record, settings: Prepare, phase: str, processing: ground.Recipe
) -> batch.Steps[np.ndarray]:
    event = record.event
    path = paths.path_of(record)
    time_s = traveltimes.first_s(settings.model, phase, path.distance_deg, event.depth_km)
    if np.isnan(time_s):
        raise Rejected("distance out of range", f"there is no {phase} at {path.distance_deg:.1f}°")
    centre_ns = after(event.time_ns, time_s)
    motion = yield batch.MotionRequest(
        settings.component, record, path.back_azimuth_deg, centre_ns, processing
    )
    if motion.fault and settings.reject_glitches:
        raise motion.fault.rejection
    motion.scaled()  # refuses what is flat or not finite
    return motion.samples
