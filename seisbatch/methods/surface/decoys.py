"""Decoys for surface waves: the record, with its noise before P in the place of the train.

The event, the distance and all that comes before the train stay as they are. Few records have a
whole window of noise, so it is continued by its mirror image.
"""

import math
from dataclasses import replace

import numpy as np

from seisbatch.core.records import Record
from seisbatch.dsp.ground import GroundMotion
from seisbatch.dsp.spectral import ramp
from seisbatch.earth import paths
from seisbatch.errors import Rejected
from seisbatch.methods.protocol import Window
from seisbatch.methods.surface import prepare
from seisbatch.methods.surface.settings import JobSettings
from seisbatch.synthetic import backgrounds

#: The filter's taper takes this much of either end of the noise.
_TAPER_S = 30.0
#: P may come this much before its predicted time.
_EARLY_S = 10.0
#: A record with less noise than this has no decoy.
_SHORTEST_S = 260.0
#: The noise takes over during this time before the window opens.
_FADE_S = 30.0


def noise_s(record: Record) -> tuple[float, float]:
    """Return the span of the record before P, clear of the tapers, in seconds from the origin."""
    first_s = min(backgrounds.predicted_s(record, "prem", backgrounds.FIRST_PHASES).values())
    start_s, end_s = backgrounds.covered_s(record, record.event.time_ns)
    return start_s + _TAPER_S, min(first_s - _EARLY_S, end_s) - _TAPER_S


def decoys(record: Record, job: JobSettings, window: Window | None = None) -> list[Window]:
    """Return the decoys of a record, whose own `window` is prepared anew if it is not given."""
    start_s, end_s = noise_s(record)
    span_s = math.ceil(start_s), math.floor(end_s)
    if span_s[1] - span_s[0] < _SHORTEST_S:
        return []
    window = window or prepare.prepare(record, job.prepare)
    path = paths.path_of(record)
    origin_ns = record.event.time_ns
    opens_s, _ = prepare.train_span_s(path)
    whole_recipe = prepare.recipe(job.prepare, prepare.needed_span_s(path, job.prepare))
    noise_recipe = replace(whole_recipe, window_s=span_s, needed_s=span_s, until_s=end_s + _TAPER_S)
    try:
        noises = prepare.components(record, path, origin_ns, noise_recipe)[0]
    except Rejected:
        return []
    motions = prepare.components(record, path, origin_ns, whole_recipe)[0]
    usable = [
        component for component in motions if component in noises and not noises[component].fault
    ]
    if not usable:
        return []
    time_s = whole_recipe.window_s[0] + np.arange(whole_recipe.count)
    noise_share = ramp(time_s, opens_s - _FADE_S, opens_s)
    windows = []
    for start in np.arange(job.decoys.count) / max(job.decoys.count, 1):
        without_train = {
            component: _mix_in_noise(
                motions[component], noises[component].samples, noise_share, start
            )
            for component in usable
        }
        samples = prepare.measure(without_train, record.event, path, job.prepare)
        windows.append(replace(window, samples=samples))
    return windows


def _mix_in_noise(
    motion: GroundMotion, noise: np.ndarray, share: np.ndarray, start: float
) -> GroundMotion:
    """Give this `share` of each sample's power to the noise, read from the fraction `start` on."""
    skipped = round(start * len(noise))
    filling = np.pad(noise, (0, len(share)), "reflect")[skipped : skipped + len(share)]
    return replace(motion, samples=np.sqrt(1 - share) * motion.samples + np.sqrt(share) * filling)
