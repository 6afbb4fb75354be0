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
    """The arrays are (stack, depth). `trace` still has its side lobes."""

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
        """The index of `stacks` gives their rows of `traces`."""
        radius, corrected = float(stacks["cap_deg"].iloc[0]), bool(stacks["corrected"].iloc[0])
        if (placed := stacks["bounce_latitude"].notna()).any():
            stacks = stacks[placed]
        depths, (top, bottom) = (
            Depths.of(settings, corrected=corrected),
            settings.reflectors.depth_km,
        )
        depth_km = np.arange(top, bottom + _STEP_KM / 2, _STEP_KM)
        times_s = depths.time_s(depth_km, period_s=stacks["period_s"].to_numpy()[:, None])
        times_s += flattening_s(stacks, times_s, depths)
        trace, reflectivity, noise = (
            moveout.moved(np.where(np.isfinite(own), own, np.nan), times_s)
            for own in (traces[name][stacks.index] for name in ("trace", "reflectivity", "noise"))
        )
        own = reflectors[(reflectors["cap_deg"] == radius) & (reflectors["corrected"] == corrected)]
        return Volume(stacks, own, depth_km, trace, reflectivity, noise, radius, corrected)

    @property
    def name(self) -> str:
        return f"reflectivity-{self.radius_deg:g}" + "-corrected" * self.corrected

    @property
    def placed(self) -> bool:
        return bool(self.stacks["bounce_latitude"].notna().all())

    @property
    def points(self) -> np.ndarray:
        return geometry.unit_vectors(
            self.stacks["bounce_latitude"], self.stacks["bounce_longitude"]
        )

    def netcdf(self, main: str) -> bytes:
        """At every second depth, which is still several to a wavelength."""
        arrays = {"reflectivity": self.reflectivity, "noise": self.noise}
        return global_volume(
            f"seisbatch {self.name}",
            self.points,
            REACH * self.radius_deg,
            self.depth_km[::2],
            {name: (own[:, ::2], main) for name, own in arrays.items()},
        )
