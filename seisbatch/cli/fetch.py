"""The `fetch` command."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Option

from seisbatch.cli import options, session
from seisbatch.errors import SeisbatchError


def fetch(
    job: options.JobName,
    provider: Annotated[str, options.PROVIDER],
    start: Annotated[str, options.START],
    out: Annotated[Path, Option(help="Folder for the files, which `ingest` takes as they are.")],
    end: options.End = None,
    event_provider: options.EventProvider = None,
    assignments: options.Assignments = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Count what would be fetched, and write nothing.")
    ] = False,
) -> None:
    """Download the events, stations and waveforms that a job needs from an FDSN data centre."""
    from seisbatch.engine.job import load_settings
    from seisbatch.engine.parallel.lock import locked
    from seisbatch.fetch.run import FetchRequest, fetch

    settings = load_settings(job, assignments or ()).fetch_settings()
    request = FetchRequest(provider=provider, start=start, end=end, event_provider=event_provider)
    request.check(settings)
    with session.ranks(None) as world:
        if world.size > 1:
            raise SeisbatchError("fetch keeps to one connection", "Start it as one task.")
        with nullcontext() if dry_run else locked(out, world):
            session.show(world, *fetch(request, settings, out, dry=dry_run))
