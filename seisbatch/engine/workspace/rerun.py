"""Know a job that has nothing to do, from the sizes and times of files alone.

This imports neither PyTorch nor pandas, so such a run ends in a moment.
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
    """Without an archive, that of the last scan into `job.out` is meant, and its model too."""
    if job.archive:
        return job
    if not (state := Workspace(job.out).read_state("plan")):
        raise SeisbatchError(
            f"{job.out} holds no scan", "Run `seisbatch scan` into it first, or give --picks TABLE."
        )
    stored = {name: state[name] and Path(state[name]) for name in ("archive", "model", "cache")}
    model, cache = job.model_path or stored["model"], job.cache or stored["cache"]
    return replace(job, archive=stored["archive"], model_path=model, cache=cache)


def inputs_key(job: Job) -> str:
    archive = job.require_archive().resolve()
    report = job.settings.report.model_dump(mode="json")
    return digest(gather_recipe(job), report, str(archive), stamps(files_at(archive)))


def _outputs_key(job: Job, summary: dict[str, Any]) -> str:
    names = [*summary["files"], "records.csv", "picks.csv"]
    files = [*(job.out / name for name in names), *files_at(Workspace(job.out).parts)]
    return digest(summary["provenance"], stamps(files), Workspace(job.out).read_state("plan"))


@retry_io
def _summary(job: Job) -> dict[str, Any]:
    return json.loads((job.out / "summary.json").read_bytes())


def remember(job: Job, inputs: str, lines: Sequence[str]) -> None:
    """`inputs` is what `inputs_key` gave before the archive was read."""
    state = {"inputs": inputs, "outputs": _outputs_key(job, _summary(job)), "lines": lines}
    Workspace(job.out).write_state(_STATE, state)


def unchanged(job: Job) -> list[str] | None:
    """What the last run said, if this one would do the same. The summary then says so."""
    store = Workspace(job.out)
    if not (state := store.read_state(_STATE)) or state["inputs"] != inputs_key(job):
        return None
    try:
        if state["outputs"] != _outputs_key(job, summary := _summary(job)):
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
    store.sweep()
    write_json(job.out / "summary.json", summary)
    first = f"scan: 0 units to compute, {counts['units_reused']:,} reused; nothing has changed"
    return [first, *state["lines"]]
