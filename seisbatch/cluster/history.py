"""Read what the batch scripts have logged of a job's runs, and when the next run is due.

The scripts add lines to OUT/slurm/history.log. Each has a time in seconds since 1970, and then
`STEP began JOB`, `STEP ended STATUS`, `STEP refused -`, `run submitted -`, `run skipped -` or
`next due SECONDS`.
"""

import json
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from seisbatch.cluster import slurm
from seisbatch.errors import SeisbatchError

#: Both files lie in OUT/slurm.
LOG = "history.log"
SCHEDULE = "schedule.json"

_PHRASE_OF_STATUS = {"0": "finished", "75": "stopped at its time limit", "143": "was cancelled"}


def read(out: Path) -> dict[str, Any]:
    """Return the last run and the schedule of the job in `out`.

    Returns:
        Under `last_run`, the `time`, the `step` and `how` it went. Under `schedule`, `when` it
        repeats and the time of the `next` run. Either is left out if there is none.
    """
    folder = out / "slurm"
    facts: dict[str, Any] = {}
    rows = []  # each is [time, step, what happened, value]
    with suppress(FileNotFoundError, NotADirectoryError):
        lines = (line.split() for line in (folder / LOG).read_text(errors="replace").splitlines())
        rows = [row for row in lines if len(row) == 4 and row[0].isdigit()]
    if step_rows := [row for row in rows if row[2] in ("began", "ended", "refused")]:
        # The steps before one that was refused still run, so the refusal is reported instead.
        submitted_s = max((int(row[0]) for row in rows if row[2] == "submitted"), default=0)
        refused = [row for row in step_rows if row[2] == "refused" and int(row[0]) >= submitted_s]
        seconds, step, action, value = (refused or step_rows)[-1]
        facts["last_run"] = {
            "time": _local_time(int(seconds)),
            "step": step,
            "how": _describe_step(action, value),
        }
    with suppress(FileNotFoundError, NotADirectoryError, ValueError):
        schedule = json.loads((folder / SCHEDULE).read_text())
        due_s = [int(row[3]) for row in rows if row[2] == "due" and row[3].isdigit()]
        facts["schedule"] = {"when": schedule["when"], "next": _next_run(schedule, due_s)}
    return facts


def _describe_step(action: str, value: str) -> str:
    """Return a phrase that says how a step went, from the end of its line in the log."""
    if action == "refused":
        return "was refused by sbatch"
    if action == "ended":
        return _PHRASE_OF_STATUS.get(value, f"failed with exit status {value}")
    queued = _squeue(f"--jobs={value}", "--format=%i")
    if queued is None:
        return "began"
    return "began, and is running" if queued else "began, and was killed"


def _next_run(schedule: dict[str, Any], due_s: list[int]) -> str | None:
    """Return when the next run starts, as text, or None if no further run is in the queue."""
    queued = _squeue(f"--name={schedule['job_name']}", "--states=PENDING", "--format=%S")
    if queued == []:
        return None
    if queued is None:  # SLURM cannot be asked, so the times in the log are used
        upcoming = (_local_time(seconds) for seconds in due_s if seconds > time.time())
        return min(upcoming, default="not known here")
    starts_s = [
        datetime.fromisoformat(start).timestamp() for start in queued if start[:1].isdigit()
    ]
    return _local_time(round(min(starts_s))) if starts_s else "as soon as it can start"


def _squeue(*options: str) -> list[str] | None:
    """Return the words that `squeue` prints, or None if SLURM cannot be asked."""
    try:
        process = slurm.call("squeue", "--noheader", *options, check=False)
    except SeisbatchError:
        return None
    if process.returncode and "Invalid job id" not in process.stderr:
        return None
    return process.stdout.split()


def _local_time(seconds: int) -> str:
    return datetime.fromtimestamp(seconds).astimezone().isoformat(timespec="seconds")


def describe(facts: dict[str, Any]) -> list[str]:
    """Return what `read` gave as lines for the user."""
    lines = []
    if last := facts.get("last_run"):
        lines.append(f"Last run: {last['step']} {last['how']}, at {last['time']}")
    if schedule := facts.get("schedule"):
        due = schedule["next"] or "none is queued, so schedule it again"
        lines.append(f"Next run ({schedule['when']}): {due}")
    return lines
