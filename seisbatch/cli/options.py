"""The arguments and options that commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

JobName = Annotated[
    str,
    Argument(metavar="JOB", help="A YAML file, or a bundled name such as ss, pcp or surface-qc."),
]
Archive = Annotated[Path | None, Option(help="Archive folder, made by ingest or simulate.")]
Out = Annotated[Path, Option(help="Folder for the results.")]
NewArchive = Annotated[Path, Option("--out", help="Archive folder.")]
Ranks = Annotated[
    int | None,
    Option(min=1, help="Start this many MPI ranks here. Leave out under mpiexec or srun."),
]
ModelPath = Annotated[
    Path | None, Option("--model", help="A folder written by train. Default: the shipped model.")
]
Assignments = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a job key. Repeatable.")
]
Cache = Annotated[
    Path | None, Option(help="Keep prepared windows here, to share them between jobs.")
]
LabelTable = Annotated[
    Path | None, Option("--labels", help="Table of picked times or grades, by record or file.")
]
Events = Annotated[
    list[Path] | None, Option(help="Event catalogue, or a folder of them. Repeatable.")
]
Stations = Annotated[
    list[Path] | None, Option(help="Station or response file, or a folder. Repeatable.")
]
PROVIDER = Option(
    metavar="NAME_OR_URL",
    help="An FDSN data centre such as GEOFON, or a router such as eida-routing. Repeatable.",
)
START = Option(metavar="DATE", help="The earliest origin time to fetch, in UTC.")
End = Annotated[str | None, Option(metavar="DATE", help="The latest origin time. Default: now.")]
EventProvider = Annotated[
    str | None,
    Option(metavar="NAME_OR_URL", help="Take the events from this centre, such as USGS."),
]
