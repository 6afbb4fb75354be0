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
    """Return when and how a job's results were made: its versions, archive, model and keys."""
    model = job.model if with_model else None
    model_facts = None
    if model:
        path = str(job.model_path or "shipped")
        model_facts = {"name": model.name, "key": model.key, "path": path}
    return {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "seisbatch": seisbatch.__version__,
        "libraries": {name: version(name) for name in ("numpy", "scipy", "obspy", "torch")},
        "job": job.name,
        "method_version": job.method.version,
        "archive": job.archive and str(job.archive.resolve()),
        "model": model_facts,
        "settings": job.settings.model_dump(mode="json", exclude={"train", "simulate", "fetch"}),
    }


def lines(counts: Mapping[str, Any]) -> list[str]:
    """Return the terminal's two lines on the numbers of records and of picks."""
    record_line = f"Records: {counts['ok']:,} ok, {counts['rejected']:,} rejected"
    if counts["rejected_by_reason"]:
        record_line += f" ({_listed(counts['rejected_by_reason'])})"
    pick_line = f"Accepted picks: {_listed(counts['accepted']) or 'none'}"
    if counts["declined_by_reason"]:
        pick_line += f"; declined: {_listed(counts['declined_by_reason'])}"
    return [record_line, pick_line]


def _listed(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in counts.items())


def verdict(counts: Mapping[str, Any], findings: Sequence[str]) -> Section:
    """Return the first section of the report, which repeats what the terminal says."""
    accepted = _listed(counts["accepted"])
    used = f"{counts['ok']:,} of {counts['records']:,} records could be used."
    paragraph = (
        f"{used} Accepted picks: {accepted}." if accepted else f"{used} No pick is accepted."
    )
    return Section(
        title="Verdict", paragraphs=[paragraph], items=[f"{finding}." for finding in findings]
    )


def accounting(counts: Mapping[str, Any], rejected: pd.DataFrame) -> Section:
    """Return the section that counts the rejected records by kind, with an example of each."""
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
    """Return the section that lists the `provenance`. Each group of settings has its own row."""
    rows = []
    for name, fact in facts.items():
        entries = fact.items() if name == "settings" else [(name, fact)]
        for label, entry in entries:
            if isinstance(entry, dict):
                entry = ", ".join(f"{key} = {value}" for key, value in entry.items())
            if entry:
                rows.append((label, str(entry)))
    return Section(title="Provenance", table=pd.DataFrame(rows, columns=["Item", "Value"]))


def training(model: Model | None) -> list[Section]:
    """Return the section on a model's training in a list, which is empty without a history."""
    if model is None or not model.training.get("history"):
        return []
    history = model.training["history"]
    parameters = sum(array.size for array in model.weights.values())
    counts = model.training["counts"]
    text = (
        f"{model.name} has {parameters:,} weights. It was trained on {counts['train_records']:,} "
        f"records, with {counts['held_out_records']:,} of other events held out."
    )
    caption = "Loss in training and on the held-out events, one line per seed."
    draw = partial(loss_curves, pd.DataFrame(history))
    plots = [Plot("loss-curves", caption, draw, key=model.key)]
    if curve := model.training.get("curve"):
        caption = "Held-out scores against the number of training examples."
        draw = partial(size_curves, pd.DataFrame(curve))
        plots.append(Plot("training-size", caption, draw, key=model.key))
    return [Section(title="Model", paragraphs=[text], plots=plots)]
