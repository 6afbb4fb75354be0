"""The `submit` and `schedule` commands."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from seisbatch.cli import options
from seisbatch.errors import SeisbatchError

if TYPE_CHECKING:
    from seisbatch.cluster.chain import Chain

ProfileName = Annotated[
    str | None,
    Option("--profile", help="Site profile: a YAML file or a bundled name. Default: generic."),
]
Site = Annotated[
    list[str] | None, Option(metavar="KEY=VALUE", help="Change a profile key. Repeatable.")
]
Sources = Annotated[
    list[Path] | None,
    Option("--ingest", metavar="PATH", help="Ingest from here first. Repeatable."),
]
IngestOptions = Annotated[
    str | None, Option(metavar="TEXT", help="More options for ingest, such as '--depth-unit m'.")
]
Steps = Annotated[
    str | None, Option(help="Any of fetch,ingest,train,scan,gather. Default: scan,gather.")
]
Train = Annotated[bool, Option("--train", help="Train into OUT/model first, and scan with that.")]
Tasks = Annotated[int | None, Option("--ranks", min=1, help="MPI ranks for train and scan.")]
Nodes = Annotated[int | None, Option(min=1, help="Nodes for train and scan.")]
Provider = Annotated[list[str] | None, options.PROVIDER]
IntoArchive = Annotated[
    bool, Option("--into-archive", help="Fetch straight into the archive, and keep no other copy.")
]
Start = Annotated[str | None, options.START]
DryRun = Annotated[bool, Option("--dry-run", help="Print the scripts, and change nothing.")]


def _chain(
    *,
    job: str,
    archive: Path | None,
    out: Path,
    profile: str | None,
    site: list[str] | None,
    sources: list[Path] | None,
    events: list[Path] | None,
    stations: list[Path] | None,
    labels: Path | None,
    ingest_options: str | None,
    prune: bool,
    provider: list[str] | str | None,
    into_archive: bool,
    start: str | None,
    end: str | None,
    event_provider: str | None,
    train: bool,
    steps: str | None,
    ranks: int | None,
    nodes: int | None,
    model: Path | None,
    assignments: list[str] | None,
    cache: Path | None,
    **_other_options: Any,
) -> "Chain":
    """Build the chain of SLURM steps from the options that `submit` and `schedule` share."""
    from seisbatch.cluster.chain import Chain, choose_steps
    from seisbatch.cluster.profile import load_profile
    from seisbatch.engine.job import Job, load_settings

    settings = load_settings(job, assignments or ())
    fetch = None
    if provider or start or end or event_provider:
        from seisbatch.fetch.run import FetchRequest

        if not (provider and start):
            raise SeisbatchError("Fetching needs both --provider and --start", "Add them.")
        fetch = FetchRequest.of_providers(
            provider,
            start=start,
            end=end,
            event_provider=event_provider,
            archive=archive if into_archive else None,
        )
        fetch.check(settings.fetch_settings())
    return Chain(
        fetch=fetch,
        job=Job(
            name=job, settings=settings, out=out, archive=archive, model_path=model, cache=cache
        ),
        profile=load_profile(profile, site or ()),
        steps=choose_steps(steps, ingest=bool(sources), train=train, fetch=bool(fetch)),
        labels=labels,
        prune=prune,
        ingest_options=shlex.split(ingest_options or ""),
        assignments=assignments or (),
        sources=sources or (),
        events=events or (),
        stations=stations or (),
    ).with_ranks(ranks, nodes)


def _print_scripts(scripts: dict[Any, str]) -> None:
    for name, script in scripts.items():
        print(f"# ======== {name} ========\n{script}")


def submit(
    job: options.JobName,
    archive: options.Archive,
    out: options.Out,
    profile: ProfileName = None,
    site: Site = None,
    sources: Sources = None,
    events: options.Events = None,
    stations: options.Stations = None,
    labels: options.LabelTable = None,
    ingest_options: IngestOptions = None,
    prune: Annotated[bool, Option(help="Withdraw records whose files are gone.")] = False,
    provider: Provider = None,
    start: Start = None,
    end: options.End = None,
    event_provider: options.EventProvider = None,
    train: Train = False,
    steps: Steps = None,
    ranks: Tasks = None,
    nodes: Nodes = None,
    model: options.ModelPath = None,
    assignments: options.Assignments = None,
    cache: options.Cache = None,
    dry_run: DryRun = False,
    into_archive: IntoArchive = False,
) -> None:
    """Submit a job's steps to SLURM, each waiting for the one before."""
    chain = _chain(**locals())
    if dry_run:
        _print_scripts(chain.scripts())
        return
    for step, job_id in chain.submit().items():
        print(f"{step}: job {job_id}")
    print(f"Scripts and logs: {chain.folder}")


def schedule(
    job: options.JobName,
    archive: options.Archive,
    out: options.Out,
    every: Annotated[
        Literal["hour", "day", "week", "month"],
        Option(help="Weeks turn on Sunday, months on the 1st."),
    ] = "day",
    at: Annotated[str, Option(metavar="HH:MM", help="The cluster's local time.")] = "02:00",
    cron: Annotated[
        str | None, Option(help="A cron time instead, where there is scrontab.")
    ] = None,
    remove: Annotated[bool, Option("--remove", help="End the schedule of OUT.")] = False,
    profile: ProfileName = None,
    site: Site = None,
    sources: Sources = None,
    events: options.Events = None,
    stations: options.Stations = None,
    labels: options.LabelTable = None,
    ingest_options: IngestOptions = None,
    prune: Annotated[bool, Option(help="Withdraw records whose files are gone.")] = True,
    provider: Provider = None,
    start: Start = None,
    end: options.End = None,
    event_provider: options.EventProvider = None,
    train: Train = False,
    steps: Steps = None,
    ranks: Tasks = None,
    nodes: Nodes = None,
    model: options.ModelPath = None,
    assignments: options.Assignments = None,
    cache: options.Cache = None,
    dry_run: DryRun = False,
    into_archive: IntoArchive = False,
) -> None:
    """Fetch or ingest what is new, scan what is new or stale, and gather, again and again."""
    chain = _chain(**locals())
    from seisbatch.cluster import schedule as schedules
    from seisbatch.cluster import slurm

    if remove:
        if not dry_run:
            schedules.remove(out)
        print(f"{'Would remove' if dry_run else 'Removed'} the schedule of {out}.")
        return
    use_scrontab = chain.profile.scrontab
    if use_scrontab is None:
        use_scrontab = dry_run or slurm.scrontab_enabled()
    plan = schedules.Schedule(chain, schedules.Timing(every=every, at=at, cron=cron), use_scrontab)
    if dry_run:
        entry = {"scrontab": plan.entry()} if use_scrontab else {}
        _print_scripts({**entry, "tick": plan.tick(), **chain.scripts()})
        return
    print(plan.install())
    print(f"Scripts and logs: {chain.folder}")
