"""Stack single records in overlapping caps and image the stacks, with the work spread over ranks.

First each rank moves its share of the records out; then they image the caps. Both are kept, so
that a new event costs only its own records and the caps that hold them.
"""

from collections import Counter
from collections.abc import Sequence
from hashlib import blake2b

import numpy as np
import pandas as pd
from scipy import sparse

from seisbatch.core.columns import Columns, join_columns, take
from seisbatch.earth import geometry
from seisbatch.methods.protocol import Results, Team, Windows
from seisbatch.methods.ss.imaging import binning, peaks, traces
from seisbatch.methods.ss.imaging.binning import WHOLE_DEG, Cap
from seisbatch.methods.ss.imaging.image import Imager
from seisbatch.methods.ss.physics import corrections, moveout
from seisbatch.methods.ss.physics.moveout import TIME_S
from seisbatch.methods.ss.prepare import RATE_HZ
from seisbatch.methods.ss.settings import JobSettings

_TABLES = ("stacks", "peaks", "nulls", "stack_picks")
#: A rank takes so many caps at a time.
_BLOCK = 16
#: Caps of one size have at least so many null stacks between them, which steadies the q-values.
_MIN_NULLS = 2000


def combine(results: Results | None, team: Team, settings: JobSettings) -> dict[str, Columns]:
    """Tables `stacks` (one row per cap, with its traces), their `peaks` and `nulls`, what the job's
    picker finds on them as `stack_picks`, and `vespagrams`."""
    records = team.pool(binning.choose(results, settings) if results else {})
    if not records:
        return {}
    every = binning.all_caps(records, settings)
    shown = _vespagram_caps(every, settings)
    correctable = np.isfinite(records[corrections.COLUMNS[0]])
    imagers = [Imager(settings, corrected) for corrected in (False, True)[: 1 + correctable.any()]]
    moved, sums = _move_out(records, shown, imagers, team)
    sizes = Counter((bool(cap.given), cap.radius_deg) for cap in every)
    wanted: dict[int, tuple[Imager, Cap, int]] = {}
    for imager in imagers:
        for cap in (cap for cap in every if not imager.corrected or correctable[cap.members].all()):
            size = sizes[bool(cap.given), cap.radius_deg]
            count = max(settings.stacks.bootstraps, _MIN_NULLS // size)
            name = f"{cap.name!a} {imager.corrected} {count}".encode()
            wanted[_key(name, moved[imager.corrected]["key"][cap.members])] = imager, cap, count

    def image(keys: Sequence[int]) -> dict[str, Columns]:
        parts = []
        for key in keys:
            imager, cap, count = wanted[key]
            own = imager.image([cap], records | moved[imager.corrected], count)
            parts.append({name: _keyed(table, key) for name, table in own.items()})
        found = {name: join_columns([part[name] for part in parts]) for name in parts[0]}
        made = take(found["stacks"], ~found["stacks"]["given"])
        return found | {"stack_picks": _picked(made, team, settings) if len(made["key"]) else {}}

    kept = team.recall("stacks") if results else {}
    known = set(team.pool({"key": kept["stacks"]["key"]} if kept else {}).get("key", ()))
    # The fullest first, so that the ranks end together.
    pending = sorted(wanted.keys() - known, key=lambda key: (-len(wanted[key][1].members), key))
    parts = team.spread([pending[i : i + _BLOCK] for i in range(0, len(pending), _BLOCK)], image)
    fresh = {name: team.pool(join_columns([part[name] for part in parts])) for name in _TABLES}
    if not results:
        return {}
    moved.clear()  # these and the parts are the largest things in a gather's memory
    parts.clear()
    order = pd.Index(wanted)
    found = {n: _in_order(join_columns([kept.pop(n, {}), fresh.pop(n)]), order) for n in _TABLES}
    if pending:
        team.keep("stacks", found)
    found = {name: {k: v for k, v in own.items() if k != "key"} for name, own in found.items()}
    found["counts"] = {"computed": np.array([len(pending)])}
    if shown:
        amplitude = np.array([moveout.slant_stack(*own) for own in sums])
        found["vespagrams"] = {
            "title": np.array([_title(c) for c in shown]),
            "amplitude": amplitude,
        }
    return found


def _key(name: bytes, values: np.ndarray) -> int:
    return int.from_bytes(blake2b(name + values.tobytes(), digest_size=8).digest(), signed=True)


def _keyed(table: Columns, key: int) -> Columns:
    return table and table | {"key": np.full(len(next(iter(table.values()))), key)}


def _in_order(table: Columns, keys: pd.Index) -> Columns:
    """Only the rows that have one of the keys."""
    if not table:
        return table
    places = keys.get_indexer(table["key"])
    return take(table, np.argsort(places, kind="stable")[np.count_nonzero(places < 0) :])


def _vespagram_caps(every: Sequence[Cap], settings: JobSettings) -> list[Cap]:
    """All records, then the fullest cap of each size, or those nearest to the places asked for."""
    every = [cap for cap in every if not cap.given]
    shown = [cap for cap in every if cap.radius_deg == WHOLE_DEG]
    for radius in sorted({cap.radius_deg for cap in every} - {WHOLE_DEG}):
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
    where = "All bounce points" if cap.radius_deg == WHOLE_DEG else where
    return f"{where}: {len(cap.members):,} records"


def _move_out(
    records: Columns, shown: Sequence[Cap], imagers: Sequence[Imager], team: Team
) -> tuple[list[Columns], np.ndarray]:
    """For each imager all records' traces, and for each vespagram its sums (2, bin, time)."""
    index = {name: row for row, name in enumerate(records["record_id"].tolist())}

    def move(windows: Windows) -> Columns:
        at = np.array([index[name] for name in windows.table["record_id"]])
        windows, rows = windows[np.argsort(at)], np.sort(at)
        own = windows.table | take(records, rows)
        plain = moveout.sample(windows.samples, own, TIME_S)
        filtered = traces.deconvolved(plain, imagers[0].settings.stacks.water_level)
        # Only the vespagrams are drawn from these, so sixteen bits will do.
        found = {"plain": plain.clip(-6e4, 6e4).astype("f2")}
        names = [
            ascii((name, *place)).encode()
            for name, *place in zip(
                own["record_id"], own["bounce_latitude"], own["bounce_longitude"], strict=True
            )
        ]
        for number, imager in enumerate(imagers):
            made = imager.moved_out(*filtered, own)
            made["key"] = np.array([*map(_key, names, made["trace"])])
            found |= {f"{name}{number}": values for name, values in made.items()}
        return found | {"first": np.array([own["record_id"][0]], object)}

    parts = list(team.derive("moved" + "-corrected" * (len(imagers) - 1), list(index), move))
    first = index[parts[0]["first"][0]] if parts else 0
    sums = np.zeros((len(shown), 2, moveout.BINS, len(TIME_S)), np.float32)
    for at in range(0, len(parts), _BLOCK):
        plain = np.concatenate([own.pop("plain") for own in parts[at : at + _BLOCK]]).astype("f4")
        rows, first = first + np.arange(len(plain)), first + len(plain)
        both = np.where(np.isnan(plain), 0, plain), np.isfinite(plain).astype("f4")
        bins = np.rint(np.nan_to_num(records["distance_deg"][rows]) / moveout.BIN_DEG).astype(int)
        for into, cap in zip(sums, shown, strict=True):
            inside = cap.members[slice(*np.searchsorted(cap.members, (rows[0], first)))] - rows[0]
            weights = records["snr"][rows[inside]].astype("f4"), (bins[inside], inside)
            adding = sparse.csr_array(weights, (moveout.BINS, len(rows)))
            into += [adding @ own for own in both]
    sums = team.pool({"sums": sums[None]})["sums"].sum(axis=0) if shown else sums
    names = "trace", "variance", "key"
    return [
        team.pool(
            join_columns([{name: own.pop(f"{name}{number}") for name in names} for own in parts])
        )
        for number in range(len(imagers))
    ], sums


def _picked(stacks: Columns, team: Team, settings: JobSettings) -> Columns:
    windows = _as_windows(stacks["trace"], stacks["record_id"], settings.prepare.window_s)
    picks = dict(team.detect(windows).picks)
    rows = picks.pop("row")
    return {"record_id": stacks["record_id"][rows], "key": stacks["key"][rows], **picks}


def bootstrap_error_s(resampled: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """The scatter of the peak within 8 s of each time, over resampled stacks (draws, time).

    It does not show whether that peak is the right one; `imaging.measure.recurring` does.
    """
    spans = ((at - 8, at + 8) for at in times_s - TIME_S[0])
    samples, noise = np.nan_to_num(resampled), np.ones(len(TIME_S))
    return np.array([np.nanstd(peaks.highest(samples, noise, span)[0]) for span in spans])


def _as_windows(stacks: np.ndarray, names: np.ndarray, window_s: tuple[float, float]) -> Windows:
    """As if they were ready-made stacks that had been prepared."""
    from scipy.interpolate import CubicSpline  # slow to import, and a scan never needs it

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
