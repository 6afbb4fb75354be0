"""Fit the depth of the Moho and the lower crust's velocity to one peak of a stack, with errors."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from seisbatch.earth.layered import Layers
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.imaging import evidence
from seisbatch.methods.pmp.imaging.stack import Stack
from seisbatch.methods.pmp.settings import Cells

#: These depths are tried, from that of the peak.
_DEPTH_OFFSETS_KM = np.linspace(-6, 6, 61)
#: These velocities of the lower crust are tried, in standard errors from the job's.
_VELOCITY_SIGMAS = np.linspace(-3, 3, 19)
#: All picks of P may be this much earlier or later than the same point of PmP's pulse.
TIMING_ERROR_S = 0.05
#: The events are resampled so many times.
_RESAMPLES = 200
#: The velocity counts as fitted if its error has fallen to this share of the job's doubt.
_FITTED_SHARE = 0.7
#: So many records are looked up at a time.
_RECORDS_PER_SUM = 1024


@dataclass(frozen=True)
class Fit:
    """This is one cell's result. Its errors are standard errors.

    Attributes:
        moho_km: The depth of the Moho.
        moho_error_km: All that is known to make it uncertain.
        resampling_error_km: The part of that which resampling the events gives.
        lower_vp_km_s: The P velocity just above the Moho, or NaN if the distances do not fix it.
        lower_vp_error_km_s: Its error.
        vp_change_km_s: What the fit has added to the job's lower crust, however little it knew.
    """

    moho_km: float = np.nan
    moho_error_km: float = np.nan
    resampling_error_km: float = np.nan
    lower_vp_km_s: float = np.nan
    lower_vp_error_km_s: float = np.nan
    vp_change_km_s: float = np.nan


def fit(stack: Stack, trial: int, crust: Layers, settings: Cells) -> Fit:
    """Fit the peak at one trial depth.

    The sum of the evidence, scaled by its signal over its variance, serves as the log likelihood of
    a depth and a velocity. The job's velocity and its doubt are the prior. So distances that fix
    the velocity fit it, and others pass its doubt on to the depth. The fit is then repeated with
    resampled events, and with each of its other assumptions changed by that one's own doubt.
    """
    rows = np.flatnonzero(stack.weights_before_pn(trial))
    weights = stack.weights(trial)[rows]
    distance_km, source_km = (
        stack.records[name][rows] for name in ("distance_km", "source_depth_km")
    )
    peak_km = float(stack.curves.moho_km[trial])

    def lag_s(layers: Layers = crust, deeper_km: float = 0, moho_km: float = peak_km) -> np.ndarray:
        depth_km = np.clip(source_km + deeper_km, 0, moho_km - 0.1)
        return moho.lag_s(layers, distance_km, depth_km, moho_km)

    at_peak_s = lag_s()
    s_per_km = (lag_s(moho_km=peak_km + 0.5) - at_peak_s) / 0.5
    changes_km_s = settings.lower_vp_error_km_s * _VELOCITY_SIGMAS
    by_velocity_s = np.array([lag_s(moho.changed_crust(crust, lower)) for lower in changes_km_s])
    events = np.unique(stack.records["event"][rows], return_inverse=True)[1]
    scale = stack.significance[trial] / stack.noise[trial]
    sum_by_event = sparse.csc_array((scale * weights, (events, range(len(rows)))))
    traces = stack.records["evidence"][rows]

    def likelihoods(later_s: np.ndarray | float = 0.0) -> np.ndarray:
        """Return each event's log likelihood, as (event, velocity and depth)."""
        start_s = (by_velocity_s + later_s).T
        total = 0
        for first in range(0, len(rows), _RECORDS_PER_SUM):
            some = slice(first, first + _RECORDS_PER_SUM)
            times_s = start_s[some, :, None] + s_per_km[some, None, None] * _DEPTH_OFFSETS_KM
            total += sum_by_event[:, some] @ _interpolated(
                traces[some], times_s.reshape(len(times_s), -1)
            )
        return np.asarray(total)

    by_event = likelihoods()
    probability = _probabilities(by_event.sum(axis=0))
    best = _means(probability)  # this and the errors are pairs of a depth and a velocity
    resampling = _resampling_errors(by_event, np.bincount(events, weights))
    # The posterior's width and the resampled scatter both hold the noise, so the larger is taken.
    # Only the width holds the prior, and only the scatter the errors of single events' depths.
    errors = [np.maximum(_deviations(probability), resampling)]
    for change_s in (
        lag_s(deeper_km=settings.source_depth_error_km) - at_peak_s,
        lag_s(moho.changed_crust(crust, 0, settings.upper_vp_error_km_s)) - at_peak_s,
        TIMING_ERROR_S,
    ):
        earlier, later = (
            _means(_probabilities(likelihoods(sign * change_s).sum(axis=0))) for sign in (-1, 1)
        )
        errors.append((later - earlier) / 2)
    depth_error_km, velocity_error_sigmas = np.linalg.norm(errors, axis=0)

    change_km_s = settings.lower_vp_error_km_s * best[1]
    layer = np.searchsorted(crust.tops_km[:-1], peak_km) - 1
    lower_vp = moho.changed_crust(crust, change_km_s).vp_km_s[layer]
    fitted = velocity_error_sigmas <= _FITTED_SHARE and lower_vp != crust.vp_km_s[layer]
    return Fit(
        moho_km=peak_km + best[0],
        moho_error_km=depth_error_km,
        resampling_error_km=resampling[0],
        lower_vp_km_s=lower_vp if fitted else np.nan,
        lower_vp_error_km_s=settings.lower_vp_error_km_s * velocity_error_sigmas
        if fitted
        else np.nan,
        vp_change_km_s=change_km_s,
    )


