"""Stack single records in overlapping caps and pick the stacks, with the work spread over ranks.

First each rank moves its share of the records out; then each stacks its share of the caps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from seisbatch.columns import Columns, join_columns, take
from seisbatch.earth import caps, geometry
from seisbatch.methods.protocol import Results, Team, Windows
from seisbatch.methods.ss import corrections, ellipticity, moveout
from seisbatch.methods.ss.moveout import TIME_S
from seisbatch.methods.ss.prepare import RATE_HZ
from seisbatch.methods.ss.settings import JobSettings

#: Caps are dealt out in blocks, so that their picks do not depend on the number of ranks.
_BLOCK = 32
#: In a resampled stack, a pick is the highest point within this reach of the stack's own.
_BOOTSTRAP_REACH = 8
_TAKEN = ["snr", "distance_deg", "bounce_latitude", "bounce_longitude", "source_depth_km"]


@dataclass(frozen=True)
class Cap:
    radius_deg: float
    latitude: float
    longitude: float
    members: np.ndarray


def combine(results: Results | None, team: Team, settings: JobSettings) -> dict[str, Columns]:
    """Tables `stacks` (one row per cap, with its trace), `stack_picks` and `vespagrams`."""
    records = team.pool(_choose(results, settings) if results and settings.stacks.radii_deg else {})
    if not records:
        return {}
    every = _caps(records, settings)
    shown = _vespagram_caps(every, records, settings)
    variants = [False, True] if np.isfinite(records[corrections.COLUMNS[0]]).all() else [False]
    traces, sums = _move_out(records, shown, variants, team, settings.gather.model)
    stacks, picks = [], []
    blocks = [(c, first) for c in variants for first in range(0, len(every), _BLOCK)]
    for corrected, first in team.share(blocks):
        own = _stack(
            every[first : first + _BLOCK],
            traces[str(corrected)],
            records["snr"],
            team,
            settings,
            corrected,
        )
        stacks.append(own[0] | _mean_ellipticity(every[first : first + _BLOCK], records))
        picks.append(own[1])
    vespagrams = {
        "title": np.array([_title(cap) for cap in shown]),
        "amplitude": np.array([moveout.slant_stack(*own) for own in sums])
        if results
        else np.empty(0),
    }
    pooled = {
        "stacks": team.pool(join_columns(stacks)),
        "stack_picks": team.pool(join_columns(picks)),
    }
    return {**pooled, "vespagrams": vespagrams}


def _choose(results: Results, settings: JobSettings) -> Columns:
    """Single records with an accepted SS and a bounce point."""
    ss = results.trusted(results.picks[results.picks["phase"] == "SS"])
    if not len(ss):
        return {}
    chosen = results.records.merge(ss[["record_id", "time_s"]].rename(columns={"time_s": "ss_s"}))
    inside = chosen["distance_deg"].between(*settings.stacks.distance_deg)
    chosen = chosen[inside & (chosen["kind"] == "record") & chosen["bounce_latitude"].notna()]
    if len(chosen) < settings.stacks.min_records:
        return {}
    numbers = chosen.reindex(columns=[*_TAKEN, "ss_s", *corrections.COLUMNS, *ellipticity.COLUMNS])
    return {
        "record_id": chosen["record_id"].to_numpy(object),
        **{k: v.to_numpy(float) for k, v in numbers.items()},
    }


def _mean_ellipticity(block: Sequence[Cap], records: Columns) -> Columns:
    """With the weights of the stack."""
    return {
        name: np.array(
            [np.average(records[name][c.members], weights=records["snr"][c.members]) for c in block]
        )
        for name in ellipticity.COLUMNS
    }


def _caps(records: Columns, settings: JobSettings) -> list[Cap]:
    found = []
    for radius in settings.stacks.radii_deg:
        centres = caps.members(
            records["bounce_latitude"], records["bounce_longitude"], radius, radius
        )
        found += [Cap(radius, *own) for own in zip(*centres, strict=True)]
    return [cap for cap in found if len(cap.members) >= settings.stacks.min_records]


def _vespagram_caps(every: Sequence[Cap], records: Columns, settings: JobSettings) -> list[Cap]:
    """All records, then the fullest cap of each size, or those nearest to the places asked for."""
    shown = [Cap(180, 0, 0, np.arange(len(records["snr"])))]
    for radius in sorted({cap.radius_deg for cap in every}):
        own = [cap for cap in every if cap.radius_deg == radius]
        centres = geometry.unit_vectors(
            [cap.latitude for cap in own], [cap.longitude for cap in own]
        )
        nearest = [
            int((centres @ geometry.unit_vectors(*at)).argmax())
            for at in settings.stacks.vespagrams_at
        ]
        shown += [own[i] for i in nearest] or [max(own, key=lambda cap: len(cap.members))]
    return shown


def _title(cap: Cap) -> str:
    where = f"{cap.radius_deg:g}° cap at {cap.latitude:.1f}°N, {cap.longitude:.1f}°E"
    return (
        f"{'All bounce points' if cap.radius_deg == 180 else where}: {len(cap.members):,} records"
    )


def _move_out(
    records: Columns, shown: Sequence[Cap], variants: Sequence[bool], team: Team, model: str
) -> tuple[Columns, np.ndarray]:
    """All records' traces for each variant, and for each vespagram its sums (2, bin, time)."""
    rows = np.array(team.share(range(len(records["snr"]))), int)
    index = pd.Index(records["record_id"][rows])
    traces = {str(variant): np.empty((len(rows), len(TIME_S)), np.float32) for variant in variants}
    sums = np.zeros((len(shown), 2, moveout.BINS, len(TIME_S)))
    inside = np.array([np.isin(rows, cap.members) for cap in shown])
    for windows in team.windows(list(index)):
        at = index.get_indexer(windows.table["record_id"])
        own = windows.table | take(records, rows[at])
        for variant in variants:
            times_s = moveout.source_times_s(model, own, corrected=variant)
            traces[str(variant)][at] = moveout.sample(windows.samples, own, times_s)
        plain = moveout.sample(windows.samples, own, TIME_S)
        weighted = (
            np.stack([np.nan_to_num(plain), np.isfinite(plain)], axis=1) * own["snr"][:, None, None]
        )
        bins = np.rint(own["distance_deg"] / moveout.BIN_DEG).astype(int)
        for vespagram, record in np.argwhere(inside[:, at]):
            sums[vespagram, :, bins[record]] += weighted[record]
    return team.pool(traces), team.pool({"sums": sums[None].astype(np.float32)})["sums"].sum(axis=0)


