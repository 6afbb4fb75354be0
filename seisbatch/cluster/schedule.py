"""Run a chain again and again: from scrontab, or from a job that resubmits itself.

Either way a small script, the tick, submits the chain unless the last one is still in the queue.
"""

import getpass
import os
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from seisbatch.cluster import history, slurm
from seisbatch.cluster.chain import Chain, job_name
from seisbatch.cluster.scripts import directives, log_pattern, site_options
from seisbatch.errors import SeisbatchError
from seisbatch.storage.files import bundled, write_bytes, write_json

Period = Literal["hour", "day", "week", "month"]

_PREFIX = "scheduled-"
#: The tick is given these variables as they were when the schedule was made.
_INHERITED = ("PATH", "HOME", "TZ", "SLURM_CONF", "SEISBATCH_SBATCH_PAUSES", *slurm.KEPT_FOR_SBATCH)
_CRON = re.compile(
    r"@(hourly|daily|midnight|weekly|monthly|yearly|annually)|([\w*,/-]+ +){4}[\w*,/-]+"
)


@dataclass(frozen=True, kw_only=True)
class Timing:
    """When a schedule runs.

    Attributes:
        every: The period. Weekly runs are on Sunday, and monthly ones on the first of the month.
        at: The time of day, as HH:MM. Hourly runs use only its minutes.
        cron: A time in cron's syntax. If given, it overrules the other two.
    """

    every: Period = "day"
    at: str = "02:00"
    cron: str | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"([01]?\d|2[0-3]):[0-5]\d", self.at):
            raise SeisbatchError(f"--at {self.at} is not a time of day", "Write it as 02:00.")
        if self.cron and not _CRON.fullmatch(self.cron):
            raise SeisbatchError(
                f"--cron {self.cron!r} is not a cron time", "Write it as '0 2 * * *'."
            )

    def as_cron(self) -> str:
        """Return the timing in cron's syntax.

        >>> Timing(every="week", at="03:30").as_cron()
        '30 3 * * 0'
        """
        hour, minute = map(int, self.at.split(":"))
        fields = {
            "hour": "* * * *",
            "day": f"{hour} * * *",
            "week": f"{hour} * * 0",
            "month": f"{hour} 1 * *",
        }
        return self.cron or f"{minute} {fields[self.every]}"

    def __str__(self) -> str:
        at = f"minute {self.at[-2:]}" if self.every == "hour" else self.at
        return self.cron or f"every {self.every} at {at}"


