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

#: A crossing phase of this height halves a sample's weight in the measure of its record's noise.
_DISTURBING_HEIGHT = 0.03
_MEMBER_COLUMNS = (
    *("event", "distance_deg", "source_depth_km", "variance"),
    *("bounce_latitude", "bounce_longitude"),
)


@dataclass(frozen=True)
class Imager:
    """It moves records out and images caps, as measured or `corrected` for crust and mantle.

    No source that it is given may lie below `deepest_km`.
    """

    settings: JobSettings
    corrected: bool
    deepest_km: float = 800

    @cached_property
    def depths(self) -> Depths:
        return Depths.of(self.settings, corrected=self.corrected)

    @cached_property
    def spans(self) -> measure.Spans:
        return measure.Spans.of(self.settings.reflectors, self.depths)

    @cached_property
    def crossings(self) -> np.ndarray:
        """Return the tables of `stack.crossings` for all source depths, as `crossing.rows` counts.

        They hold zeros if the job does not avoid crossing phases.
        """
        step_km = crossing.DEPTH_STEP_KM
        deepest_km = min(self.settings.prepare.max_depth_km, self.deepest_km) + step_km
        tables = [
            stack.crossings(self.settings.family, self.depths, float(source_km))
            for source_km in np.arange(0, deepest_km, step_km)
        ]
        table = np.concatenate(tables)
        return table if self.settings.stacks.avoid_crossing else np.zeros_like(table)

    @cached_property
    def moveouts_s(self) -> np.ndarray:
        """Return how much later than at 125° a reflector arrives, as (distance, time)."""
        distances = crossing.DISTANCES_DEG
        place = {"distance_deg": distances, "source_depth_km": np.zeros(len(distances))}
        return np.nan_to_num(moveout.source_times_s(self.depths, place, corrected=False) - TIME_S)

    def moved_out(self, before: np.ndarray, wavelets: np.ndarray, records: Columns) -> Columns:
        """Return each record's `trace` at 125°, and the `variance` of its noise.

        `before` and `wavelets` are what `traces.deconvolved` returns for the `records`.
        """
        times_s = moveout.source_times_s(self.depths, records, corrected=self.corrected)
        if "crossed" in records:
            crossed = np.unpackbits(records["crossed"], axis=1, count=len(TIME_S))
            before = np.where(crossed, np.nan, before)
        moved = traces.join_wavelet(moveout.interpolate_traces(before, times_s), wavelets)
        rows = crossing.rows(records["distance_deg"], records["source_depth_km"])
        crossing_heights = np.abs(self.crossings[rows])
        trust = self.spans.quiet / (1 + (crossing_heights / _DISTURBING_HEIGHT) ** 2)
        return {"trace": moved.astype(np.float32), "variance": traces.variance(moved, trust)}

    def image(self, block: Sequence[Cap], records: Columns, count: int) -> dict[str, Columns]:
        """Return the tables `stacks`, `peaks` and `nulls`, with `count` draws for each cap."""
        parts = [self._cap(cap, records, count) for cap in block]
        return {name: join_columns([part[name] for part in parts]) for name in parts[0]}

    def _cap(self, cap: Cap, records: Columns, count: int) -> dict[str, Columns]:
        members = take(
            {name: records[name] for name in (*_MEMBER_COLUMNS, *ellipticity.COLUMNS)}, cap.members
        )
        rng = np.random.default_rng(zlib.crc32(ascii(cap.name).encode()))
        weights = 1 / members["variance"]
        if cap.given:
            cap_stack = given.stack(records["trace"][cap.members[0]], self.spans, count, rng)
        else:
            quiet = self.spans.quiet
            cap_stack = stack.of_records(
                records["trace"], cap.members, members, self.crossings, quiet, count, rng
            )
        measured = measure.measure(cap_stack, self.spans)
        name = f"{cap.name}_corrected" if self.corrected else cap.name
        bounce = geometry.unit_vectors(members["bounce_latitude"], members["bounce_longitude"])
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
            "events": len(np.unique(members["event"])),
            "resampled": "stations" if cap.given else stack.groups(members)[1],
            "reach_deg": reach.max(),
            "period_s": measured.wavelet.period_s,
            **{
                column: np.average(members[column], weights=weights)
                for column in ellipticity.COLUMNS
            },
            **resolution.test(cap, members, cap_stack, measured.wavelet, self.spans, self.depths),
        }
        tests = PeakTests(
            settings=self.settings,
            cap=cap,
            stack=cap_stack,
            measured=measured,
            traces=records["trace"],
            members=members,
            crossings=self.crossings,
            moveouts_s=self.moveouts_s,
        )
        row = row | tests.control_410_and_660(self.spans)
        peaks = tests.peak_table()
        if peaks:
            peaks = {"record_id": np.full(len(peaks["kind"]), name), **peaks}
        arrays = {
            "trace": cap_stack.trace,
            "reflectivity": measured.reflectivity,
            "noise": cap_stack.noise,
        }
        return {
            "stacks": {column: np.array([value]) for column, value in row.items()}
            | {column: value[None].astype("f4") for column, value in arrays.items()},
            "peaks": peaks,
            "nulls": {
                "cap_deg": np.full(count, row["cap_deg"], "f4"),
                "corrected": np.full(count, self.corrected),
                "given": np.full(count, bool(cap.given)),
                "score": measured.null_scores.astype("f4"),
            },
        }
