"""A job: its settings, and where its input and output are."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from seisbatch import methods
from seisbatch.errors import SeisbatchError
from seisbatch.jobfile import checking, yamls
from seisbatch.jobfile.keys import Settings
from seisbatch.networks.weights import Model, load_model

if TYPE_CHECKING:
    from seisbatch.methods.protocol import BaseMethod, Fitter, Learner


def load_settings(job: str, assignments: Sequence[str] = ()) -> Settings:
    """Read a job's keys, apply changes to them, and check them all.

    Args:
        job: The name of a bundled job, such as `ss`, or the path of a YAML file.
        assignments: Changes of the form `key=value`, as for `--set`. Keys are dotted.

    Returns:
        The keys, as an instance of the method's `JobSettings`.

    Raises:
        SeisbatchError: The job or its method does not exist, or a key or a value is wrong.

    >>> settings = load_settings("onset", ["prepare.phase=S"])
    >>> settings.method, settings.prepare.phase
    ('onset', 'S')
    """
    values = yamls.read_yaml(checking.locate(job, "jobs", "job"))
    checking.override(values, assignments)
    name = str(values.get("method") or "").lower()
    if not methods.exists(name):
        known = methods.names()
        raise SeisbatchError(
            f"Job {job}: there is no method {name}" if name else f"Job {job} names no method",
            f"{checking.suggestion(name, known)}Set the key method to {' or '.join(known)}.",
        )
    return checking.validate(methods.settings_class(name), values | {"method": name}, f"Job {job}")


@dataclass(frozen=True, kw_only=True)
class Job:
    """A method's settings, and the paths that it reads and writes. Making one touches no file.

    Args:
        name: The bundled name or the YAML path of the job, for messages and provenance.
        settings: Its keys, as `load_settings` returns them.
        out: The folder for its results.
        archive: The folder of the archive that it reads.
        model_path: A folder written by `train`. By default the shipped model is used.
        cache: A folder of prepared windows that several jobs share. By default a job keeps its
            windows under `out`.

    >>> settings = load_settings("onset", ["picker=stalta"])
    >>> job = Job(name="onset", settings=settings, out=Path("out"), archive=Path("archive"))
    >>> job.require_archive().name, job.model
    ('archive', None)
    """

    name: str
    settings: Settings
    out: Path
    archive: Path | None = None
    model_path: Path | None = None
    cache: Path | None = None

    @cached_property
    def method(self) -> "BaseMethod":
        """Return the job's method, which is built when it is first used."""
        return methods.build(self.settings)

    @property
    def learner(self) -> "Learner | Fitter | None":
        """Return what trains the job's model, or None if the job needs no model."""
        return self.method.learner

    @cached_property
    def model(self) -> Model | None:
        """Return the job's model, loaded at its first use, or None if the job needs none."""
        if self.learner:
            return load_model(self.model_path, self.learner.name)
        model = self.method.load_foreign_model(self.located_model)
        if model is None and self.model_path:
            raise SeisbatchError(f"Job {self.name} as set uses no model", "Leave out --model.")
        return model

    @property
    def located_model(self) -> Path | None:
        """Return the file or folder that `model_path` means, which may be a mere name."""
        return self.model_path and self.settings.locate_model(self.model_path)

    def require_archive(self) -> Path:
        """Return the archive's folder. It is an error if there is none, or if it is `out`."""
        if self.archive is None:
            raise SeisbatchError("No archive was given", "Add --archive ARCHIVE.")
        if self.archive.resolve() == self.out.resolve():
            raise SeisbatchError(f"{self.out} is the archive", "Give --out a folder of its own.")
        return self.archive
