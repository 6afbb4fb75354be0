"""PmPNet against labels, beside a baseline that knows distance and depth but sees no waveform."""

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
    present, time_s = read_truth(windows, crust)
    rebuilt, probability, found_s = (own.cpu().numpy() for own in picker.predict(windows.samples))
    envelopes = windows.samples[:, : len(TIME_S)]
    seen = envelopes.max(axis=1) / np.sqrt(
        0.5 * np.square(envelopes[:, TIME_S < -0.5]).mean(axis=1)
    )
    planted = windows.table["planted_snr"]
    table = {
        "row": np.arange(len(windows)),
        "event": np.array(windows.groups, object),
        "present": present,
        "probability": probability.astype(float),
        "class_weight": np.full(len(windows), picker.class_weight),
        "time_s": time_s,
        "residual_s": np.where(present == 1, found_s - time_s, np.nan),
        "snr": np.where(np.isnan(planted), seen, planted),
        **{name: windows.table[name] for name in ("distance_km", "source_depth_km")},
        **{
            name: np.array([own.astype("f2").tobytes().hex() for own in values], object)
            for name, values in (("envelope", envelopes), ("rebuilt", rebuilt[:, : len(TIME_S)]))
        },
    }
    return take(table, np.isfinite(present))


def assess(measured: pd.DataFrame, settings: JobSettings) -> Summary:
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
        scores["No waveform"] = _blind(measured, present)
    curves = {name: _curve(present, own[0]) for name, own in scores.items()}
    rows = {
        name: {
            "precision_at_paper_recall": _at_paper_recall(present, score),
            "mean_error_s": np.nanmean(np.abs(residual_s)),
        }
        for name, (score, residual_s) in scores.items()
    }
    own = _at_threshold(measured, threshold)
    lines = [
        f"Above {threshold:.3g}: precision {own['precision']:.1%}, recall {own['recall']:.1%} "
        f"({own['with_pmp']:,} of {own['records']:,} records have PmP)",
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
            partial(_draw_rebuilt, measured.groupby("present").head(_SHOWN // 2)),
        ),
    ]
    return Summary(
        title="PmP: evaluation",
        values={**own, "no_waveform": rows.get("No waveform"), "by_snr": by_snr},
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
    accepted, present = measured["probability"] > threshold, measured["present"] == 1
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


def _blind(measured: pd.DataFrame, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scores and residuals from boosted trees on distance and depth, cross-validated by event."""
    from sklearn import ensemble, model_selection

    place, events = measured[["distance_km", "source_depth_km"]].to_numpy(), measured["event"]
    time_s = measured["time_s"].to_numpy()
    score, residual_s = np.full((2, len(measured)), np.nan)
    for known, held in model_selection.GroupKFold(_FOLDS).split(place, groups=events):
        trees = ensemble.HistGradientBoostingRegressor(max_depth=4, random_state=0)
        score[held] = trees.fit(place[known], present[known]).predict(place[held])
        if len(picked := known[present[known]]):
            trees.set_params(loss="absolute_error").fit(place[picked], time_s[picked])
            residual_s[held] = trees.predict(place[held]) - time_s[held]
    return score, np.where(present, residual_s, np.nan)


def _draw_curves(curves: dict[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    figure, axis = subplots(size=(6, 4))
    for name, (precision, recall) in curves.items():
        axis.plot(recall[:-1], precision[:-1], label=name)
    axis.set(xlabel="Recall", ylabel="Precision", xlim=(0, 1), ylim=(0, 1.02))
    axis.legend(loc="lower left")
    return figure


def _draw_rebuilt(shown: pd.DataFrame) -> Figure:
    figure, axes = subplots(2, _SHOWN // 2, size=(10, 4), sharex=True, sharey=True)
    for axis, row in zip(axes.flat, shown.sort_values("present").itertuples(), strict=False):
        for text, colour in ((row.envelope, "black"), (row.rebuilt, RED)):
            axis.plot(TIME_S, np.frombuffer(bytes.fromhex(text), "f2"), color=colour, linewidth=0.8)
        if row.present:
            axis.axvline(row.time_s, color=GREY)
        axis.set(title=f"{row.distance_km:.0f} km, probability {row.probability:.2f}")
    figure.supxlabel("Time from P (s)", fontsize=9)
    return figure
