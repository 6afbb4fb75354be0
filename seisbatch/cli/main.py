"""The `seisbatch` command."""

import atexit
import gc
import io
import sys
from typing import Annotated

import typer

import seisbatch
from seisbatch.cli import cluster, export, fetch, ingest, inspect, jobs, review, session
from seisbatch.engine.parallel import stop
from seisbatch.errors import SeisbatchError, Stopped, os_error

app = typer.Typer(
    help=seisbatch.__doc__,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    fetch.fetch,
    ingest.ingest,
    jobs.run,
    jobs.scan,
    jobs.gather,
    jobs.train,
    jobs.evaluate,
    jobs.simulate,
    review.review,
    export.export,
    cluster.submit,
    cluster.schedule,
    inspect.status,
    inspect.verify,
    inspect.doctor,
    inspect.keys,
):
    app.command()(command)


def _print_version(requested: bool) -> None:
    if requested:
        print(f"seisbatch {seisbatch.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    context.with_resource(session.logging_to_terminal())


def main() -> None:
    """Run the command line, and turn an error or a request to stop into an exit status."""
    # Each full garbage collection walks all of PyTorch's objects, and the last one delays the exit.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):  # in an ASCII locale, ° would end the command
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    stop.listen()
    try:
        app(prog_name="seisbatch")
    except SeisbatchError as error:
        session.fail(f"error: {error}")
    except OSError as error:
        session.fail(f"error: {os_error(error)}")
    except Stopped as stopped:
        session.fail(stopped, stop.STATUS)
