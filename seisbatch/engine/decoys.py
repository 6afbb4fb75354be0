"""All of a scan's targets and decoys, and from them each pick's q-value."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from seisbatch.contest import Contest, searches
from seisbatch.engine.parts import Block
from seisbatch.methods.common import from_records
from seisbatch.methods.protocol import Screened


def hold_contests(method: Screened, blocks: Iterable[Block]) -> dict[str, Contest]:
    """For each phase that has both targets and decoys. The blocks hold both."""
    found: dict[str, list[pd.DataFrame]] = {}
    for records, picks in blocks:
        if len(picks):
            picks = method.screen(records, from_records(picks, records, ["distance_deg"]))
            table = searches(picks).assign(decoy=picks["decoy"])
            for phase, own in table.groupby(picks["phase"]):
                found.setdefault(phase, []).append(own)
    tables = {phase: pd.concat(found[phase], ignore_index=True) for phase in sorted(found)}
    return {
        phase: Contest(own[~own["decoy"]], own[own["decoy"]])
        for phase, own in tables.items()
        if own["decoy"].nunique() == 2
    }


def q_values(contests: Mapping[str, Contest], picks: pd.DataFrame) -> np.ndarray:
    """Of screened picks: NaN for a phase without decoys, and 1 for a pick under a veto."""
    found = np.full(len(picks), np.nan)
    for phase, contest in contests.items():
        rows = (picks["phase"] == phase).to_numpy()
        found[rows] = contest.q_values_of(picks.loc[rows, ["score", "veto"]])
    return found
