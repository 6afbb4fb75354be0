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
from seisbatch.methods.verdicts import is_reviewed

#: The radius of the one cap that holds all records.
WHOLE_DEG = 180
#: The radius of a ready-made stack that states none.
DEFAULT_CAP_DEG = 5.0

#: Waves of other events are blanked only before this time, when the main phase begins.
_BEFORE_MAIN_S = -40.0
_NUMERIC_COLUMNS = [
    *("snr", "distance_deg", "bounce_latitude", "bounce_longitude", "source_depth_km", "cap_deg"),
    *("ss_s", *corrections.COLUMNS, corrections.RESONANCE, *ellipticity.COLUMNS),
]


@dataclass(frozen=True)
class Cap:
    """A circle on the globe, and the records that bounce within it.

    Attributes:
        members: Their rows in the table that `choose` returns.
        given: The name of a ready-made stack, which is then the only member. Otherwise it is empty.
    """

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
    """Return the records to stack, and the ready-made stacks, as one table. It may be empty.

    All have a main phase that is accepted, and is not faint unless a reviewer has accepted it. No
    single record is nodal. `given` marks the ready-made stacks, and `event` numbers the events. If
    the waves of other events cross any record, `crossed` has a packed bit for each record and each
    of `TIME_S`.
    """
    ss = results.trusted(results.picks[results.picks["phase"] == settings.family.main])
    if not len(ss):
        return {}
    chosen = results.records.merge(ss[["record_id", "time_s"]].rename(columns={"time_s": "ss_s"}))
    by_eye = chosen["record_id"].isin(ss.loc[is_reviewed(ss), "record_id"])
    chosen = chosen[~faint(chosen, settings.gather) | by_eye]
    chosen = chosen.assign(snr=chosen["snr"].mask(by_eye & chosen["snr"].isna(), 1))
    nodal = chosen.reindex(columns=["radiation"])["radiation"] < settings.gather.min_radiation
    single = (chosen["kind"] == "record") & chosen["bounce_latitude"].notna() & ~nodal
    single &= chosen["distance_deg"].between(*settings.stacks.distance_deg)
    if not settings.stacks.radii_deg or single.sum() < settings.stacks.min_records:
        single[:] = False
    chosen = chosen[single | (chosen["kind"] == "stack")]
    if not len(chosen):
        return {}
    columns = {
        name: values.to_numpy(float)
        for name, values in chosen.reindex(columns=_NUMERIC_COLUMNS).items()
    }
    if settings.stacks.avoid_crossing:
        waves = other_events.crossings(chosen, settings.family)
        if len(waves):
            crossed = other_events.at_times(chosen, waves, TIME_S) & (TIME_S < _BEFORE_MAIN_S)
            columns["crossed"] = np.packbits(crossed, axis=1)
    return columns | {
        "record_id": chosen["record_id"].to_numpy(object),
        "given": (chosen["kind"] == "stack").to_numpy(),
        "event": pd.factorize(chosen["event_id"])[0],
    }


def all_caps(records: Columns, settings: JobSettings) -> list[Cap]:
    """Return the caps of each radius that hold enough records, and one that holds all records.

    They are followed by one cap for each ready-made stack.
    """
    stacks = settings.stacks
    chosen = []
    latitude = np.where(records["given"], np.nan, records["bounce_latitude"])
    single = np.flatnonzero(~records["given"])
    bounce = latitude, records["bounce_longitude"]
    for radius in dict.fromkeys(stacks.radii_deg) if len(single) else ():
        *centres, members = caps.members(*bounce, radius, radius)
        if stacks.grow_to_records:
            members = _grown(bounce, centres, members, radius, stacks.grow_to_records)
        chosen += [Cap(radius, *cap) for cap in zip(*centres, members, strict=True)]
    chosen += [Cap(WHOLE_DEG, np.nan, np.nan, single)]
    chosen = [cap for cap in chosen if len(cap.members) >= stacks.min_records]
    for row in np.flatnonzero(records["given"]):
        radius = np.nan_to_num(records["cap_deg"][row], nan=DEFAULT_CAP_DEG)
        place = records["bounce_latitude"][row], records["bounce_longitude"][row]
        chosen.append(Cap(radius, *place, np.array([row]), str(records["record_id"][row])))
    return chosen


def _grown(
    bounce: tuple[np.ndarray, np.ndarray],
    centres: Sequence[np.ndarray],
    members: list[np.ndarray],
    radius_deg: float,
    wanted: int,
) -> list[np.ndarray]:
    """Return each cap's members, filled up to `wanted` with the nearest within twice its radius."""
    wider = caps.within(
        *bounce, centres[0], centres[1], np.full(len(members), min(2 * radius_deg, 180))
    )
    points = geometry.unit_vectors(*bounce)
    grown = []
    for centre, inside, near in zip(geometry.unit_vectors(*centres), members, wider, strict=True):
        nearest = near[np.argsort(-points[near] @ centre, kind="stable")[:wanted]]
        grown.append(inside if len(inside) >= wanted else np.sort(nearest))
    return grown
