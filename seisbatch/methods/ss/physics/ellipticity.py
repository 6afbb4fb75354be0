"""Ellipticity of SS and its precursors. A station's height delays them all alike, and cancels."""

import numpy as np
import pandas as pd

from seisbatch.earth import geometry, legs, reflectors, undersides
from seisbatch.methods.ss.family import SS, Family
from seisbatch.methods.ss.prepare import REFERENCE_DEG

#: Records' columns: what ellipticity adds to the time of S410S, and of S660S, from SS.
COLUMNS = ("s410s_ellipticity_s", "s660s_ellipticity_s")
_PATH = [
    *("source_latitude_deg", "source_longitude_deg", "bounce_latitude", "bounce_longitude"),
    *("distance_deg", "source_depth_km"),
]


def delays_s(model: str, path: np.ndarray, family: Family = SS) -> np.ndarray:
    """(records, 3) for SS, S410S and S660S, of paths (records, 6) with the columns of `_PATH`."""
    source, bounce = (geometry.unit_vectors(*path[:, own].T) for own in ([0, 1], [2, 3]))
    azimuth = geometry.azimuth_deg(source, bounce)
    depth_km = np.where(np.isnan(azimuth), np.nan, np.nan_to_num(path[:, 5]))
    names = [family.main, *(family.name(f"^{km:g}") for km in undersides.named_depths_km(model))]
    rays = (legs.of(model, name, path[:, 4], depth_km) for name in names)
    return np.column_stack([own.ellipticity_s(path[:, 0], azimuth) for own in rays])


def between_s(upper: np.ndarray, lower: np.ndarray, early: np.ndarray) -> np.ndarray:
    """From the values of the two precursors. `early` is 0 at SS, 1 at S410S and 2 at S660S."""
    return upper * early.clip(0, 1) + (lower - upper) * (early - 1).clip(0)


def added(
    records: pd.DataFrame, picks: pd.DataFrame, model: str, family: Family = SS
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The records with `COLUMNS`, and the picks with `ellipticity_s` and `ellipticity_from_ss_s`.

    Other reflectors than the 410 and 660 get the value that is linear in time between the three.
    """
    found = delays_s(model, records.reindex(columns=_PATH).to_numpy(float), family)
    rows = pd.Series(range(len(records)), records["record_id"]).groupby(level=0).first()
    own = found[rows[picks["record_id"]].to_numpy()]
    upper, lower = (own[:, 1:] - own[:, :1]).T
    times_s = [reflectors.model_offset_s(model, name, REFERENCE_DEG) for name in family.named[::-1]]
    early = np.interp(picks["offset_s"], np.append(times_s, 0), (2, 1, 0))
    phase = picks["phase"].to_numpy()
    early = np.select([phase == name for name in (family.main, *family.named)], [0, 1, 2], early)
    from_ss = between_s(upper, lower, early)
    return (
        records.assign(**dict(zip(COLUMNS, (found[:, 1:] - found[:, :1]).T, strict=True))),
        picks.assign(ellipticity_s=own[:, 0] + from_ss, ellipticity_from_ss_s=from_ss),
    )
