"""All of a scan's targets and decoys, and from them each pick's q-value."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from seisbatch.core.qvalues import Calibration, Contest, free_scores, on_curve, searches
from seisbatch.engine.gathering.blocks import Block
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace.shelf import Shelf, Tables, tidy
from seisbatch.methods.common import from_records
from seisbatch.methods.protocol import Screened

#: By phase, the scores of the free targets in ascending order, and their q-values.
Curves = Mapping[str, tuple[np.ndarray, np.ndarray]]
Searches = dict[str, pd.DataFrame]


def searches_of(method: Screened, block: Block) -> Searches:
    """By phase. The block holds targets and decoys."""
    records, picks = block
    if not len(picks):
        return {}
    picks = method.screen(records, from_records(picks, records, ["distance_deg"]))
    return dict(tuple(searches(picks).assign(decoy=picks["decoy"]).groupby(picks["phase"])))


@contextmanager
def remembering(
    folder: Path, keys: Sequence[str], world: World
) -> Iterator[Callable[[Callable[[int], Searches], int], Searches]]:
    """Gives the searches of a numbered block, from the last gather if its key is unchanged."""
    if not keys:
        yield lambda search, number: search(number)
        return

    def recall(search: Callable[[int], Searches], number: int) -> Searches:
        def make() -> Tables:
            found = search(number).items()
            return {phase: {k: v.to_numpy() for k, v in own.items()} for phase, own in found}

        tables = shelf.read_or_make(keys[number], make)
        return {phase: pd.DataFrame(own) for phase, own in tables.items()}

    with Shelf(folder, world).writing() as shelf:
        yield recall
    tidy(folder, set(keys), world)


def hold_contests(searched: Iterable[Searches]) -> dict[str, Contest]:
    """For each phase that has both targets and decoys."""
    found: dict[str, list[pd.DataFrame]] = {}
    for phase, own in (pair for block in searched for pair in block.items()):
        found.setdefault(phase, []).append(own)
    tables = {phase: pd.concat(found[phase], ignore_index=True) for phase in sorted(found)}
    return {
        phase: Contest(own[~own["decoy"]], own[own["decoy"]])
        for phase, own in tables.items()
        if own["decoy"].nunique() == 2
    }


def q_values(curves: Curves, picks: pd.DataFrame) -> np.ndarray:
    """Of screened picks: NaN for a phase without decoys, and 1 for a pick under a veto."""
    found = np.full(len(picks), np.nan)
    for phase, curve in curves.items():
        rows = (picks["phase"] == phase).to_numpy()
        found[rows] = on_curve(curve, free_scores(picks.loc[rows, ["score", "veto"]]))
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
