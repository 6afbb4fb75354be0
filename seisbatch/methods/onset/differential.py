"""Differential times between this job's phase and another job's, such as PKiKP minus PcP.

The two share most of their path through crust and mantle, and the event's origin time cancels.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from seisbatch.errors import SeisbatchError
from seisbatch.tables import read_user_table

_KEPT = ["record_id", "source_file", "distance_deg", "bounce_latitude", "bounce_longitude"]


def picks_path(out: Path) -> Path:
    path = out.expanduser() / "picks.csv" if out.expanduser().is_dir() else out.expanduser()
    if not path.is_file():
        raise SeisbatchError(
            f"gather.differential_with: there is no {path}", "Run the other phase's job first."
        )
    return path


def differential_times(picks: pd.DataFrame, out: Path) -> tuple[str, pd.DataFrame]:
    """A name like PKiKP-PcP, and a row for each of `picks` whose record also has the other phase
    accepted, in a window that nothing overlaps.

    Times are the later phase's less the earlier's. A residual is against the predicted times.
    """
    table = read_user_table(picks_path(out), ["record_id", "phase", "peak_time", "accepted"])
    other = pd.DataFrame(
        {
            "record_id": table.text("record_id"),
            "other_phase": table.text("phase"),
            "other_ns": table.times_ns("peak_time"),
            "other_s": table.numbers("offset_s"),
            "other_peak_s": table.numbers("peak_offset_s"),
            "other_error_s": table.numbers("error_s"),
        }
    )[table.flags("accepted", default=True) & (table.text("overlap") == "")]
    both = picks.merge(other, on="record_id")
    if (both["phase"] == both["other_phase"]).any():
        raise SeisbatchError(
            f"{table.path} holds this job's own phase", "Give the OUT of another phase's job."
        )
    if not len(both):
        return "", pd.DataFrame(columns=_KEPT)
    peak_ns = pd.to_datetime(both["peak_time"]).dt.as_unit("ns").astype(np.int64)
    between_peaks_s = (peak_ns - both["other_ns"]) / 1e9
    sign = 1 if between_peaks_s.median() > 0 else -1
    residual_s = both["offset_s"] - both["other_s"]
    peak_residual_s = both["peak_offset_s"] - both["other_peak_s"]
    names = [both["phase"].iloc[0], both["other_phase"].iloc[0]][::sign]
    return "-".join(names), both[_KEPT].assign(
        differential_s=sign * (between_peaks_s - peak_residual_s + residual_s),
        residual_s=sign * residual_s,
        peak_residual_s=sign * peak_residual_s,
        error_s=np.hypot(both["error_s"], both["other_error_s"]),
    )
