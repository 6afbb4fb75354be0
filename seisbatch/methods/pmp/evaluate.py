"""Compare PmPNet with labels, and with a baseline that knows only distance and depth."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.core.columns import Columns, take
from seisbatch.earth.layered import Layers
from seisbatch.errors import SeisbatchError
from seisbatch.methods.pmp.learner import read_truth
from seisbatch.methods.pmp.picker import Picker
from seisbatch.methods.pmp.prepare import TIME_S
from seisbatch.methods.pmp.settings import JobSettings
from seisbatch.methods.protocol import Summary, Windows
from seisbatch.report.diagnostics import error_histogram, snr_bins
from seisbatch.report.page import Plot, Section
from seisbatch.report.style import GREY, RED, subplots

#: Precision is also given at the recall that the paper reports.
PAPER_RECALL = 0.853
_FOLDS = 4
_SHOWN = 6


def measure(picker: Picker, crust: Layers, windows: Windows) -> Columns:
    """Return a row for each labelled window, with PmPNet's probability and time residual.

    `snr` is the planted ratio of the direct P in a simulated record, and otherwise the envelope's
    peak over the RMS noise.
    """
    present, time_s = read_truth(windows, crust)
    reconstruction, probability, picked_s = (
        output.cpu().numpy() for output in picker.predict(windows.samples)
    )
    envelopes = windows.samples[:, : len(TIME_S)]
    noise_rms = np.sqrt(0.5 * np.square(envelopes[:, TIME_S < -0.5]).mean(axis=1))
    observed_snr = envelopes.max(axis=1) / noise_rms
    planted = windows.table["planted_snr"]
    table = {
        "row": np.arange(len(windows)),
        "event": np.array(windows.groups, object),
        "present": present,
        "probability": probability.astype(float),
        "class_weight": np.full(len(windows), picker.class_weight),
        "time_s": time_s,
        "residual_s": np.where(present == 1, picked_s - time_s, np.nan),
        "snr": np.where(np.isnan(planted), observed_snr, planted),
        **{name: windows.table[name] for name in ("distance_km", "source_depth_km")},
        "envelope": _as_hex(envelopes),
        "rebuilt": _as_hex(reconstruction[:, : len(TIME_S)]),
    }
    return take(table, np.isfinite(present))


def _as_hex(traces: np.ndarray) -> np.ndarray:
    """Return each trace as text of half-precision floats, so that it fits in a cell of a table."""
    return np.array([trace.astype("f2").tobytes().hex() for trace in traces], object)


def assess(measured: pd.DataFrame, settings: JobSettings) -> Summary:
    """Return precision, recall and time errors of the rows that `measure` gave, with figures."""
    weight = measured["class_weight"].fillna(settings.train.positive_weight).iloc[0]
    threshold = float(settings.gather.threshold(weight))
    if measured["present"].nunique() < 2:
        raise SeisbatchError(
            "The labelled records are all of one class, so precision and recall say nothing",
            "Label records with PmP, and grade others absent.",
        )
    present = measured["present"].to_numpy() == 1
    scores = {"PmPNet": (measured["probability"].to_numpy(), measured["residual_s"].to_numpy())}
    if measured["event"].nunique() >= _FOLDS and min(present.sum(), (~present).sum()) >= 40:
        scores["No waveform"] = _no_waveform_baseline(measured, present)
    curves = {name: _curve(present, score) for name, (score, _) in scores.items()}
    rows = {
        name: {
            "precision_at_paper_recall": _at_paper_recall(present, score),
            "mean_error_s": np.nanmean(np.abs(residual_s)),
        }
        for name, (score, residual_s) in scores.items()
    }
    overall = _at_threshold(measured, threshold)
    lines = [
        f"Above {threshold:.3g}: precision {overall['precision']:.1%}, "
        f"recall {overall['recall']:.1%} "
        f"({overall['with_pmp']:,} of {overall['records']:,} records have PmP)",
        *(
            f"{name}: precision {row['precision_at_paper_recall']:.1%} at recall "
            f"{PAPER_RECALL:.1%}, mean error {row['mean_error_s']:.2f} s"
            for name, row in rows.items()
        ),
    ]
    groups = measured.groupby(snr_bins(measured["snr"]), observed=True)
    by_snr = [{"snr": name, **_at_threshold(part, threshold)} for name, part in groups]
    plots = [
        Plot("precision-recall", "Precision against recall.", partial(_draw_curves, curves)),
        Plot(
            "error-histogram",
            "Time residuals of the records that have PmP.",
            partial(error_histogram, measured["residual_s"].dropna().to_numpy()),
        ),
        Plot(
            "reconstructions",
            "Envelopes, and the autoencoder's reconstructions in red. Lines mark the labelled PmP.",
            partial(_draw_reconstructions, measured.groupby("present").head(_SHOWN // 2)),
        ),
    ]
    return Summary(
        title="PmP: evaluation",
        values={**overall, "no_waveform": rows.get("No waveform"), "by_snr": by_snr},
        lines=lines,
        tables={
            "evaluation": measured.drop(columns=["envelope", "rebuilt", "class_weight"]).round(6)
        },
        sections=[
            Section(title="Picks", paragraphs=[f"{line}." for line in lines], plots=plots),
            Section(title="By signal-to-noise ratio", table=pd.DataFrame(by_snr)),
        ],
    )


def _at_threshold(measured: pd.DataFrame, threshold: float) -> dict[str, Any]:
    accepted = measured["probability"] > threshold
    present = measured["present"] == 1
    return {
        "records": len(measured),
        "with_pmp": int(present.sum()),
        "accepted": int(accepted.sum()),
        "precision": present[accepted].mean(),
        "recall": accepted[present].mean(),
        "precision_at_paper_recall": _at_paper_recall(present, measured["probability"]),
        "mean_error_s": measured["residual_s"].abs().mean(),
    }


def _at_paper_recall(present: np.ndarray, score: np.ndarray) -> float:
    if not present.any():
        return np.nan
    precision, recall = _curve(present, score)
    return precision[recall >= PAPER_RECALL].max()


def _curve(present: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from sklearn.metrics import precision_recall_curve  # slow to import; a scan never needs it

    return precision_recall_curve(present, score)[:2]


def _no_waveform_baseline(
    measured: pd.DataFrame, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return scores and time residuals of boosted trees on distance and depth.

    They are cross-validated by event.
    """
    from sklearn import ensemble, model_selection

    features = measured[["distance_km", "source_depth_km"]].to_numpy()
    events = measured["event"]
    time_s = measured["time_s"].to_numpy()
    score, residual_s = np.full((2, len(measured)), np.nan)
    for training, held_out in model_selection.GroupKFold(_FOLDS).split(features, groups=events):
        trees = ensemble.HistGradientBoostingRegressor(max_depth=4, random_state=0)
        score[held_out] = trees.fit(features[training], present[training]).predict(
            features[held_out]
        )
        picked = training[present[training]]
        if len(picked):
            trees.set_params(loss="absolute_error").fit(features[picked], time_s[picked])
            residual_s[held_out] = trees.predict(features[held_out]) - time_s[held_out]
    return score, np.where(present, residual_s, np.nan)


def _draw_curves(curves: dict[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    figure, axis = subplots(size=(6, 4))
    for name, (precision, recall) in curves.items():
        axis.plot(recall[:-1], precision[:-1], label=name)
    axis.set(xlabel="Recall", ylabel="Precision", xlim=(0, 1), ylim=(0, 1.02))
    axis.legend(loc="lower left")
    return figure


def _draw_reconstructions(shown: pd.DataFrame) -> Figure:
    figure, axes = subplots(2, _SHOWN // 2, size=(10, 4), sharex=True, sharey=True)
    for axis, row in zip(axes.flat, shown.sort_values("present").itertuples(), strict=False):
        for text, colour in ((row.envelope, "black"), (row.rebuilt, RED)):
            axis.plot(TIME_S, np.frombuffer(bytes.fromhex(text), "f2"), color=colour, linewidth=0.8)
        if row.present:
            axis.axvline(row.time_s, color=GREY)
        axis.set(title=f"{row.distance_km:.0f} km, probability {row.probability:.2f}")
    figure.supxlabel("Time from P (s)", fontsize=9)
    return figure
