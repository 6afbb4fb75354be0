"""The science. `protocol` says what a method is.

A method has `JobSettings` and `build`: in one module, or in a package's `settings` and `method`. It
lies in this folder, or another distribution names it in the entry points `seisbatch.methods`.
"""

import pkgutil
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from seisbatch.errors import SeisbatchError, one_line
from seisbatch.jobfile.keys import Settings

if TYPE_CHECKING:
    from seisbatch.methods.protocol import Method


@cache
def _bundled() -> dict[str, str]:
    found = (own.name for own in pkgutil.iter_modules(__path__) if own.ispkg)
    return {name: f"{__name__}.{name}" for name in found}


def _modules() -> dict[str, str]:
    from importlib.metadata import entry_points

    return {own.name.lower(): own.module for own in entry_points(group=__name__)} | _bundled()


def names() -> list[str]:
    return sorted(_modules())


def exists(name: str) -> bool:
    return name in _bundled() or name in _modules()


def _member(name: str, part: str, member: str) -> Any:
    path = _bundled().get(name) or _modules()[name]
    try:
        module = import_module(path)
        return getattr(
            module if hasattr(module, member) else import_module(f"{path}.{part}"), member
        )
    except (ImportError, AttributeError) as error:
        raise SeisbatchError(
            f"The method {name} cannot be loaded from {path} ({one_line(error)})",
            "Install its package anew. It must define JobSettings and build.",
        ) from error


def settings_class(name: str) -> type[Settings]:
    """Checking a job imports only the method's settings, which is quick."""
    return _member(name, "settings", "JobSettings")


def build(settings: Settings) -> "Method":
    return _member(settings.method, "method", "build")(settings)
