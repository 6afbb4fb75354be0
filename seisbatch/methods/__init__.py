"""The science. A method is a folder with `settings.py` and `method.py`; see protocol.py."""

import importlib
import pkgutil
from typing import TYPE_CHECKING

from seisbatch.settings import Settings

if TYPE_CHECKING:
    from seisbatch.methods.protocol import Method


def names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(__path__) if module.ispkg)


def settings_class(name: str) -> type[Settings]:
    """Checking a job imports only the method's settings, which is quick."""
    return importlib.import_module(f"{__name__}.{name}.settings").JobSettings


def build(settings: Settings) -> "Method":
    return importlib.import_module(f"{__name__}.{settings.method}.method").build(settings)
