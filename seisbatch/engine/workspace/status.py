"""`status`: how far the job in a folder has come. It only reads, so it is safe during a run."""

import json
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors

from seisbatch.engine.parallel import lock
from seisbatch.engine.parallel.progress import duration
from seisbatch.engine.workspace import work
from seisbatch.engine.workspace.cache import ResultCache
from seisbatch.errors import DamagedFileError, SeisbatchError, rejection_kind


def status(out: Path, *, queued: bool = False) -> dict[str, Any]:
    """Return the facts that `status --json` prints about the job in a folder.

    Args:
        out: The `--out` of a job.
        queued: Whether the job is known to have been submitted. It is then no error if the folder
            holds no work yet.
    """
    workspace = work.Workspace(out)
    facts: dict[str, Any] = {"running": lock.holder(out) or lock.holder(out / "model")}
    if training := _training(out) or _training(out / "model"):
        facts["training"] = training
    if plan := workspace.read_state("plan"):
        facts |= _scan(workspace, plan)
    elif not training and not facts["running"] and not queued:
        if (out / "slurm").is_dir():
            raise SeisbatchError(
                f"No job has run into {out} yet",
                f"See `squeue --me`, and the logs in {out / 'slurm'}.",
            )
        raise SeisbatchError(f"No job has run into {out}", "Give the --out of a job.")
    return facts


def describe(facts: dict[str, Any]) -> list[str]:
    """Return the facts that `status` gives as lines for the terminal."""
    lines = [f"Running: {facts['running'] or 'no'}"]
    if training := facts.get("training"):
        lines.append(
            f"Training: {training['epochs_done']} epochs done, "
            f"lowest held-out loss {training['best_loss']:.4g}"
        )
    if "units" not in facts:
        return lines
    lines.insert(0, f"Job {facts['job']} on {facts['archive']}")
    for name in ("units", "records"):
        lines.append(
            f"{name.title()}: {facts[name]['done']:,} done, {facts[name]['pending']:,} pending"
        )
    lines.append(f"Rejected: {sum(facts['rejected'].values()):,}")
    lines += [f"  {kind}: {count:,}" for kind, count in facts["rejected"].items()]
    if facts["records_per_s"]:
        left = duration(facts["time_left_s"])
        lines += [f"Rate: {facts['records_per_s']:,.1f} records a second", f"Time left: {left}"]
    return [*lines, f"Gathered: {'yes' if facts['gathered'] else 'no'}"]


def _scan(workspace: work.Workspace, plan: dict[str, Any]) -> dict[str, Any]:
    """Return how much of a stored plan is done, what was rejected, and how long the rest takes."""
    finished = ResultCache(workspace.parts)
    rejected = Counter(rejection_kind(reason) for _, reason in plan["unusable"])
    done = []  # the number of records in each finished unit
    for unit in plan["units"]:
        key = unit["key"] if unit["key"] in finished else unit["key"] + work.RETRY
        if key in finished:
            with suppress(DamagedFileError):
                reasons = finished.read(key).get("rejected", {}).get("reason", ())
                rejected.update(map(rejection_kind, reasons))
                done.append(unit["count"])
    pending = sum(unit["count"] for unit in plan["units"]) - sum(done)
    rate = workspace.read_state("rate").get("records_per_s")
    summary = workspace.out / "summary.json"
    plan_file = workspace.folder / "plan.json"
    return {
        "job": plan["job"],
        "archive": plan["archive"],
        "units": {"done": len(done), "pending": len(plan["units"]) - len(done)},
        "records": {"done": sum(done) + len(plan["unusable"]), "pending": pending},
        "rejected": dict(rejected.most_common()),
        "records_per_s": rate,
        "time_left_s": pending / rate if rate else None,
        "gathered": summary.exists() and summary.stat().st_mtime_ns >= plan_file.stat().st_mtime_ns,
    }


def _training(out: Path) -> dict[str, Any] | None:
    """Return how far the training in a folder has come, or None if no epoch is finished."""
    path = work.Workspace(out).checkpoint
    with (
        suppress(OSError, safetensors.SafetensorError),
        safetensors.safe_open(path, "numpy") as file,
    ):
        if history := json.loads(file.metadata()["position"])["history"]:
            return {
                "epochs_done": len(history),
                "best_loss": min(row["held_out_loss"] for row in history),
            }
    return None
