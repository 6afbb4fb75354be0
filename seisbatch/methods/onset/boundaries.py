"""From times to the Earth: corrections, reflection points, and depths in the core."""

import numpy as np
import pandas as pd

from seisbatch.earth import geometry, legs, traveltimes

#: What a table needs of each path.
PATH = [
    *("distance_deg", "azimuth_deg", "elevation_m"),
    *("source_latitude_deg", "source_longitude_deg", "source_depth_km"),
]
#: A time by correlation stands in for that from picks if the waveforms correlate this well.
SAME_WAVEFORM = 0.7


def _legs(table: pd.DataFrame, phase: str, model: str) -> legs.Legs:
    return legs.of(model, phase, table["distance_deg"], table["source_depth_km"])


def _delays_s(table: pd.DataFrame, own: legs.Legs) -> tuple[np.ndarray, np.ndarray]:
    """Of ellipticity and of the station's height, which counts as 0 where it is unknown."""
    ellipticity = own.ellipticity_s(
        *table[["source_latitude_deg", "azimuth_deg"]].to_numpy(float).T
    )
    return ellipticity, table["elevation_m"].fillna(0).to_numpy(
        float
    ) / 1e3 * own.elevation_s_per_km


def _at_bounce(table: pd.DataFrame, own: legs.Legs) -> pd.DataFrame:
    """With the point of reflection. A row whose path is unknown keeps the point that it has."""
    source = geometry.unit_vectors(table["source_latitude_deg"], table["source_longitude_deg"])
    point = geometry.coordinates(geometry.travel(source, table["azimuth_deg"], own.bounce_deg))
    had = table.reindex(columns=["bounce_latitude", "bounce_longitude"])
    return table.assign(
        **{
            name: np.where(np.isnan(new), had[name], new)
            for name, new in zip(had, point, strict=True)
        }
    )


def corrected(table: pd.DataFrame, phase: str, model: str) -> pd.DataFrame:
    """With `ellipticity_s`, `elevation_s`, the `residual_s` they leave, and the bounce point."""
    own = _legs(table, phase, model)
    ellipticity, elevation = _delays_s(table, own)
    residual = table["offset_s"] - ellipticity - elevation
    return _at_bounce(table, own).assign(
        ellipticity_s=ellipticity, elevation_s=elevation, residual_s=residual
    )


def differential(
    table: pd.DataFrame, phase: str, partner: str, model: str
) -> tuple[str, pd.DataFrame]:
    """A name like PKiKP-PcP, and the times of the later phase less the earlier.

    `picked_lag_s`, `peak_lag_s` and `lag_s` are the residuals of `phase` less those of `partner`:
    from first breaks, from first peaks and by correlation. `amplitude_ratio` is that of `phase`.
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
    later, earlier = [phase, partner][::sign]
    rays = _legs(table, later, model), _legs(table, earlier, model)
    ellipticity, elevation = np.subtract(_delays_s(table, rays[0]), _delays_s(table, rays[1]))
    correlated = (table["correlation"].abs() >= SAME_WAVEFORM) & table["lag_s"].notna()
    best_s = sign * table["lag_s"].where(correlated, table["picked_lag_s"])
    error_s = table["lag_error_s"].where(correlated, table["picked_lag_error_s"])
    residual_s = best_s - np.nan_to_num(ellipticity + elevation)
    return f"{later}-{earlier}", _at_bounce(table, rays[0]).assign(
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
        **_depths(*rays, residual_s, error_s, model),
    )


def _depths(
    later: legs.Legs, earlier: legs.Legs, residual_s: pd.Series, error_s: pd.Series, model: str
) -> dict[str, pd.Series]:
    """As if the whole residual came from the later phase's reflector."""
    earth = traveltimes.velocity_model(model)

    def reflects(own: legs.Legs, depth_km: float) -> np.ndarray:
        return np.abs(own.reflector_km - depth_km) < 1

    at_cmb = reflects(later, earth.cmb_depth) & reflects(earlier, 0)
    at_icb = reflects(later, earth.iocb_depth) & reflects(earlier, earth.cmb_depth)
    found = {}
    for name, rows, model_km in (
        ("cmb_depth", at_cmb, earth.cmb_depth),
        ("outer_core_thickness", at_icb, earth.iocb_depth - earth.cmb_depth),
    ):
        if rows.any():
            s_per_km = np.where(rows, later.reflector_s_per_km, np.nan)
            found[f"{name}_km"] = model_km + residual_s / s_per_km
            found[f"{name}_error_km"] = error_s / np.abs(s_per_km)
    return found
