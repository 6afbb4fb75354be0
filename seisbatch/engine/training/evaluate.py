"""`evaluate`: measure a model on labelled records that it has not been trained on."""

from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from seisbatch.core.columns import join_columns
from seisbatch.engine.gathering import overview
from seisbatch.engine.gathering.publish import publish
from seisbatch.engine.job import Job
from seisbatch.engine.parallel import devices
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.batches import Batcher
from seisbatch.engine.scanning.plan import make_plan
from seisbatch.engine.training.examples import labelled_windows, warn_unmatched
from seisbatch.engine.training.in_memory import fit_weights
from seisbatch.engine.training.recall import Recall, summarise
from seisbatch.engine.workspace import work
from seisbatch.engine.workspace.cache import ResultCache, Tables, compact
from seisbatch.errors import SeisbatchError
from seisbatch.methods.protocol import Summary
from seisbatch.report import citations
from seisbatch.report.page import Section
from seisbatch.text.labels import read_labels


def evaluate(job: Job, labels_path: Path | None, world: World) -> list[str]:
    """Measure the job's model, write the report, and return the lines for the terminal.

    All ranks call it together. Records of events that the model was trained on are left out.
    `labels_path` is a table of labels, which overrule those in the archive.
    """
    device = devices.set_up_device(job.settings.compute, world)
    model = world.on_all(lambda: job.model)
    labels = world.on_all(lambda: read_labels(labels_path) if labels_path else None)
    evaluator = world.on_all(lambda: job.method.evaluator(model, device))
    plan = make_plan(job, world)
    warn_unmatched(job, plan, labels, world)
    batcher = Batcher(evaluator, job.settings.compute.batch_size)
    rejected: Counter[str] = Counter()
    recall = world.on_all(lambda: Recall(job, device))
    measured, planted = [], []
    trained_on = 0
    for _, windows in labelled_windows(job, plan, labels, world, "evaluate", rejected):
        unseen = windows[~model.was_trained_on(windows.groups)] if model else windows
        trained_on += len(windows) - len(unseen)
        planted.append(recall.measure(unseen))
        for first, columns in batcher(unseen):
            rows = columns.pop("row") + first
            measured.append({"record_id": unseen.table["record_id"][rows], **columns})
    # Each rank's tables reach the first rank through files.
    folder = work.Workspace(job.out).folder / "evaluation"
    with ResultCache(folder, world).writing() as cache:
        cache.put(
            str(world.rank), {"measured": join_columns(measured), "planted": join_columns(planted)}
        )
    counts = {
        "records": sum(unit.count for unit in plan.units),
        "trained_on": sum(world.allgather(trained_on)),
        "rejected_by_reason": dict(sum(world.allgather(rejected), Counter())),
    }
    cache = ResultCache(folder, world)
    ranks_to_read = range(world.size) if world.is_root else range(0)
    parts = world.on_all(lambda: [cache.read(str(rank)) for rank in ranks_to_read])
    compact(folder, set(), world)
    return world.on_root(lambda: _report(job, parts, counts, device))


def _report(
    job: Job, parts: list[Tables], counts: dict[str, Any], device: torch.device
) -> list[str]:
    """Let the method assess the tables of all ranks, write the report, and return its lines."""
    table = pd.DataFrame(join_columns([part.get("measured", {}) for part in parts]))
    planted = pd.DataFrame(join_columns([part.get("planted", {}) for part in parts]))
    left_out = (
        f"{counts['trained_on']:,} were of events that the model was trained on, and "
        f"{sum(counts['rejected_by_reason'].values()):,} were rejected"
    )
    if not len(table):
        learner = job.learner
        raise SeisbatchError(
            f"No record of {job.archive} can be evaluated: of {counts['records']:,}, {left_out}",
            learner.needs if learner else "Give labels with --labels TABLE.",
        )
    table = table.sort_values("record_id", kind="stable", ignore_index=True)
    counts["evaluated"] = len({*table["record_id"], *planted.get("record_id", ())})
    summary = job.method.assess(table, partial(fit_weights, job.settings.train, device))
    if len(planted):
        summary = Summary.join(summary.title, [summarise(planted), summary])
    count_line = f"Evaluated {counts['evaluated']:,} of {counts['records']:,} records; {left_out}."
    sections = [*summary.sections, Section(title="Records", paragraphs=[count_line])]
    sections += overview.training(job.model)
    provenance = overview.provenance(job)
    full_summary = replace(
        summary,
        values={"counts": counts, **summary.values, "provenance": provenance},
        tables={"evaluation": table.round(9), **summary.tables},
        sections=[
            *sections,
            overview.origin(provenance),
            citations.section(job.settings.citations(), table["record_id"].tolist()),
        ],
    )
    page = publish(job.out, full_summary, page="evaluation.html", values="evaluation.json")
    return [count_line, *summary.lines, f"Report: {page}"]
