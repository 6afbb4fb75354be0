"""A record becomes PmPNet's 297 values: the envelope around P, the distance and the depth."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from seisbatch.dsp import ground, spectral
from seisbatch.earth import paths
from seisbatch.errors import Rejected
from seisbatch.labels import Labels
from seisbatch.methods.pmp.settings import Prepare
from seisbatch.methods.protocol import Window
from seisbatch.records import Record

RATE_HZ = 40.0
#: The envelope's times from P.
TIME_S = np.arange(-80, 201) / RATE_HZ
REPEATS = 8
SIZE = len(TIME_S) + 2 * REPEATS

#: Samples beyond each end of the window, which keep the Hilbert transform's edges out of it.
_MARGIN = 80


def recipe(settings: Prepare) -> ground.Recipe:
    return ground.Recipe(
        window_s=(TIME_S[0] - _MARGIN / RATE_HZ, TIME_S[-1] + _MARGIN / RATE_HZ),
        needed_s=(TIME_S[0], TIME_S[-1]),
        pad_s=5 / settings.band_hz[0],
        rate_hz=RATE_HZ,
        band_hz=settings.band_hz,
        corners=2,
        motion="velocity",
        response=settings.response,
        max_gap_s=settings.max_gap_s,
        max_constant_s=2,
    )


def prepare(record: Record, settings: Prepare, tables: Sequence[Labels]) -> Window:
    event, path = record.event, paths.path_of(record)
    paths.require_distance(record, path)
    paths.require_within("distance", path.distance_km, settings.distance_km, "distance_km")
    if math.isnan(event.depth_km):
        raise Rejected("no depth", "the event has none; ingest it with --events")
    paths.require_within("depth", event.depth_km, settings.depth_km, "depth_km")
    p_ns, origin = _observed_p(record, settings, tables)
    motion = ground.along("Z", record, path.back_azimuth_deg, p_ns, recipe(settings))
    envelope = np.abs(
        spectral.analytic(motion.scaled(), fft.next_fast_len(2 * len(motion.samples)))
    )
    envelope = envelope[_MARGIN:-_MARGIN]
    values: dict[str, float | str] = {
        "distance_deg": path.distance_deg,
        "distance_km": path.distance_km,
        "source_depth_km": event.depth_km,
        "back_azimuth_deg": path.back_azimuth_deg,
        "station_latitude_deg": record.station_deg[0],
        "station_longitude_deg": record.station_deg[1],
        "p_from": origin,
        "clipped": "true" if motion.clipped else "false",
        "steps": " ".join(motion.steps),
        **{name: record.header(name) for name in ("planted_snr", "planted_moho_km")},
    }
    scalars = np.repeat([path.distance_km, event.depth_km], REPEATS)
    samples = np.concatenate([envelope / envelope.max(), scalars]).astype(np.float32)
    return Window(samples=samples, reference_ns=p_ns, values=values)


def _observed_p(record: Record, settings: Prepare, tables: Sequence[Labels]) -> tuple[int, str]:
    for name in settings.p_markers:
        if name in record.marks:
            return record.marks[name], f"marker {name}"
    files = [trace.source_file for trace in record.traces]
    for table in tables:
        if "P" in (times := table.of(record.id, files)):
            return times["P"], table.path.name
    raise Rejected(
        "no P",
        f"there is no marker {' or '.join(settings.p_markers)}; set prepare.p_table, or run the "
        "onset job and set prepare.p_picks to its OUT",
    )
