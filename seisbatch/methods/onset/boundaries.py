"""Derive corrections, reflection points and depths in the core from measured times."""

import numpy as np
import pandas as pd

from seisbatch.earth import geometry, legs, traveltimes

#: The functions here need these columns, which describe the path of each row.
PATH = [
    *("distance_deg", "azimuth_deg", "elevation_m"),
    *("source_latitude_deg", "source_longitude_deg", "source_depth_km"),
]
#: A time by correlation replaces the one from picks if the waveforms correlate this well.
SAME_WAVEFORM = 0.7


def _legs(table: pd.DataFrame, phase: str, model: str) -> legs.Legs:
    return legs.of(model, phase, table["distance_deg"], table["source_depth_km"])


def _delays_s(table: pd.DataFrame, rays: legs.Legs) -> tuple[np.ndarray, np.ndarray]:
    """Return the delays by ellipticity and by the station's elevation, which is 0 if unknown."""
    latitude_deg, azimuth_deg = table[["source_latitude_deg", "azimuth_deg"]].to_numpy(float).T
    elevation_km = table["elevation_m"].fillna(0).to_numpy(float) / 1e3
    return rays.ellipticity_s(latitude_deg, azimuth_deg), elevation_km * rays.elevation_s_per_km


def _with_bounce_point(table: pd.DataFrame, rays: legs.Legs) -> pd.DataFrame:
    """Return the table with the points of reflection. A row of unknown path keeps its old one."""
    source = geometry.unit_vectors(table["source_latitude_deg"], table["source_longitude_deg"])
    point = geometry.coordinates(geometry.travel(source, table["azimuth_deg"], rays.bounce_deg))
    old = table.reindex(columns=["bounce_latitude", "bounce_longitude"])
    columns = {
        name: np.where(np.isnan(new), old[name], new) for name, new in zip(old, point, strict=True)
    }
    return table.assign(**columns)


def corrected(table: pd.DataFrame, phase: str, model: str) -> pd.DataFrame:
    """Return the table with `ellipticity_s`, `elevation_s`, `residual_s` and the bounce point.

    The table needs `offset_s` and the columns of `PATH`. The residual is `offset_s` less both
    corrections.
    """
    rays = _legs(table, phase, model)
    ellipticity, elevation = _delays_s(table, rays)
    residual = table["offset_s"] - ellipticity - elevation
    return _with_bounce_point(table, rays).assign(
        ellipticity_s=ellipticity, elevation_s=elevation, residual_s=residual
    )


def differential(
    table: pd.DataFrame, phase: str, partner: str, model: str
) -> tuple[str, pd.DataFrame]:
    """Return a name such as PKiKP-PcP, and the table with times of later less earlier phase.

    Args:
        table: It has the columns of `PATH`, and the residual of `phase` less that of `partner`,
            measured in three ways: `picked_lag_s` from first breaks, `peak_lag_s` from first peaks
            and `lag_s` by correlation. Its `amplitude_ratio` is `phase` over `partner`. Where
            `predicted_lag_s` is empty, the model gives it.
        phase: The job's phase, which may be the earlier or the later one.
        partner: The second phase.
        model: The name of the Earth model.
    """
    places = table[["distance_deg", "source_depth_km"]].to_numpy(float)
    predicted = np.array(
        [
            traveltimes.first_s(model, phase, *row) - traveltimes.first_s(model, partner, *row)
            if np.isfinite(row).all()
            else np.nan
            for row in places
        ]
    )
    predicted = table["predicted_lag_s"].fillna(pd.Series(predicted, table.index))
    sign = 1 if predicted.median() > 0 else -1
    later, earlier = (phase, partner) if sign > 0 else (partner, phase)
    later_rays = _legs(table, later, model)
    earlier_rays = _legs(table, earlier, model)
    ellipticity, elevation = np.subtract(
        _delays_s(table, later_rays), _delays_s(table, earlier_rays)
    )
    correlated = (table["correlation"].abs() >= SAME_WAVEFORM) & table["lag_s"].notna()
    best_s = sign * table["lag_s"].where(correlated, table["picked_lag_s"])
    error_s = table["lag_error_s"].where(correlated, table["picked_lag_error_s"])
    residual_s = best_s - np.nan_to_num(ellipticity + elevation)
    return f"{later}-{earlier}", _with_bounce_point(table, later_rays).assign(
        differential_s=sign * (predicted + table["picked_lag_s"]),
        residual_s=sign * table["picked_lag_s"],
        peak_residual_s=sign * table["peak_lag_s"],
        error_s=table["picked_lag_error_s"],
        correlated_s=sign * (predicted + table["lag_s"]),
        correlated_residual_s=sign * table["lag_s"],
        correlated_error_s=table["lag_error_s"],
        amplitude_ratio=table["amplitude_ratio"] ** sign,
        ellipticity_s=ellipticity,
        elevation_s=elevation,
        corrected_residual_s=residual_s,
        corrected_error_s=error_s,
        **_depths(later_rays, earlier_rays, residual_s, error_s, model),
    )


def _depths(
    later: legs.Legs, earlier: legs.Legs, residual_s: pd.Series, error_s: pd.Series, model: str
) -> dict[str, pd.Series]:
    """Return columns of the core-mantle boundary's depth or the outer core's thickness.

    They assume that the whole residual is caused by topography on the later phase's reflector. A
    pair of phases that measures neither gives no columns.
    """
    earth = traveltimes.velocity_model(model)

    def reflects(rays: legs.Legs, depth_km: float) -> np.ndarray:
        return np.abs(rays.reflector_km - depth_km) < 1

    at_cmb = reflects(later, earth.cmb_depth) & reflects(earlier, 0)
    at_icb = reflects(later, earth.iocb_depth) & reflects(earlier, earth.cmb_depth)
    columns = {}
    for name, rows, model_km in (
        ("cmb_depth", at_cmb, earth.cmb_depth),
        ("outer_core_thickness", at_icb, earth.iocb_depth - earth.cmb_depth),
    ):
        if rows.any():
            s_per_km = np.where(rows, later.reflector_s_per_km, np.nan)
            columns[f"{name}_km"] = model_km + residual_s / s_per_km
            columns[f"{name}_error_km"] = error_s / np.abs(s_per_km)
    return columns
