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
    """`job` is a YAML file or a bundled name; `assignments` are `key=value` texts."""
    values = yamls.read_yaml(checking.locate(job, "jobs", "job"))
    checking.override(values, assignments)
    if not methods.exists(name := str(values.get("method") or "").lower()):
        known = methods.names()
        raise SeisbatchError(
            f"Job {job}: there is no method {name}" if name else f"Job {job} names no method",
            f"{checking.suggestion(name, known)}Set the key method to {' or '.join(known)}.",
        )
    return checking.validate(methods.settings_class(name), values | {"method": name}, f"Job {job}")


@dataclass(frozen=True, kw_only=True)
class Job:
    """`cache` holds prepared windows for several jobs; without it they are kept in `out`."""

    name: str
    settings: Settings
    out: Path
    archive: Path | None = None
    model_path: Path | None = None
    cache: Path | None = None

    @cached_property
    def method(self) -> "BaseMethod":
        return methods.build(self.settings)

    @property
    def learner(self) -> "Learner | Fitter | None":
        return self.method.learner

    @cached_property
    def model(self) -> Model | None:
        learner = self.learner
        if learner is None and self.model_path:
            raise SeisbatchError(f"Job {self.name} as set uses no model", "Leave out --model.")
        return load_model(self.model_path, learner.name) if learner else None

    def require_archive(self) -> Path:
        if self.archive is None:
            raise SeisbatchError("No archive was given", "Add --archive ARCHIVE.")
        if self.archive.resolve() == self.out.resolve():
            raise SeisbatchError(f"{self.out} is the archive", "Give --out a folder of its own.")
        return self.archive
