"""Which records are stacked, and in which caps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.earth import caps, geometry
from seisbatch.methods.protocol import GatherResults
from seisbatch.methods.ss.physics import corrections, ellipticity, other_events
from seisbatch.methods.ss.physics.moveout import TIME_S
from seisbatch.methods.ss.settings import Gather, JobSettings

#: The radius of the one cap that holds all records.
WHOLE_DEG = 180
#: The radius of a ready-made stack that states none.
DEFAULT_CAP_DEG = 5.0

#: No wave of another event is taken out of a record later than this, where the main phase begins.
_BEFORE_MAIN_S = -40.0
_TAKEN = [
    *("snr", "distance_deg", "bounce_latitude", "bounce_longitude", "source_depth_km", "cap_deg"),
    *("ss_s", *corrections.COLUMNS, corrections.RESONANCE, *ellipticity.COLUMNS),
]


@dataclass(frozen=True)
class Cap:
    """`given` is the name of a ready-made stack, which is then the only member."""

    radius_deg: float
    latitude: float
    longitude: float
    members: np.ndarray
    given: str = ""

    @property
    def name(self) -> str:
        if self.radius_deg == WHOLE_DEG and not self.given:
            return "all"
        return self.given or f"cap{self.radius_deg:g}_{self.latitude:+.2f}_{self.longitude:+.2f}"


def faint(records: pd.DataFrame, settings: Gather) -> pd.Series:
    """Return which main phases are too faint to deconvolve by, though a q-value may accept them."""
    ratios = records.reindex(columns=["snr", "coda_ratio"])
    return (ratios["snr"] < settings.min_snr) | (ratios["coda_ratio"] < settings.min_coda_ratio)


def choose(results: GatherResults, settings: JobSettings) -> Columns:
    """Ready-made stacks, and single records that are not nodal, whose main phase is accepted.

    If the waves of other events cross any, `crossed` has a bit for each record and time.
    """
    ss = results.trusted(results.picks[results.picks["phase"] == settings.family.main])
    if not len(ss):
        return {}
    chosen = results.records.merge(ss[["record_id", "time_s"]].rename(columns={"time_s": "ss_s"}))
    chosen = chosen[~faint(chosen, settings.gather)]
    nodal = chosen.reindex(columns=["radiation"])["radiation"] < settings.gather.min_radiation
    single = (chosen["kind"] == "record") & chosen["bounce_latitude"].notna() & ~nodal
    single &= chosen["distance_deg"].between(*settings.stacks.distance_deg)
    single &= bool(settings.stacks.radii_deg) and single.sum() >= settings.stacks.min_records
    chosen = chosen[single | (chosen["kind"] == "stack")]
    if not len(chosen):
        return {}
    found = {k: v.to_numpy(float) for k, v in chosen.reindex(columns=_TAKEN).items()}
    if settings.stacks.avoid_crossing and len(
        waves := other_events.crossings(chosen, settings.family)
    ):
        crossed = other_events.at_times(chosen, waves, TIME_S) & (TIME_S < _BEFORE_MAIN_S)
        found["crossed"] = np.packbits(crossed, axis=1)
    return found | {
        "record_id": chosen["record_id"].to_numpy(object),
        "given": (chosen["kind"] == "stack").to_numpy(),
        "event": pd.factorize(chosen["event_id"])[0],
    }


def all_caps(records: Columns, settings: JobSettings) -> list[Cap]:
    """The caps of each radius that hold enough, one for all single records, and the given ones."""
    own, found = settings.stacks, []
    latitude = np.where(records["given"], np.nan, records["bounce_latitude"])
    single, bounce = np.flatnonzero(~records["given"]), (latitude, records["bounce_longitude"])
    for radius in dict.fromkeys(own.radii_deg) if len(single) else ():
        *centres, members = caps.members(*bounce, radius, radius)
        if own.grow_to_records:
            members = _grown(bounce, centres, members, radius, own.grow_to_records)
        found += [Cap(radius, *cap) for cap in zip(*centres, members, strict=True)]
    found += [Cap(WHOLE_DEG, np.nan, np.nan, single)]
    found = [cap for cap in found if len(cap.members) >= own.min_records]
    for row in np.flatnonzero(records["given"]):
        radius = np.nan_to_num(records["cap_deg"][row], nan=DEFAULT_CAP_DEG)
        place = records["bounce_latitude"][row], records["bounce_longitude"][row]
        found.append(Cap(radius, *place, np.array([row]), str(records["record_id"][row])))
    return found


def _grown(
    bounce: tuple[np.ndarray, np.ndarray],
    centres: Sequence[np.ndarray],
    members: list[np.ndarray],
    radius_deg: float,
    wanted: int,
) -> list[np.ndarray]:
    wider = caps.within(
        *bounce, centres[0], centres[1], np.full(len(members), min(2 * radius_deg, 180))
    )
    points, found = geometry.unit_vectors(*bounce), []
    for centre, own, near in zip(geometry.unit_vectors(*centres), members, wider, strict=True):
        nearest = near[np.argsort(-points[near] @ centre, kind="stable")[:wanted]]
        found.append(own if len(own) >= wanted else np.sort(nearest))
    return found
