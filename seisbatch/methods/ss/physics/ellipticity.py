"""Ellipticity of SS and its precursors. A station's height delays them all alike, and cancels."""

import numpy as np
import pandas as pd

from seisbatch.earth import geometry, legs, reflectors, undersides
from seisbatch.methods.ss.family import SS, Family
from seisbatch.methods.ss.prepare import REFERENCE_DEG

#: These columns of the records hold what ellipticity adds to the times of S410S and S660S from SS.
COLUMNS = ("s410s_ellipticity_s", "s660s_ellipticity_s")
_PATH = [
    *("source_latitude_deg", "source_longitude_deg", "bounce_latitude", "bounce_longitude"),
    *("distance_deg", "source_depth_km"),
]


def delays_s(model: str, path: np.ndarray, family: Family = SS) -> np.ndarray:
    """Return what ellipticity adds to the times of SS, S410S and S660S, as (record, 3).

    `path` is (record, 6): the latitude and longitude of the source, those of the bounce point, the
    distance in degrees, and the source's depth in km.
    """
    source = geometry.unit_vectors(*path[:, [0, 1]].T)
    bounce = geometry.unit_vectors(*path[:, [2, 3]].T)
    azimuth = geometry.azimuth_deg(source, bounce)
    depth_km = np.where(np.isnan(azimuth), np.nan, np.nan_to_num(path[:, 5]))
    names = [family.main, *(family.name(f"^{km:g}") for km in undersides.named_depths_km(model))]
    rays = (legs.of(model, name, path[:, 4], depth_km) for name in names)
    return np.column_stack([ray.ellipticity_s(path[:, 0], azimuth) for ray in rays])


def between_s(upper: np.ndarray, lower: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Interpolate in time between the values of S410S (`upper`) and S660S (`lower`).

    `position` is 0 at SS, where the value is 0. It is 1 at S410S, and 2 at S660S.
    """
    return upper * position.clip(0, 1) + (lower - upper) * (position - 1).clip(0)


def add_columns(
    records: pd.DataFrame, picks: pd.DataFrame, model: str, family: Family = SS
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the records and the picks with their corrections for ellipticity.

    The records get `COLUMNS`, and the picks `ellipticity_s` and `ellipticity_from_ss_s`. Reflectors
    other than the 410 and 660 get the value that is linear in time between SS and those two.
    """
    record_delays_s = delays_s(model, records.reindex(columns=_PATH).to_numpy(float), family)
    rows = pd.Series(range(len(records)), records["record_id"]).groupby(level=0).first()
    pick_delays_s = record_delays_s[rows[picks["record_id"]].to_numpy()]
    upper, lower = (pick_delays_s[:, 1:] - pick_delays_s[:, :1]).T
    times_s = [reflectors.model_offset_s(model, name, REFERENCE_DEG) for name in family.named[::-1]]
    position = np.interp(picks["offset_s"], np.append(times_s, 0), (2, 1, 0))
    phase = picks["phase"].to_numpy()
    position = np.select(
        [phase == name for name in (family.main, *family.named)], [0, 1, 2], position
    )
    from_ss = between_s(upper, lower, position)
    return (
        records.assign(
            **dict(zip(COLUMNS, (record_delays_s[:, 1:] - record_delays_s[:, :1]).T, strict=True))
        ),
        picks.assign(ellipticity_s=pick_delays_s[:, 0] + from_ss, ellipticity_from_ss_s=from_ss),
    )
