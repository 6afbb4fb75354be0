"""Commands that run a job. Each imports its engine late, so that `--help` stays quick."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from seisbatch.cli import options, session

if TYPE_CHECKING:
    from seisbatch.engine.job import Job
    from seisbatch.engine.parallel.ranks import World


def _load_job(
    name: str,
    assignments: list[str] | None,
    out: Path,
    archive: Path | None,
    model: Path | None = None,
    cache: Path | None = None,
) -> "Job":
    """Return the job, after checking its keys and its archive, so that mistakes show at once."""
    from seisbatch.archive.read import require_files
    from seisbatch.engine.job import Job, load_settings

    settings = load_settings(name, assignments or ())
    job = Job(name=name, settings=settings, out=out, archive=archive, model_path=model, cache=cache)
    if job.archive:
        require_files(job.require_archive())
    return job


@contextmanager
def _locked_ranks(
    job: "Job", ranks: int | None, *, skip_unchanged: bool = False, line_count: int | None = None
) -> Iterator["World"]:
    """Start or join the ranks, and hold the lock on the job's folder while the block runs.

    Args:
        job: The job whose `out` is locked.
        ranks: The value of `--ranks`.
        skip_unchanged: Whether to exit with status 0, and not run the block, if the job is finished
            and its inputs are unchanged. The lines of `rerun.unchanged` are then printed.
        line_count: How many of those lines to print. By default all are printed.
    """
    from seisbatch.engine.parallel.lock import locked
    from seisbatch.engine.parallel.ranks import launched

    if skip_unchanged and ranks and not launched():
        # Look first in this process alone, so that no ranks are started for nothing.
        with session.ranks(None) as world, locked(job.out, world):
            _exit_if_unchanged(job, world, line_count)
    with session.ranks(ranks) as world, locked(job.out, world):
        if skip_unchanged:
            _exit_if_unchanged(job, world, line_count)
        yield world


def _exit_if_unchanged(job: "Job", world: "World", line_count: int | None) -> None:
    from seisbatch.engine.workspace import rerun

    lines = world.on_root(lambda: rerun.unchanged(rerun.as_scanned(job)))
    if lines:
        session.show(world, *lines[:line_count])
        raise SystemExit(0)


def run(
    job: options.JobName,
    archive: options.Archive,
    out: options.Out,
    ranks: options.Ranks = None,
    model: options.ModelPath = None,
    assignments: options.Assignments = None,
    cache: options.Cache = None,
) -> None:
    """Scan, then gather."""
    loaded_job = _load_job(job, assignments, out, archive, model, cache)
    with _locked_ranks(loaded_job, ranks, skip_unchanged=True) as world:
        from seisbatch.engine.gathering.gather import gather
        from seisbatch.engine.scanning.scan import scan
        from seisbatch.engine.workspace.traveltimes import cached_for

        with cached_for(loaded_job, world):
            plan = scan(loaded_job, world)
            session.show(world, *gather(loaded_job, world, plan))


def scan(
    job: options.JobName,
    archive: options.Archive,
    out: options.Out,
    ranks: options.Ranks = None,
    model: options.ModelPath = None,
    assignments: options.Assignments = None,
    cache: options.Cache = None,
) -> None:
    """Prepare and pick the records that have no result yet."""
    loaded_job = _load_job(job, assignments, out, archive, model, cache)
    with _locked_ranks(loaded_job, ranks, skip_unchanged=True, line_count=1) as world:
        from seisbatch.engine.scanning.scan import scan
        from seisbatch.engine.workspace.traveltimes import cached_for

        with cached_for(loaded_job, world):
            scan(loaded_job, world)


def gather(
    job: options.JobName,
    out: options.Out,
    archive: options.Archive = None,
    picks: Annotated[Path | None, Option(help="A table of picks made elsewhere.")] = None,
    ranks: options.Ranks = None,
    model: options.ModelPath = None,
    assignments: options.Assignments = None,
    cache: options.Cache = None,
) -> None:
    """Turn a scan's results into tables, maps and a report."""
    loaded_job = _load_job(job, assignments, out, archive, model, cache)
    with _locked_ranks(loaded_job, ranks, skip_unchanged=not picks) as world:
        from seisbatch.engine.gathering.gather import gather, gather_table
        from seisbatch.engine.workspace.traveltimes import cached_for

        with cached_for(loaded_job, world):
            lines = gather_table(loaded_job, picks, world) if picks else gather(loaded_job, world)
            session.show(world, *lines)


def train(
    job: options.JobName,
    archive: options.Archive,
    out: options.Out,
    labels: options.LabelTable = None,
    ranks: options.Ranks = None,
    model: Annotated[
        Path | None, Option(help="Fine-tune this model: a folder written by train, or `shipped`.")
    ] = None,
    assignments: options.Assignments = None,
    cache: options.Cache = None,
) -> None:
    """Train the job's network on labelled records. OUT becomes a model for --model."""
    loaded_job = _load_job(job, assignments, out, archive, model, cache)
    with _locked_ranks(loaded_job, ranks) as world:
        from seisbatch.engine.training.train import train

        session.show(world, train(loaded_job, labels, world))


def evaluate(
    job: options.JobName,
    archive: options.Archive,
    out: options.Out,
    labels: options.LabelTable = None,
    ranks: options.Ranks = None,
    model: options.ModelPath = None,
    assignments: options.Assignments = None,
    cache: options.Cache = None,
) -> None:
    """Measure a model on labelled records that it was not trained on."""
    loaded_job = _load_job(job, assignments, out, archive, model, cache)
    with _locked_ranks(loaded_job, ranks) as world:
        from seisbatch.engine.training.evaluate import evaluate

        session.show(world, *evaluate(loaded_job, labels, world))


def simulate(
    job: options.JobName,
    out: options.NewArchive,
    records: Annotated[int, Option(min=1, help="How many records to make.")] = 1000,
    background: Annotated[
        Path | None, Option(help="Plant the arrivals in the noise and coda of this archive.")
    ] = None,
    ranks: options.Ranks = None,
    assignments: options.Assignments = None,
) -> None:
    """Write a labelled archive: wholly synthetic, or planted in your own records."""
    loaded_job = _load_job(job, assignments, out, archive=background)
    with _locked_ranks(loaded_job, ranks) as world:
        from seisbatch.engine.training.simulate import simulate

        lines = simulate(loaded_job, records, world)
        session.show(world, *lines, f"Archive: {out} ({records:,} simulated records)")
