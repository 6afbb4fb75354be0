"""Pick weak seismic phases in station-event archives, over MPI ranks and GPUs."""

import sys
from typing import TYPE_CHECKING, Any

from seisbatch.moved import Finder

if TYPE_CHECKING:
    from seisbatch.api import load_results, open_archive, pick

__version__ = "0.3.0"
__all__ = ["load_results", "open_archive", "pick"]

sys.meta_path.insert(0, Finder())


def __getattr__(name: str) -> Any:
    """The API is imported when it is first used, so that the command line starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'seisbatch' has no attribute {name!r}")
    from importlib import import_module

    return getattr(import_module("seisbatch.api"), name)
