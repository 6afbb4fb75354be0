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
    """Return a NetCDF file whose variables all span all the axes. NaN marks a missing value."""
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
    """Return a NetCDF file of a global 1° grid, with each node's values from the nearest point.

    Args:
        title: The file's title.
        points: Unit vectors, of shape (point, 3).
        reach_deg: A node that is farther than this from every point gets NaN.
        values: For each variable's name, an array of shape (point,) and its units.
    """
    axes, nearest = _grid_nodes(points, reach_deg, 180)
    grids = {
        name: (np.append(at_points, np.nan)[nearest], units)
        for name, (at_points, units) in values.items()
    }
    return netcdf_bytes(title, axes, grids)


def global_volume(
    title: str,
    points: np.ndarray,
    reach_deg: float,
    depth_km: np.ndarray,
    values: Mapping[str, Variable],
) -> bytes:
    """Return a NetCDF file as `global_grid` does, for values of shape (point, depth).

    The spacing of the grid lies between 2° and 10°, and is chosen to put a few nodes within the
    reach of each point.
    """
    axes, nearest = _grid_nodes(points, reach_deg, int(np.clip(270 / reach_deg, 18, 90)))
    grids = {}
    for name, (at_points, units) in values.items():
        # Nodes that have no point within reach take this last column of NaN.
        padded = np.pad(at_points.T.astype("f4"), ((0, 0), (0, 1)), constant_values=np.nan)
        grids[name] = padded[:, nearest], units
    return netcdf_bytes(title, {"depth": (depth_km, "km"), **axes}, grids)


def _grid_nodes(
    points: np.ndarray, reach_deg: float, steps: int
) -> tuple[dict[str, Variable], np.ndarray]:
    """Return the axes of a grid with this many steps from pole to pole, and the nearest points.

    The latter are indices of shape (latitude, longitude), with `len(points)` where no point is
    within reach.
    """
    latitude = np.linspace(-90, 90, steps + 1)
    longitude = np.linspace(-180, 180, 2 * steps + 1)
    nodes = geometry.unit_vectors(latitude[:, None], longitude[:-1])
    nodes[[0, -1]] = nodes[[0, -1], :1]  # all nodes of a pole are the same place
    nearest = geometry.nearest(points, nodes, reach_deg)
    nearest = np.column_stack([nearest, nearest[:, 0]])  # GMT wants both edges of the globe alike
    return {"lat": (latitude, "degrees_north"), "lon": (longitude, "degrees_east")}, nearest
