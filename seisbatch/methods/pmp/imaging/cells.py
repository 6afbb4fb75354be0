"""Choose the records that can be stacked, and sort them into cells by their reflection points."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.earth import caps, geometry
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.methods.common import first_reason
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.imaging.curves import MAX_DISTANCE_KM, MAX_SOURCE_KM
from seisbatch.methods.pmp.settings import JobSettings
from seisbatch.methods.verdicts import REJECTED, is_rejected

#: Reflection points move little with the Moho. They are placed for this depth, and not for the
#: job's guess, so that the guess cannot change which records share a cell.
_USUAL_MOHO_KM = 35.0
_COLUMNS = [
    *("record_id", "event_id", "p_snr", "p_residual_s", "distance_deg", "distance_km"),
    *("source_depth_km", "station_latitude_deg", "station_longitude_deg", "back_azimuth_deg"),
]


@dataclass(frozen=True)
class Cell:
    """This is a circle around some reflection points.

    Attributes:
        latitude: The latitude of its centre, or NaN for the cell of records that have no place.
        longitude: The longitude of its centre.
        radius_km: Its radius.
        members: The rows of its records among the chosen ones.
    """

    latitude: float
    longitude: float
    radius_km: float
    members: np.ndarray

    @property
    def name(self) -> str:
        return f"{self.radius_km:g} km at {self.latitude:.3f} {self.longitude:.3f}"


def with_reflection_points(
    records: pd.DataFrame, picks: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Return the prepared records with the `latitude` and `longitude` of those points.

    Those of whose `picks` a reviewer has rejected one have a true `rejected`.
    """
    prepared = records[records["status"] == "ok"].reindex(columns=_COLUMNS)
    rejected = [] if picks is None else picks.loc[is_rejected(picks), "record_id"]
    prepared["rejected"] = prepared["record_id"].isin(rejected)
    latitude, longitude = moho.reflection_points(prepared, np.full(len(prepared), _USUAL_MOHO_KM))
    return prepared.assign(latitude=latitude, longitude=longitude)


def exclusion_reasons(records: pd.DataFrame, settings: JobSettings) -> np.ndarray:
    """Return why each record is not stacked, or an empty text if it is."""
    max_residual_s = settings.cells.max_p_residual_s or np.inf
    return first_reason(
        {
            REJECTED: records.get("rejected", np.zeros(len(records), bool)),
            "no clear P: it is below gather.min_p_snr": records["p_snr"]
            < settings.gather.min_p_snr,
            "P at the wrong time: check distances and origin times, or unset "
            "cells.max_p_residual_s": records["p_residual_s"].abs() > max_residual_s,
            f"too far or deep: the stack ends at {MAX_DISTANCE_KM} km, and at sources of "
            f"{MAX_SOURCE_KM} km": (records["distance_km"] > MAX_DISTANCE_KM)
            | (records["source_depth_km"] > MAX_SOURCE_KM),
        }
    )


def stackable(records: pd.DataFrame, settings: JobSettings) -> Columns:
    """Return the records that can be stacked, with numbers for their groups.

    Sensors at one place are one `station`, and those without a place go by their codes. Records
    without an event's name are taken for one `event` if they state the same depth.
    """
    clear = records[exclusion_reasons(records, settings) == ""]
    if not len(clear):
        return {}
    latitude, longitude = (
        clear[f"station_{name}_deg"].round(3) for name in ("latitude", "longitude")
    )
    codes = clear["record_id"].str.split(".").str[-4:-2].str.join(".")
    station = (latitude.astype(str) + " " + longitude.astype(str)).where(latitude.notna(), codes)
    named = clear["event_id"].fillna("") != ""
    event = clear["event_id"].astype(object).where(named, clear["source_depth_km"])
    numbers = ("distance_km", "source_depth_km", "latitude", "longitude")
    return {
        "record_id": clear["record_id"].to_numpy(object),
        "event": pd.factorize(event)[0],
        "station": pd.factorize(station)[0],
        **{name: clear[name].to_numpy(float) for name in numbers},
    }


