"""Which records are stacked, and in which caps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from seisbatch.core.columns import Columns
from seisbatch.earth import caps, geometry
from seisbatch.methods.protocol import GatherResults
from seisbatch.methods.results import rows_of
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
#: The waves of other events are found for so many records at a time.
_RECORDS_PER_CROSSING = 10_000
_CHOSEN_BY = ["kind", "snr", "coda_ratio", "radiation", "bounce_latitude", "distance_deg"]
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
    rows, ss_s, snr = _stacked_rows(results, settings)
    if not len(rows):
        return {}

    def column(name: str) -> pd.Series:
        return results.records.reindex(columns=[name])[name].iloc[rows]

    columns = {name: column(name).to_numpy(float) for name in _NUMERIC_COLUMNS}
    columns |= {"ss_s": ss_s, "snr": snr}
    if settings.stacks.avoid_crossing:
        columns |= _crossed(results.records, rows, ss_s, settings)
    return columns | {
        "record_id": column("record_id").to_numpy(object),
        "given": (column("kind") == "stack").to_numpy(),
        "event": pd.factorize(column("event_id"))[0],
    }


def _stacked_rows(
    results: GatherResults, settings: JobSettings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the positions of the records to `choose`, and the time and SNR of each main phase."""
    ss = results.picks.reindex(columns=["record_id", "phase", "accepted", "time_s", "reviewed"])
    ss = results.trusted(ss[ss["phase"] == settings.family.main])
    rows = rows_of(ss["record_id"], results.records["record_id"])
    order = np.argsort(rows, kind="stable")[np.count_nonzero(rows < 0) :]
    by_eye = np.isin(rows[order], rows[is_reviewed(ss)])
    rows, ss_s = rows[order], ss["time_s"].to_numpy(float)[order]
    records = results.records.reindex(columns=_CHOSEN_BY).iloc[rows]
    clear = ~faint(records, settings.gather) | by_eye
    nodal = records["radiation"] < settings.gather.min_radiation
    single = clear & (records["kind"] == "record") & records["bounce_latitude"].notna() & ~nodal
    single &= records["distance_deg"].between(*settings.stacks.distance_deg)
    if not settings.stacks.radii_deg or single.sum() < settings.stacks.min_records:
        single[:] = False
    kept = (single | clear & (records["kind"] == "stack")).to_numpy()
    snr = records["snr"].to_numpy(float)
    return rows[kept], ss_s[kept], np.where(by_eye & np.isnan(snr), 1, snr)[kept]


def _crossed(
    records: pd.DataFrame, rows: np.ndarray, ss_s: np.ndarray, settings: JobSettings
) -> Columns:
    """Return the column `crossed` of these rows, or no column if no wave crosses any of them."""
    if "other_events" not in records:
        return {}
    parts, any_waves = [], False
    for first in range(0, len(rows), _RECORDS_PER_CROSSING):
        some = slice(first, first + _RECORDS_PER_CROSSING)
        chosen = records.iloc[rows[some]].assign(ss_s=ss_s[some])
        waves = other_events.crossings(chosen, settings.family)
        crossed = np.zeros((len(chosen), len(TIME_S)), bool)
        if len(waves):
            crossed = other_events.at_times(chosen, waves, TIME_S) & (TIME_S < _BEFORE_MAIN_S)
            any_waves = True
        parts.append(np.packbits(crossed, axis=1))
    return {"crossed": np.concatenate(parts)} if any_waves else {}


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
        members = [rows.astype(np.int32) for rows in members]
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
