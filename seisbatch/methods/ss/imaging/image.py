"""Image a block of caps: each one's stack, its candidate reflectors, and its nulls."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from seisbatch.core.columns import Columns, join_columns, take
from seisbatch.core.controls import Outcome
from seisbatch.earth import geometry
from seisbatch.methods.ss.imaging import evidence, given, measure, resolution, stack, traces
from seisbatch.methods.ss.imaging.binning import WHOLE_DEG, Cap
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
#: The stack of all records has columns that begin so, for the controls of the 410 and the 660.
CONTROLS = ("control_410", "control_660")
#: What `_tested` says of each peak.
EVIDENCE = (
    *("slowness_s_per_deg", "slowness_error_s_per_deg", "predicted_slowness_s_per_deg"),
    *("main_score", "best_score", "events"),
)
#: Weaker peaks are never accepted, so their slowness is not measured.
_LEAST_SCORE = 1.5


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

    def _crossing_rows(self, records: Columns) -> np.ndarray:
        return crossing.rows(records["distance_deg"], records["source_depth_km"])

    def moved_out(self, before: np.ndarray, wavelets: np.ndarray, records: Columns) -> Columns:
        """From what `traces.deconvolved` gave: each `trace` at 125°, and its `variance`."""
        times_s = moveout.source_times_s(self.depths, records, corrected=self.corrected)
        if "crossed" in records:
            crossed = np.unpackbits(records["crossed"], axis=1, count=len(TIME_S))
            before = np.where(crossed, np.nan, before)
        found = traces.joined(moveout.moved(before, times_s), wavelets)
        others = np.abs(self.crossings[self._crossing_rows(records)])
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
        peaks = found.peaks
        for kind in (measure.UPPER, measure.LOWER):
            outcome = None
            if cap.radius_deg == WHOLE_DEG and not cap.given:
                score = peaks["score"][peaks["kind"] == kind].max(initial=0) if peaks else 0
                search = self.spans.named[kind], 1.0, score
                outcome = self._control(records, cap, own, found.wavelet.period_s, *search)
            row |= _columns(outcome, f"{CONTROLS[kind]}_")
        if peaks:
            tested = [
                self._tested(made, found, n, records, cap, own) for n in range(len(peaks["kind"]))
            ]
            peaks = peaks | {name: np.array([t[name] for t in tested]) for name in tested[0]}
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

    def _tested(
        self,
        made: stack.Stack,
        found: measure.Measured,
        number: int,
        records: Columns,
        cap: Cap,
        members: Columns,
    ) -> dict[str, Any]:
        """Measure one peak's slowness and events, and run its control if it may be accepted."""
        peak = {name: values[number] for name, values in found.peaks.items()}
        row: dict[str, Any] = dict.fromkeys(EVIDENCE, np.nan) | _columns(None, "control_")
        if cap.given or peak["score"] < _LEAST_SCORE:
            return row
        position, period_s = peak["offset_s"] + traces.ZERO, found.wavelet.period_s
        moveout_s = self.moveouts_s[:, round(position)]
        row |= evidence.slowness(made, position, period_s, peak["score"], moveout_s)
        row["events"] = float(evidence.supporting_events(made, position, peak["amplitude"]))
        if peak["kind"] < measure.OTHER or peak["recurrence"] < self.settings.stacks.min_recurrence:
            return row
        beaten = np.mean(found.null_scores[:, measure.OTHER] > peak["score"])
        if beaten > 3 * self.settings.reflectors.max_q_value:
            return row
        span = position - period_s / 2, position + period_s / 2
        search = span, np.sign(peak["amplitude"]), peak["score"]
        return row | _columns(self._control(records, cap, members, period_s, *search), "control_")

    def _control(
        self,
        records: Columns,
        cap: Cap,
        members: Columns,
        period_s: float,
        span: measure.Span,
        sign: float,
        score: float,
    ) -> Outcome:
        def weighted(samples: slice) -> tuple[np.ndarray, np.ndarray]:
            trace = records["trace"][cap.members, samples]
            loudness = np.abs(self.crossings[self._crossing_rows(members), samples]) ** 2
            weight = np.isfinite(trace) / (loudness + members["variance"].astype("f4")[:, None])
            total = weight.sum(axis=0)
            weight /= np.maximum(total, 0.1 * total.max()) + 1e-12
            return weight * np.nan_to_num(trace), weight.mean(axis=1)

        moveout_s = self.moveouts_s[crossing.rows(members["distance_deg"]), round(sum(span) / 2)]
        return evidence.control(
            cap.name,
            weighted,
            moveout_s,
            members["event"],
            span=span,
            sign=sign,
            score=score,
            period_s=period_s,
        ).run()


def _columns(outcome: Outcome | None, prefix: str) -> dict[str, Any]:
    """Return a control's outcome as the columns of a table. Without one they are empty."""
    verdict, p_value = (outcome.verdict, outcome.p_value) if outcome else ("", np.nan)
    return {f"{prefix}verdict": verdict, f"{prefix}p_value": p_value}
