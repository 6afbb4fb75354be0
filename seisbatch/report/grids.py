"""Arrays as classic NetCDF in the COARDS convention, which GMT reads."""

import io
from collections.abc import Mapping

import numpy as np
from scipy.io import netcdf_file

from seisbatch.earth import geometry

#: An array and its units.
Variable = tuple[np.ndarray, str]


def netcdf_bytes(
    title: str, axes: Mapping[str, Variable], variables: Mapping[str, Variable]
) -> bytes:
    """Every variable spans all the axes. NaN marks a missing value."""
    buffer = io.BytesIO()
    with netcdf_file(buffer, "w") as file:
        file.Conventions, file.title = "COARDS", title
        for name, (values, _) in axes.items():
            file.createDimension(name, len(values))
        for name, (values, units) in {**axes, **variables}.items():
            is_axis = name in axes
            variable = file.createVariable(
                name, "d" if is_axis else "f", [name] if is_axis else list(axes)
            )
            variable[:] = values
            variable.long_name, variable.units = name, units
            if not is_axis:
                variable._FillValue = np.float32(np.nan)
            if np.isfinite(values).any():
                variable.actual_range = np.array([np.nanmin(values), np.nanmax(values)], float)
        file.flush()
        return buffer.getvalue()


def global_grid(
    title: str, points: np.ndarray, reach_deg: float, values: Mapping[str, Variable]
) -> bytes:
    """A 1° grid on which each node has the values of the nearest point within reach."""
    axes, nearest = _nodes(points, reach_deg, 180)
    grids = {
        name: (np.append(own, np.nan)[nearest], units) for name, (own, units) in values.items()
    }
    return netcdf_bytes(title, axes, grids)


def global_volume(
    title: str,
    points: np.ndarray,
    reach_deg: float,
    depth_km: np.ndarray,
    values: Mapping[str, Variable],
) -> bytes:
    """Likewise for values (point, depth), on a grid with a few nodes within each reach."""
    axes, nearest = _nodes(points, reach_deg, int(np.clip(270 / reach_deg, 18, 90)))
    grids = {
        name: (
            np.pad(own.T.astype("f4"), ((0, 0), (0, 1)), constant_values=np.nan)[:, nearest],
            units,
        )
        for name, (own, units) in values.items()
    }
    return netcdf_bytes(title, {"depth": (depth_km, "km"), **axes}, grids)


def _nodes(
    points: np.ndarray, reach_deg: float, rows: int
) -> tuple[dict[str, Variable], np.ndarray]:
    """The axes of a grid with so many steps from pole to pole, and each node's nearest point."""
    latitude, longitude = np.linspace(-90, 90, rows + 1), np.linspace(-180, 180, 2 * rows + 1)
    nodes = geometry.unit_vectors(latitude[:, None], longitude[:-1])
    nodes[[0, -1]] = nodes[[0, -1], :1]
    nearest = geometry.nearest(points, nodes, reach_deg)
    nearest = np.column_stack([nearest, nearest[:, 0]])  # GMT wants both edges of the globe alike
    return {"lat": (latitude, "degrees_north"), "lon": (longitude, "degrees_east")}, nearest
