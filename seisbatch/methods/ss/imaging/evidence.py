"""Whether a peak of a stack behaves as a reflector does: its slowness, its events and its control.

A source can imitate a reflector, by a foreshock or a depth phase. But such a pulse keeps its time
from the main phase at all distances, and no other event repeats it.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from seisbatch.core.controls import Control
from seisbatch.dsp.spectral import ramp
from seisbatch.methods.ss.imaging.stack import Stack
from seisbatch.methods.ss.physics import crossing
from seisbatch.methods.ss.physics.moveout import TIME_S

#: A peak rests on the fewest events that give this share of its height.
_SUPPORT_SHARE = 0.8
#: Slownesses are tried up to this far from a reflector's, in s/°. That reaches Sdiff's and PKiKP's.
_REACH_S_PER_DEG = 6.0
_TRIAL_S_PER_DEG = _REACH_S_PER_DEG * np.sinh(np.linspace(-5, 5, 161)) / np.sinh(5)
#: A peak moves like the main phase, or like another phase, if stacking it along that one's slowness
#: raises its squared score by these margins.
MAIN_MARGIN, ANOTHER_MARGIN = 4.0, 9.0
#: If there are more records than this, a control sums them into so many bundles, each of which
#: stands for one distance.
_MAX_BUNDLES = 2000
#: Shuffled distances leave a pulse as it is if they move it by less than this share of a period.
_LEAST_SHIFT = 0.1
_SHORTEST_PERIOD_S = 8.0
#: A control rounds moveouts to this, which is a 160th of that period.
_MOVEOUT_STEP_S = 0.05
#: Noise can make shuffled distances fit a faint peak better than its own do, but not a clear one.
_FAINT_P_VALUE, _CLEAR_P_VALUE = 0.05, 0.01
#: A pulse is clear if it is this many times as high as the noise.
CLEAR_SCORE = 6.0


def supporting_events(stack: Stack, position: float, height: float) -> int:
    """Count the events that a peak rests on."""
    assert stack.by_event is not None
    parts = np.sort(np.sign(height) * stack.by_event[:, round(position)])[::-1]
    return int(np.argmax(parts.cumsum() >= _SUPPORT_SHARE * parts.sum())) + 1


def slowness(
    stack: Stack, position: float, period_s: float, score: float, moveout_s: np.ndarray
) -> dict[str, float]:
    """Measure a peak's slowness from that of the main phase, at the period of the stack's pulse.

    Args:
        stack: A stack of records, which has its parts by distance.
        position: The peak's index into `TIME_S`.
        period_s: The period of the main phase.
        score: The peak's height over the noise.
        moveout_s: The delay that a reflector at this time has at each of `crossing.DISTANCES_DEG`.

    Returns:
        The slowness in s/° with its error and its prediction, and the score that the peak has if
        it is stacked along the main phase (`main_score`) or along its best slowness (`best_score`).
    """
    assert stack.by_distance is not None and stack.distance_weights is not None
    weights = stack.distance_weights[:, round(position)] + 1e-12
    distance_deg = crossing.DISTANCES_DEG[stack.distance_rows]
    distance_deg = distance_deg - np.average(distance_deg, weights=weights)
    moveout_s = np.nan_to_num(moveout_s[stack.distance_rows])
    spread_deg = np.sqrt(np.average(distance_deg**2, weights=weights)) + 1e-6
    predicted = np.average(distance_deg * moveout_s, weights=weights) / spread_deg**2

    omega = 2 * np.pi / period_s
    lag_s = np.arange(len(TIME_S)) - position
    near = np.abs(lag_s) < period_s
    taper = np.cos(omega * lag_s[near] / 4) ** 2
    amplitudes = stack.by_distance[:, near] @ (taper * np.exp(-1j * omega * lag_s[near]))
    delays_s = np.vstack([-moveout_s, _TRIAL_S_PER_DEG[:, None] * distance_deg])
    beams = np.abs(np.exp(1j * omega * delays_s) @ amplitudes)
    main, *trials = score * beams / (abs(amplitudes.sum()) + 1e-12)
    # Noise alone peaks at some far slowness or other, so that must beat the near ones clearly.
    near_trials = (
        np.abs(_TRIAL_S_PER_DEG) * spread_deg * omega
        < np.pi / 2 + abs(predicted) * spread_deg * omega
    )
    best = int(np.argmax(np.square(trials) - ANOTHER_MARGIN * ~near_trials))
    error = 1 / (score * omega * spread_deg)
    return {
        "slowness_s_per_deg": predicted + _TRIAL_S_PER_DEG[best]
        if error < _REACH_S_PER_DEG
        else np.nan,
        "slowness_error_s_per_deg": error if error < _REACH_S_PER_DEG else np.nan,
        "predicted_slowness_s_per_deg": predicted,
        "main_score": main,
        "best_score": trials[best],
    }


def control(
    claim: str,
    weighted: Callable[[slice], tuple[np.ndarray, np.ndarray]],
    moveout_s: np.ndarray,
    events: np.ndarray,
    *,
    span: tuple[float, float],
    sign: float,
    score: float,
    period_s: float,
    regions: np.ndarray | None = None,
) -> Control:
    """Return the control which tests that a peak needs the records' true distances.

    Args:
        claim: The name of the result that is tested.
        weighted: Given a run of samples, it returns the records' traces there times their weights,
            and each record's mean weight.
        moveout_s: The delay by which each record has been moved out.
        events: The number of each record's event.
        span: The highest peak between these indices into `TIME_S` is tested.
        sign: The peak's sign, 1 or -1.
        score: Its height over the noise.
        period_s: The period of the main phase.
        regions: The number of each record's region. If they are given, each region has a peak of
            its own, so that topography cannot cancel it. The regions then count about alike, so
            that no region's foreshock can outweigh the others.
    """
    margin_s = period_s + min(np.ptp(moveout_s), 30)
    first = max(int(span[0] - margin_s), 0)
    index = np.arange(first, min(int(span[1] + margin_s), len(TIME_S)))
    traces, weights = weighted(slice(index[0], index[-1] + 1))
    traces = traces * (
        ramp(index, index[0], index[0] + 10) * ramp(index, index[-1], index[-1] - 10)
    )
    exchanged_events: np.ndarray | None = events
    region_ids = np.zeros(len(traces), int) if regions is None else regions
    if len(traces) > _MAX_BUNDLES:
        order = np.lexsort((moveout_s, region_ids))
        starts = np.linspace(0, len(traces), _MAX_BUNDLES, endpoint=False, dtype=int)
        traces, weights = (np.add.reduceat(values[order], starts) for values in (traces, weights))
        moveout_s = moveout_s[order][starts]
        region_ids = region_ids[order][starts]
        exchanged_events = None
    size = len(index) + 30
    frequency_hz = fft.rfftfreq(size)[: int(size / _SHORTEST_PERIOD_S)]
    spectra = fft.rfft(traces, size)[:, : len(frequency_hz)].astype(np.complex64)
    searched_s = np.arange(span[0], span[1] + 0.25, 0.25) - first
    to_time = np.exp(2j * np.pi * np.outer(searched_s, frequency_hz))
    omega = 2 * np.pi * frequency_hz

    # An assumed moveout is rounded to one of these, whose phase shifts are looked up.
    reach = math.ceil((np.abs(moveout_s).max() + np.ptp(moveout_s)) / _MOVEOUT_STEP_S)
    shifts = np.exp(1j * np.outer(np.arange(-reach, reach + 1) * _MOVEOUT_STEP_S, omega))
    shifts = shifts.astype(np.complex64)

    def shifts_by(delays_s: np.ndarray) -> np.ndarray:
        return shifts.take(np.rint(delays_s / _MOVEOUT_STEP_S).astype(int) + reach, 0, mode="clip")

    spectra *= shifts_by(moveout_s).conj()
    sum_by_region = (np.unique(region_ids)[:, None] == region_ids).astype("f4")
    # The RMS that each region's stack would have if its records were unrelated.
    unrelated = np.sqrt(sum_by_region @ np.square(traces).mean(axis=1)) + 1e-12

    def highest(assumed_s: np.ndarray) -> np.ndarray:
        """Return the height of the peak for each of some moveouts (trial, record)."""
        shifted = shifts_by(assumed_s)
        shifted *= spectra
        summed = (sum_by_region @ shifted.view("f4")).view("c8")
        heights = (sign * 2 / size * (summed @ to_time.T).real).max(axis=2)
        return np.arcsinh(heights / unrelated).sum(axis=1)

    return Control(
        claim=claim,
        exchanged="distances",
        geometry=moveout_s,
        statistic=lambda assumed_s: float(highest(assumed_s[None])[0]),
        statistics=highest,
        events=exchanged_events,
        least_change=_LEAST_SHIFT * period_s,
        weights=weights + 1e-12,
        max_p_value=_FAINT_P_VALUE if score < CLEAR_SCORE and regions is None else _CLEAR_P_VALUE,
    )
