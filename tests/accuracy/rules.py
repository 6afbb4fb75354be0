"""The simplest rule that does each method's job, on the same prepared windows."""

from collections.abc import Callable

import numpy as np

from seisbatch.earth.layered import Layers
from seisbatch.methods.onset import stalta
from seisbatch.methods.onset.settings import Scan
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.prepare import TIME_S
from seisbatch.methods.pmp.settings import Crust
from seisbatch.methods.protocol import Windows
from seisbatch.methods.surface.features import NAMES
from seisbatch.methods.surface.prepare import WindowParts

#: A rule returns one phase's score and its time in seconds, each with one value for every window.
Rule = Callable[[Windows], tuple[np.ndarray, np.ndarray]]

#: The PmP job's default model of the crust.
CRUST = Layers(Crust().tops_km, Crust().vp_km_s)
_SS_TIME_S = np.arange(5001) / 10 - 400


def sta_lta(windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    """Score an onset by its STA/LTA ratio, and time it by AIC."""
    onsets = stalta.pick(windows.samples, Scan())
    return onsets.ratio, onsets.refined_s


def envelope_ratio(windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    """Score PmP by the envelope's peak near the model's time, over its peak at the direct P."""
    table = windows.table
    envelopes = windows.samples[:, : len(TIME_S)]
    lag_s = moho.lag_s(CRUST, table["distance_km"], table["source_depth_km"], CRUST.moho_km)
    direct_s = table["direct_s"][:, None]
    after_p = np.clip(lag_s[:, None] - 0.3, direct_s + 0.4, direct_s + 1) < TIME_S
    near_pmp = envelopes * (after_p & (np.abs(TIME_S - lag_s[:, None] - 0.2) <= 0.6))
    p_wave = envelopes * (~after_p & (TIME_S >= -0.2))
    return near_pmp.max(axis=1) / p_wave.max(axis=1), TIME_S[near_pmp.argmax(axis=1)]


def train_over_noise(windows: Windows) -> np.ndarray:
    """Return the surface-wave window's peak over the RMS before it, as (records, components)."""
    features = WindowParts.of(windows.samples).features
    peak = features[..., NAMES.index("surface maximum")]
    noise = features[..., NAMES.index("before standard_deviation")]
    return peak / noise


def rayleigh_over_noise(windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    """Score a Rayleigh wave by `train_over_noise` of the first component. Its time is NaN."""
    return train_over_noise(windows)[:, 0], np.full(len(windows), np.nan)


def ss_over_noise(windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    """Score SS by the largest swing where it may be, over the RMS at -400 to -100 s."""
    height = np.abs(windows.samples) * (np.abs(_SS_TIME_S - 10) <= 30)
    noise = windows.samples[:, _SS_TIME_S < -100].std(axis=1)
    return height.max(axis=1) / noise, _SS_TIME_S[height.argmax(axis=1)]


def precursor_over_noise(span_s: tuple[float, float]) -> Rule:
    """Return a rule for a precursor that lies within this span of time from SS.

    Its score is the largest swing of SS's sign, over the median absolute sample before -100 s. Its
    time counts from SS.
    """

    def rule(windows: Windows) -> tuple[np.ndarray, np.ndarray]:
        ss_s = ss_over_noise(windows)[1]
        sign = np.sign(windows.samples[np.arange(len(ss_s)), np.searchsorted(_SS_TIME_S, ss_s)])
        lag_s = _SS_TIME_S - ss_s[:, None]
        height = sign[:, None] * windows.samples * ((lag_s >= span_s[0]) & (lag_s <= span_s[1]))
        noise = np.median(np.abs(windows.samples[:, _SS_TIME_S < -100]), axis=1)
        return height.max(axis=1) / noise, _SS_TIME_S[height.argmax(axis=1)] - ss_s

    return rule
