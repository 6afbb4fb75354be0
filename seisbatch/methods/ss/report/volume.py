"""Stacks of one size as reflectivity against depth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.earth import geometry
from seisbatch.methods.ss.imaging.judge import flattening_s
from seisbatch.methods.ss.physics import moveout
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.report.grids import global_volume

#: A stack stands for the ground within this share of its radius, where no other is nearer.
REACH = 0.75
_STEP_KM = 5.0


@dataclass(frozen=True)
class Volume:
    """The stacks of one size of cap, against depth.

    Attributes:
        stacks: Their rows of the table of stacks.
        reflectors: Their rows of reflectors.csv.
        depth_km: The axis of depth.
        trace: The stacks (stack, depth) as shares of the main phase, with their side lobes.
        reflectivity: The same without the side lobes of clear peaks.
        noise: One standard deviation of those.
        radius_deg: The radius of the caps.
        corrected: Whether they are corrected for crust and mantle.
    """

    stacks: pd.DataFrame
    reflectors: pd.DataFrame
    depth_km: np.ndarray
    trace: np.ndarray
    reflectivity: np.ndarray
    noise: np.ndarray
    radius_deg: float
    corrected: bool

    @staticmethod
    def of(
        stacks: pd.DataFrame, traces: Columns, reflectors: pd.DataFrame, settings: JobSettings
    ) -> "Volume":
        """Return the volume of stacks of one size. Their index gives their rows of `traces`."""
        radius = float(stacks["cap_deg"].iloc[0])
        corrected = bool(stacks["corrected"].iloc[0])
        placed = stacks["bounce_latitude"].notna()
        if placed.any():
            stacks = stacks[placed]
        depths = Depths.of(settings, corrected=corrected)
        top, bottom = settings.reflectors.depth_km
        depth_km = np.arange(top, bottom + _STEP_KM / 2, _STEP_KM)
        times_s = depths.time_s(depth_km, period_s=stacks["period_s"].to_numpy()[:, None])
        times_s += flattening_s(stacks, times_s, depths)
        by_time = [traces[name][stacks.index] for name in ("trace", "reflectivity", "noise")]
        trace, reflectivity, noise = (
            moveout.interpolate_traces(np.where(np.isfinite(values), values, np.nan), times_s)
            for values in by_time
        )
        in_volume = reflectors[
            (reflectors["cap_deg"] == radius) & (reflectors["corrected"] == corrected)
        ]
        return Volume(stacks, in_volume, depth_km, trace, reflectivity, noise, radius, corrected)

    @property
    def name(self) -> str:
        suffix = "-corrected" if self.corrected else ""
        return f"reflectivity-{self.radius_deg:g}{suffix}"

    @property
    def placed(self) -> bool:
        """Return whether all of the stacks have coordinates."""
        return bool(self.stacks["bounce_latitude"].notna().all())

    @property
    def points(self) -> np.ndarray:
        """Return the centres of the caps, as unit vectors."""
        return geometry.unit_vectors(
            self.stacks["bounce_latitude"], self.stacks["bounce_longitude"]
        )

    def netcdf(self, main: str) -> bytes:
        """Return a NetCDF file of every second depth, which is still several to a wavelength."""
        arrays = {"reflectivity": self.reflectivity, "noise": self.noise}
        return global_volume(
            f"seisbatch {self.name}",
            self.points,
            REACH * self.radius_deg,
            self.depth_km[::2],
            {name: (values[:, ::2], main) for name, values in arrays.items()},
        )
