"""What the batch scripts have noted of a job's runs, and when the next is due.

They add lines to OUT/slurm/history.log: a time in seconds since 1970, and then `STEP began JOB`,
`STEP ended STATUS`, `STEP refused -`, `run submitted -`, `run skipped -` or `next due SECONDS`.
"""

import json
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from seisbatch.cluster import slurm
from seisbatch.errors import SeisbatchError

LOG, SCHEDULE = "history.log", "schedule.json"

_HOW = {"0": "finished", "75": "stopped at its time limit", "143": "was cancelled"}


def read(out: Path) -> dict[str, Any]:
    """`last_run` and `schedule`, where there are any."""
    folder, found, rows = out / "slurm", dict[str, Any](), []
    with suppress(FileNotFoundError, NotADirectoryError):
        lines = (line.split() for line in (folder / LOG).read_text(errors="replace").splitlines())
        rows = [row for row in lines if len(row) == 4 and row[0].isdigit()]
    if steps := [row for row in rows if row[2] in ("began", "ended", "refused")]:
        # The steps before one that was refused still run, so the refusal is the news.
        latest = max((int(row[0]) for row in rows if row[2] == "submitted"), default=0)
        refused = [row for row in steps if row[2] == "refused" and int(row[0]) >= latest]
        seconds, step, what, value = (refused or steps)[-1]
        found["last_run"] = {"time": _local(int(seconds)), "step": step, "how": _how(what, value)}
    with suppress(FileNotFoundError, NotADirectoryError, ValueError):
        schedule = json.loads((folder / SCHEDULE).read_text())
        due = [int(row[3]) for row in rows if row[2] == "due" and row[3].isdigit()]
        found["schedule"] = {"when": schedule["when"], "next": _next(schedule, due)}
    return found


def _how(what: str, value: str) -> str:
    if what == "refused":
        return "was refused by sbatch"
    if what == "ended":
        return _HOW.get(value, f"failed with exit status {value}")
    queued = _queue(f"--jobs={value}", "--format=%i")
    return (
        "began"
        if queued is None
        else "began, and is running"
        if queued
        else "began, and was killed"
    )


def _next(schedule: dict[str, Any], due: list[int]) -> str | None:
    """None if no further run is in the queue."""
    queued = _queue(f"--name={schedule['job_name']}", "--states=PENDING", "--format=%S")
    if queued == []:
        return None
    if queued is None:  # then the scripts' own word must do
        return min((_local(own) for own in due if own > time.time()), default="not known here")
    starts = [datetime.fromisoformat(own).timestamp() for own in queued if own[:1].isdigit()]
    return _local(round(min(starts))) if starts else "as soon as it can start"


def _queue(*options: str) -> list[str] | None:
    """None where SLURM cannot be asked."""
    try:
        done = slurm.call("squeue", "--noheader", *options, check=False)
    except SeisbatchError:
        return None
    return done.stdout.split() if not done.returncode or "Invalid job id" in done.stderr else None


def _local(seconds: int) -> str:
    return datetime.fromtimestamp(seconds).astimezone().isoformat(timespec="seconds")


def describe(facts: dict[str, Any]) -> list[str]:
    lines = []
    if last := facts.get("last_run"):
        lines.append(f"Last run: {last['step']} {last['how']}, at {last['time']}")
    if schedule := facts.get("schedule"):
        due = schedule["next"] or "none is queued, so schedule it again"
        lines.append(f"Next run ({schedule['when']}): {due}")
    return lines
