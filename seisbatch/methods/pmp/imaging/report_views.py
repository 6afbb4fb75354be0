"""The cells as the report shows them on a click, and as a reviewer judges them."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.methods.pmp.imaging.curves import STEP_KM
from seisbatch.report.views import Finding, Group, View, Waveform


def of_cells(
    cells: pd.DataFrame, combined: Mapping[str, Columns], trials_km: np.ndarray
) -> list[Group]:
    """Return a group for each cell. `trials_km` are the depths of the cells' stacks."""
    record_ids = combined["stacked_records"]["record_id"]

    def view(row: int) -> View:
        significance = combined["cells"]["significance"][row]
        label = f"stack, whose highest point is {np.nanmax(significance):.1f} standard deviations"
        return View(
            waveform=Waveform(significance, trials_km[0], STEP_KM, label),
            axis="Trial depth of the Moho (km)",
            focus=(trials_km[0], trials_km[-1]),
        )

    groups = []
    for cell, rows in zip(cells.itertuples(), combined["members"]["rows"], strict=True):
        stacked = np.isfinite(cell.score)
        depth = f"{cell.moho_km:.1f} ± {cell.moho_error_km:.1f} km; " if cell.accepted else ""
        finding = Finding(
            phase="PmP",
            position=cell.moho_km if cell.accepted else cell.peak_km,
            error=cell.moho_error_km,
            accepted=cell.accepted,
            declined=cell.declined,
            q_value=cell.q_value,
            result=f"{depth}score {cell.score:.1f}" if stacked else "",
            reviewed=cell.reviewed,
            acceptable=cell.fitted,
        )
        groups.append(
            Group(
                name=cell.cell,
                noun="cell",
                phase="PmP",
                size=len(rows),
                members=partial(record_ids.take, rows),
                view=partial(view, cell.Index) if stacked else None,
                findings=[finding],
            )
        )
    return groups