@dataclass(frozen=True)
class Schedule:
    """A chain that is run repeatedly: by scrontab, or else by a tick that resubmits itself."""

    chain: Chain
    timing: Timing
    use_scrontab: bool

    @property
    def tick_path(self) -> Path:
        """Return the path at which the tick script is stored."""
        return self.chain.folder / f"{_PREFIX}tick.sbatch"

    def tick(self) -> str:
        """Return the text of the tick script, which submits the chain once."""
        chain, timing = self.chain, self.timing
        if timing.cron and not self.use_scrontab:
            raise SeisbatchError(
                "--cron needs scrontab, which is off here", "Use --every and --at."
            )
        names = ",".join(f"{chain.name}-{step}" for step in chain.steps)
        inherited = {name: os.environ[name] for name in _INHERITED if name in os.environ}
        lines = [
            "#!/bin/bash",
            *directives(self._tick_options()),
            "",
            "# scrontab gives no environment, and this job's own must not pass to others.",
            'unset "${!SLURM_@}" "${!SBATCH_@}"',
            *(f"export {name}={shlex.quote(value)}" for name, value in inherited.items()),
            f"cd {shlex.quote(str(chain.folder))} || exit",
            "",
            (bundled("slurm") / "tick-functions.sh").read_text(),
            "status=0",
        ]
        if not self.use_scrontab:
            lines += [
                "# Two runs are kept in the queue, so that the schedule outlives a refused sbatch.",
                "due=$(date +%s)",
                "for _ in 1 2; do",
                f'    due=$(next_time {timing.every} {timing.at} "$due")',
                f"    queued=$(squeue --me --noheader --name={chain.name}-tick --format=%k)",
                '    [[ $queued == *"$due"* ]] && continue',
                "    begin=now+$((due - $(date +%s) + 1))",
                '    if submit --begin="$begin" --comment="$due" --dependency=singleton \\',
                f"        {self.tick_path.name}; then",
                '        note next due "$due"',
                "    else",
                "        status=1",
                "    fi",
                "done",
            ]
        lines += [
            f"if [[ -n $(squeue --me --noheader --name={names}) ]]; then",
            '    echo "The last run is still in the queue, so this one is left out."',
            "    note run skipped -",
            '    exit "$status"',
            "fi",
            "note run submitted -",
            "last=",
            f"for step in {' '.join(chain.steps)}; do",
            "    last=$(submit --kill-on-invalid-dep=yes \\",
            '        ${last:+"--dependency=afterok:${last%;*}"} \\',
            f'        "{_PREFIX}$step.sbatch") || {{ note "$step" refused -; exit 1; }}',
            '    echo "$step: job $last"',
            "done",
            'exit "$status"',
        ]
        return "\n".join(lines) + "\n"

    def entry(self) -> str:
        """Return the lines for the scrontab, between marker lines by which they are found again."""
        begin, end = _marker_lines(self.chain.job.out)
        command = f"{self.timing.as_cron()} /bin/bash {shlex.quote(str(self.tick_path))}"
        return "\n".join([begin, *directives(self._tick_options(), "#SCRON"), command, end]) + "\n"

    def install(self) -> str:
        """Start the schedule, replacing any earlier one of its OUT. Return a line for the user."""
        self.chain.check()
        tick = self.tick()
        self.chain.write(_PREFIX)
        write_bytes(self.tick_path, tick.encode("utf-8", "surrogateescape"))
        if self.use_scrontab:
            slurm.call("scrontab", "-", text=_other_entries(self.chain.job.out) + self.entry())
            _cancel_resubmitting(self.chain.job.out)
            line = f"Scheduled in your scrontab at '{self.timing.as_cron()}'."
        else:
            remove(self.chain.job.out)
            number = slurm.sbatch(str(self.tick_path))
            line = (
                f"Scheduled: job {number} runs now, and resubmits itself every {self.timing.every}."
            )
        facts = {
            "format_version": 1,
            "when": str(self.timing),
            "job_name": self._tick_options()["job-name"],
        }
        write_json(self.chain.folder / history.SCHEDULE, facts)
        return line

    def _tick_options(self) -> dict[str, object]:
        chain, profile = self.chain, self.chain.profile
        return {
            "job-name": f"{chain.name}-{'cron' if self.use_scrontab else 'tick'}",
            "output": log_pattern(chain.folder, "tick"),
            "open-mode": "append",
            **site_options(profile, profile.gather),
            "time": "00:15:00",
        }


def remove(out: Path) -> None:
    """End the schedule of `out`, of either kind. Runs that have begun go on."""
    if slurm.scrontab_enabled():
        others = _other_entries(out)
        if others != _read_scrontab():
            slurm.call("scrontab", "-" if others.strip() else "-r", text=others)
    _cancel_resubmitting(out)
    (out / "slurm" / history.SCHEDULE).unlink(missing_ok=True)


def _cancel_resubmitting(out: Path) -> None:
    slurm.call("scancel", f"--user={getpass.getuser()}", f"--name={job_name(out)}-tick")


def _marker_lines(out: Path) -> tuple[str, str]:
    return f"# begin seisbatch {job_name(out)}", f"# end seisbatch {job_name(out)}"


def _read_scrontab() -> str:
    """Return the user's scrontab, or empty text if there is none."""
    process = slurm.call("scrontab", "-l", check=False)
    if process.returncode and "no crontab" not in (process.stdout + process.stderr).lower():
        process = slurm.call("scrontab", "-l")  # this raises, unless the fault has gone
    return "" if process.returncode else process.stdout.rstrip("\n") + "\n"


def _other_entries(out: Path) -> str:
    """Return the user's scrontab without the entry of `out`."""
    begin, end = map(re.escape, _marker_lines(out))
    return re.sub(f"{begin}\n.*?{end}\n", "", _read_scrontab(), flags=re.S)
