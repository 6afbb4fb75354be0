"""CRUST1.0 and CRUST2.0, and the delay that their crust gives an S wave bouncing at the surface."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from seisbatch.earth import traveltimes
from seisbatch.errors import SeisbatchError, one_line
from seisbatch.files import read_text

_REMEDY = (
    "Give the folder with CRUST1.0's crust1.bnds and crust1.vs, or with CRUST2.0's CNtype2.txt, "
    "CNtype2_key.txt and CNelevatio2.txt, as they were published."
)
#: Below every Moho, and so where a local column and the reference model meet again.
_COMMON_KM = 80.0


@dataclass(frozen=True)
class Crust:
    """Solid layers as (latitude from the north, longitude from 180°W, layer). Water is left out,
    since SH reflects at the sea floor. `moho_km` is below sea level."""

    thickness_km: np.ndarray
    vs_km_s: np.ndarray
    moho_km: np.ndarray

    def delay_grid_s(self, model: str, slowness: float, smoothing_deg: float) -> np.ndarray:
        """Two-way time through each cell, less the reference model's, and smoothed.

        Below the Moho the reference's mantle is used: what differs there is a mantle model's part.
        """
        solid = self.vs_km_s > 0
        per_km = traveltimes.vertical_slowness_s_per_km(
            np.where(solid, self.vs_km_s, 1), 0, slowness
        )
        lid = traveltimes.shear_velocity_km_s(model, [_COMMON_KM - 20])[0]
        mantle = (_COMMON_KM - self.moho_km) * traveltimes.vertical_slowness_s_per_km(
            lid, 50, slowness
        )
        edges = np.arange(0, _COMMON_KM + 0.1, 4.0)
        reference = traveltimes.two_way_s(model, edges[:-1], edges[1:], slowness).sum()
        delay = 2 * ((solid * self.thickness_km * per_km).sum(axis=2) + mantle) - reference
        return _smooth(delay, smoothing_deg)


def sample(grid: np.ndarray, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """The values of the cells that hold these points."""
    cell_deg = 180 / len(grid)
    rows = np.clip((90 - latitude) // cell_deg, 0, len(grid) - 1).astype(int)
    return grid[rows, ((longitude + 180) // cell_deg).astype(int) % grid.shape[1]]


def _smooth(grid: np.ndarray, sigma_deg: float) -> np.ndarray:
    if not sigma_deg:
        return grid
    cell_deg = 180 / len(grid)
    widths = np.cos(np.radians(90 - cell_deg * (np.arange(len(grid)) + 0.5)))
    grid = ndimage.gaussian_filter1d(grid, sigma_deg / cell_deg, axis=0, mode="reflect")
    sigmas = np.minimum(sigma_deg / cell_deg / widths, grid.shape[1] / 4)
    return np.array(
        [ndimage.gaussian_filter1d(r, s, mode="wrap") for r, s in zip(grid, sigmas, strict=True)]
    )


def read_crust(path: Path) -> Crust:
    """`path` is the model's folder, or one of its files."""
    if not path.exists():
        raise SeisbatchError(f"The crustal model {path} does not exist", _REMEDY)
    folder = path if path.is_dir() else path.parent
    if path.name.startswith("CN") or not any(folder.glob("crust1.*")):
        if not any(folder.glob("CN*2*")):
            raise SeisbatchError(f"{path} is neither CRUST1.0 nor CRUST2.0", _REMEDY)
        return _read_crust2(folder)
    tops = _numbers(folder / "crust1.bnds", (180 * 360, 9), -100, 10).reshape(180, 360, 9)
    vs = _numbers(folder / "crust1.vs", (180 * 360, 9), 0, 6).reshape(180, 360, 9)
    thickness = -np.diff(tops, axis=2)
    if thickness.min() < -0.02:
        raise SeisbatchError(f"{folder / 'crust1.bnds'} has layer tops out of order", _REMEDY)
    return Crust(thickness[..., 1:], vs[..., 1:8], -tops[..., 8])


def _read_crust2(folder: Path) -> Crust:
    """Each type takes five lines: code, Vp, Vs, density, thickness. Ice comes first, then water."""
    key, types = folder / "CNtype2_key.txt", folder / "CNtype2.txt"
    lines = [line.split() for line in read_text(key).splitlines()[5:] if line.strip()]
    solid = [0, 2, 3, 4, 5, 6]
    try:
        profiles = {
            lines[i][0]: [[float(lines[i + row][layer]) for layer in solid] for row in (4, 2)]
            for i in range(0, len(lines), 5)
        }
    except (ValueError, IndexError) as error:
        raise SeisbatchError(f"{key} is malformed ({one_line(error)})", _REMEDY) from error
    codes = [line.split()[1:] for line in read_text(types).splitlines()[1:] if line.strip()]
    if len(codes) != 90 or any(len(row) != 180 for row in codes):
        raise SeisbatchError(f"{types} does not have 90 rows of 180 types", _REMEDY)
    if unknown := {code for row in codes for code in row} - profiles.keys():
        raise SeisbatchError(
            f"{types} has the type {min(unknown)}, which {key.name} lacks", _REMEDY
        )
    cells = np.array([[profiles[code] for code in row] for row in codes])
    elevation_m = _numbers(folder / "CNelevatio2.txt", (90, 181), -12000, 9000, skip=1)[:, 1:]
    thickness = cells[:, :, 0]
    return Crust(thickness, cells[:, :, 1], thickness.sum(axis=2) - elevation_m / 1000)


def _numbers(
    path: Path, shape: tuple[int, int], low: float, high: float, skip: int = 0
) -> np.ndarray:
    text = read_text(path)
    try:
        values = (
            np.loadtxt(io.StringIO(text), skiprows=skip, ndmin=2)
            if text.strip()
            else np.empty((0, 0))
        )
    except ValueError as error:
        raise SeisbatchError(f"{path} is malformed ({one_line(error)[:90]})", _REMEDY) from error
    if values.shape != shape:
        found, wanted = ("{:,} rows of {}".format(*own) for own in (values.shape, shape))
        raise SeisbatchError(f"{path} has {found} numbers, not {wanted}", _REMEDY)
    if not ((values >= low) & (values <= high)).all():
        raise SeisbatchError(f"{path} has values outside {low:g} to {high:g}", _REMEDY)
    return values
