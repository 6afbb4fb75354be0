"""Functions that methods share, to screen and accept picks and to check a device."""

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

#: A veto begins with these words if another phase explains the pick.
OTHER_PHASE = "other phase"

_CHECKED_RECORDS = 4
_MAX_DIFFERENCE = 1e-3


def check_against_cpu(method: BaseMethod, model: Model | None, device: torch.device) -> str:
    """Check that a batch on `device` gets the same probabilities as single records on the CPU.

    A method can use it as its `check`, if it has `simulate` and its picks have a `probability`.

    Args:
        method: The method, which simulates the few records that are compared.
        model: Its weights, or None if it has no `learner`.
        device: The CPU or GPU to check.

    Returns:
        A phrase that says how well they agree.

    Raises:
        SeisbatchError: A probability differs by more than 0.001.

    >>> class MyMethod(BaseMethod):
    ...     def check(self, model, device):
    ...         return check_against_cpu(self, model, device)
    >>> MyMethod(settings=None).defines("check")
    True
    """
    records = method.simulate(_CHECKED_RECORDS, np.random.default_rng(0))
    prepared = [method.prepare(record) for record in records]
    table = {
        name: np.array([window.values[name] for window in prepared]) for name in prepared[0].values
    }
    windows = Windows(table, np.array([window.samples for window in prepared], np.float32))
    batched = method.detector(model, device)(windows).picks["probability"]
    on_cpu = method.detector(model, torch.device("cpu"))
    singly = [on_cpu(windows[row : row + 1]).picks["probability"] for row in range(len(windows))]
    difference = float(np.abs(batched - np.concatenate(singly)).max())
    if not difference <= _MAX_DIFFERENCE:
        raise SeisbatchError(
            f"Probabilities on {device} are {difference:.2g} from those on the CPU",
            "Set compute.device=cpu, and report this.",
        )
    return f"a batch on {device} is within {difference:.0e} of single records on the CPU"


def from_records(picks: pd.DataFrame, records: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Return the picks with some columns of their records added.

    Args:
        picks: A table with `record_id`.
        records: A table with `record_id`, which has the record of every pick.
        names: The columns to copy. One that the records lack, as older results may, is NaN.

    Returns:
        A copy of `picks` with those columns.

    >>> records = pd.DataFrame({"record_id": ["a", "b"], "distance_deg": [30.0, 60.0]})
    >>> picks = pd.DataFrame({"record_id": ["b", "b", "a"]})
    >>> from_records(picks, records, ["distance_deg"])["distance_deg"].tolist()
    [60.0, 60.0, 30.0]
    """
    by_record = records.drop_duplicates("record_id").set_index("record_id").reindex(columns=names)
    by_pick = by_record.loc[picks["record_id"]]
    return picks.assign(**{name: by_pick[name].to_numpy() for name in names})


def first_reason(reasons: Mapping[str, ArrayLike]) -> np.ndarray:
    """Return, for each row, the first of some reasons that holds.

    Args:
        reasons: Each reason, in order of precedence, with whether it holds for each row.

    Returns:
        An array of text, which is empty where no reason holds. It suits `veto` and `weak`.

    >>> first_reason({"a": [True, False, False], "b": [True, True, False]}).tolist()
    ['a', 'b', '']
    """
    holds = np.array([np.asarray(mask, bool) for mask in reasons.values()])
    return np.array([*reasons, ""], object)[np.where(holds.any(0), holds.argmax(0), -1)]


def acceptance(settings: Gather | None) -> Acceptance:
    """Return the rule by which a job accepts its picks.

    Args:
        settings: The job's `gather` keys. A plugin's may lack `accept_by` or `max_q_value`.

    Returns:
        The rule. Without `accept_by` it goes by q-values if `max_q_value` is set, and otherwise by
        the threshold.

    >>> acceptance(Gather(max_q_value=0.05))
    Acceptance(by='q_value', max_q_value=0.05)
    """
    limit = getattr(settings, "max_q_value", None)
    by: Any = getattr(settings, "accept_by", "threshold" if limit is None else "q_value")
    return Acceptance(by, DEFAULT_MAX_Q_VALUE if limit is None else limit)


def decide(picks: pd.DataFrame, settings: Gather) -> pd.DataFrame:
    """Accept or decline screened picks by the job's rule.

    A pick that is too weak in any case is not said to be another phase, since it is most likely
    noise.

    Args:
        picks: Candidates with the text columns `veto` and `weak`, which are empty where they do not
            apply. A `veto` is a reason that no score can outweigh. `weak` is the reason if the
            `score` is below the job's threshold, and q-values may overrule it. The columns that the
            engine adds from decoys are used if they are there.
        settings: The job's `gather` keys.

    Returns:
        A copy of `picks` with `accepted`, and with the reason in `declined` where that is false.

    >>> picks = pd.DataFrame({"veto": ["", "", "glitch"], "weak": ["", "low snr", ""]})
    >>> decide(picks, Gather(accept_by="threshold"))["declined"].tolist()
    ['', 'low snr', 'glitch']
    """
    rule = acceptance(settings)
    weak, veto = picks["weak"], picks["veto"]
    from_decoys = picks.reindex(columns=["q_value", "score_q_value", "above_decoys", "decoy_count"])
    # A caller may give `q_value` alone, which then counts only if the job asks for q-values.
    q_value = from_decoys["score_q_value"].fillna(
        from_decoys["q_value"] if rule.by == "q_value" else np.nan
    )
    strong = rule.accepts(
        weak == "",
        q_value,
        from_decoys["above_decoys"].eq(True),
        from_decoys["decoy_count"].fillna(0),
    )
    if rule.by == "q_value":
        reason = np.where(q_value.isna(), "no decoys", "high q-value")
    else:
        reason = weak.where(weak != "", "high q-value").to_numpy()
    vetoed = (veto != "") & (strong | ~veto.astype(str).str.startswith(OTHER_PHASE))
    declined = veto.where(vetoed, np.where(strong, "", reason))
    return picks.assign(declined=declined, accepted=declined == "")
