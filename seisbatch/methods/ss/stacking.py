"""Stack single records in overlapping caps and image the stacks, with the work spread over ranks.

First each rank moves its share of the records out; then each images its share of the caps.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from seisbatch.columns import Columns, join_columns, take
from seisbatch.earth import geometry
from seisbatch.methods.protocol import Results, Team, Windows
from seisbatch.methods.ss import binning, corrections, moveout
from seisbatch.methods.ss.binning import WHOLE_DEG, Cap
from seisbatch.methods.ss.imaging import peaks, traces
from seisbatch.methods.ss.imaging.image import Imager
from seisbatch.methods.ss.moveout import TIME_S
from seisbatch.methods.ss.prepare import RATE_HZ
from seisbatch.methods.ss.settings import JobSettings

#: Caps are dealt out in blocks, so that their picks do not depend on the number of ranks.
_BLOCK = 32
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
    blocks = []
    for imager in imagers:
        usable = (cap for cap in every if not imager.corrected or correctable[cap.members].all())
        for size, same in groupby(usable, lambda cap: (bool(cap.given), cap.radius_deg)):
            count, alike = max(settings.stacks.bootstraps, _MIN_NULLS // sizes[size]), list(same)
            blocks += [(imager, alike[i : i + _BLOCK], count) for i in range(0, len(alike), _BLOCK)]
    parts = []
    for imager, block, count in team.share(blocks):
        own = imager.image(block, records | moved[imager.corrected], count)
        picked = {} if block[0].given else _picked(own["stacks"], team, settings)
        parts.append(own | {"stack_picks": picked})
    names = ("stacks", "peaks", "nulls", "stack_picks")
    found = {name: team.pool(join_columns([part[name] for part in parts])) for name in names}
    if shown and results:
        amplitude = np.array([moveout.slant_stack(*own) for own in sums])
        found["vespagrams"] = {
            "title": np.array([_title(c) for c in shown]),
            "amplitude": amplitude,
        }
    return found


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
    rows = np.array(team.share(range(len(records["snr"]))), int)
    index = pd.Index(records["record_id"][rows])
    moved: list[Columns] = [
        {"trace": np.empty((len(rows), len(TIME_S)), np.float32), "variance": np.empty(len(rows))}
        for _ in imagers
    ]
    sums = np.zeros((len(shown), 2, moveout.BINS, len(TIME_S)))
    inside = np.array([np.isin(rows, cap.members) for cap in shown]).reshape(len(shown), len(rows))
    for windows in team.windows(list(index)):
        at = index.get_indexer(windows.table["record_id"])
        own = windows.table | take(records, rows[at])
        plain = moveout.sample(windows.samples, own, TIME_S)
        filtered = traces.deconvolved(plain, imagers[0].settings.stacks.water_level)
        for imager, into in zip(imagers, moved, strict=True):
            for name, values in imager.moved_out(*filtered, own).items():
                into[name][at] = values
        weighted = (
            np.stack([np.nan_to_num(plain), np.isfinite(plain)], axis=1) * own["snr"][:, None, None]
        )
        bins = np.rint(own["distance_deg"] / moveout.BIN_DEG).astype(int)
        for vespagram, record in np.argwhere(inside[:, at]):
            sums[vespagram, :, bins[record]] += weighted[record]
    sums = team.pool({"sums": sums[None].astype(np.float32)})["sums"].sum(axis=0) if shown else sums
    return [team.pool(own) for own in moved], sums


def _picked(stacks: Columns, team: Team, settings: JobSettings) -> Columns:
    windows = _as_windows(stacks["trace"], stacks["record_id"], settings.prepare.window_s)
    picks = dict(team.detect(windows).picks)
    return {"record_id": stacks["record_id"][picks.pop("row")], **picks}


def bootstrap_error_s(resampled: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """The scatter of the peak within 8 s of each time, over resampled stacks (draws, time).

    It does not show whether that peak is the right one; `imaging.measure.recurring` does.
    """
    spans = ((at - 8, at + 8) for at in times_s - TIME_S[0])
    samples, noise = np.nan_to_num(resampled), np.ones(len(TIME_S))
    return np.array([np.nanstd(peaks.highest(samples, noise, span)[0]) for span in spans])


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
