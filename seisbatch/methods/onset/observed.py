"""Find a record's own reference phase, which predicts a later phase and is its template."""

import math
from dataclasses import dataclass, replace

import numpy as np

from seisbatch.core.records import Record
from seisbatch.core.times import after
from seisbatch.dsp import align, batch, ground, peaks
from seisbatch.dsp.onsets import first_onset
from seisbatch.earth import paths
from seisbatch.errors import Rejected
from seisbatch.methods.onset import template
from seisbatch.synthetic.backgrounds import covered_s

#: A clear reference peaks at so many times the RMS noise, and its first 3 s have so many times it.
_MIN_SNR, _MIN_GROWTH = 8.0, 2.5
#: It needs this much noise before it. Triggered recorders keep little more.
_LEAD_S = 4.0
#: The samples reach this much further than the onset may lie from its prediction.
_MARGIN_S = 8.0
#: The later phase is sought this far from its time.
_SOUGHT_S = 5.0
#: These values of a window say what the template found in it.
TEMPLATE_VALUES = (
    *("template_s", "template_error_s", "template_lag_error_s", "template_correlation"),
    *("template_ratio", "template_polarity", "template_peak_lag_s", "t_star_s"),
)


@dataclass(frozen=True)
class Observed:
    """This is a reference phase on one record.

    Attributes:
        phase: Its name.
        residual_s: Its first break less the predicted time.
        error_s: The error of that first break.
        pulse: Its samples in units of ground motion, from `lead_s` before the first break.
        lead_s: That lead.
        rate_hz: Their sampling rate.
        peak_lag_s: The time from the first break to the first peak.
        polarity: The sign of that peak.
        depth_km: The depth of its source.
    """

    phase: str
    residual_s: float
    error_s: float
    pulse: np.ndarray
    lead_s: float
    rate_hz: float
    peak_lag_s: float
    polarity: int
    depth_km: float

    @batch.batchable
    def matched_values(
        self, phase: str, samples: np.ndarray, first_s: float, reference_s: float
    ) -> batch.Steps[dict[str, float]]:
        """Return the `TEMPLATE_VALUES` of the later `phase`. `template_s` is its first break.

        `samples` are its window in units of ground motion. They begin at `first_s` from the
        window's centre, and this reference phase lies at `reference_s`.
        """

        def index(first_break_s: float) -> int:
            return round((first_break_s - self.lead_s - first_s) * self.rate_hz)

        first = index(max(-_SOUGHT_S, reference_s + len(self.pulse) / self.rate_hz))
        last = index(_SOUGHT_S)
        if last - first < self.rate_hz:
            return dict.fromkeys(TEMPLATE_VALUES, math.nan)
        stretch = samples[first : last + len(self.pulse)]
        search = template.Search(
            self.pulse, stretch, self.rate_hz, phase, self.phase, self.depth_km
        )
        match = yield batch.SharedCall(template.find_all, search)
        values = (
            first_s + first / self.rate_hz + match.start_s + self.lead_s,
            math.hypot(match.error_s, self.error_s),
            match.error_s,
            match.correlation,
            match.amplitude_ratio,
            self.polarity * np.sign(match.correlation),
            self.peak_lag_s,
            match.t_star_s,
        )
        return dict(zip(TEMPLATE_VALUES, map(float, values), strict=True))


def seeking(
    record: Record,
    path: paths.Path,
    phase: str,
    travel_s: float,
    component: str,
    like: ground.Recipe,
    reach_s: float,
) -> batch.Steps[Observed | None]:
    """Return the reference phase, or None unless it is clear and within `reach_s` of its time.

    `travel_s` is its predicted travel time. The samples are processed by the recipe `like`.
    """
    predicted_ns = after(record.event.time_ns, travel_s)
    start_s, end_s = covered_s(record, predicted_ns)
    needed_s = max(-reach_s, math.ceil(start_s + 1)), reach_s
    if needed_s[0] > reach_s - _LEAD_S or end_s < reach_s:
        return None
    window_s = -reach_s - _MARGIN_S, reach_s + _MARGIN_S
    recipe = replace(like, window_s=window_s, needed_s=needed_s)
    try:
        motion = yield batch.MotionRequest(
            component, record, path.back_azimuth_deg, predicted_ns, recipe
        )
    except Rejected:
        return None
    samples, rate_hz = motion.samples, recipe.rate_hz
    sought = samples[: round((reach_s + 3 - window_s[0]) * rate_hz)]
    onset_s, snr = first_onset(sought, rate_hz, _LEAD_S) if sought.any() else (0.0, 0.0)
    residual_s = window_s[0] + onset_s
    if snr < _MIN_SNR or abs(residual_s) > reach_s:
        return None
    if motion.fault and motion.fault.span_s[0] < residual_s + template.COMPARED_S[1]:
        return None
    onset = round(onset_s * rate_hz)
    noise = np.abs(sought[onset:]).max() / snr
    if samples[onset:][: round(3 * rate_hz)].std() < _MIN_GROWTH * noise:
        return None
    size = np.abs(samples[onset:])
    swings = peaks.local_maxima(size)
    first_peak = swings[size[swings] > _MIN_GROWTH * noise][0]
    lead_s, length_s = template.compared_s(record.event.depth_km)
    start = np.array([onset + lead_s * rate_hz])
    # An arrival that takes long to leave the noise may have begun as long before.
    rise_s = np.argmax(size > 4 * noise) / rate_hz
    return Observed(
        phase=phase,
        residual_s=residual_s,
        error_s=max(rise_s, 0.03),
        pulse=align.shifted(samples[None], start, round((length_s - lead_s) * rate_hz))[0],
        lead_s=-lead_s,
        rate_hz=rate_hz,
        peak_lag_s=first_peak / rate_hz,
        polarity=int(np.sign(samples[onset + first_peak])),
        depth_km=record.event.depth_km,
    )
