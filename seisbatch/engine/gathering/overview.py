"""What every report says, whatever the method: the fate of each record, and how it was made."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from typing import Any

import pandas as pd

import seisbatch
from seisbatch.engine.job import Job
from seisbatch.errors import rejection_kind
from seisbatch.networks.weights import Model
from seisbatch.report.diagnostics import loss_curves, size_curves
from seisbatch.report.page import Plot, Section


def provenance(job: Job, *, with_model: bool = True) -> dict[str, Any]:
    model = job.model if with_model else None
    return {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "seisbatch": seisbatch.__version__,
        "libraries": {name: version(name) for name in ("numpy", "scipy", "obspy", "torch")},
        "job": job.name,
        "method_version": job.method.version,
        "archive": job.archive and str(job.archive.resolve()),
        "model": model
        and {"name": model.name, "key": model.key, "path": str(job.model_path or "shipped")},
        "settings": job.settings.model_dump(mode="json", exclude={"train", "simulate", "fetch"}),
    }


def lines(counts: Mapping[str, Any]) -> list[str]:
    reasons = ", ".join(f"{kind} {n:,}" for kind, n in counts["rejected_by_reason"].items())
    accepted = ", ".join(f"{phase} {n:,}" for phase, n in counts["accepted"].items())
    declined = ", ".join(f"{kind} {n:,}" for kind, n in counts["declined_by_reason"].items())
    return [
        f"Records: {counts['ok']:,} ok, {counts['rejected']:,} rejected"
        + f" ({reasons})" * bool(reasons),
        f"Accepted picks: {accepted or 'none'}" + f"; declined: {declined}" * bool(declined),
    ]


def verdict(counts: Mapping[str, Any], findings: Sequence[str]) -> Section:
    """What the terminal says, for the top of the report."""
    accepted = ", ".join(f"{phase} {n:,}" for phase, n in counts["accepted"].items())
    used = f"{counts['ok']:,} of {counts['records']:,} records could be used."
    first = f"{used} Accepted picks: {accepted}." if accepted else f"{used} No pick is accepted."
    return Section(title="Verdict", paragraphs=[first], items=[f"{own}." for own in findings])


def accounting(counts: Mapping[str, Any], rejected: pd.DataFrame) -> Section:
    kinds = rejected["reason"].map(rejection_kind)
    rows = []
    for kind, count in counts["rejected_by_reason"].items():
        example = rejected[kinds == kind].iloc[0]
        rows.append((kind, count, example["source_file"], example["reason"].partition(": ")[2]))
    return Section(
        title="Records",
        paragraphs=[
            f"Of {counts['records']:,} records, {counts['ok']:,} were used and "
            f"{counts['rejected']:,} rejected. records.csv lists each, with the reason."
        ],
        table=pd.DataFrame(rows, columns=["Rejected as", "Records", "For example", "Because"]),
    )


def origin(facts: Mapping[str, Any]) -> Section:
    rows = []
    for name, value in facts.items():
        for key, item in value.items() if name == "settings" else [(name, value)]:
            pairs = item.items() if isinstance(item, dict) else ()
            text = ", ".join(f"{k} = {v}" for k, v in pairs) if isinstance(item, dict) else item
            rows += [(key, str(text))] if text else []
    return Section(title="Provenance", table=pd.DataFrame(rows, columns=["Item", "Value"]))


def training(model: Model | None) -> list[Section]:
    if model is None or not (history := model.training.get("history")):
        return []
    parameters = sum(array.size for array in model.weights.values())
    counts = model.training["counts"]
    text = (
        f"{model.name} has {parameters:,} weights. It was trained on {counts['train_records']:,} "
        f"records, with {counts['held_out_records']:,} of other events held out."
    )
    caption = "Loss in training and on the held-out events, one line per seed."
    plot = Plot("loss-curves", caption, partial(loss_curves, pd.DataFrame(history)))
    plots = [plot]
    if curve := model.training.get("curve"):
        caption = "Held-out scores against the number of training examples."
        plots.append(Plot("training-size", caption, partial(size_curves, pd.DataFrame(curve))))
    return [Section(title="Model", paragraphs=[text], plots=plots)]
