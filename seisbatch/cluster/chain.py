"""The steps of a job as a chain of SLURM jobs, each waiting for the one before."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from seisbatch.archive.read import require_files
from seisbatch.cluster import slurm
from seisbatch.cluster.profile import Profile, Step
from seisbatch.cluster.scripts import Command, render
from seisbatch.engine.job import Job
from seisbatch.errors import SeisbatchError
from seisbatch.storage.files import digest, write_bytes

if TYPE_CHECKING:
    from seisbatch.fetch.run import FetchRequest as FetchRequest


@dataclass(frozen=True, kw_only=True)
class Chain:
    """The steps of one job, and all that is needed to submit them to SLURM.

    If the steps include training, that writes OUT/model, which the later steps then use.

    Attributes:
        job: The job.
        profile: The site's profile.
        steps: The steps, in the order in which they run.
        assignments: The values of --set.
        sources: The paths that ingest searches. `fetch` downloads into the first of them.
        events: The catalogues for ingest.
        stations: The station files for ingest.
        labels: The label table for ingest and for training.
        prune: Whether ingest is given --prune.
        ingest_options: Further arguments of ingest.
        fetch: What to download, if there is a fetch step.
    """

    job: Job
    profile: Profile
    steps: Sequence[Step]
    assignments: Sequence[str] = ()
    sources: Sequence[Path] = ()
    events: Sequence[Path] = ()
    stations: Sequence[Path] = ()
    labels: Path | None = None
    prune: bool = False
    ingest_options: Sequence[str] = ()
    fetch: "FetchRequest | None" = None

    @property
    def folder(self) -> Path:
        """Return the folder in which the scripts and logs are kept."""
        return self.job.out.resolve() / "slurm"

    @property
    def name(self) -> str:
        """Return the name by which the queue is searched for all jobs that write to this OUT."""
        return job_name(self.job.out)

    def with_ranks(self, ranks: int | None, nodes: int | None) -> "Chain":
        """Return a chain whose train and scan steps have this many ranks and nodes, where given."""
        overrides: dict[str, int | None] = {}
        if nodes:
            overrides["nodes"] = nodes
        if ranks:
            overrides |= {"tasks": ranks, "tasks_per_node": None}
        steps = {}
        for step in ("train", "scan"):
            resources = getattr(self.profile, step)
            # With another number of nodes, the profile's total no longer fits its tasks per node.
            cleared = {"tasks": None} if nodes and resources.tasks_per_node else {}
            steps[step] = resources.model_copy(update=cleared | overrides)
        return replace(self, profile=self.profile.model_copy(update=steps))

    def scripts(self) -> dict[Step, str]:
        """Return the text of each step's batch script."""
        return {
            step: render(
                self._command(step),
                self.profile,
                name=self.name,
                logs=self.folder,
                folder=Path.cwd(),
            )
            for step in self.steps
        }

    def check(self) -> None:
        """Refuse now what would otherwise fail after a wait in the queue."""
        job = self.job
        images = [getattr(self.profile, step).image or self.profile.image for step in self.steps]
        model = None if job.model_path == Path("shipped") else job.located_model
        # The folder that `fetch` downloads into need not exist yet.
        sources = self.sources[1:] if self.fetch else self.sources
        inputs = (*sources, *self.events, *self.stations, self.labels, model, *images)
        for path in inputs:
            if path and not path.expanduser().exists():
                raise SeisbatchError(f"{path} does not exist", "Check the path, or the profile.")
        _ = job.method  # a method reads the files that its keys name when it is made
        if "ingest" not in self.steps:
            require_files(job.require_archive())

    def write(self, prefix: str = "") -> dict[Step, Path]:
        """Write the scripts with `prefix` before their names, and return their paths.

        This also makes the folders that Apptainer is to bind.
        """
        download_folders = self.sources[:1] if self.fetch else ()
        for folder in (self.job.require_archive(), self.job.cache, *download_folders):
            if folder:
                folder.mkdir(parents=True, exist_ok=True)
        paths = {}
        for step, script in self.scripts().items():
            paths[step] = self.folder / f"{prefix}{step}.sbatch"
            write_bytes(paths[step], script.encode("utf-8", "surrogateescape"))
        return paths

    def submit(self) -> dict[Step, str]:
        """Submit all steps, and return SLURM's job number for each.

        If one step is refused, those before it are cancelled.
        """
        self.check()
        job_ids: dict[Step, str] = {}
        try:
            for step, path in self.write().items():
                options = []
                if job_ids:
                    previous = list(job_ids.values())[-1]
                    options.append(f"--dependency=afterok:{previous}")
                job_ids[step] = slurm.sbatch(*options, "--kill-on-invalid-dep=yes", str(path))
        except SeisbatchError:
            if job_ids:
                slurm.call("scancel", *job_ids.values())
            raise
        return job_ids

    def _command(self, step: Step) -> Command:
        job = self.job
        archive = job.require_archive()
        model_folder = job.out / "model"
        words: list[str | Path] = [step]
        name = Path(job.name) if Path(job.name).is_file() else job.name
        if step == "fetch" and self.fetch:
            words += [name, *_option_for_each("--provider", self.fetch.providers)]
            words += ["--start", self.fetch.start]
            words += _option_for_each("--archive", [self.fetch.archive])
            words += _option_for_each("--end", [self.fetch.end])
            words += _option_for_each("--event-provider", [self.fetch.event_provider])
            words += ["--out", self.sources[0], *_option_for_each("--set", self.assignments)]
        elif step == "ingest":
            words += [*self.sources, "--out", archive]
            if self.prune:
                words.append("--prune")
            words += _option_for_each("--events", self.events)
            words += _option_for_each("--stations", self.stations)
            words += [*_option_for_each("--labels", [self.labels]), *self.ingest_options]
        else:
            is_trained_here = step != "train" and "train" in self.steps
            model = model_folder if is_trained_here else job.located_model
            words += [name, "--archive", archive]
            words += ["--out", model_folder if step == "train" else job.out]
            words += _option_for_each("--model", ["shipped" if model == Path("shipped") else model])
            words += _option_for_each("--cache", [job.cache])
            words += _option_for_each("--set", self.assignments)
            if step == "train":
                words += _option_for_each("--labels", [self.labels])
        words = [word.resolve() if isinstance(word, Path) else word for word in words]
        paths = [word for word in words if isinstance(word, Path)]
        paths += [path.resolve() for path in _files_named_in(job.settings.model_dump())]
        folders = [path.parent if path.is_file() else path for path in (*paths, job.out.resolve())]
        return Command(step=step, arguments=[str(word) for word in words], paths=folders)


