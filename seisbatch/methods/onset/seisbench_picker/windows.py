"""Cut the three components of a record as they were recorded, and make decoys of its noise.

A SeisBench model filters and scales its input itself, so these windows serve every model.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from seisbatch.core.records import Record
from seisbatch.core.times import NS, after
from seisbatch.dsp import ground
from seisbatch.earth import paths, traveltimes
from seisbatch.errors import Rejected
from seisbatch.methods.onset.prepare import centre_of
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import PLANTED_SNR, Window
from seisbatch.synthetic import backgrounds

#: These are the rows of a window.
COMPONENTS = "ZNE"
#: Each horizontal row takes the first of these components that a record has, without rotation.
_HORIZONTALS = ("N1R", "E2T")
#: The noise ends this long before the search, and before any earlier arrival.
_GUARD_S = 1.0
#: A record with less noise than this has no decoy.
_SHORTEST_NOISE_S = 10.0
#: A pick this near to a glitch lies on it.
_ON_FAULT_S = 0.5


def time_s(job: JobSettings) -> np.ndarray:
    """Return the time of each sample of a window, from its centre."""
    first, last = (round(edge_s * job.seisbench.rate_hz) for edge_s in job.seisbench.window_s)
    return np.arange(first, last + 1) / job.seisbench.rate_hz


def prepare(record: Record, job: JobSettings) -> Window:
    """Return a record's window. A component or a time without data is zero.

    Raises:
        Rejected: The record is out of range, or has no unbroken vertical over the search.
    """
    settings, event = job.prepare, record.event
    path = paths.path_of(record)
    paths.require_within("distance", path.distance_deg, settings.distance_deg, "distance_deg")
    paths.require_within("depth", event.depth_km, settings.depth_km, "depth_km")
    centre_ns = centre_of(record, path, settings)
    # On the record's own grid of samples, nothing need be interpolated.
    vertical = next((trace for trace in record.traces if trace.component == "Z"), record.traces[0])
    steps = round((centre_ns - vertical.start_ns) / NS * vertical.rate_hz)
    reference_ns = after(vertical.start_ns, steps / vertical.rate_hz)
    times_s, search_s = time_s(job), job.scan.search_s
    recipe = _recipe(job, (times_s[0], times_s[-1]), (-search_s, search_s))
    motions = _motions(record, reference_ns, recipe)
    first_s, last_s = motions["Z"][1].valid_s
    fault = next((motion.fault for _, motion in motions.values() if motion.fault), None)
    values: dict[str, float | str] = {
        "distance_deg": path.distance_deg,
        "components": "".join(name for name, _ in motions.values()),
        "clipped": "true" if any(motion.clipped for _, motion in motions.values()) else "false",
        "centre_s": (centre_ns - reference_ns) / NS,
        "first_s": first_s,
        "last_s": last_s,
        "s_minus_p_s": _s_minus_p_s(record, settings.model),
        "fault": str(fault.rejection) if fault else "",
        "fault_from_s": fault.span_s[0] - _ON_FAULT_S if fault else math.nan,
        "fault_to_s": fault.span_s[1] + _ON_FAULT_S if fault else math.nan,
        "planted_snr": record.header(PLANTED_SNR + "P"),
    }
    samples = _scaled(_rows(motions, recipe))
    return Window(samples=samples, reference_ns=reference_ns, values=values)


def decoys(record: Record, window: Window, job: JobSettings) -> list[Window]:
    """Return windows like the record's own, with its noise before P in place of all samples.

    Each has another stretch of the noise where P is sought. Few records have enough to fill a
    window, so the noise is continued by its mirror image.
    """
    rate_hz, search_s = job.seisbench.rate_hz, job.scan.search_s
    times_s = time_s(job)
    end_s = math.floor(min([-search_s, *_arrivals_s(record, window, job)]) - _GUARD_S)
    wanted_s = end_s - math.ceil(np.ptp(times_s) + 2 * search_s * (job.decoys.count - 1)), end_s
    recipe = _recipe(job, wanted_s, (end_s - _SHORTEST_NOISE_S, end_s))
    motions = _motions(record, window.reference_ns, recipe)
    if len(motions) < len(str(window.values["components"])):
        return []
    if any(motion.fault for _, motion in motions.values()):
        return []
    first_s = max(motion.valid_s[0] for _, motion in motions.values())
    noise = _rows(motions, recipe)[:, math.ceil((first_s - wanted_s[0]) * rate_hz) :]
    length, stretch = noise.shape[1], round(2 * search_s * rate_hz)
    mirrored = np.pad(noise, ((0, 0), (len(times_s), len(times_s))), "reflect")
    has_data = (times_s >= window.values["first_s"]) & (times_s <= window.values["last_s"])
    values = {**window.values, "fault": "", "fault_from_s": math.nan, "fault_to_s": math.nan}
    windows = []
    for number in range(min(job.decoys.count, max(length // stretch, 1))):
        centre = len(times_s) + number * stretch + min(stretch, length) // 2
        start = centre + round(times_s[0] * rate_hz)
        samples = mirrored[:, start : start + len(times_s)] * has_data
        windows.append(replace(window, samples=_scaled(samples), values=values))
    return windows


def _recipe(
    job: JobSettings, window_s: tuple[float, float], needed_s: tuple[float, float]
) -> ground.Recipe:
    return ground.Recipe(
        window_s=window_s,
        needed_s=needed_s,
        pad_s=5,
        rate_hz=job.seisbench.rate_hz,
        band_hz=None,
        corners=0,
        motion="velocity",
        response="none",
        max_gap_s=job.prepare.max_gap_s,
        max_constant_s=2,
        lone_channel=True,
    )


#: By row of the window: the name of the component that fills it, and that one's motion.
_Motions = dict[str, tuple[str, ground.GroundMotion]]


def _motions(record: Record, reference_ns: int, recipe: ground.Recipe) -> _Motions:
    """Return the vertical, and each horizontal that is usable over the search."""
    upright = replace(recipe, lone_channel=False)
    motions = {"Z": ("Z", ground.along("Z", record, math.nan, reference_ns, upright))}
    present = {trace.component for trace in record.traces}
    for row, names in zip(COMPONENTS[1:], _HORIZONTALS, strict=True):
        if name := next((name for name in names if name in present), ""):
            traces = tuple(trace for trace in record.traces if trace.component == name)
            alone = replace(record, traces=traces)
            with suppress(Rejected):
                motions[row] = name, ground.along(name, alone, math.nan, reference_ns, recipe)
    return motions


def _rows(motions: _Motions, recipe: ground.Recipe) -> np.ndarray:
    """Return the samples (3, time), each less the mean of the part that has data."""
    samples = np.zeros((len(COMPONENTS), recipe.count))
    times_s = recipe.window_s[0] + np.arange(recipe.count) / recipe.rate_hz
    for row, (_, motion) in motions.items():
        has_data = (times_s > motion.valid_s[0] - 1e-3) & (times_s < motion.valid_s[1] + 1e-3)
        samples[COMPONENTS.index(row), has_data] = (
            motion.samples[has_data] - motion.samples[has_data].mean()
        )
    return samples


def _scaled(samples: np.ndarray) -> np.ndarray:
    """Scale all components alike, to about the size of counts, on which models are trained."""
    return (samples * (1e4 / np.abs(samples).max())).astype(np.float32)


def _arrivals_s(record: Record, window: Window, job: JobSettings) -> list[float]:
    """Return the times in the window of the record's labels, and of its predicted first arrival."""
    predicted = backgrounds.predicted_s(record, job.prepare.model, backgrounds.FIRST_PHASES)
    times_ns = [after(record.event.time_ns, travel_s) for travel_s in predicted.values()]
    return [(time_ns - window.reference_ns) / NS for time_ns in (*times_ns, *record.marks.values())]


def _s_minus_p_s(record: Record, model: str) -> float:
    """Return the predicted time from the first P to the first S, or NaN without a distance."""
    distance_deg = paths.path_of(record).distance_deg
    if math.isnan(distance_deg):
        return math.nan
    depth_km = 10.0 if math.isnan(record.event.depth_km) else record.event.depth_km
    p_s, s_s = (
        np.fmin.reduce([traveltimes.first_s(model, name, distance_deg, depth_km) for name in names])
        for names in (("p", "P"), ("s", "S"))
    )
    return float(s_s - p_s) if math.isfinite(s_s - p_s) else math.inf
