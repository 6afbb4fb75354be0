"""Lay the accepted cells out on one grid of latitude and longitude."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from seisbatch.earth import geometry
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.methods.pmp.imaging.cells import cell_at
from seisbatch.report.grids import netcdf_bytes

#: The grid has so many steps to the smallest radius of a cell, but never more nodes along a side.
_STEPS_PER_RADIUS, _MAX_NODES = 5, 600
#: These columns of the cells are laid out, and have these units.
_UNITS = {"moho_km": "km", "moho_error_km": "km", "radius_km": "km", "q_value": "1"}


@dataclass(frozen=True)
class Grid:
    """This grid has values only near reflection points that an accepted cell holds.

    Attributes:
        latitude: Its rows, in degrees.
        longitude: Its columns, which may run past 180°.
        values: For each column of the cells, an array (latitude, longitude) with NaN for no value.
    """

    latitude: np.ndarray
    longitude: np.ndarray
    values: dict[str, np.ndarray]

    @staticmethod
    def of(accepted: pd.DataFrame, points: pd.DataFrame, reach_km: float) -> "Grid":
        """Give each node within `reach_km` of a reflection point the values of its smallest cell.

        Both tables have `latitude` and `longitude`, without NaN.
        """
        vectors = geometry.unit_vectors(points["latitude"], points["longitude"])
        middle = geometry.coordinates(vectors.mean(axis=0))[1]
        longitude = (points["longitude"] - middle + 180) % 360 - 180 + middle
        reach_deg = reach_km / KM_PER_DEG
        squeeze = max(np.cos(np.radians(points["latitude"].abs().max())), 0.1)
        rows = _axis(points["latitude"].to_numpy(), reach_deg)
        rows = rows[np.abs(rows) <= 90]
        columns = _axis(longitude.to_numpy(), reach_deg / squeeze)
        latitude, longitude = np.meshgrid(rows, columns, indexing="ij")
        reach_deg = max(reach_deg, rows[1] - rows[0], (columns[1] - columns[0]) * squeeze)
        nodes = geometry.unit_vectors(latitude, longitude)
        sampled = geometry.nearest(vectors, nodes, reach_deg) < len(vectors)
        cell = np.full(latitude.shape, -1)
        cell[sampled] = cell_at(accepted, latitude[sampled], longitude[sampled])
        return Grid(
            rows, columns, {name: np.append(accepted[name], np.nan)[cell] for name in _UNITS}
        )

    def netcdf(self) -> bytes:
        """Return the grid as a NetCDF file."""
        axes = {"lat": (self.latitude, "degrees_north"), "lon": (self.longitude, "degrees_east")}
        variables = {name: (values, _UNITS[name]) for name, values in self.values.items()}
        return netcdf_bytes("seisbatch Moho", axes, variables)


def _axis(degrees: np.ndarray, margin_deg: float) -> np.ndarray:
    """Return evenly spaced nodes that span some coordinates and a margin."""
    low, high = degrees.min() - margin_deg, degrees.max() + margin_deg
    step = float(f"{max(margin_deg / _STEPS_PER_RADIUS, (high - low) / _MAX_NODES):.1g}")
    return step * np.arange(np.floor(low / step), np.ceil(high / step) + 1)
