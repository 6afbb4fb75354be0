"""What a method may inherit where it has nothing of its own to say."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch

from seisbatch.columns import Columns
from seisbatch.errors import SeisbatchError
from seisbatch.methods.protocol import Method, Results, Team, Windows
from seisbatch.models import Model

_CHECKED_RECORDS = 4
_AGREEMENT = 1e-3


class Defaults:
    """For a method that does no work across records and reads no picks made elsewhere."""

    def read_picks(self, path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
        raise SeisbatchError(
            f"This job cannot gather {path}: it gathers its own scans only",
            "Leave out --picks, and give --archive.",
        )

    def combine(self, results: Results | None, team: Team) -> dict[str, Columns]:
        return {}


def check_against_cpu(method: Method, model: Model | None, device: torch.device) -> str:
    """Scan simulated records together on `device`, and one by one on the CPU."""
    records = method.simulate(_CHECKED_RECORDS, np.random.default_rng(0))
    prepared = [method.prepare(record) for record in records]
    table = {name: np.array([w.values[name] for w in prepared]) for name in prepared[0].values}
    windows = Windows(table, np.array([window.samples for window in prepared], np.float32))
    together = method.detector(model, device)(windows).picks["probability"]
    on_cpu = method.detector(model, torch.device("cpu"))
    alone = [on_cpu(windows[row : row + 1]).picks["probability"] for row in range(len(windows))]
    difference = float(np.abs(together - np.concatenate(alone)).max())
    if not difference <= _AGREEMENT:
        raise SeisbatchError(
            f"Probabilities on {device} are {difference:.2g} from those on the CPU",
            "Set compute.device=cpu, and report this.",
        )
    return f"a batch on {device} is within {difference:.0e} of single records on the CPU"


def from_records(picks: pd.DataFrame, records: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The picks, with these columns of their records."""
    own = records.drop_duplicates("record_id").set_index("record_id").loc[picks["record_id"]]
    return picks.assign(**{name: own[name].to_numpy() for name in names})
