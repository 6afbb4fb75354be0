"""The science. `base.BaseMethod` says what a method is.

A method's module defines `JobSettings` and `build`. A package may hold them in its modules
`settings` and `method` instead. It lies in this folder, or another distribution names it in the
entry points `seisbatch.methods`.
"""

import pkgutil
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seisbatch.errors import SeisbatchError, one_line
from seisbatch.jobfile.keys import Settings

if TYPE_CHECKING:
    from seisbatch.methods.base import BaseMethod


@cache
def _bundled() -> dict[str, str]:
    packages = (module.name for module in pkgutil.iter_modules(__path__) if module.ispkg)
    return {name: f"{__name__}.{name}" for name in packages}


def _modules() -> dict[str, str]:
    from importlib.metadata import entry_points

    plugins = {entry.name.lower(): entry.module for entry in entry_points(group=__name__)}
    return plugins | _bundled()


def names() -> list[str]:
    """Return the names of all methods, bundled or installed, without importing any."""
    return sorted(_modules())


def bundled_names() -> list[str]:
    """Return the names of the methods that come with seisbatch.

    >>> bundled_names()
    ['onset', 'pmp', 'ss', 'surface']
    """
    return sorted(_bundled())


def exists(name: str) -> bool:
    """Return whether a method of this name is bundled or installed."""
    return name in _bundled() or name in _modules()


def _member(name: str, part: str, member: str) -> Any:
    path = _bundled().get(name) or _modules()[name]
    try:
        module = import_module(path)
        if not hasattr(module, member):
            module = import_module(f"{path}.{part}")
        return getattr(module, member)
    except Exception as error:  # a plugin's module can fail in any way
        raise SeisbatchError(
            f"The method {name} cannot be loaded from {path} ({one_line(error)})",
            "Install its package anew. It must define JobSettings and build.",
        ) from error


def settings_class(name: str) -> type[Settings]:
    """Return the class of a method's keys. A bundled method gives it without importing PyTorch."""
    return _member(name, "settings", "JobSettings")


def build(settings: Settings) -> "BaseMethod":
    """Return the method that a job's settings name, unless it is half defined."""
    from seisbatch.methods.adapter import checked

    return checked(_member(settings.method, "method", "build")(settings), settings.method)


def plugin_files(name: str) -> list[Path]:
    """Return the source files of an installed method: its module, or all of that one's package."""
    if name in _bundled() or name not in _modules():
        return []
    module = import_module(_modules()[name])
    if module.__package__:
        folders = import_module(module.__package__).__path__
        return sorted(path for folder in folders for path in Path(folder).rglob("*.py"))
    return [Path(module.__file__ or "")]
