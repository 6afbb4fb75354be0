"""Keep the old names in `seisbatch.moved_names` working, each with a `DeprecationWarning`.

`Finder` takes part in every import of seisbatch. It answers for a module that has moved, and gives
the old names back to a module once that has been loaded. So no other source file mentions them.
"""

import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

from seisbatch import moved_names

MOVED = {f"seisbatch.{old}": f"seisbatch.{new}" for old, new in moved_names.MODULES.items()}
_WITH_OLD_NAMES = {
    "seisbatch." + place.partition(":")[0]
    for place in (*moved_names.NAMES, *moved_names.MEMBERS, *moved_names.ARGUMENTS)
}
#: This module has left the package. It can still be found in a checkout, and in an image.
_FAKE_CUDA = "seisbatch.engine.checks.fake_cuda"
_FAKE_CUDA_FOLDERS = (Path(__file__).parents[1] / "containers", Path("/opt/seisbatch"))


def new_name(name: str) -> str | None:
    """Return the name that a module has today, or None if it has not moved.

    >>> new_name("seisbatch.methods.ss.dense.network")
    'seisbatch.methods.ss.picking.dense.network'
    """
    package, _, last = name.rpartition(".")
    return MOVED.get(name) or (f"{MOVED[package]}.{last}" if package in MOVED else None)


class Finder(MetaPathFinder, Loader):
    """Python asks it first for every module, since `seisbatch` puts it on `sys.meta_path`."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if new_name(fullname):
            return ModuleSpec(fullname, self)
        if fullname == _FAKE_CUDA:
            _warn(fullname, "containers/fake_cuda.py")
            return PathFinder.find_spec(fullname, list(map(str, _FAKE_CUDA_FOLDERS)))
        spec = PathFinder.find_spec(fullname, path) if fullname in _WITH_OLD_NAMES else None
        if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _LoaderOfOldNames(fullname, spec.origin)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        moved_to = new_name(module.__name__) or ""
        _warn(module.__name__, moved_to)
        sys.modules[module.__name__] = import_module(moved_to)


class _LoaderOfOldNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        here = module.__name__.removeprefix("seisbatch.")
        if names := moved_names.NAMES.get(here):
            vars(module)["__getattr__"] = partial(_old_name, module, names)
            vars(module).get("__all__", []).extend(names)
        for class_name, members in _within(here, moved_names.MEMBERS):
            for old, new in members.items():
                setattr(getattr(module, class_name), old, _OldMember(f"{class_name}.{old}", new))
        for function_name, arguments in _within(here, moved_names.ARGUMENTS):
            class_name, _, name = function_name.rpartition(".")
            owner = getattr(module, class_name) if class_name else module
            setattr(owner, name, _with_old_arguments(vars(owner)[name], arguments))


def _within(module: str, table: Mapping[str, dict[str, str]]) -> list[tuple[str, dict[str, str]]]:
    places = (place for place in table if place.startswith(f"{module}:"))
    return [(place.partition(":")[2], table[place]) for place in places]


def _warn(old: str, new: str) -> None:
    advice = f"it has become {new.replace(':', '.')}"
    if new.partition(":")[0].endswith(("old_calls", "old_protocols", "retired")):
        advice = "see docs/adding-a-method.md for what replaces it"
    message = f"{old} is deprecated in seisbatch; {advice}"
    warnings.warn(message, DeprecationWarning, stacklevel=3)


def _find(name: str, owner: Any) -> Any:
    module, _, attribute = name.rpartition(":")
    return attrgetter(attribute)(import_module(f"seisbatch.{module}") if module else owner)


def _old_name(module: ModuleType, names: Mapping[str, str], name: str) -> Any:
    if name not in names:
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
    _warn(f"{module.__name__}.{name}", names[name])
    return _find(names[name], module)


class _OldMember:
    """Stands in a class for one of its members under the old name."""

    def __init__(self, old: str, new: str) -> None:
        self._old, self._new = old, new

    def __get__(self, instance: Any, owner: type) -> Any:
        _warn(self._old, self._new)
        if ":" not in self._new:
            return (
                getattr(owner, self._new, self) if instance is None else _find(self._new, instance)
            )
        function = _find(self._new.removesuffix("()"), None)
        if instance is None:
            return function
        return function(instance) if self._new.endswith("()") else partial(function, instance)


def _with_old_arguments(function: Any, arguments: Mapping[str, str]) -> Callable[..., Any]:
    if isinstance(function, staticmethod):
        return staticmethod(_with_old_arguments(function.__func__, arguments))

    @wraps(function)
    def renaming(*values: Any, **options: Any) -> Any:
        for old in arguments.keys() & options.keys():
            _warn(f"The argument {old} of {function.__qualname__}", arguments[old])
            options[arguments[old]] = options.pop(old)
        return function(*values, **options)

    return renaming
