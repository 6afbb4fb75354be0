"""CRUST1.0 and CRUST2.0, and the delay that their crust gives a wave bouncing at the surface."""

import io
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from seisbatch.earth import resonance, traveltimes
from seisbatch.earth.geometry import RADIUS_KM
from seisbatch.earth.layered import Layers
from seisbatch.earth.radial import Wave
from seisbatch.errors import SeisbatchError, one_line
from seisbatch.storage.files import read_text

_REMEDY = (
    "Give the folder with CRUST1.0's crust1.bnds, crust1.vs and crust1.vp, or with CRUST2.0's "
    "CNtype2.txt, CNtype2_key.txt and CNelevatio2.txt, as they were published."
)
#: This depth is below every Moho, so a local column and the reference model agree again there.
_COMMON_KM = 80.0
#: The reference model at this depth stands for the mantle below each Moho.
_LID_KM = 60.0
_WATER_KM_S = 1.5


@dataclass(frozen=True)
class Crust:
    """A global model of the crust's solid layers.

    Rays reflect at the sea floor, and the water only adds to the resonance of P.

    Attributes:
        thickness_km: The layers as (latitude from the north, longitude from 180°W, layer).
        vs_km_s: Their S velocities, in the same shape.
        moho_km: The depth of the Moho below sea level, as (latitude, longitude).
        vp_km_s: The layers' P velocities, if they were read.
        pn_km_s: The P velocity below the Moho, as (latitude, longitude), if it was read.
    """

    thickness_km: np.ndarray
    vs_km_s: np.ndarray
    moho_km: np.ndarray
    vp_km_s: np.ndarray | None = None
    pn_km_s: np.ndarray | None = None

    def layers_at(self, latitude: float, longitude: float) -> Layers:
        """Return the P velocities below one place, with depths from the solid surface."""
        assert self.vp_km_s is not None and self.pn_km_s is not None
        thickness_km, vp_km_s, pn_km_s = (
            sample(grid, np.array(latitude), np.array(longitude))
            for grid in (self.thickness_km, self.vp_km_s, self.pn_km_s)
        )
        present = (thickness_km > 0.01) & (vp_km_s > 0)
        tops_km = np.append(0, thickness_km[present].cumsum()).round(2)
        return Layers(tuple(tops_km.tolist()), (*vp_km_s[present].tolist(), float(pn_km_s)))

    def delay_grid_s(
        self, model: str, slowness: float, smoothing_deg: float, wave: Wave = "S"
    ) -> np.ndarray:
        """Return the two-way time through each cell, less the reference model's, and smoothed.

        `slowness` is in s/°. Below the Moho the reference model's mantle is used, since any
        difference there is for a mantle model to correct.
        """
        solid = self.vs_km_s > 0
        vertical_s_per_km = traveltimes.vertical_slowness_s_per_km(
            self._speed_km_s(wave), 0, slowness
        )
        lid_km_s = traveltimes.speed_km_s(model, wave, [_LID_KM])[0]
        mantle_s = (_COMMON_KM - self.moho_km) * traveltimes.vertical_slowness_s_per_km(
            lid_km_s, 50, slowness
        )
        edges_km = np.arange(0, _COMMON_KM + 0.1, 4.0)
        reference_s = traveltimes.two_way_s(
            model, edges_km[:-1], edges_km[1:], slowness, wave
        ).sum()
        delay_s = (
            2 * ((solid * self.thickness_km * vertical_s_per_km).sum(axis=2) + mantle_s)
            - reference_s
        )
        return _smooth(delay_s, smoothing_deg)

    def resonance_grid_s(
        self, model: str, slowness: float, smoothing_deg: float, wave: Wave, period_s: float
    ) -> np.ndarray:
        """Return what each cell adds to the ray's time for a pulse of this period, smoothed.

        `slowness` is in s/°. See `seisbatch.earth.resonance` for the physics.
        """
        solid = self.vs_km_s > 0
        reference = traveltimes.velocity_model(model)

        def column(values: np.ndarray, water: float, below: float) -> np.ndarray:
            """Add a layer of water above the crust, and the mantle below it."""
            return np.pad(values, ((0, 0), (0, 0), (1, 1)), constant_values=(water, below))

        thickness = column(solid * self.thickness_km, 0, 0)
        slowness_s_per_km = np.degrees(slowness) / RADIUS_KM
        if wave == "P":
            thickness[..., 0] = (self.moho_km - self.thickness_km.sum(axis=2)).clip(0)
        # Density matters little here, and rises with Vs from soft sediment to the lower crust.
        density = np.interp(self.vs_km_s, (0.3, 2.5, 3.5, 4.1), (1.8, 2.45, 2.72, 3.05))
        frequency, weights = resonance.band(period_s)
        delays = resonance.delay_s(
            thickness,
            column(
                self._speed_km_s(wave),
                _WATER_KM_S,
                reference.evaluate_below(_LID_KM, wave.lower())[0],
            ),
            column(density, 1.03, reference.evaluate_below(_LID_KM, "r")[0]),
            slowness_s_per_km,
            frequency,
            wave,
        )
        water_s = 2 * thickness[..., 0] * np.sqrt(_WATER_KM_S**-2 - slowness_s_per_km**2)
        return _smooth(delays @ weights + water_s, smoothing_deg)

    def _speed_km_s(self, wave: Wave) -> np.ndarray:
        speed = self.vs_km_s if wave == "S" else self.vp_km_s
        assert speed is not None
        return np.where((self.vs_km_s > 0) & (speed > 0), speed, 1)


