"""A site profile: what a cluster calls things, and what each step of a job asks for."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, ConfigDict, Field, StringConstraints, model_validator

from seisbatch.jobfile import checking, yamls
from seisbatch.jobfile.keys import Count, KeyGroup

Step = Literal["fetch", "ingest", "train", "scan", "gather"]
Line = Annotated[str, StringConstraints(pattern=r"^[^\n\r]*$")]
Word = Annotated[str, StringConstraints(pattern=r"^[\w.,:+/@-]+$")]
Variable = Annotated[str, StringConstraints(pattern=r"^[A-Za-z_]\w*$")]


_ASKS_FOR_GPUS = r"--gpus|--(gres|tres-per-task)[= ].*gpu"


def _time_limit(value: Any) -> str:
    if not re.fullmatch(r"(\d+-)?\d+(:\d\d){0,2}", str(value)):
        raise ValueError("a time limit is minutes, HH:MM:SS or D-HH:MM:SS")
    return str(value)


class _ProfileKeys(KeyGroup):
    """A group of keys in which a number may stand for text, as in `account: 1234`."""

    model_config = ConfigDict(coerce_numbers_to_str=True)


class Resources(_ProfileKeys):
    """What one step asks of SLURM."""

    partition: Word | None = None
    """The partition for this step. Unset: the profile's `partition`."""
    image: Path | None = None
    """The Apptainer image for this step. Unset: the profile's `image`."""
    nodes: Count | None = None
    """Nodes to ask for."""
    tasks: Count | None = None
    """MPI ranks in all."""
    tasks_per_node: Count | None = None
    """MPI ranks on each node."""
    cpus_per_task: Count = 1
    """CPUs, and so threads, for each rank."""
    gpus_per_node: Word | None = None
    """GPUs on each node, as a count or as type:count."""
    gpus_per_task: Word | None = None
    """GPUs for each rank, as a count or as type:count. Training cannot use this key."""
    memory_per_cpu: Word | None = None
    """Memory for each CPU, such as 2G."""
    time: Annotated[str, BeforeValidator(_time_limit)] = "04:00:00"
    """Time limit. A step that reaches it is requeued, and goes on where it stopped."""
    options: list[Annotated[str, StringConstraints(pattern=r"^--[^\n\r]+$")]] = Field(default=[])
    """More options for sbatch, such as --constraint=a100."""

    @property
    def uses_gpus(self) -> bool:
        """Return whether the step asks for GPUs, by a key or in its `options`."""
        if self.gpus_per_node or self.gpus_per_task:
            return True
        return any(
            re.match(_ASKS_FOR_GPUS, option) and not re.search(r"[:=]0$", option)
            for option in self.options
        )

    @property
    def limit_s(self) -> int:
        """Return the time limit in seconds. 0 means that there is none.

        >>> [Resources(time=time).limit_s for time in ("5", "5:30", "1:00:00", "1-2", "1-0:30")]
        [300, 330, 3600, 93600, 88200]
        """
        days, _, clock = self.time.rpartition("-")
        units_s = (3600, 60, 1) if days or clock.count(":") == 2 else (60, 1)
        parts = zip(units_s, clock.split(":"), strict=False)
        return 86400 * int(days or 0) + sum(unit_s * int(count) for unit_s, count in parts)

    @model_validator(mode="after")
    def _check_gpu_keys(self) -> Self:
        if self.gpus_per_node and self.gpus_per_task:
            raise ValueError("give gpus_per_node or gpus_per_task, not both")
        return self


class Profile(_ProfileKeys):
    """The keys of a site profile: those that all steps share, and the resources of each step."""

    account: Word | None = None
    """The account to charge."""
    partition: Word | None = None
    """The partition for steps that name none. Unset: the site's default."""
    qos: Word | None = None
    """SLURM's quality of service."""
    mail: Word | None = None
    """An address, to which SLURM sends mail when a step fails."""
    mpi: Word = "pmi2"
    """srun's MPI plugin: pmi2 for MPICH and the images, pmix for Open MPI, cray_shasta on Cray."""
    modules: list[Line] = Field(default=[])
    """Environment modules to load."""
    environment: dict[Variable, Line] = Field(default={})
    """Environment variables to export. Their values are taken literally."""
    image: Path | None = None
    """An Apptainer image. Unset: the Python that runs `submit`, which the nodes must see."""
    binds: list[Line] = Field(default=[])
    """What Apptainer binds besides the job's own paths, as SOURCE or SOURCE:TARGET."""
    apptainer_options: list[Line] = Field(default=[])
    """More options for `apptainer exec`, such as --userns."""
    warning_s: int = Field(default=300, ge=10, le=65535)
    """How long before the time limit the ranks are asked to stop."""
    max_requeues: int = Field(default=10, ge=0)
    """How many times a step may be requeued at its time limit."""
    scrontab: bool | None = None
    """Whether `schedule` uses scrontab or a job that resubmits itself. Unset: ask SLURM."""
    fetch: Resources = Resources()
    ingest: Resources = Resources()
    train: Resources = Resources()
    scan: Resources = Resources()
    gather: Resources = Resources()

    @model_validator(mode="after")
    def _check_steps_can_run(self) -> Self:
        if self.train.gpus_per_task:
            raise ValueError(
                "train.gpus_per_task can hide peers from NCCL; use train.gpus_per_node"
            )
        if self.gather.uses_gpus or self.ingest.uses_gpus or self.fetch.uses_gpus:
            raise ValueError("fetch, ingest and gather run on CPUs; remove their GPUs")
        fetch_counts = (self.fetch.tasks, self.fetch.tasks_per_node, self.fetch.nodes)
        if any((count or 1) > 1 for count in fetch_counts):
            raise ValueError("fetch runs as one process, and so as one task")
        for step in get_args(Step):
            if 0 < getattr(self, step).limit_s <= self.warning_s:
                raise ValueError(
                    f"{step}.time must be longer than warning_s, or the step would be requeued at "
                    "once"
                )
        if {"--cleanenv", "-e", "--containall", "-C"} & set(self.apptainer_options):
            raise ValueError(
                "apptainer_options must keep the environment, in which MPI finds its ranks"
            )
        return self


def load_profile(name: str | None, assignments: Sequence[str] = ()) -> Profile:
    """Load a profile by its path or bundled name, and apply the `assignments` of --site to it.

    Without a name, the bundled profile `generic` is loaded.
    """
    name = name or "generic"
    values = yamls.read_yaml(checking.locate(name, "slurm/profiles", "profile"))
    checking.override(values, assignments, "--site")
    return checking.validate(Profile, values, f"Profile {name}")
