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
    """`sources` are what ingest searches, and `fetch` downloads into the first of them.

    Training writes OUT/model, which the scan then uses.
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
        """Where the scripts and logs are kept."""
        return self.job.out.resolve() / "slurm"

    @property
    def name(self) -> str:
        """The same for all jobs that write to one OUT, by which they are found in the queue."""
        return job_name(self.job.out)

    def with_ranks(self, ranks: int | None, nodes: int | None) -> "Chain":
        """The profile's size for train and scan, overruled."""
        update: dict[str, int | None] = {"nodes": nodes} if nodes else {}
        update |= {"tasks": ranks, "tasks_per_node": None} if ranks else {}
        steps = {}
        for step in ("train", "scan"):
            own = getattr(self.profile, step)
            per_node = {"tasks": None} if nodes and own.tasks_per_node else {}
            steps[step] = own.model_copy(update=per_node | update)
        return replace(self, profile=self.profile.model_copy(update=steps))

    def scripts(self) -> dict[Step, str]:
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
        model = None if job.model_path == Path("shipped") else job.model_path
        inputs = (
            *self.sources[bool(self.fetch) :],
            *self.events,
            *self.stations,
            self.labels,
            model,
            *images,
        )
        for path in inputs:
            if path and not path.expanduser().exists():
                raise SeisbatchError(f"{path} does not exist", "Check the path, or the profile.")
        _ = job.method  # a method reads the files that its keys name when it is made
        if "ingest" not in self.steps:
            require_files(job.require_archive())

    def write(self, prefix: str = "") -> dict[Step, Path]:
        """Store the scripts, and make the folders that Apptainer is to bind."""
        for folder in (
            self.job.require_archive(),
            self.job.cache,
            *self.sources[: bool(self.fetch)],
        ):
            if folder:
                folder.mkdir(parents=True, exist_ok=True)
        paths = {}
        for step, script in self.scripts().items():
            paths[step] = self.folder / f"{prefix}{step}.sbatch"
            write_bytes(paths[step], script.encode("utf-8", "surrogateescape"))
        return paths

    def submit(self) -> dict[Step, str]:
        """SLURM's job numbers. If one step is refused, those before it are cancelled."""
        self.check()
        numbers: dict[Step, str] = {}
        try:
            for step, path in self.write().items():
                after = [f"--dependency=afterok:{n}" for n in list(numbers.values())[-1:]]
                numbers[step] = slurm.sbatch(*after, "--kill-on-invalid-dep=yes", str(path))
        except SeisbatchError:
            if numbers:
                slurm.call("scancel", *numbers.values())
            raise
        return numbers

    def _command(self, step: Step) -> Command:
        job = self.job
        archive, trained = job.require_archive(), job.out / "model"
        words: list[str | Path] = [step]
        name = Path(job.name) if Path(job.name).is_file() else job.name
        if step == "fetch" and (asked := self.fetch):
            words += [name, "--provider", asked.provider, "--start", asked.start]
            words += [
                *_each("--end", [asked.end]),
                *_each("--event-provider", [asked.event_provider]),
            ]
            words += ["--out", self.sources[0], *_each("--set", self.assignments)]
        elif step == "ingest":
            words += [*self.sources, "--out", archive, *["--prune"] * self.prune]
            words += [*_each("--events", self.events), *_each("--stations", self.stations)]
            words += [*_each("--labels", [self.labels]), *self.ingest_options]
        else:
            model = trained if step != "train" and "train" in self.steps else job.model_path
            words += [name, "--archive", archive]
            words += ["--out", trained if step == "train" else job.out]
            words += _each("--model", ["shipped" if model == Path("shipped") else model])
            words += [*_each("--cache", [job.cache]), *_each("--set", self.assignments)]
            words += _each("--labels", [self.labels if step == "train" else None])
        words = [word.resolve() if isinstance(word, Path) else word for word in words]
        named = [word for word in words if isinstance(word, Path)]
        named += [path.resolve() for path in _paths(job.settings.model_dump())]
        folders = [path.parent if path.is_file() else path for path in (*named, job.out.resolve())]
        return Command(step=step, arguments=[str(word) for word in words], paths=folders)


def job_name(out: Path) -> str:
    stem = re.sub(r"[^A-Za-z0-9]+", "_", out.resolve().name)[:16]
    return f"{stem}-{digest(str(out.resolve()))[:4]}"


def choose_steps(
    listed: str | None, *, ingest: bool, train: bool, fetch: bool = False
) -> list[Step]:
    """`listed` is the text of --steps, by default scan and gather. The flags add to it."""
    known: tuple[Step, ...] = get_args(Step)
    asked = set(re.split(r"[,\s]+", listed.strip())) if listed else {"scan", "gather"}
    if wrong := sorted(asked - set(known)):
        raise SeisbatchError(f"There is no step {wrong[0]!r}", f"Choose from {', '.join(known)}.")
    if "ingest" in asked and not ingest:
        raise SeisbatchError("The ingest step has nothing to read", "Add --ingest PATH.")
    if ("fetch" in asked and not fetch) or (fetch and not ingest):
        remedy = "Give --provider and --start, and --ingest FOLDER for the files."
        raise SeisbatchError("The fetch step needs a centre, a date and a folder", remedy)
    flags = {"fetch": fetch, "ingest": ingest, "train": train}
    asked |= {step for step, wanted in flags.items() if wanted}
    return [step for step in known if step in asked]


def _each(option: str, values: Sequence[str | Path | None]) -> list[str | Path]:
    return [word for value in values if value for word in (option, value)]


def _paths(settings: Any) -> Iterator[Path]:
    """Files that the job's own keys name."""
    if isinstance(settings, Path):
        yield settings.expanduser()
    elif isinstance(settings, str) and "." in settings and Path(settings).expanduser().is_file():
        yield Path(settings).expanduser()  # a key that takes either a name or a file
    elif isinstance(settings, dict):
        for value in settings.values():
            yield from _paths(value)
