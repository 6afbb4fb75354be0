"""Compare a SeisBench model's P and S with labels, and its P with STA/LTA."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns, take
from seisbatch.methods.onset import evaluate, stalta
from seisbatch.methods.onset.learner import read_truth
from seisbatch.methods.onset.picker import observed_snr
from seisbatch.methods.onset.prepare import SAMPLES, TIME_S
from seisbatch.methods.onset.seisbench_picker.windows import time_s
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import Detections, Summary, Windows

_CLOSE_S = 0.2


def filtered(samples: np.ndarray, job: JobSettings) -> np.ndarray:
    """Return windows after the causal filter of `prepare.band_hz`, as our own pickers see them."""
    from scipy import signal  # slow to import, and only `evaluate` needs it

    rate_hz = job.seisbench.rate_hz
    band_hz = np.minimum(job.prepare.band_hz, [0.2 * rate_hz, 0.45 * rate_hz])
    sections = signal.butter(job.prepare.corners, band_hz, "bandpass", fs=rate_hz, output="sos")
    return signal.sosfilt(sections, samples)


def measure(detect: Callable[[Windows], Detections], job: JobSettings, windows: Windows) -> Columns:
    """Return a row for each window with a labelled P or S, with its picks less those labels."""
    rows = np.arange(len(windows))
    picks = pd.DataFrame(detect(windows).picks)
    p, s = (picks[picks["phase"] == phase].set_index("row").reindex(rows) for phase in "PS")
    grade, labels_s = read_truth(windows, job)
    p_s, s_s = np.where(grade == 0, np.nan, labels_s[:, 0]), windows.mark_s("S")
    verticals = np.array(
        [np.interp(TIME_S, time_s(job), trace) for trace in filtered(windows.samples[:, 0], job)]
    )
    baseline = stalta.pick(verticals, job.scan)
    onsets = np.searchsorted(TIME_S, np.nan_to_num(p_s)).clip(1, SAMPLES - 1)
    seen_snr = [observed_snr(*row) for row in zip(verticals, onsets, strict=True)]
    planted_snr = windows.table["planted_snr"]
    table = {
        "row": rows,
        "snr": np.where(np.isnan(planted_snr), seen_snr, planted_snr),
        "probability": p["probability"].to_numpy(float),
        "first_break_s": p["time_s"].to_numpy(float) - p_s,
        "s_break_s": s["time_s"].to_numpy(float) - s_s,
        "stalta_s": baseline.maximum_s - p_s,
        "stalta_aic_s": baseline.refined_s - p_s,
    }
    return take(table, np.isfinite(p_s) | np.isfinite(s_s))


def assess(measured: pd.DataFrame, job: JobSettings) -> Summary:
    """Return the statistics of our own pickers for P, and a line on S."""
    ungraded = measured.assign(labelled_grade=np.nan, good_probability=np.nan, first_peak_s=np.nan)
    of_p = evaluate.assess(ungraded, job)
    errors_s = measured["s_break_s"].dropna().abs()
    if not len(errors_s):
        return of_p
    values = {
        "count": len(errors_s),
        "median_s": errors_s.median(),
        "share_within_200_ms": (errors_s <= _CLOSE_S).mean(),
    }
    line = (
        f"S: median error {values['median_s']:.3f} s, {values['share_within_200_ms']:.1%} of "
        f"{len(errors_s):,} within {_CLOSE_S} s"
    )
    return Summary.join(of_p.title, [of_p, Summary(values={"s_errors": values}, lines=[line])])
