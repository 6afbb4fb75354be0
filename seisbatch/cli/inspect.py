"""Commands that look and change nothing: `status`, `verify`, `doctor` and `keys`."""

import json
from contextlib import nullcontext
from functools import reduce
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from seisbatch.cli import options as o
from seisbatch.cli import session


def status(
    out: Annotated[Path, Argument(help="The --out of a job.")],
    as_json: Annotated[bool, Option("--json", help="For scripts.")] = False,
) -> None:
    """Show what is done, pending and rejected, the rate, the time left, and the schedule."""
    from seisbatch.cluster import history
    from seisbatch.engine.workspace.status import describe, status

    runs = history.read(out)
    facts = status(out, queued=bool(runs)) | runs
    print(
        json.dumps(facts, indent=2)
        if as_json
        else "\n".join([*describe(facts), *history.describe(runs)])
    )


def verify(
    archive: Annotated[Path, Argument(help="An archive folder.")],
    ranks: o.Ranks = None,
    set_aside: Annotated[
        bool, Option("--set-aside", help="Rename damaged files, so that ingest builds them anew.")
    ] = False,
) -> None:
    """Read the whole archive, and check every checksum."""
    from seisbatch.engine.checks.verify import verify
    from seisbatch.engine.parallel.lock import locked
    from seisbatch.ingest.survey import give_up

    with session.ranks(ranks) as world, locked(archive, world) if set_aside else nullcontext():
        found = verify(archive, world)
        lines = list(found.damage.values())
        if set_aside:
            lines = world.on_root(lambda: [give_up(*own) for own in found.damage.items()])
        count = f"Checked {found.traces:,} traces in {found.files:,} files: "
        count += f"{len(lines) or 'none'} damaged"
        remedy = (
            "Ingest their source files again."
            if set_aside
            else "To rebuild them, add --set-aside, and then ingest their source files again."
        )
        session.show(world, *lines, f"{count}. {remedy}" if lines else count)
    raise Exit(int(bool(lines)))


def doctor(
    out: Annotated[Path, Option(help="The folder whose file system is tried.")] = Path(),
    ranks: o.Ranks = None,
    full: Annotated[
        bool,
        Option("--full", help="Also train and scan a little on all ranks, and give the speeds."),
    ] = False,
) -> None:
    """Check MPI, the launcher, GPUs, the file system, the models and the fast scan."""
    with session.ranks(ranks) as world:
        from seisbatch.engine.checks.doctor import examine

        findings = examine(out, world, full=full)
        width = max(len(finding.topic) for finding in findings)
        session.show(world, *(f"{f.level:<5}  {f.topic:<{width}}  {f.text}" for f in findings))
    raise Exit(int(any(finding.level == "fault" for finding in findings)))


def keys(
    name: Annotated[
        str | None, Argument(metavar="[JOB]", help="A job, or with --profile a profile.")
    ] = None,
    profile: Annotated[bool, Option("--profile", help="List the keys of a site profile.")] = False,
    assignments: o.Assignments = None,
) -> None:
    """List every key of a job or a site profile, with its value and meaning."""
    from seisbatch.cluster.profile import load_profile
    from seisbatch.engine.job import load_settings
    from seisbatch.jobfile import checking
    from seisbatch.jobfile.keys import Settings

    given = assignments or ()
    settings = load_profile(name, given) if profile else load_settings(name or "ss", given)
    values = settings.model_dump(mode="json")
    if isinstance(settings, Settings):
        values["fetch"] = settings.fetch_settings().model_dump(mode="json")
    for key, description in checking.keys(type(settings)):
        value = reduce(lambda section, part: section[part], key.split("."), values)
        print(f"{key} = {json.dumps(value)}\n    {description}")
