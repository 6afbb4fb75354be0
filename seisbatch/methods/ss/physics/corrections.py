"""Corrections for the crust and mantle. The corrected time is `offset_s + correction_s`.

A correction is the delay of SS less that of the precursor, against the reference model: slow rock
above the reflector makes SS late, the offset too negative, and so the correction positive. With a
mantle model the reference is the one that it perturbs, whatever `gather.model` is.
"""

from functools import cached_property
from typing import get_args

import numpy as np
import pandas as pd

from seisbatch.earth import (
    crust,
    geometry,
    mantle,
    rays,
    reflectors,
    resonance,
    traveltimes,
    undersides,
)
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.prepare import REFERENCE_DEG
from seisbatch.methods.ss.settings import JobSettings

#: Records' columns, for S410S and S660S.
COLUMNS = ("correction_410_s", "correction_660_s")
#: What the local crust's resonance adds to both, beyond the reference model's. It is kept apart
#: because published corrections are those of rays.
RESONANCE = "resonance_s"
#: Slownesses of SS or PP, in s/°, between which the crust's delay is interpolated.
_SLOWNESSES = {"S": (9.0, 14.5), "P": (4.5, 8.5)}
#: Paths are traced at every second degree; the correction changes by hundredths in between.
_PATH_STEP_DEG = 2.0
_RANGE_DEG = (70.0, 178.0)


class Corrections:
    """Reads the model files when it is made, so that a bad one is refused before any work."""

    def __init__(self, settings: JobSettings) -> None:
        own, self.model = settings.corrections, settings.corrected_model
        self._family, self._depths = settings.family, Depths.of(settings, corrected=True)
        wave = self._family.wave
        for model in {settings.gather.model, self.model} - set(get_args(traveltimes.EarthModel)):
            undersides.of(model, wave)
        self._crust = crust.read_crust(own.crust.expanduser(), wave) if own.crust else None
        self._mantle = mantle.read_mantle(own.mantle.expanduser()) if own.mantle else None
        self._per_vs = 1.0 if wave == "S" else own.vp_per_vs
        self._smoothing_deg = own.crust_smoothing_deg
        self._grids: list[np.ndarray] = []

    def __bool__(self) -> bool:
        return bool(self._crust or self._mantle)

    def of_records(self, records: pd.DataFrame) -> np.ndarray:
        """(records, 2) for S410S and S660S; NaN without a bounce point."""
        names = ["bounce_latitude", "bounce_longitude", "distance_deg"]
        values = records.reindex(columns=[*names, "source_latitude_deg", "source_longitude_deg"])
        placed = values[names].notna().all(axis=1).to_numpy()
        latitude, longitude, distance, *source = values[placed].to_numpy(float).T
        distance = distance.clip(*_RANGE_DEG)
        total = np.zeros((len(distance), 2))
        if self._crust:
            total += self._of_crust(self._crust, latitude, longitude, distance)[:, None]
        if self._mantle:
            bounce, start = (
                geometry.unit_vectors(latitude, longitude),
                geometry.unit_vectors(*source),
            )
            nodes = np.round(distance / _PATH_STEP_DEG) * _PATH_STEP_DEG
            traced = np.isfinite(start).all(axis=1)
            for node in np.unique(nodes):
                if (rows := (nodes == node) & traced).any():
                    total[rows] += self._along_rays(self._mantle, bounce[rows], start[rows], node)
                if (rows := (nodes == node) & ~traced).any():
                    total[rows] += self._below_bounce(self._mantle, bounce[rows], node)
        found = np.full((len(records), 2), np.nan)
        found[placed] = total
        return found

    def resonance_s(self, records: pd.DataFrame) -> np.ndarray:
        """See `RESONANCE`. It is 0 without a crustal model or a bounce point."""
        latitude, longitude = records[["bounce_latitude", "bounce_longitude"]].to_numpy(float).T
        found, placed = np.zeros(len(records)), np.isfinite(latitude + longitude)
        if self._crust and self._depths.wavelength:
            found[placed] = crust.sample(
                self._resonance_grid_s, latitude[placed], longitude[placed]
            )
        return found

    @cached_property
    def _resonance_grid_s(self) -> np.ndarray:
        assert self._crust
        depths, (frequency, weights) = self._depths, resonance.band(self._depths.period_s)
        slowness = float(depths.rays.slowness_s_per_deg(REFERENCE_DEG))
        local = self._crust.resonance_grid_s(
            self.model, slowness, self._smoothing_deg, depths.wave, depths.period_s
        )
        return local - depths.rays.resonance_s(REFERENCE_DEG, frequency) @ weights

    def of_picks(self, picks: pd.DataFrame, corrections_s: np.ndarray) -> np.ndarray:
        """From each pick's record's (picks, 2). Other reflectors than the 410 and 660 get the
        value that is linear in time between the two, and the nearer one's outside them."""
        distance = picks["distance_deg"].clip(*_RANGE_DEG)
        upper, lower = (
            reflectors.model_offset_s(self.model, p, distance) for p in self._family.named
        )
        share = ((picks["offset_s"].to_numpy() - upper) / (lower - upper)).clip(0, 1)
        phase = picks["phase"].to_numpy()
        share = np.select(
            [phase == name for name in (self._family.main, *self._family.named)],
            [np.nan, 0, 1],
            share,
        )
        return (1 - share) * corrections_s[:, 0] + share * corrections_s[:, 1]

    def _of_crust(
        self, model: crust.Crust, latitude: np.ndarray, longitude: np.ndarray, distance: np.ndarray
    ) -> np.ndarray:
        wave = self._family.wave
        ends = _SLOWNESSES[wave]
        self._grids = self._grids or [
            model.delay_grid_s(self.model, p, self._smoothing_deg, wave) for p in ends
        ]
        steep, flat = (crust.sample(grid, latitude, longitude) for grid in self._grids)
        slowness = self._depths.rays.slowness_s_per_deg(distance)
        return steep + (flat - steep) * (slowness**2 - ends[0] ** 2) / np.diff(np.square(ends))

    def _along_rays(
        self, model: mantle.Mantle, bounce: np.ndarray, source: np.ndarray, distance: float
    ) -> np.ndarray:
        azimuth = geometry.azimuth_deg(bounce, source) + 180
        delays = []
        for depth_km in (0, *undersides.named_depths_km(self.model)):
            path = rays.bouncing_path(self.model, depth_km, distance, self._family.wave)
            points = geometry.travel(bounce[:, None], azimuth[:, None], path.arc_deg)
            delays.append(-self._per_vs * model.dlnv(points, path.depth_km) @ path.time_s)
        return np.column_stack([delays[0] - delays[1], delays[0] - delays[2]])

    def _below_bounce(
        self, model: mantle.Mantle, bounce: np.ndarray, distance: float
    ) -> np.ndarray:
        """The two legs above each reflector, through the column below the bounce point."""
        slowness = self._depths.rays.slowness_s_per_deg(distance)
        columns = []
        for reflector_km in undersides.named_depths_km(self.model):
            edges = np.linspace(mantle.MOHO_KM, reflector_km, 33)
            depth = (edges[1:] + edges[:-1]) / 2
            velocity = traveltimes.speed_km_s(self.model, self._family.wave, depth)
            per_km = 1 / (
                velocity**2 * traveltimes.vertical_slowness_s_per_km(velocity, depth, slowness)
            )
            columns.append(-2 * model.dlnv(bounce[:, None], depth) @ (per_km * np.diff(edges)))
        return self._per_vs * np.column_stack(columns)
