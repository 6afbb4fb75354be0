"""The `ingest` command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from seisbatch.cli import options as o
from seisbatch.cli import session


def ingest(
    paths: Annotated[list[Path], Argument(metavar="PATH...", help="Files, or folders to search.")],
    out: o.NewArchive,
    events: o.Events = None,
    stations: o.Stations = None,
    labels: o.LabelTable = None,
    prune: Annotated[
        bool | None,
        Option(help="Withdraw stored records whose files are gone from PATH, or restore them."),
    ] = None,
    ranks: o.Ranks = None,
) -> None:
    """Add SAC and miniSEED records, with their stations and events, to an archive."""
    with session.ranks(ranks) as world:
        from seisbatch.engine.lock import locked
        from seisbatch.ingest.run import Request, ingest

        request = Request(
            paths=paths,
            archive=out,
            events=events or (),
            stations=stations or (),
            labels=labels,
            prune=prune,
        )
        with locked(out, world):
            session.show(world, *ingest(request, world))
