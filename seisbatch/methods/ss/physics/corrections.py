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

#: These columns of the records hold the corrections of S410S and S660S.
COLUMNS = ("correction_410_s", "correction_660_s")
#: This column holds what the local crust's resonance adds to both, beyond the reference model's. It
#: is kept apart because published corrections are those of rays.
RESONANCE = "resonance_s"
#: Slownesses of SS or PP, in s/°, between which the crust's delay is interpolated.
_SLOWNESSES = {"S": (9.0, 14.5), "P": (4.5, 8.5)}
#: Paths are traced at every second degree; the correction changes by hundredths in between.
_PATH_STEP_DEG = 2.0
_RANGE_DEG = (70.0, 178.0)


class Corrections:
    """A job's corrections for the crust and mantle. It is false if the job has neither model.

    The model files are read when it is made, so that a bad one is refused before any work.
    """

    def __init__(self, settings: JobSettings) -> None:
        keys = settings.corrections
        self.model = settings.corrected_model
        self._family = settings.family
        self._depths = Depths.of(settings, corrected=True)
        wave = self._family.wave
        for model in {settings.gather.model, self.model} - set(get_args(traveltimes.EarthModel)):
            undersides.of(model, wave)
        self._crust = crust.read_crust(keys.crust.expanduser(), wave) if keys.crust else None
        self._mantle = mantle.read_mantle(keys.mantle.expanduser()) if keys.mantle else None
        self._dlnv_per_dlnvs = 1.0 if wave == "S" else keys.vp_per_vs
        self._smoothing_deg = keys.crust_smoothing_deg
        self._delay_grids_s: list[np.ndarray] = []

    def __bool__(self) -> bool:
        return bool(self._crust or self._mantle)

    def of_records(self, records: pd.DataFrame) -> np.ndarray:
        """Return the corrections (record, 2) of S410S and S660S; NaN without a bounce point."""
        names = ["bounce_latitude", "bounce_longitude", "distance_deg"]
        values = records.reindex(columns=[*names, "source_latitude_deg", "source_longitude_deg"])
        placed = values[names].notna().all(axis=1).to_numpy()
        latitude, longitude, distance, *source = values[placed].to_numpy(float).T
        distance = distance.clip(*_RANGE_DEG)
        total = np.zeros((len(distance), 2))
        if self._crust:
            total += self._of_crust(self._crust, latitude, longitude, distance)[:, None]
        if self._mantle:
            bounce = geometry.unit_vectors(latitude, longitude)
            start = geometry.unit_vectors(*source)
            nodes = np.round(distance / _PATH_STEP_DEG) * _PATH_STEP_DEG
            traced = np.isfinite(start).all(axis=1)
            for node in np.unique(nodes):
                rows = (nodes == node) & traced
                if rows.any():
                    total[rows] += self._along_rays(self._mantle, bounce[rows], start[rows], node)
                rows = (nodes == node) & ~traced
                if rows.any():
                    total[rows] += self._below_bounce(self._mantle, bounce[rows], node)
        corrections_s = np.full((len(records), 2), np.nan)
        corrections_s[placed] = total
        return corrections_s

    def resonance_s(self, records: pd.DataFrame) -> np.ndarray:
        """Return each record's `RESONANCE`. It is 0 without a crustal model or a bounce point."""
        latitude, longitude = records[["bounce_latitude", "bounce_longitude"]].to_numpy(float).T
        resonance_s = np.zeros(len(records))
        placed = np.isfinite(latitude + longitude)
        if self._crust and self._depths.wavelength:
            resonance_s[placed] = crust.sample(
                self._resonance_grid_s, latitude[placed], longitude[placed]
            )
        return resonance_s

    @cached_property
    def _resonance_grid_s(self) -> np.ndarray:
        assert self._crust
        depths = self._depths
        frequency, weights = resonance.band(depths.period_s)
        slowness = float(depths.rays.slowness_s_per_deg(REFERENCE_DEG))
        local = self._crust.resonance_grid_s(
            self.model, slowness, self._smoothing_deg, depths.wave, depths.period_s
        )
        return local - depths.rays.resonance_s(REFERENCE_DEG, frequency) @ weights

    def of_picks(self, picks: pd.DataFrame, corrections_s: np.ndarray) -> np.ndarray:
        """Return each pick's correction in s, from its record's `corrections_s` (pick, 2).

        Reflectors other than the 410 and 660 get the value that is linear in time between the two,
        and the nearer one's outside them. The main phase gets NaN.
        """
        distance = picks["distance_deg"].clip(*_RANGE_DEG)
        upper, lower = (
            reflectors.model_offset_s(self.model, name, distance) for name in self._family.named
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
        """Return the crust's delay, which is taken to be linear in the squared slowness."""
        wave = self._family.wave
        ends = _SLOWNESSES[wave]
        self._delay_grids_s = self._delay_grids_s or [
            model.delay_grid_s(self.model, end, self._smoothing_deg, wave) for end in ends
        ]
        steep, flat = (crust.sample(grid, latitude, longitude) for grid in self._delay_grids_s)
        slowness = self._depths.rays.slowness_s_per_deg(distance)
        return steep + (flat - steep) * (slowness**2 - ends[0] ** 2) / np.diff(np.square(ends))

    def _along_rays(
        self, model: mantle.Mantle, bounce: np.ndarray, source: np.ndarray, distance: float
    ) -> np.ndarray:
        """Return the mantle's corrections (record, 2), summed along the whole of each ray."""
        azimuth = geometry.azimuth_deg(bounce, source) + 180
        delays = []
        for depth_km in (0, *undersides.named_depths_km(self.model)):
            path = rays.bouncing_path(self.model, depth_km, distance, self._family.wave)
            points = geometry.travel(bounce[:, None], azimuth[:, None], path.arc_deg)
            delays.append(-self._dlnv_per_dlnvs * model.dlnv(points, path.depth_km) @ path.time_s)
        return np.column_stack([delays[0] - delays[1], delays[0] - delays[2]])

    def _below_bounce(
        self, model: mantle.Mantle, bounce: np.ndarray, distance: float
    ) -> np.ndarray:
        """Return the mantle's corrections (record, 2) where the source is not known.

        The two legs above each reflector are taken through the column below the bounce point.
        """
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
        return self._dlnv_per_dlnvs * np.column_stack(columns)
