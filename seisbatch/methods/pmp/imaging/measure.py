"""Measure one cell: its stack, its peak, the tests that it needs no other cell for, and its fit."""

from dataclasses import asdict
from typing import Any

import numpy as np

from seisbatch.core.columns import Columns, Tables
from seisbatch.core.controls import SHUFFLES
from seisbatch.earth import geometry
from seisbatch.earth.layered import Layers
from seisbatch.methods.pmp.imaging import fit
from seisbatch.methods.pmp.imaging.cells import Cell
from seisbatch.methods.pmp.imaging.curves import STEP_KM, curves_of
from seisbatch.methods.pmp.imaging.stack import (
    GROUPS,
    PEAK_KM,
    Stack,
    heights_of,
    local_peaks,
    scores,
)
from seisbatch.methods.pmp.settings import JobSettings

#: The middle 80% of a cell's distances must span this much, or PmP has no moveout to follow.
_MIN_SPAN_KM = 15.0
#: A peak with a lower score is never accepted, and so is not fitted.
MIN_SCORE = 3.7
#: The stack's subsets must reach these significances.
_MIN_HALF, _MIN_BEFORE_PN, _MIN_OTHERS = 1.0, 2.5, 2.0
#: A strong PmP at false distances leaves a weak peak at a wrong depth. So where the records' peaks
#: are higher than those of plain coda, the curve must hold this share of the excess, unless the
#: score is conclusive.
_CODA_PEAK, _MIN_SHARE, _CONCLUSIVE_SCORE = 1.3, 0.45, 5.0
#: A second peak leaves the depth open if it reaches this share of the first.
_SECOND_PEAK_SHARE = 0.8
#: A peak that is this near an interface of the job's crust is taken for that interface.
_INTERFACE_KM = 2.0
INTERFACE = "interface in the crust"


def measure(
    cell: Cell, records: Columns, crust: Layers, settings: JobSettings, exchanges: int = SHUFFLES
) -> Tables:
    """Return the table `cells`, with one row for the cell that has these records.

    Its column `veto` has the reason why no q-value can make the cell accepted, if there is one.
    `significance` is its stack, and `null_scores` are the scores of its `exchanges` of each
    kind, which are filled up to `SHUFFLES` with NaN.
    """
    by_velocity = curves_of(crust, settings)
    trials_km = by_velocity[0].moho_km
    points = geometry.unit_vectors(records["latitude"], records["longitude"])
    row: dict[str, Any] = {
        "radius_km": cell.radius_km,
        "centre_latitude": cell.latitude,
        "centre_longitude": cell.longitude,
        "records": len(points),
        "events": len(np.unique(records["event"])),
        "stations": len(np.unique(records["station"])),
        "veto": _coverage_veto(records, settings),
        "peak_km": np.nan,
        "depth_phase_km": np.nan,
        "score": np.nan,
        "significance": np.full(len(trials_km), np.nan, np.float32),
        "null_scores": np.full((len(GROUPS), SHUFFLES), np.nan, np.float32),
        **asdict(fit.Fit()),
    }
    weights = None
    if not row["veto"]:
        stack = Stack.of(records, by_velocity, exchanges)
        if np.isfinite(stack.significance).any():
            trial = stack.peak()
            score = float(scores(stack.significance))
            row |= {
                "veto": _peak_veto(stack, trial, crust, settings),
                "peak_km": float(trials_km[trial]),
                "depth_phase_km": stack.depth_phase_km(trial),
                "score": score,
                "significance": stack.significance.astype(np.float32),
            }
            row["null_scores"][:, :exchanges] = stack.null_scores
            if score >= MIN_SCORE and not row["veto"]:
                row |= asdict(fit.fit(stack, trial, crust, settings.cells))
                weights = stack.weights_before_pn(trial)
        else:
            row["veto"] = "too few records: at their distances PmP is faint, or merges with P"
    row["latitude"], row["longitude"] = geometry.coordinates(np.average(points, 0, weights))
    columns = {name: np.array([value]) for name, value in row.items()}
    return {
        "cells": columns
        | {"name": np.array([cell.name], object), "veto": np.array([row["veto"]], object)}
    }


def _coverage_veto(records: Columns, settings: JobSettings) -> str:
    """Return why these records cannot give a depth whatever they hold, or else an empty text."""
    count, needed = len(records["event"]), settings.cells.min_records
    if count < needed:
        return f"too few records: {count} with a clear P, and cells.min_records is {needed}"
    if len(np.unique(records["event"])) < 2:
        return "one event: an error needs at least two, and a source alone can imitate an echo"
    span_km = np.ptp(np.percentile(records["distance_km"], (10, 90)))
    if span_km < _MIN_SPAN_KM:
        return f"one distance: most span {span_km:.0f} km, and a moveout needs {_MIN_SPAN_KM:g} km"
    return ""


def _peak_veto(stack: Stack, trial: int, crust: Layers, settings: JobSettings) -> str:
    """Return why the peak at a trial depth cannot be taken for PmP, or else an empty text."""
    trials_km, significance = stack.curves.moho_km, stack.significance
    peak_km = trials_km[trial]
    shallowest_km, deepest_km = settings.gather.moho_km
    if not shallowest_km <= peak_km <= deepest_km:
        return f"peak out of range: it lies at {peak_km:g} km, outside gather.moho_km"
    flank = round(1 / STEP_KM)
    if np.isfinite(significance[max(trial - flank, 0) : trial + flank + 1]).sum() <= 2 * flank:
        return "peak out of range: it lies at the edge of the depths that these records can test"
    for top_km in crust.tops_km[1:-1]:
        if abs(peak_km - top_km) <= _INTERFACE_KM:
            return f"{INTERFACE}: the job's crust has one at {top_km:g} km"
    parts = stack.subset_significances(trial)
    if parts["before_pn"] < _MIN_BEFORE_PN or not stack.weights_before_pn(trial).any():
        return "only behind Pn: there Pg can pass for PmP, so nearer records must show it too"
    if min(parts["near"], parts["far"]) < _MIN_HALF:
        return "no moveout: the peak does not show in both the nearer and the farther records"
    for kind in GROUPS:
        if parts[f"other_{kind}s"] < _MIN_OTHERS:
            return f"one {kind}: the peak is gone without it"
    on_curve, highest = stack.curve_and_peak_means(trial)
    if on_curve < _MIN_SHARE * (highest - _CODA_PEAK) and scores(significance) < _CONCLUSIVE_SCORE:
        return "pulses off the curve: the peak is weak beside other phases, or distances are wrong"
    heights = heights_of(significance)
    for other in local_peaks(heights):
        is_depth_phase = abs(trials_km[other] - stack.depth_phase_km(trial)) <= PEAK_KM
        # The highest is either this peak, or has been found to be its depth phase.
        if other in (trial, heights.argmax()) or is_depth_phase:
            continue
        if heights[other] >= _SECOND_PEAK_SHARE * heights[trial]:
            return f"two peaks: they lie at {peak_km:g} and {trials_km[other]:g} km"
    return ""
