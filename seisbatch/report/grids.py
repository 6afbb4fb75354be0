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
    latitude, longitude = np.arange(-90.0, 91), np.arange(-180.0, 181)
    nodes = geometry.unit_vectors(latitude[:, None], longitude[:-1])
    nodes[[0, -1]] = nodes[[0, -1], :1]
    nearest = geometry.nearest(points, nodes, reach_deg)
    nearest = np.column_stack([nearest, nearest[:, 0]])  # GMT wants both edges of the globe alike
    axes = {"lat": (latitude, "degrees_north"), "lon": (longitude, "degrees_east")}
    grids = {
        name: (np.append(own, np.nan)[nearest], units) for name, (own, units) in values.items()
    }
    return netcdf_bytes(title, axes, grids)
