"""Commands that inspect and run no job: `status`, `verify`, `doctor` and `keys`."""

import json
from contextlib import nullcontext
from functools import reduce
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from seisbatch.cli import options, session


def status(
    out: Annotated[Path, Argument(help="The --out of a job.")],
    as_json: Annotated[bool, Option("--json", help="For scripts.")] = False,
) -> None:
    """Show what is done, pending and rejected, the rate, the time left, and the schedule."""
    from seisbatch.cluster import history
    from seisbatch.engine.workspace.status import describe, status

    runs = history.read(out)
    facts = status(out, queued=bool(runs)) | runs
    if as_json:
        print(json.dumps(facts, indent=2))
    else:
        print("\n".join([*describe(facts), *history.describe(runs)]))


def verify(
    archive: Annotated[Path, Argument(help="An archive folder.")],
    ranks: options.Ranks = None,
    set_aside: Annotated[
        bool, Option("--set-aside", help="Rename damaged files, so that ingest builds them anew.")
    ] = False,
) -> None:
    """Read the whole archive, check every checksum, and decode every sample."""
    from seisbatch.engine.checks.verify import verify
    from seisbatch.engine.parallel.lock import locked
    from seisbatch.ingest.survey import set_aside_damaged

    with session.ranks(ranks) as world, locked(archive, world) if set_aside else nullcontext():
        report = verify(archive, world)
        lines = list(report.damage.values())
        if set_aside:
            lines = world.on_root(
                lambda: [set_aside_damaged(path, cause) for path, cause in report.damage.items()]
            )
        checked = f"Checked {report.traces:,} traces in {report.files:,} files: "
        checked += f"{len(lines) or 'none'} damaged"
        remedy = (
            "Ingest their source files again."
            if set_aside
            else "To rebuild them, add --set-aside, and then ingest their source files again."
        )
        session.show(world, *lines, f"{checked}. {remedy}" if lines else checked)
        if report.undecodable:
            remedy = (
                "Those records count as gaps. To mend them, replace the files and ingest again. "
                "Run `touch` on a new file first, if it has the old one's size and date."
            )
            session.show(world, *report.undecodable, remedy)
    raise Exit(1 if lines or report.undecodable else 0)


def doctor(
    out: Annotated[Path, Option(help="The folder whose file system is tried.")] = Path(),
    ranks: options.Ranks = None,
    full: Annotated[
        bool,
        Option("--full", help="Also train and scan a little on all ranks, and give the speeds."),
    ] = False,
    archive: Annotated[
        Path | None, Option(help="With --full, time the scans on some records of this archive.")
    ] = None,
) -> None:
    """Check MPI, the launcher, GPUs, the file system, the models and the fast scan."""
    with session.ranks(ranks) as world:
        from seisbatch.engine.checks.doctor import examine

        findings = examine(out, world, full=full, archive=archive)
        width = max(len(finding.topic) for finding in findings)
        lines = [
            f"{finding.level:<5}  {finding.topic:<{width}}  {finding.text}" for finding in findings
        ]
        session.show(world, *lines)
    raise Exit(1 if any(finding.level == "fault" for finding in findings) else 0)


def keys(
    name: Annotated[
        str | None, Argument(metavar="[JOB]", help="A job, or with --profile a profile.")
    ] = None,
    profile: Annotated[bool, Option("--profile", help="List the keys of a site profile.")] = False,
    assignments: options.Assignments = None,
) -> None:
    """List every key of a job or a site profile, with its value and meaning."""
    from seisbatch.cluster.profile import load_profile
    from seisbatch.engine.job import load_settings
    from seisbatch.jobfile import checking
    from seisbatch.jobfile.keys import Settings

    overrides = assignments or ()
    settings = load_profile(name, overrides) if profile else load_settings(name or "ss", overrides)
    values = settings.model_dump(mode="json")
    if isinstance(settings, Settings):
        values["fetch"] = settings.fetch_settings().model_dump(mode="json")
    for key, description in checking.keys(type(settings)):
        value = reduce(lambda section, part: section[part], key.split("."), values)
        print(f"{key} = {json.dumps(value)}\n    {description}")
