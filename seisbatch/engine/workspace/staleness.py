"""The one rule for what makes a stored result stale.

A result is stored under a key, and is used again for as long as its key stays the same. The key is
a digest of the result's inputs and of the recipe of its step. A recipe holds the method's version
and all else that the step reads: the job's keys, the files that they name, and the model.

A scan is slow, so a change of code makes it stale only through the method's `version`. The steps of
a gather are quick, so their recipe also holds the program's own files. This module imports neither
PyTorch nor pandas.
"""

import glob
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import seisbatch
from seisbatch import methods
from seisbatch.engine.job import Job
from seisbatch.networks.weights import SHIPPED
from seisbatch.storage.files import digest, file_digest
from seisbatch.storage.retries import retry_io

#: No table of a gather depends on these groups of keys.
_UNUSED_BY_GATHER = {"train", "simulate", "fetch", "report"}


def prepare_recipe(job: Job) -> str:
    """Return the digest of all that a record's windows depend on, apart from the record."""
    recipe = [job.settings.prepare_key(), job.method.version]
    # A bundled method puts its files into `prepare_key` itself, and stored keys rest on that.
    if job.settings.method not in methods.bundled_names():
        named = _named_paths(job.settings.model_dump(include={"prepare", "scan"}))
        recipe += [file_digest(path) for path in named if path.is_file()]
    return digest(*recipe)


def picks_key(job: Job, windows_key: str) -> str:
    """Return the key of the candidates that the job finds in the windows with this key."""
    return digest(windows_key, job.settings.scan_key(), job.model.key if job.model else None)


def gather_recipe(job: Job, settings: Any = None) -> str:
    """Return the digest of all that a step of the gather depends on, apart from its records.

    Args:
        job: The job. Its model and the files that its keys name count by their sizes and times.
        settings: The keys that the step reads, as plain JSON values. By default it reads them all.
    """
    if settings is None:
        files = _named_files(job.settings.model_dump(exclude=_UNUSED_BY_GATHER))
        settings = job.settings.model_dump(mode="json", exclude=_UNUSED_BY_GATHER)
    else:
        files = _named_files(settings)
    model = job.located_model if job.located_model and job.located_model.exists() else SHIPPED
    files += [model, *model.parent.glob("model.*"), *sorted(model.glob("**/model.*"))]
    files += sorted(model.parent.glob(f"{glob.escape(model.name.partition('.')[0])}*.json*"))
    file_stamps = stamps(path for path in files if not path.is_dir())
    # A default of 15 comes back from a summary as 15.0, and must give the same key.
    settings = json.loads(json.dumps(settings), parse_int=float)
    return digest(job.name, settings, file_stamps, program_key(), _plugin_key(job))


def program_key() -> str:
    """Return a digest that changes whenever a source file of seisbatch does."""
    return digest(stamps(sorted(Path(seisbatch.__file__).parent.rglob("*.py"))))


def _plugin_key(job: Job) -> Any:
    """Return a plugin's version and files. A bundled method's are part of `program_key`."""
    files = methods.plugin_files(job.settings.method)
    return [job.method.version, stamps(files)] if files else None


@retry_io
def stamps(paths: Iterable[Path]) -> list[Any]:
    """Return the name, size and times of each of these files that exists."""
    file_stamps: list[Any] = []
    for path in paths:
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            status = path.stat()
            file_stamps.append((path.name, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return file_stamps


@retry_io
def files_at(path: Path) -> list[Path]:
    """Return the files in a folder, or else the path itself.

    A summary is left out, since it changes even when the results of its job do not.
    """
    if not path.is_dir():
        return [path]
    with os.scandir(path) as listing:
        names = [entry.name for entry in listing if not entry.is_dir() and entry.name[0] != "."]
    return [path / name for name in sorted(names) if name != "summary.json"]


def _named_files(settings: Any) -> list[Path]:
    """Return the files that settings name, and those in the folders that they name."""
    return [file for path in _named_paths(settings) for file in files_at(path)]


def _named_paths(value: Any) -> Iterator[Path]:
    """Yield the paths among the values of settings. Text counts if a file has that name."""
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _named_paths(item)
    elif isinstance(value, Path):
        yield value.expanduser()
    elif isinstance(value, str):
        path = os.path.expanduser(value)  # noqa: PTH111 (unlike a Path, these take any text)
        if os.path.isfile(path):  # noqa: PTH113
            yield Path(path)