def _stack(
    block: Sequence[Cap],
    traces: np.ndarray,
    weights: np.ndarray,
    team: Team,
    settings: JobSettings,
    corrected: bool,
) -> tuple[Columns, Columns]:
    stacks = np.array(
        [_weighted_mean(traces[cap.members], weights[cap.members][None])[0] for cap in block]
    )
    suffix = "_corrected" * corrected
    names = np.array(
        [f"cap{c.radius_deg:g}_{c.latitude:+.2f}_{c.longitude:+.2f}{suffix}" for c in block]
    )
    found = team.detect(_as_windows(stacks, names, settings.prepare.window_s))
    picks = dict(found.picks)
    rows = picks.pop("row")
    picks["error_s"] = np.full(len(rows), np.nan)
    for row, cap in enumerate(block):
        rng = np.random.default_rng([len(cap.members), *cap.members[:8]])
        count = len(cap.members)
        draws = rng.multinomial(count, np.full(count, 1 / count), settings.stacks.bootstraps)
        resampled = _weighted_mean(traces[cap.members], draws * weights[cap.members])
        own = np.flatnonzero(rows == row)
        picks["error_s"][own] = bootstrap_error_s(resampled, picks["time_s"][own])
    table = {
        "record_id": names,
        "cap_deg": np.array([cap.radius_deg for cap in block], float),
        "bounce_latitude": np.array([cap.latitude for cap in block]),
        "bounce_longitude": np.array([cap.longitude for cap in block]),
        "corrected": np.full(len(block), corrected),
        "count": np.array([len(cap.members) for cap in block]),
        "snr": found.records["snr"],
        "trace": stacks,
    }
    return table, {"record_id": names[rows], **picks}


def _weighted_mean(traces: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(sets, time) for weights (sets, records); NaN where less than half the weight has data."""
    weights, valid = weights.astype(np.float32), np.isfinite(traces)
    covered = weights @ valid.astype(np.float32)
    enough = covered >= 0.5 * weights.sum(axis=1, keepdims=True)
    return weights @ np.where(valid, traces, 0) / np.where(enough, covered, np.nan)


def bootstrap_error_s(resampled: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """The scatter of each pick's peak over resampled stacks (draws, time)."""
    reach = np.arange(-_BOOTSTRAP_REACH, _BOOTSTRAP_REACH + 1)
    near = (np.rint(times_s - TIME_S[0]).astype(int)[:, None] + reach).clip(0, len(TIME_S) - 1)
    values = np.nan_to_num(resampled[:, near])
    top = values[..., 1:-1].argmax(axis=2)[..., None] + 1
    before, at, after = (np.take_along_axis(values, top + i, axis=2) for i in (-1, 0, 1))
    curvature = np.minimum(before - 2 * at + after, -1e-9)
    return (top + (0.5 * (before - after) / curvature).clip(-1, 1))[..., 0].std(axis=0)


def _as_windows(stacks: np.ndarray, names: np.ndarray, window_s: tuple[float, float]) -> Windows:
    """As if they were ready-made stacks that had been prepared."""
    time_s = window_s[0] + np.arange(round((window_s[1] - window_s[0]) * RATE_HZ) + 1) / RATE_HZ
    valid = np.where(np.isfinite(stacks), TIME_S, np.nan).clip(*window_s)
    first_s, last_s = np.nanmin(valid, axis=1), np.nanmax(valid, axis=1)
    samples = CubicSpline(TIME_S, np.nan_to_num(stacks), axis=1)(time_s)
    samples *= (time_s >= first_s[:, None]) & (time_s <= last_s[:, None])
    table = {
        "record_id": names,
        "kind": np.full(len(names), "stack"),
        "start_s": np.full(len(names), window_s[0]),
        "first_s": first_s,
        "last_s": last_s,
    }
    return Windows(table, samples.astype(np.float32))
