"""Recognise a job that has nothing to do, from the sizes and times of files alone.

This module imports neither PyTorch nor pandas, so such a run ends in a moment.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from seisbatch.engine.job import Job
from seisbatch.engine.workspace.staleness import files_at, gather_recipe, stamps
from seisbatch.engine.workspace.work import Workspace
from seisbatch.errors import SeisbatchError
from seisbatch.storage.files import digest, write_json
from seisbatch.storage.retries import retry_io

_STATE = "finished"


def as_scanned(job: Job) -> Job:
    """Return the job, completed from the last scan into `job.out` if it names no archive.

    It then takes that scan's archive, and also its model and cache unless it names its own.
    """
    if job.archive:
        return job
    state = Workspace(job.out).read_state("plan")
    if not state:
        raise SeisbatchError(
            f"{job.out} holds no scan", "Run `seisbatch scan` into it first, or give --picks TABLE."
        )
    stored = {name: state[name] and Path(state[name]) for name in ("archive", "model", "cache")}
    return replace(
        job,
        archive=stored["archive"],
        model_path=job.model_path or stored["model"],
        cache=job.cache or stored["cache"],
    )


def inputs_key(job: Job) -> str:
    """Return a digest of all that a job's output depends on: its recipe, archive and verdicts."""
    archive = job.require_archive().resolve()
    report = job.settings.report.model_dump(mode="json")
    files = [*files_at(archive), Workspace(job.out).verdicts]
    return digest(gather_recipe(job), report, str(archive), stamps(files))


def _outputs_key(job: Job, summary: dict[str, Any]) -> str:
    """Return a digest that changes if any file that the job wrote is changed or removed."""
    names = [*summary["files"], "records.csv", "picks.csv"]
    files = [*(job.out / name for name in names), *files_at(Workspace(job.out).parts)]
    return digest(summary["provenance"], stamps(files), Workspace(job.out).read_state("plan"))


@retry_io
def _summary(job: Job) -> dict[str, Any]:
    return json.loads((job.out / "summary.json").read_bytes())


def remember(job: Job, inputs: str, lines: Sequence[str]) -> None:
    """Record that the job has finished, so that `unchanged` can recognise it.

    Args:
        job: The job, whose files have all been written.
        inputs: What `inputs_key` gave before the archive was read.
        lines: What the run printed, which is printed again if nothing changes.
    """
    state = {"inputs": inputs, "outputs": _outputs_key(job, _summary(job)), "lines": lines}
    Workspace(job.out).write_state(_STATE, state)


def unchanged(job: Job) -> list[str] | None:
    """Return the lines to print if this run would do just what the last one did, or else None.

    The first line stands for the scan, and the others are those of the last run. The counts in
    summary.json are then rewritten to say that everything was reused.
    """
    workspace = Workspace(job.out)
    state = workspace.read_state(_STATE)
    if not state or state["inputs"] != inputs_key(job):
        return None
    try:
        summary = _summary(job)
        if state["outputs"] != _outputs_key(job, summary):
            return None
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    counts = summary["counts"]
    for name in ("units", "groups"):
        if f"{name}_computed" in counts:
            counts[f"{name}_reused"] += counts[f"{name}_computed"]
            counts[f"{name}_computed"] = 0
    counts["units_prepared"] = 0
    summary |= {name: 0 for name in summary if name.endswith("_computed")}
    workspace.sweep()
    write_json(job.out / "summary.json", summary)
    scan_line = f"scan: 0 units to compute, {counts['units_reused']:,} reused; nothing has changed"
    return [scan_line, *state["lines"]]