def _interpolated(traces: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Return the evidence (record, time) interpolated at some times (record, any)."""
    position = (times_s * evidence.RATE_HZ).clip(0, traces.shape[1] - 1.001)
    index = position.astype(int)
    before, after = (np.take_along_axis(traces, index + step, axis=1) for step in (0, 1))
    return before + (position - index) * (after - before)


def _probabilities(likelihood: np.ndarray) -> np.ndarray:
    """Turn log likelihoods (..., velocity and depth) into probabilities (..., velocity, depth)."""
    grid = likelihood.reshape(*likelihood.shape[:-1], len(_VELOCITY_SIGMAS), len(_DEPTH_OFFSETS_KM))
    grid = grid - _VELOCITY_SIGMAS[:, None] ** 2 / 2
    odds = np.exp(grid - grid.max(axis=(-2, -1), keepdims=True))
    return odds / odds.sum(axis=(-2, -1), keepdims=True)


def _means(probability: np.ndarray, power: int = 1) -> np.ndarray:
    """Return the means of the depth offset and of the velocity, or of their powers, as (..., 2)."""
    depth = probability.sum(axis=-2) @ _DEPTH_OFFSETS_KM**power
    return np.stack([depth, probability.sum(axis=-1) @ _VELOCITY_SIGMAS**power], axis=-1)


def _deviations(probability: np.ndarray) -> np.ndarray:
    """Return the standard deviations of both, which include the width of a step."""
    steps = np.array([values[1] - values[0] for values in (_DEPTH_OFFSETS_KM, _VELOCITY_SIGMAS)])
    return np.sqrt(_means(probability, 2) - _means(probability) ** 2 + steps**2 / 12)


def _resampling_errors(by_event: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the scatter of both when the events, which have these weights, are resampled."""
    count = len(by_event)
    drawn = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    means = _means(_probabilities(drawn @ by_event))
    # A few events scatter less about their own mean than about the truth.
    effective = max(weights.sum() ** 2 / np.square(weights).sum(), 1.5)
    return means.std(axis=0) * np.sqrt(effective / (effective - 1))
