"""All of a scan's targets and decoys, and from them each pick's q-value."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from seisbatch.core.qvalues import (
    Calibration,
    TargetDecoy,
    q_values_on_curve,
    search_table,
    unvetoed_scores,
)
from seisbatch.engine.gathering.blocks import Block
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace.cache import ResultCache, Tables
from seisbatch.engine.workspace.compute import CachedTask, compute_missing
from seisbatch.methods.common import from_records
from seisbatch.methods.protocol import BaseMethod

#: By phase, the scores of the targets that no veto declines, ascending, and their q-values.
Curves = Mapping[str, tuple[np.ndarray, np.ndarray]]
#: By phase, a table of searches as in `TargetDecoy`, with a column `decoy`.
Searches = dict[str, pd.DataFrame]


def searches_of(method: BaseMethod, block: Block) -> Searches:
    """Screen the candidates of a block that holds targets and decoys, and return its searches."""
    records, picks = block
    if not len(picks):
        return {}
    picks = method.screen(records, from_records(picks, records, ["distance_deg"]))
    table = search_table(picks).assign(decoy=picks["decoy"])
    return dict(tuple(table.groupby(picks["phase"])))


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
    compute_missing(
        cache, tasks, lambda queue: ((task, tables_of(task.item)) for task in queue), world
    )
    return list(world.map_to_root(range(len(keys)), read))


def join_searches(searched: Iterable[Searches]) -> dict[str, TargetDecoy]:
    """Join the searches of all blocks, for each phase that has both targets and decoys."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for block_searches in searched:
        for phase, table in block_searches.items():
            parts.setdefault(phase, []).append(table)
    joined = {}
    for phase in sorted(parts):
        tables = parts.pop(phase)
        targets = pd.concat([table[~table["decoy"]] for table in tables], ignore_index=True)
        decoys = pd.concat([table[table["decoy"]] for table in tables], ignore_index=True)
        if len(targets) and len(decoys):
            joined[phase] = TargetDecoy(targets, decoys)
    return joined


def q_values(curves: Curves, picks: pd.DataFrame) -> np.ndarray:
    """Return the q-value of each screened pick.

    It is NaN for a phase without decoys, and 1 for a pick under a veto.
    """
    q_value = np.full(len(picks), np.nan)
    for phase, curve in curves.items():
        rows = (picks["phase"] == phase).to_numpy()
        q_value[rows] = q_values_on_curve(
            curve, unvetoed_scores(picks.loc[rows, ["score", "veto"]])
        )
    return q_value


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