def all_cells(records: Columns, settings: JobSettings) -> list[Cell]:
    """Return the cells of every size that hold enough records, or else the fullest one.

    Cells of one size lie a radius apart, on a fixed global grid. The first size that can hold all
    records has just that one cell, and is the last.
    """
    latitude, longitude = records["latitude"], records["longitude"]
    has_place = np.isfinite(latitude + longitude)
    cells = []
    if has_place.any():
        points = geometry.unit_vectors(latitude[has_place], longitude[has_place])
        middle = tuple(map(float, geometry.coordinates(points.mean(axis=0))))
        reach_km = geometry.distance_deg(points, geometry.unit_vectors(*middle)).max() * KM_PER_DEG
        for radius_km in sorted(set(settings.cells.radii_km)):
            if reach_km <= radius_km:
                cells.append(Cell(middle[0], middle[1], radius_km, np.flatnonzero(has_place)))
                break
            radius_deg = radius_km / KM_PER_DEG
            centres = _nearest_nodes(latitude[has_place], longitude[has_place], radius_deg)
            members = caps.within(
                latitude, longitude, centres[:, 0], centres[:, 1], np.full(len(centres), radius_deg)
            )
            cells += [
                Cell(float(centre[0]), float(centre[1]), radius_km, rows)
                for centre, rows in zip(centres, members, strict=True)
            ]
    if not has_place.all():
        cells.append(Cell(np.nan, np.nan, np.nan, np.flatnonzero(~has_place)))
    distinct: dict[bytes, Cell] = {}
    for cell in cells:
        distinct.setdefault(cell.members.tobytes(), cell)
    full = [cell for cell in distinct.values() if len(cell.members) >= settings.cells.min_records]
    return full or [max(cells, key=lambda cell: len(cell.members))]


def _nearest_nodes(latitude: np.ndarray, longitude: np.ndarray, step_deg: float) -> np.ndarray:
    """Return those nodes of an even global grid that are nearest to any point, as (node, 2).

    >>> _nearest_nodes(np.array([0.2, 0.3, 0.1]), np.array([179.9, -179.8, 3.4]), 1).tolist()
    [[0.0, -180.0], [0.0, 3.0]]
    """
    ring = (np.rint(latitude / step_deg) * step_deg).clip(-90, 90)
    count = np.maximum(np.rint(360 * np.cos(np.radians(ring)) / step_deg), 1)
    column = np.rint((longitude + 180) / 360 * count) % count
    return np.unique(np.column_stack([ring, column / count * 360 - 180]).round(6), axis=0)


def cell_at(cells: pd.DataFrame, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Return for each point the row of `cells` that speaks for it, or -1 if none holds it.

    That is the nearest of the smallest cells that hold it. Points without a place belong to the
    cell that has none.
    """
    has_place = np.isfinite(latitude + longitude)
    points = geometry.unit_vectors(np.nan_to_num(latitude), np.nan_to_num(longitude))
    rows = np.full(has_place.shape, -1)
    for row in np.flatnonzero(cells["radius_km"].isna()):
        rows[~has_place] = row
    for radius_km, of_size in sorted(cells.groupby("radius_km").indices.items(), reverse=True):
        same_size = cells.iloc[of_size]
        places = geometry.unit_vectors(same_size["latitude"], same_size["longitude"])
        centres = geometry.unit_vectors(same_size["centre_latitude"], same_size["centre_longitude"])
        reach_deg = 1.001 * radius_km / KM_PER_DEG
        nearest_centre = geometry.nearest(centres, points, reach_deg)
        inside = has_place & (nearest_centre < len(centres))
        nearest = geometry.nearest(places, points[inside], 180)
        holds = geometry.distance_deg(centres[nearest], points[inside]) <= reach_deg
        rows[inside] = of_size[np.where(holds, nearest, nearest_centre[inside])]
    return rows
