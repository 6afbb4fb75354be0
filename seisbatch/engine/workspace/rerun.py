"""Know a job that has nothing to do, from the sizes and times of files alone.

This imports neither PyTorch nor pandas, so such a run ends in a moment.
"""

import inspect
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import seisbatch
from seisbatch.engine.job import Job
from seisbatch.engine.workspace.work import Work
from seisbatch.errors import SeisbatchError
from seisbatch.networks.weights import SHIPPED
from seisbatch.storage.files import digest, write_json
from seisbatch.storage.retries import patient

_STATE = "finished"


def as_scanned(job: Job) -> Job:
    """Without an archive, that of the last scan into `job.out` is meant, and its model too."""
    if job.archive:
        return job
    if not (state := Work(job.out).read_state("plan")):
        raise SeisbatchError(
            f"{job.out} holds no scan", "Run `seisbatch scan` into it first, or give --picks TABLE."
        )
    stored = {name: state[name] and Path(state[name]) for name in ("archive", "model", "cache")}
    model, cache = job.model_path or stored["model"], job.cache or stored["cache"]
    return replace(job, archive=stored["archive"], model_path=model, cache=cache)


@patient
def stamps(paths: Iterable[Path]) -> list[Any]:
    found: list[Any] = []
    for path in paths:
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            facts = path.stat()
            found.append((path.name, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns))
    return found


@patient
def _inside(path: Path) -> list[Path]:
    """A folder's files, or else the path itself. A summary changes even when its job does not."""
    if not path.is_dir():
        return [path]
    with os.scandir(path) as listing:
        names = [own.name for own in listing if not own.is_dir() and own.name[0] != "."]
    return [path / name for name in sorted(names) if name != "summary.json"]


def _named(value: Any) -> Iterator[Path]:
    """The files that settings name, such as a model of the crust."""
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _named(item)
    elif isinstance(value, Path) or (isinstance(value, str) and Path(value).suffix[1:].isalpha()):
        yield from _inside(Path(value).expanduser())


def recipe_key(job: Job) -> str:
    """Of all but the records that a result can depend on: settings, files, model and program."""
    unused = {"train", "simulate", "fetch", "report"}
    model = job.model_path if job.model_path and job.model_path.exists() else SHIPPED
    weights = [model, *model.parent.glob("model.*"), *sorted(model.glob("**/model.*"))]
    program = sorted(Path(seisbatch.__file__).parent.rglob("*.py"))
    program += sorted(
        Path(inspect.getfile(type(job.settings))).parent.glob("*.py")
    )  # another package's
    files = [*_named(job.settings.model_dump(exclude=unused)), *weights, *program]
    own = stamps(path for path in files if not path.is_dir())
    return digest(job.name, job.settings.model_dump(mode="json", exclude=unused), own)


def inputs_key(job: Job) -> str:
    archive = job.require_archive().resolve()
    report = job.settings.report.model_dump(mode="json")
    return digest(recipe_key(job), report, str(archive), stamps(_inside(archive)))


def _outputs_key(job: Job, summary: dict[str, Any]) -> str:
    names = [*summary["files"], "records.csv", "picks.csv"]
    files = [*(job.out / name for name in names), *_inside(Work(job.out).parts)]
    return digest(summary["provenance"], stamps(files), Work(job.out).read_state("plan"))


@patient
def _summary(job: Job) -> dict[str, Any]:
    return json.loads((job.out / "summary.json").read_bytes())


def remember(job: Job, inputs: str, lines: Sequence[str]) -> None:
    """`inputs` is what `inputs_key` gave before the archive was read."""
    state = {"inputs": inputs, "outputs": _outputs_key(job, _summary(job)), "lines": lines}
    Work(job.out).write_state(_STATE, state)


def unchanged(job: Job) -> list[str] | None:
    """What the last run said, if this one would do the same. The summary then says so."""
    store = Work(job.out)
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
