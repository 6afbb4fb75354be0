"""The `export` command."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option


def export(
    results: Annotated[Path, Argument(metavar="RESULTS", help="The --out of a finished job.")],
    kind: Annotated[
        Literal["quakeml", "sac", "parquet", "seisbench"],
        Option("--format", help="Picks; records with picks as markers; all tables; or windows."),
    ],
    out: Annotated[Path, Option(help="A file for quakeml, and a folder for the others.")],
    declined: Annotated[
        bool, Option("--declined", help="Also the best declined candidate of each phase.")
    ] = False,
    archive: Annotated[Path | None, Option(help="The job's archive, if it has moved.")] = None,
) -> None:
    """Hand a job's results to other programs."""
    from importlib import import_module

    from seisbatch.export.finished import FinishedJob

    exporter = import_module(f"seisbatch.export.{kind}")
    print(exporter.write(FinishedJob(results, archive, declined), out))
