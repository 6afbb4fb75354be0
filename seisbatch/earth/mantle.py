"""Mantle models in the `.sph` format of S20RTS and S40RTS: dVs/Vs in harmonics and splines.

The knots, the splines' ends and the normalisation follow SPECFEM3D_GLOBE's and ASPECT's readers.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage, special

from seisbatch.earth.geometry import RADIUS_KM
from seisbatch.errors import SeisbatchError
from seisbatch.storage.files import read_text

#: The knots of the radial splines, from the core (-1) to the Moho (1).
KNOTS = np.array([
    -1.0, -0.78631, -0.59207, -0.41550, -0.25499, -0.10909, 0.02353, 0.14409, 0.25367, 0.35329,
    0.44384, 0.52615, 0.60097, 0.66899, 0.73081, 0.78701, 0.83810, 0.88454, 0.92675, 0.96512, 1.0,
])  # fmt: skip
MOHO_KM, CORE_KM = RADIUS_KM - 6346.6, RADIUS_KM - 3480.0

#: The model is tabulated at 1° and at these depths, four to each interval between knots.
_DEPTHS_KM = np.interp(
    np.arange(81) / 4, np.arange(21), np.interp(KNOTS, (-1, 1), (CORE_KM, MOHO_KM))[::-1]
)
_REMEDY = "Give a .sph file as published, such as S40RTS.sph."


@dataclass(frozen=True)
class Mantle:
    """A mantle model's dVs/Vs as a fraction, on a grid of (depth, colatitude, longitude)."""

    grid: np.ndarray

    def dlnv(self, points: np.ndarray, depth_km: np.ndarray) -> np.ndarray:
        """Return dVs/Vs below unit vectors (..., 3). It is zero in the crust and the core."""
        x, y, z = np.moveaxis(points, -1, 0)
        colatitude = np.degrees(np.arccos(z.clip(-1, 1)))
        longitude = np.degrees(np.arctan2(y, x)) % 360
        depth_index = np.interp(depth_km, _DEPTHS_KM, np.arange(len(_DEPTHS_KM)))
        indices = np.broadcast_arrays(depth_index, colatitude, longitude)
        values = ndimage.map_coordinates(self.grid, indices, order=1, mode="nearest")
        return values * ((depth_km >= MOHO_KM) & (depth_km <= CORE_KM))


def read_mantle(path: Path) -> Mantle:
    """Read a `.sph` file, and tabulate its model."""
    header, _, body = read_text(path).lstrip("\n").partition("\n")
    try:
        degree = int(header.split()[0])
        values = np.array(body.upper().replace("D", "E").split(), float)
    except (ValueError, IndexError) as error:
        raise SeisbatchError(f"{path} is not a header line and then numbers", _REMEDY) from error
    if degree < 0 or len(values) != len(KNOTS) * (degree + 1) ** 2:
        raise SeisbatchError(
            f"{path} has {len(values):,} coefficients, where 21 splines of degree {degree} have "
            f"{len(KNOTS) * (degree + 1) ** 2:,}",
            _REMEDY,
        )
    if not (np.abs(values) < 0.5).all():
        raise SeisbatchError(f"{path} has coefficients too large for dVs/Vs as a fraction", _REMEDY)
    shells = _shells(values.reshape(len(KNOTS), -1), degree)
    return Mantle(np.tensordot(_splines(_DEPTHS_KM), shells, 1).astype(np.float32))


def _shells(coefficients: np.ndarray, degree: int) -> np.ndarray:
    """Return each spline's map, as (spline, 181 colatitudes, 361 longitudes).

    The harmonics are the real and imaginary parts of the complex ones, with the Condon-Shortley
    sign and without a factor √2.
    """
    complex_form = np.zeros((len(coefficients), degree + 1, degree + 1), complex)
    for n in range(degree + 1):
        of_degree = coefficients[:, n * n : (n + 1) ** 2]
        complex_form[:, n, 0] = of_degree[:, 0]
        complex_form[:, n, 1 : n + 1] = of_degree[:, 1::2] - 1j * of_degree[:, 2::2]
    legendre = special.sph_legendre_p_all(degree, degree, np.radians(np.arange(181.0)))[0]
    by_order = np.einsum("snm,nmt->stm", complex_form, legendre[:, : degree + 1])
    along_longitude = np.exp(1j * np.outer(np.arange(degree + 1), np.radians(np.arange(361))))
    return (by_order @ along_longitude).real


def _splines(depth_km: np.ndarray) -> np.ndarray:
    """Return the weights (depth, spline), with the shallowest spline first.

    At each end the slope is that of the parabola through the last three knots.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and most jobs never need it

    cardinal = np.eye(len(KNOTS))
    ends = [
        (1, np.polyfit(KNOTS[end_knots] - KNOTS[end], cardinal[end_knots], 2)[1])
        for end_knots, end in ((slice(0, 3), 0), (slice(-3, None), -1))
    ]
    position = np.interp(depth_km, (MOHO_KM, CORE_KM), (1, -1))
    return CubicSpline(KNOTS, cardinal, bc_type=ends)(position)[:, ::-1]
