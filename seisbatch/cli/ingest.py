"""The `ingest` command."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, BadParameter, Option

from seisbatch.cli import options, session


def ingest(
    paths: Annotated[list[Path], Argument(metavar="PATH...", help="Files, or folders to search.")],
    out: options.NewArchive,
    events: options.Events = None,
    stations: options.Stations = None,
    labels: options.LabelTable = None,
    prune: Annotated[
        bool | None,
        Option(help="Withdraw stored records whose files are gone from PATH, or restore them."),
    ] = None,
    max_gone: Annotated[
        float,
        Option(min=0, max=1, help="Withdraw nothing if more than this share of a folder is gone."),
    ] = 0.5,
    depth_unit: Annotated[
        Literal["km", "m"] | None,
        Option(help="The unit of SAC's evdp. Default: km, but metres above 800."),
    ] = None,
    tag: Annotated[str | None, Option(help="Read only the ASDF waveforms with this tag.")] = None,
    window: Annotated[
        tuple[float, float] | None,
        Option(
            metavar="FROM TO",
            help="Seconds from each origin to cut from continuous data. Default: -600 9000.",
        ),
    ] = None,
    ranks: options.Ranks = None,
) -> None:
    """Add waveforms, with their stations and events, to an archive."""
    if window and not -1e6 < window[0] < window[1] < 1e6:
        raise BadParameter("FROM must be below TO, and both within ±1e6 s", param_hint="--window")
    with session.ranks(ranks) as world:
        from seisbatch.engine.parallel.lock import locked
        from seisbatch.ingest.options import Options
        from seisbatch.ingest.run import IngestRequest, ingest

        request = IngestRequest(
            paths=paths,
            archive=out,
            events=events or (),
            stations=stations or (),
            labels=labels,
            prune=prune,
            max_gone=max_gone,
            options=Options(depth_unit=depth_unit, tag=tag, window_s=window),
        )
        with locked(out, world):
            session.show(world, *ingest(request, world))
