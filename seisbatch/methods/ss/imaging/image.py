"""Image a block of caps: each one's stack, its candidate reflectors, and its nulls."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seisbatch.core.columns import Columns, join_columns, take
from seisbatch.earth import geometry
from seisbatch.methods.ss.imaging import given, measure, resolution, stack, traces
from seisbatch.methods.ss.imaging.binning import Cap
from seisbatch.methods.ss.imaging.peak_tests import PeakTests
from seisbatch.methods.ss.physics import crossing, ellipticity, moveout
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.physics.moveout import TIME_S
from seisbatch.methods.ss.settings import JobSettings

#: A phase of this height halves a sample's part in the measure of its record's noise.
_DISTURBING = 0.03
_OF_MEMBERS = (
    *("event", "distance_deg", "source_depth_km", "variance"),
    *("bounce_latitude", "bounce_longitude"),
)


@dataclass(frozen=True)
class Imager:
    """For the records as they are, or `corrected` for crust and mantle."""

    settings: JobSettings
    corrected: bool

    @cached_property
    def depths(self) -> Depths:
        return Depths.of(self.settings, corrected=self.corrected)

    @cached_property
    def spans(self) -> measure.Spans:
        return measure.Spans.of(self.settings.reflectors, self.depths)

    @cached_property
    def crossings(self) -> np.ndarray:
        """The table of `stack.crossings`, with the rows that `crossing.rows` gives."""
        step_km = crossing.DEPTH_STEP_KM
        deepest_km = min(self.settings.prepare.max_depth_km, 800) + step_km
        tables = [
            stack.crossings(self.settings.family, self.depths, float(source_km))
            for source_km in np.arange(0, deepest_km, step_km)
        ]
        return np.concatenate(tables) * np.float32(self.settings.stacks.avoid_crossing)

    @cached_property
    def moveouts_s(self) -> np.ndarray:
        """How much later than at 125° a reflector arrives, as (distance, time)."""
        distances = crossing.DISTANCES_DEG
        place = {"distance_deg": distances, "source_depth_km": np.zeros(len(distances))}
        return np.nan_to_num(moveout.source_times_s(self.depths, place, corrected=False) - TIME_S)

    def moved_out(self, before: np.ndarray, wavelets: np.ndarray, records: Columns) -> Columns:
        """From what `traces.deconvolved` gave: each `trace` at 125°, and its `variance`."""
        times_s = moveout.source_times_s(self.depths, records, corrected=self.corrected)
        if "crossed" in records:
            crossed = np.unpackbits(records["crossed"], axis=1, count=len(TIME_S))
            before = np.where(crossed, np.nan, before)
        found = traces.joined(moveout.moved(before, times_s), wavelets)
        rows = crossing.rows(records["distance_deg"], records["source_depth_km"])
        others = np.abs(self.crossings[rows])
        trust = self.spans.quiet / (1 + (others / _DISTURBING) ** 2)
        return {"trace": found.astype(np.float32), "variance": traces.variance(found, trust)}

    def image(self, block: Sequence[Cap], records: Columns, count: int) -> dict[str, Columns]:
        """Tables `stacks`, `peaks` and `nulls`, with `count` resamples and nulls for each cap."""
        parts = [self._cap(cap, records, count) for cap in block]
        return {name: join_columns([part[name] for part in parts]) for name in parts[0]}

    def _cap(self, cap: Cap, records: Columns, count: int) -> dict[str, Columns]:
        own = take(
            {name: records[name] for name in (*_OF_MEMBERS, *ellipticity.COLUMNS)}, cap.members
        )
        rng, weights = (
            np.random.default_rng(zlib.crc32(ascii(cap.name).encode())),
            1 / own["variance"],
        )
        if cap.given:
            made = given.stack(records["trace"][cap.members[0]], self.spans, count, rng)
        else:
            quiet = self.spans.quiet
            made = stack.of_records(
                records["trace"], cap.members, own, self.crossings, quiet, count, rng
            )
        found = measure.measure(made, self.spans)
        name = cap.name + "_corrected" * self.corrected
        bounce = geometry.unit_vectors(own["bounce_latitude"], own["bounce_longitude"])
        reach = geometry.distance_deg(bounce, geometry.unit_vectors(cap.latitude, cap.longitude))
        row = {
            "record_id": name,
            "stack": cap.given or name,
            "given": bool(cap.given),
            "cap_deg": float(cap.radius_deg),
            "bounce_latitude": cap.latitude,
            "bounce_longitude": cap.longitude,
            "corrected": self.corrected,
            "count": np.nan if cap.given else len(cap.members),
            "events": len(np.unique(own["event"])),
            "resampled": "stations" if cap.given else stack.groups(own)[1],
            "reach_deg": reach.max(),
            "period_s": found.wavelet.period_s,
            **{column: np.average(own[column], weights=weights) for column in ellipticity.COLUMNS},
            **resolution.test(cap, own, made, found.wavelet, self.spans, self.depths),
        }
        tests = PeakTests(
            settings=self.settings,
            cap=cap,
            stack=made,
            measured=found,
            traces=records["trace"],
            members=own,
            crossings=self.crossings,
            moveouts_s=self.moveouts_s,
        )
        row, peaks = row | tests.control_410_and_660(self.spans), tests.peak_table()
        arrays = {"trace": made.trace, "reflectivity": found.reflectivity, "noise": made.noise}
        return {
            "stacks": {k: np.array([v]) for k, v in row.items()}
            | {k: v[None].astype("f4") for k, v in arrays.items()},
            "peaks": peaks and {"record_id": np.full(len(peaks["kind"]), name), **peaks},
            "nulls": {
                "cap_deg": np.full(count, row["cap_deg"], "f4"),
                "corrected": np.full(count, self.corrected),
                "given": np.full(count, bool(cap.given)),
                "score": found.null_scores.astype("f4"),
            },
        }