def sample(grid: np.ndarray, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Return the values of a global grid in the cells that hold these points."""
    cell_deg = 180 / len(grid)
    rows = np.clip((90 - latitude) // cell_deg, 0, len(grid) - 1).astype(int)
    return grid[rows, ((longitude + 180) // cell_deg).astype(int) % grid.shape[1]]


def _smooth(grid: np.ndarray, sigma_deg: float) -> np.ndarray:
    """Smooth a global grid by a Gaussian of the same width on the ground at every latitude."""
    if not sigma_deg:
        return grid
    cell_deg = 180 / len(grid)
    widths = np.cos(np.radians(90 - cell_deg * (np.arange(len(grid)) + 0.5)))
    grid = ndimage.gaussian_filter1d(grid, sigma_deg / cell_deg, axis=0, mode="reflect")
    sigmas = np.minimum(sigma_deg / cell_deg / widths, grid.shape[1] / 4)
    return np.array(
        [
            ndimage.gaussian_filter1d(row, sigma, mode="wrap")
            for row, sigma in zip(grid, sigmas, strict=True)
        ]
    )


def read_crust(path: Path, wave: Wave = "S") -> Crust:
    """Read CRUST1.0 or CRUST2.0 from its folder, or from the folder of one of its files.

    The file crust1.vp is needed only for P.
    """
    if not path.exists():
        raise SeisbatchError(f"The crustal model {path} does not exist", _REMEDY)
    folder = path if path.is_dir() else path.parent
    if path.name.startswith("CN") or not any(folder.glob("crust1.*")):
        if not any(folder.glob("CN*2*")):
            raise SeisbatchError(f"{path} is neither CRUST1.0 nor CRUST2.0", _REMEDY)
        return _read_crust2(folder)
    tops = _read_numbers(folder / "crust1.bnds", (180 * 360, 9), -100, 10).reshape(180, 360, 9)
    vs = _read_numbers(folder / "crust1.vs", (180 * 360, 9), 0, 6).reshape(180, 360, 9)
    thickness = -np.diff(tops, axis=2)
    if thickness.min() < -0.02:
        raise SeisbatchError(f"{folder / 'crust1.bnds'} has layer tops out of order", _REMEDY)
    crust = Crust(thickness[..., 1:], vs[..., 1:8], -tops[..., 8])
    if wave != "P":
        return crust
    vp = _read_numbers(folder / "crust1.vp", (180 * 360, 9), 0, 10).reshape(180, 360, 9)
    return replace(crust, vp_km_s=vp[..., 1:8], pn_km_s=vp[..., 8])


def _read_crust2(folder: Path) -> Crust:
    """Read CRUST2.0.

    Each type of crust takes five lines: its code, Vp, Vs, density and thickness. The first layer is
    ice, and the second is water.
    """
    key_file, types_file = folder / "CNtype2_key.txt", folder / "CNtype2.txt"
    lines = [line.split() for line in read_text(key_file).splitlines()[5:] if line.strip()]
    solid_layers = [0, 2, 3, 4, 5, 6]
    try:
        profiles, mantle_vp = {}, {}
        for first in range(0, len(lines), 5):
            mantle_vp[lines[first][0]] = float(lines[first + 1][7])
            rows = (lines[first + offset] for offset in (4, 2, 1))  # thickness, Vs and Vp
            profiles[lines[first][0]] = [
                [float(row[layer]) for layer in solid_layers] for row in rows
            ]
    except (ValueError, IndexError) as error:
        raise SeisbatchError(f"{key_file} is malformed ({one_line(error)})", _REMEDY) from error
    codes = [line.split()[1:] for line in read_text(types_file).splitlines()[1:] if line.strip()]
    if len(codes) != 90 or any(len(row) != 180 for row in codes):
        raise SeisbatchError(f"{types_file} does not have 90 rows of 180 types", _REMEDY)
    unknown = {code for row in codes for code in row} - profiles.keys()
    if unknown:
        raise SeisbatchError(
            f"{types_file} has the type {min(unknown)}, which {key_file.name} lacks", _REMEDY
        )
    cells = np.array([[profiles[code] for code in row] for row in codes])
    elevation_m = _read_numbers(folder / "CNelevatio2.txt", (90, 181), -12000, 9000, skip=1)[:, 1:]
    thickness = cells[:, :, 0]
    moho_km = thickness.sum(axis=2) - elevation_m / 1000
    pn = np.array([[mantle_vp[code] for code in row] for row in codes])
    return Crust(thickness, cells[:, :, 1], moho_km, cells[:, :, 2], pn)


def _read_numbers(
    path: Path, shape: tuple[int, int], low: float, high: float, skip: int = 0
) -> np.ndarray:
    """Read a table of numbers, and check its shape and that all lie from `low` to `high`."""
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
        actual, wanted = (
            "{:,} rows of {}".format(*table_shape) for table_shape in (values.shape, shape)
        )
        raise SeisbatchError(f"{path} has {actual} numbers, not {wanted}", _REMEDY)
    if not ((values >= low) & (values <= high)).all():
        raise SeisbatchError(f"{path} has values outside {low:g} to {high:g}", _REMEDY)
    return values
