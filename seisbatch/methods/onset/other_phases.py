"""Decide whether another phase, of this event or of another, explains an onset better."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from seisbatch.earth import geometry, traveltimes
from seisbatch.methods.onset import depths
from seisbatch.methods.onset.depths import SourceDepth
from seisbatch.methods.onset.prepare import INTERFERING_S
from seisbatch.methods.onset.settings import JobSettings

#: `of_row` needs these columns of a record or a beam.
COLUMNS = [
    *("source_depth_km", "measured_depth_km", "other_events", "predicted_s"),
    *("source_latitude_deg", "source_longitude_deg", "azimuth_deg", "distance_deg"),
    "reference_residual_s",
]
#: A phase may come this much before or after its predicted time.
_RESIDUAL_S = 4.0
#: The time from a phase to its own depth phase is known to this, apart from the depth.
_LAG_ERROR_S = 2.0
#: These phases go on arriving for as long as the source lasts.
_DIRECT = ("P", "pP", "sP", "PdP", "PKIKP", "S", "sS")
#: After two bounces in the upper mantle little is left at short periods.
_MULTIPLES = ("PPP", "SSS")
#: These phases of another event are expected, beside the job's own.
_OF_OTHER_EVENTS = {"Z": ("P", "pP", "sP", "PP", "PKIKP"), "T": ("S", "sS", "SS")}
#: Another event of unknown depth is taken to lie here.
_USUAL_DEPTH_KM = 15.0


@dataclass(frozen=True)
class OtherPhase:
    """This is a phase that could be mistaken for the one that is sought.

    Attributes:
        name: Its TauP name.
        time_s: Its likeliest time, from that of the phase that is sought.
        early_s: How much earlier it may come.
        late_s: How much later it may come.
        event: The name of its event, if that is another one.
    """

    name: str
    time_s: float
    early_s: float = _RESIDUAL_S
    late_s: float = _RESIDUAL_S
    event: str = ""

    @property
    def label(self) -> str:
        """Return the phase's name for the user."""
        return f"{self.name} of {self.event}" if self.event else self.name


def parsed(text: str) -> list[OtherPhase]:
    """Return the phases of a list such as "pP=5.0 sP=12.3", which gives their times in seconds."""
    entries = (entry.partition("=") for entry in text.split())
    return [OtherPhase(name, float(time_s)) for name, _, time_s in entries]


def of_row(text: str, row: Mapping[str, Any], job: JobSettings, phase: str) -> list[OtherPhase]:
    """Return all phases that could pass for `phase` in one window or beam.

    Args:
        text: The event's own phases, as `parsed` takes them, at the catalogue's depth.
        row: The `COLUMNS` of the record or the beam.
        job: The job's keys.
        phase: The phase that is sought.
    """
    source = SourceDepth.of(job, row["source_depth_km"], row["measured_depth_km"])
    others = []
    for other in parsed(text):
        least_s, best_s, most_s = source.delays_s(other.name, job.arrays.reference)
        parent = depths.parent_of(other.name)
        if parent is None:
            others.append(replace(other, time_s=other.time_s + best_s))
        elif parent != phase:
            early_s, late_s = (
                max(reach_s + _LAG_ERROR_S, _RESIDUAL_S)
                for reach_s in (best_s - least_s, most_s - best_s)
            )
            others.append(OtherPhase(other.name, other.time_s + best_s, early_s, late_s))
        elif abs(other.time_s + best_s) >= depths.MERGED_S:
            others.append(replace(other, time_s=other.time_s + best_s))
    # What was taken for the reference phase may be a foreshock or a burst of noise. The strong
    # phases would then come at the model's times after all.
    shift_s = row["reference_residual_s"]
    if abs(shift_s) > _RESIDUAL_S:
        strong = [other for other in others if other.name in _DIRECT]
        others += [replace(other, time_s=other.time_s - shift_s) for other in strong]
    if isinstance(row["other_events"], str) and row["other_events"]:
        others += _of_other_events(row, job, phase)
    return others


def _of_other_events(row: Mapping[str, Any], job: JobSettings, phase: str) -> Iterator[OtherPhase]:
    """Yield the phases of the catalogue's other events that reach the station near the window."""
    source = geometry.unit_vectors(row["source_latitude_deg"], row["source_longitude_deg"])
    station = geometry.travel(source, row["azimuth_deg"], row["distance_deg"])
    names = {*_OF_OTHER_EVENTS["T" if job.prepare.component == "T" else "Z"], phase}
    shift_s = 0.0 if math.isnan(row["reference_residual_s"]) else row["reference_residual_s"]
    for event in json.loads(row["other_events"]):
        place = geometry.unit_vectors(event["latitude_deg"], event["longitude_deg"])
        away_deg = float(geometry.distance_deg(place, station))
        if math.isnan(away_deg):
            return
        depth_km = _USUAL_DEPTH_KM if event["depth_km"] is None else event["depth_km"]
        for name in sorted(names):
            travel_s = traveltimes.first_s(job.prepare.model, name, away_deg, depth_km)
            time_s = event["after_s"] + travel_s - row["predicted_s"] - shift_s
            if INTERFERING_S[0] <= time_s <= INTERFERING_S[1]:
                # The window's shift may be this event's error alone, or the station's.
                early_s, late_s = _RESIDUAL_S - min(shift_s, 0), _RESIDUAL_S + max(shift_s, 0)
                yield OtherPhase(name, time_s, early_s, late_s, event["id"])


def explaining(
    phase: str,
    time_s: float,
    others: Sequence[OtherPhase],
    magnitude: float,
    *,
    from_reference: bool = False,
) -> str:
    """Return the label of the phase that explains an onset better than `phase`, or empty text.

    A phase that is stronger, or as strong and earlier, explains every onset that is near its time
    or nearer to it than to `phase`. For P, S and their depth phases, near means for as long as the
    source lasts. Any other phase explains only onsets that are nearer to it and too far from
    `phase`. Among several, a strong one is preferred, and then the nearest.

    Args:
        phase: The phase that is sought. All times count from its predicted time.
        time_s: The time of the onset.
        others: The other phases.
        magnitude: The event's magnitude, which gives the duration of the source, or NaN.
        from_reference: Whether the prediction rests on an observed phase, and so is better known.

    >>> [explaining("PcP", time_s, parsed("pP=5.0"), 6.3) for time_s in (0.5, 1.5, 6)]
    ['', 'pP', 'pP']
    >>> [explaining("P", time_s, parsed("PcP=3.0"), 6.3) for time_s in (2, 4.5)]
    ['', 'PcP']
    """
    duration_s = 0 if math.isnan(magnitude) else 10 ** ((magnitude - 5) / 2)
    candidates = []
    for other in others:
        lag_s = time_s - other.time_s
        nearer = abs(lag_s) < abs(time_s)
        faint = depths.is_faint(other.name)
        stronger_or_earlier = (faint, other.time_s) < (depths.is_faint(phase), 0)
        if other.event or (stronger_or_earlier and other.name not in _MULTIPLES):
            until_s = other.late_s
            if other.name in _DIRECT:
                until_s += max(duration_s + 2 - _RESIDUAL_S, 0)
            explains = nearer or -other.early_s < lag_s < until_s
        elif from_reference and depths.parent_of(other.name) == phase:
            explains = nearer and abs(time_s) > _LAG_ERROR_S + 0.5
        else:
            explains = nearer and abs(time_s) > _RESIDUAL_S
        if explains:
            candidates.append((faint, abs(lag_s), other.label))
    return min(candidates)[2] if candidates else ""
