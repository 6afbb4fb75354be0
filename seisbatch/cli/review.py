"""The `review` command."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from seisbatch.cli import session
from seisbatch.errors import SeisbatchError

_PAGE_PICKS, _AUDIT_WAVEFORMS = 500, 100


def review(
    results: Annotated[Path, Argument(metavar="OUT", help="The --out of a finished job.")],
    event: Annotated[
        list[str] | None, Option(help="Show this event, as its records' names begin. Repeatable.")
    ] = None,
    station: Annotated[
        list[str] | None, Option(help="Show this station, such as ANMO or IU.*. Repeatable.")
    ] = None,
    cap: Annotated[
        list[str] | None,
        Option(help="Show the cap, cell or beam of this name, or LAT,LON,RADIUS. Repeatable."),
    ] = None,
    phase: Annotated[list[str] | None, Option(help="Take only this phase. Repeatable.")] = None,
    q_values: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="Show this range of q-values.")
    ] = None,
    limit: Annotated[
        int | None,
        Option(min=1, help=f"Picks on the page. Default: {_PAGE_PICKS}, or {_AUDIT_WAVEFORMS}."),
    ] = None,
    page: Annotated[
        Path | None, Option(help="Write the page here. Default: into OUT/review.")
    ] = None,
    audit: Annotated[
        bool, Option("--audit", help="Make a blind audit of accepted picks and decoys.")
    ] = False,
    apply: Annotated[
        Path | None, Option(metavar="TABLE", help="Store the verdicts of a saved table.")
    ] = None,
    listing: Annotated[bool, Option("--list", help="Print the stored verdicts as CSV.")] = False,
    withdraw: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Remove the verdicts on this record or group; '*' for all."),
    ] = None,
    archive: Annotated[Path | None, Option(help="The job's archive, if it has moved.")] = None,
) -> None:
    """Make a page for judging picks by eye, or store, list or withdraw verdicts."""
    options = {
        "--audit": audit,
        "--apply": apply,
        "--list": listing,
        "--withdraw": withdraw,
        "--event": event,
        "--station": station,
        "--cap": cap,
        "--q-values": q_values,
        "--phase": phase,
        "--limit": limit,
        "--page": page,
    }
    _refuse_mixtures([name for name, value in options.items() if value])
    if page and page.suffix != ".html":
        raise SeisbatchError(f"--page {page} is no HTML file", "Give a name that ends in .html.")

    from seisbatch.engine.gathering.csv_files import finished_job, read_summary
    from seisbatch.engine.parallel.lock import locked
    from seisbatch.engine.review import commands, store
    from seisbatch.engine.review.selection import Selection
    from seisbatch.engine.workspace.traveltimes import cached_for
    from seisbatch.engine.workspace.work import Workspace

    folder = Workspace(results).verdicts.parent
    if not folder.is_dir():
        read_summary(results)  # this says so if the folder holds no job
    if listing:
        print(commands.as_csv(list(store.read(results).verdicts.values())), end="")
        return
    with session.ranks(1) as world, locked(results, world):
        if withdraw:
            withdrawn, answers = commands.withdraw(results, withdraw, phase or ())
            print(commands.as_csv(withdrawn), end="")
            counts = f"{len(withdrawn):,} verdicts, and {answers:,} answers to audits"
            print(f"Withdrawn: {counts}. Run or gather the job again.", file=sys.stderr)
            return
        job = finished_job(results, archive)
        with cached_for(job, world):
            if apply:
                lines = commands.apply(job, apply)
            elif audit:
                path = page or folder / "audit.html"
                lines = [commands.make_audit(job, phase or (), limit or _AUDIT_WAVEFORMS, path)]
            else:
                selection = Selection(
                    events=event or (),
                    stations=station or (),
                    caps=cap or (),
                    phases=phase or (),
                    q_values=q_values,
                )
                path = page or folder / "chosen.html"
                lines = [commands.make_page(job, selection, limit or _PAGE_PICKS, path)]
        session.show(world, *lines)


def _refuse_mixtures(given: list[str]) -> None:
    """Refuse options that would be ignored beside another."""
    goes_with = {
        "--audit": {"--phase", "--limit", "--page"},
        "--apply": set(),
        "--list": set(),
        "--withdraw": {"--phase"},
    }
    for action, allowed in goes_with.items():
        others = [name for name in given if name != action and name not in allowed]
        if action in given and others:
            raise SeisbatchError(f"{action} does not go with {others[0]}", "Leave one out.")
