"""Take from a real record the noise and coda to plant in, and its first arrival to plant."""

from dataclasses import replace

import numpy as np

from seisbatch.core.records import Record
from seisbatch.core.times import NS, after
from seisbatch.dsp import ground, spectral
from seisbatch.errors import Rejected
from seisbatch.methods.onset import stalta
from seisbatch.methods.onset.picker import observed_snr
from seisbatch.methods.onset.prepare import RATE_HZ, TIME_S, recipe
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.synthetic import backgrounds
from seisbatch.synthetic.backgrounds import FIRST_PHASES, Background

#: A pulse begins this long before its first break.
PULSE_LEAD_S = 0.4

#: A pulse lasts up to this long after its first break.
_PULSE_S = {"local": 25.0, "teleseismic": 12.0}
#: Coda is taken only from the gaps between these phases and the job's own.
_PHASES = (*FIRST_PHASES, "pP", "sP", "PcP", "PP", "ScP", "S", "sS", "ScS")
#: A stretch of noise or coda has a length between these.
_SHORTEST_S, _LONGEST_S = 10.0, 300.0
#: A first arrival serves as a pulse from this signal-to-noise ratio, so that its own noise
#: hardly counts.
_MIN_PULSE_SNR = 20.0


def background(record: Record, job: JobSettings) -> Background:
    """Return the record's stretches of noise and coda, and its first arrival if that is clear.

    They are at 100 Hz, and are velocity unless the job removes no response.

    Raises:
        Rejected: The record has no time of a first arrival, too low a sampling rate, or no usable
            stretch.
    """
    settings = job.prepare
    marks = record.marks
    phases = [*_PHASES, *settings.other_phases]
    if not settings.marker:
        phases.append(settings.phase)
    predicted = backgrounds.predicted_s(record, settings.model, phases)
    picked = [marks[name] for name in (job.train.label or "P", "a") if name in marks]
    guessed = [marks[settings.marker]] if settings.marker in marks else []
    if predicted:
        guessed.append(after(record.event.time_ns, min(predicted.values())))
    if not picked + guessed:
        raise Rejected("no arrival", "it has neither a marker nor an event to tell noise by")
    first_ns = (picked + guessed)[0]
    start_s, end_s = backgrounds.covered_s(record, first_ns)
    spans_s = [(max(start_s + 0.5, -_LONGEST_S), -1.0 if picked else TIME_S[0])]
    if job.family == "teleseismic" and predicted:
        origin_s = (record.event.time_ns - first_ns) / NS
        times_s = [origin_s + time_s for time_s in predicted.values()]
        coda = backgrounds.between((0, min(end_s - 5, max(times_s))), times_s, (8, 12))
        spans_s += [
            (first, min(last, first + _LONGEST_S)) for first, last in coda if last - first > 40
        ]
    # The job's filter comes later; this one only keeps the longest periods out.
    narrow = recipe(settings)
    broad = replace(narrow, band_hz=None, motion="velocity", pad_s=5)
    if record.traces[0].rate_hz < 1.999 * settings.band_hz[1]:
        raise Rejected("sampling rate", f"{2 * settings.band_hz[1]:g} Hz is needed")
    stretches = backgrounds.excerpts(
        record, settings.component, first_ns, spans_s, broad, _SHORTEST_S
    )
    try:
        pulse = _pulse(record, first_ns, bool(picked), narrow, broad, job)
    except Rejected:
        pulse = None
    return Background(record, [_high_passed(stretch, job) for stretch in stretches], pulse)


def _high_passed(samples: np.ndarray, job: JobSettings) -> np.ndarray:
    """Remove the microseisms, whose kinks would show where a stretch is cut or mirrored."""
    from scipy.signal import butter, sosfilt, sosfilt_zi  # slow to import; a scan never needs it

    sections = butter(2, job.prepare.band_hz[0] / 3, "highpass", fs=RATE_HZ, output="sos")
    return sosfilt(sections, samples, zi=sosfilt_zi(sections) * samples[0])[0]


def _pulse(
    record: Record,
    first_ns: int,
    picked: bool,
    narrow: ground.Recipe,
    broad: ground.Recipe,
    job: JobSettings,
) -> np.ndarray | None:
    """Return the tapered first arrival from `PULSE_LEAD_S` before its onset, or None if weak.

    Unless `first_ns` was `picked`, STA/LTA finds the onset near it. The onset is judged in the
    `narrow` band, and the pulse is cut in the `broad` one.
    """
    component = job.prepare.component
    window = backgrounds.excerpt(record, component, first_ns, narrow.window_s, narrow)
    onset_s = 0.0 if picked else float(stalta.pick(window[None], job.scan).refined_s[0])
    if observed_snr(window, round((onset_s - TIME_S[0]) * RATE_HZ)) < _MIN_PULSE_SNR:
        return None
    onset_ns = after(first_ns, onset_s)
    length_s = min(_PULSE_S[job.family], int(backgrounds.covered_s(record, onset_ns)[1]) - 1)
    samples = backgrounds.excerpt(record, component, onset_ns, (-8, length_s), broad)
    time_s = np.arange(len(samples)) / RATE_HZ - 8
    samples = _high_passed(samples, job) * spectral.ramp(time_s, -PULSE_LEAD_S, -0.05)
    return (samples * spectral.ramp(time_s, length_s, length_s / 2))[time_s > -PULSE_LEAD_S - 1e-6]