def job_name(out: Path) -> str:
    """Return a name for SLURM jobs, made of the name of `out` and a hash of its whole path."""
    stem = re.sub(r"[^A-Za-z0-9]+", "_", out.resolve().name)[:16]
    return f"{stem}-{digest(str(out.resolve()))[:4]}"


def choose_steps(
    listed: str | None, *, ingest: bool, train: bool, fetch: bool = False
) -> list[Step]:
    """Return the steps to run, in order.

    `listed` is the text of --steps, which by default means scan and gather. Each flag that is true
    adds its step.
    """
    known: tuple[Step, ...] = get_args(Step)
    asked = set(re.split(r"[,\s]+", listed.strip())) if listed else {"scan", "gather"}
    if unknown := sorted(asked - set(known)):
        raise SeisbatchError(f"There is no step {unknown[0]!r}", f"Choose from {', '.join(known)}.")
    if "ingest" in asked and not ingest:
        raise SeisbatchError("The ingest step has nothing to read", "Add --ingest PATH.")
    if ("fetch" in asked and not fetch) or (fetch and not ingest):
        remedy = "Give --provider and --start, and --ingest FOLDER for the files."
        raise SeisbatchError("The fetch step needs a centre, a date and a folder", remedy)
    flags = {"fetch": fetch, "ingest": ingest, "train": train}
    asked |= {step for step, wanted in flags.items() if wanted}
    return [step for step in known if step in asked]


def _option_for_each(option: str, values: Sequence[str | Path | None]) -> list[str | Path]:
    """Return the option and a value, for each of the values that is set."""
    return [word for value in values if value for word in (option, value)]


def _files_named_in(settings: Any) -> Iterator[Path]:
    """Yield the paths that the job's own keys name, given their values as nested dicts."""
    if isinstance(settings, Path):
        yield settings.expanduser()
    elif isinstance(settings, str) and "." in settings and Path(settings).expanduser().is_file():
        yield Path(settings).expanduser()  # a key that takes either a name or a file
    elif isinstance(settings, dict):
        for value in settings.values():
            yield from _files_named_in(value)
