"""What several methods do alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike

from seisbatch.core.qvalues import DEFAULT_MAX_Q_VALUE, Acceptance
from seisbatch.errors import SeisbatchError
from seisbatch.jobfile.keys import Gather
from seisbatch.methods.base import BaseMethod
from seisbatch.methods.protocol import Windows
from seisbatch.networks.weights import Model

#: How the reason begins if another phase explains a pick.
OTHER_PHASE = "other phase"

_CHECKED_RECORDS = 4
_AGREEMENT = 1e-3


def check_against_cpu(method: BaseMethod, model: Model | None, device: torch.device) -> str:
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
    """The picks, with these columns of their records. Older results may lack some: NaN then."""
    own = records.drop_duplicates("record_id").set_index("record_id").reindex(columns=names)
    own = own.loc[picks["record_id"]]
    return picks.assign(**{name: own[name].to_numpy() for name in names})


def first_reason(reasons: Mapping[str, ArrayLike]) -> np.ndarray:
    """For each row the first reason that holds, or empty text.

    >>> first_reason({"a": [True, False, False], "b": [True, True, False]}).tolist()
    ['a', 'b', '']
    """
    holds = np.array([np.asarray(own, bool) for own in reasons.values()])
    return np.array([*reasons, ""], object)[np.where(holds.any(0), holds.argmax(0), -1)]


def acceptance(settings: Gather | None) -> Acceptance:
    """Return the rule that a job's keys ask for. A plugin's own keys may lack either of them."""
    limit = getattr(settings, "max_q_value", None)
    by: Any = getattr(settings, "accept_by", "threshold" if limit is None else "q_value")
    return Acceptance(by, DEFAULT_MAX_Q_VALUE if limit is None else limit)


def decide(picks: pd.DataFrame, settings: Gather) -> pd.DataFrame:
    """Screened picks with `accepted`, and with `declined`, which is the reason if they are not.

    A `veto` is a reason that no score can outweigh. `weak` is the reason if the `score` is below
    the job's threshold, which the q-values may replace. A pick that is too weak in any case is not
    said to be another phase, since it is most likely noise.
    """
    rule, weak, veto = acceptance(settings), picks["weak"], picks["veto"]
    known = picks.reindex(columns=["q_value", "score_q_value", "above_decoys", "decoy_count"])
    # A caller may give `q_value` alone, which then counts only if the job asks for q-values.
    q_value = known["score_q_value"].fillna(known["q_value"] if rule.by == "q_value" else np.nan)
    strong = rule.accepts(
        weak == "", q_value, known["above_decoys"].eq(True), known["decoy_count"].fillna(0)
    )
    if rule.by == "q_value":
        reason = np.where(q_value.isna(), "no decoys", "high q-value")
    else:
        reason = weak.where(weak != "", "high q-value").to_numpy()
    vetoed = (veto != "") & (strong | ~veto.astype(str).str.startswith(OTHER_PHASE))
    declined = veto.where(vetoed, np.where(strong, "", reason))
    return picks.assign(declined=declined, accepted=declined == "")
