"""All of a scan's targets and decoys, and from them each pick's q-value."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from seisbatch.core.qvalues import Calibration, TargetDecoy, on_curve, searches, unvetoed_scores
from seisbatch.engine.gathering.blocks import Block
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace.cache import ResultCache, Tables
from seisbatch.engine.workspace.compute import CachedTask, compute_missing
from seisbatch.methods.common import from_records
from seisbatch.methods.protocol import BaseMethod

#: By phase, the scores of the free targets in ascending order, and their q-values.
Curves = Mapping[str, tuple[np.ndarray, np.ndarray]]
Searches = dict[str, pd.DataFrame]


def searches_of(method: BaseMethod, block: Block) -> Searches:
    """By phase. The block holds targets and decoys."""
    records, picks = block
    if not len(picks):
        return {}
    picks = method.screen(records, from_records(picks, records, ["distance_deg"]))
    return dict(tuple(searches(picks).assign(decoy=picks["decoy"]).groupby(picks["phase"])))


def cached_searches(
    folder: Path, keys: Sequence[str], search: Callable[[int], Searches], world: World
) -> list[Searches]:
    """Return the searches of each numbered block, on the first rank. All ranks call it together.

    Those of a block whose key is unchanged come from the last gather.
    """
    cache = ResultCache(folder, world)

    def tables_of(number: int) -> Tables:
        return {
            phase: {name: column.to_numpy() for name, column in table.items()}
            for phase, table in search(number).items()
        }

    def read(number: int) -> Searches:
        tables = cache.read_or_make(keys[number], partial(tables_of, number))
        return {phase: pd.DataFrame(table) for phase, table in tables.items()}

    tasks = [CachedTask(key, number) for number, key in enumerate(keys)]
    compute_missing(cache, tasks, lambda queue: ((t, tables_of(t.item)) for t in queue), world)
    return list(world.map_to_root(range(len(keys)), read))


def join_searches(searched: Iterable[Searches]) -> dict[str, TargetDecoy]:
    """For each phase that has both targets and decoys."""
    found: dict[str, list[pd.DataFrame]] = {}
    for phase, own in (pair for block in searched for pair in block.items()):
        found.setdefault(phase, []).append(own)
    tables = {phase: pd.concat(found[phase], ignore_index=True) for phase in sorted(found)}
    return {
        phase: TargetDecoy(own[~own["decoy"]], own[own["decoy"]])
        for phase, own in tables.items()
        if own["decoy"].nunique() == 2
    }


def q_values(curves: Curves, picks: pd.DataFrame) -> np.ndarray:
    """Of screened picks: NaN for a phase without decoys, and 1 for a pick under a veto."""
    found = np.full(len(picks), np.nan)
    for phase, curve in curves.items():
        rows = (picks["phase"] == phase).to_numpy()
        found[rows] = on_curve(curve, unvetoed_scores(picks.loc[rows, ["score", "veto"]]))
    return found


def calibrated(calibrations: Mapping[str, Calibration], screened: pd.DataFrame) -> pd.DataFrame:
    """Return the `q_value` of screened picks, and all else that `decide` needs of the decoys."""
    curves = {phase: calibration.curve for phase, calibration in calibrations.items()}
    columns = {
        "q_value": q_values(curves, screened),
        "score_q_value": np.full(len(screened), np.nan),
        "above_decoys": np.zeros(len(screened), bool),
        "decoy_count": np.zeros(len(screened), int),
    }
    for phase, calibration in calibrations.items():
        rows = (screened["phase"] == phase).to_numpy()
        for name, values in calibration.columns(screened["score"].to_numpy(float)[rows]).items():
            columns[name][rows] = values
    return pd.DataFrame(columns, screened.index)
