"""The page review.html, on which a user grades marginal waveforms by key and saves the labels."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from seisbatch.methods.protocol import GatherContext
from seisbatch.methods.results import samples_of
from seisbatch.methods.surface.prepare import WAVES, WindowParts
from seisbatch.report.page import fill
from seisbatch.storage.files import digest
from seisbatch.text.tables import csv_bytes


def waveforms(
    context: GatherContext, picks: pd.DataFrame
) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """Yield each pick as a dict of its columns, with its waveform scaled to within ±1."""
    by_record = dict(tuple(picks.groupby("record_id")))
    for record_id, samples in samples_of(context, sorted(by_record)):
        for pick in by_record[record_id].to_dict("records"):
            yield pick, WindowParts.of(samples).waveform[list(WAVES).index(pick["component"])]


def page(context: GatherContext, marginal: pd.DataFrame, total: int) -> bytes:
    """Return review.html for these marginal picks, which are chosen from `total` such picks."""
    items = [
        {
            "title": f"{pick['record_id']}, {pick['phase']}",
            "caption": f"{pick['distance_deg']:.0f}°, probability {pick['probability']:.2f}",
            "row": csv_bytes(pd.DataFrame([pick])[["record_id", "phase"]], header=False)
            .decode()
            .rstrip("\n"),
            "trace": np.rint(99 * trace).astype(int).tolist(),
        }
        for pick, trace in waveforms(context, marginal)
    ]
    key = digest([item["row"] for item in items])
    return fill(__package__, "review.html", items=items, total=total, key=key)
