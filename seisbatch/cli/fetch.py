"""The `fetch` command."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from seisbatch.cli import options, session
from seisbatch.errors import SeisbatchError


def fetch(
    job: options.JobName,
    provider: Annotated[list[str], options.PROVIDER],
    start: Annotated[str, options.START],
    out: Annotated[Path, Option(help="Folder for the files, which `ingest` takes as they are.")],
    end: options.End = None,
    event_provider: options.EventProvider = None,
    assignments: options.Assignments = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Count what would be fetched, and write nothing.")
    ] = False,
    archive: Annotated[
        Path | None, Option(help="Put the waveforms straight into this archive, and not in --out.")
    ] = None,
) -> None:
    """Download the events, stations and waveforms that a job needs from FDSN data centres."""
    from seisbatch.engine.job import load_settings
    from seisbatch.engine.parallel.lock import locked
    from seisbatch.fetch.run import FetchRequest, fetch

    settings = load_settings(job, assignments or ()).fetch_settings()
    request = FetchRequest.of_providers(
        provider,
        start=start,
        end=end,
        event_provider=event_provider,
        archive=archive,
    )
    request.check(settings)
    if archive and archive.resolve() == out.resolve():
        raise SeisbatchError("--archive and --out are the same folder", "Give each its own.")
    with session.ranks(None) as world, ExitStack() as locks:
        if world.size > 1:
            raise SeisbatchError("fetch runs as one process", "Start it as one task.")
        for folder in () if dry_run else filter(None, (out, archive)):
            locks.enter_context(locked(folder, world))
        session.show(world, *fetch(request, settings, out, dry=dry_run))
