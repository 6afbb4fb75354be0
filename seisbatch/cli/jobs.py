"""Commands that run a job. Each imports its engine late, so that `--help` stays quick."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from seisbatch.cli import options as o
from seisbatch.cli import session

if TYPE_CHECKING:
    from seisbatch.engine.job import Job
    from seisbatch.engine.parallel.ranks import World


@contextmanager
def _job(
    name: str,
    assignments: list[str] | None,
    ranks: int | None,
    out: Path,
    shown: int | None = 0,
    **paths: Path | None,
) -> Iterator[tuple["Job", "World"]]:
    """Check the job before any work, then hold its folder on its ranks.

    Unless `shown` is 0, a finished job whose inputs are unchanged ends here with so many lines.
    """
    from seisbatch.archive.read import require_files
    from seisbatch.engine.job import Job, load_settings
    from seisbatch.engine.parallel.lock import locked
    from seisbatch.engine.parallel.ranks import launched
    from seisbatch.engine.workspace import rerun

    job = Job(name=name, settings=load_settings(name, assignments or ()), out=out, **paths)
    if job.archive:
        require_files(job.require_archive())

    def end_if_unchanged(world: "World") -> None:
        if shown != 0 and (lines := world.on_root(lambda: rerun.unchanged(rerun.as_scanned(job)))):
            session.show(world, *lines[:shown])
            raise SystemExit(0)

    if ranks and shown != 0 and not launched():  # before any ranks are started
        with session.ranks(None) as world, locked(out, world):
            end_if_unchanged(world)
    with session.ranks(ranks) as world, locked(out, world):
        end_if_unchanged(world)
        yield job, world


def run(
    job: o.JobName,
    archive: o.Archive,
    out: o.Out,
    ranks: o.Ranks = None,
    model: o.ModelPath = None,
    assignments: o.Assignments = None,
    cache: o.Cache = None,
) -> None:
    """Scan, then gather."""
    with _job(
        job, assignments, ranks, out, None, archive=archive, model_path=model, cache=cache
    ) as (
        task,
        world,
    ):
        from seisbatch.engine.gathering.gather import gather
        from seisbatch.engine.scanning.scan import scan
        from seisbatch.engine.workspace.traveltimes import cached_for

        with cached_for(task, world):
            session.show(world, *gather(task, world, scan(task, world)))


def scan(
    job: o.JobName,
    archive: o.Archive,
    out: o.Out,
    ranks: o.Ranks = None,
    model: o.ModelPath = None,
    assignments: o.Assignments = None,
    cache: o.Cache = None,
) -> None:
    """Prepare and pick the records that have no result yet."""
    with _job(job, assignments, ranks, out, 1, archive=archive, model_path=model, cache=cache) as (
        task,
        world,
    ):
        from seisbatch.engine.scanning.scan import scan
        from seisbatch.engine.workspace.traveltimes import cached_for

        with cached_for(task, world):
            scan(task, world)


def gather(
    job: o.JobName,
    out: o.Out,
    archive: o.Archive = None,
    picks: Annotated[Path | None, Option(help="A table of picks made elsewhere.")] = None,
    ranks: o.Ranks = None,
    model: o.ModelPath = None,
    assignments: o.Assignments = None,
    cache: o.Cache = None,
) -> None:
    """Turn a scan's results into tables, maps and a report."""
    with _job(
        job,
        assignments,
        ranks,
        out,
        0 if picks else None,
        archive=archive,
        model_path=model,
        cache=cache,
    ) as (
        task,
        world,
    ):
        from seisbatch.engine.gathering.gather import gather, gather_table
        from seisbatch.engine.workspace.traveltimes import cached_for

        with cached_for(task, world):
            session.show(
                world, *(gather_table(task, picks, world) if picks else gather(task, world))
            )


def train(
    job: o.JobName,
    archive: o.Archive,
    out: o.Out,
    labels: o.LabelTable = None,
    ranks: o.Ranks = None,
    model: Annotated[
        Path | None, Option(help="Fine-tune this model: a folder written by train, or `shipped`.")
    ] = None,
    assignments: o.Assignments = None,
    cache: o.Cache = None,
) -> None:
    """Train the job's network on labelled records. OUT becomes a model for --model."""
    with _job(job, assignments, ranks, out, archive=archive, model_path=model, cache=cache) as (
        task,
        world,
    ):
        from seisbatch.engine.training.train import train

        session.show(world, train(task, labels, world))


def evaluate(
    job: o.JobName,
    archive: o.Archive,
    out: o.Out,
    labels: o.LabelTable = None,
    ranks: o.Ranks = None,
    model: o.ModelPath = None,
    assignments: o.Assignments = None,
    cache: o.Cache = None,
) -> None:
    """Measure a model on labelled records that it was not trained on."""
    with _job(job, assignments, ranks, out, archive=archive, model_path=model, cache=cache) as (
        task,
        world,
    ):
        from seisbatch.engine.training.evaluate import evaluate

        session.show(world, *evaluate(task, labels, world))


def simulate(
    job: o.JobName,
    out: o.NewArchive,
    records: Annotated[int, Option(min=1, help="How many records to make.")] = 1000,
    background: Annotated[
        Path | None, Option(help="Plant the arrivals in the noise and coda of this archive.")
    ] = None,
    ranks: o.Ranks = None,
    assignments: o.Assignments = None,
) -> None:
    """Write a labelled archive: wholly synthetic, or planted in your own records."""
    with _job(job, assignments, ranks, out, archive=background) as (task, world):
        from seisbatch.engine.training.simulate import simulate

        notes = simulate(task, records, world)
        session.show(world, *notes, f"Archive: {out} ({records:,} simulated records)")
