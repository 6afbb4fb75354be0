"""Derive corrections, reflection points and depths in the core from measured times."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seisbatch.earth import geometry, legs, traveltimes
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.methods.onset.depths import SourceDepth
from seisbatch.methods.onset.settings import JobSettings, Prepare
from seisbatch.methods.onset.template import SAME_WAVEFORM

#: The functions here need these columns, which describe the path of each row.
PATH = [
    *("distance_deg", "azimuth_deg", "elevation_m"),
    *("source_latitude_deg", "source_longitude_deg", "source_depth_km"),
]
#: No earthquake lies deeper.
_DEEPEST_KM = 750.0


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


def _sources(table: pd.DataFrame, job: JobSettings) -> list[SourceDepth]:
    depths_km = table.reindex(columns=["source_depth_km", "measured_depth_km"]).to_numpy(float)
    return [SourceDepth.of(job, *row) for row in depths_km.tolist()]


def _depth_shift_s(
    table: pd.DataFrame, later: str, earlier: str, job: JobSettings, errors: float = 0
) -> np.ndarray:
    """Return how much longer the differential times are than the catalogue's depth predicts.

    The sources lie at their best depths, or so many `errors` below them.
    """

    def differential_s(distance_deg: float, depth_km: float) -> float:
        later_s, earlier_s = (
            traveltimes.first_s(job.prepare.model, phase, distance_deg, depth_km)
            for phase in (later, earlier)
        )
        return later_s - earlier_s

    shifts_s = np.zeros(len(table))
    places = zip(table["distance_deg"].tolist(), _sources(table, job), strict=True)
    for row, (distance_deg, source) in enumerate(places):
        depth_km = min(max(source.best_km + errors * source.error_km, 0), _DEEPEST_KM)
        if depth_km != source.stated_km and np.isfinite(distance_deg):
            stated_s = differential_s(distance_deg, source.stated_km)
            shifts_s[row] = differential_s(distance_deg, depth_km) - stated_s
    return np.nan_to_num(shifts_s)


def assumed_error_s(
    table: pd.DataFrame, later: str, earlier: str, slowness_gap: ArrayLike, job: JobSettings
) -> np.ndarray:
    """Return the error of a differential time that comes from the source and from the mantle.

    `slowness_gap` is the difference of the two phases' slownesses, in s/°.
    """
    deep_s, shallow_s = (_depth_shift_s(table, later, earlier, job, errors) for errors in (1, -1))
    of_depth_s = (deep_s - shallow_s) / 2
    of_epicentre_s = np.asarray(slowness_gap, float) * job.errors.epicentre_km / KM_PER_DEG
    return np.sqrt(np.square(of_depth_s) + of_epicentre_s**2 + job.errors.mantle_s**2)


def differential(
    table: pd.DataFrame, phase: str, partner: str, model: str, job: JobSettings | None = None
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
        job: The job's keys, for the errors of the source and the mantle. By default they are those
            of the bundled jobs.
    """
    job = job or JobSettings(method="onset", prepare=Prepare.model_validate({"model": model}))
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
    source_depth_s = _depth_shift_s(table, later, earlier, job)
    residual_s = best_s - np.nan_to_num(ellipticity + elevation) - source_depth_s
    slowness_gap = [
        traveltimes.first_slowness(model, later, *row)
        - traveltimes.first_slowness(model, earlier, *row)
        if np.isfinite(row).all()
        else np.nan
        for row in places
    ]
    total_error_s = np.hypot(
        error_s.fillna(0), assumed_error_s(table, later, earlier, slowness_gap, job)
    )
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
        source_depth_s=source_depth_s,
        total_error_s=total_error_s,
        corrected_residual_s=residual_s,
        corrected_error_s=error_s,
        **_depths(later_rays, earlier_rays, residual_s, (error_s, total_error_s), job),
    )


def _depths(
    later: legs.Legs,
    earlier: legs.Legs,
    residual_s: pd.Series,
    errors_s: tuple[pd.Series, pd.Series],
    job: JobSettings,
) -> dict[str, pd.Series]:
    """Return columns of the core-mantle boundary's depth or the outer core's thickness.

    They assume that the whole residual is caused by topography on the later phase's reflector. A
    pair of phases that measures neither gives no columns, and a residual that no topography could
    cause gives NaN. `errors_s` are the error of the timing alone, and the total.
    """
    earth = traveltimes.velocity_model(job.prepare.model)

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
            possible = np.abs(residual_s / s_per_km) <= job.gather.max_topography_km
            s_per_km = np.where(possible, s_per_km, np.nan)
            columns[f"{name}_km"] = model_km + residual_s / s_per_km
            columns[f"{name}_error_km"] = errors_s[0] / np.abs(s_per_km)
            columns[f"{name}_total_error_km"] = errors_s[1] / np.abs(s_per_km)
    return columns
