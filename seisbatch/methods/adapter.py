"""Check what a plugin's `build` returns, and adapt it if it was written for an earlier release."""

import inspect
import logging
from typing import Any

from seisbatch.dsp.batch import batchable
from seisbatch.errors import SeisbatchError
from seisbatch.methods.base import MEMBERS, TOGETHER, BaseMethod

_log = logging.getLogger(__name__)

#: Release 0.2.0 had a second, batched member beside each of these.
_BATCHED_TWINS = {"prepare": "preparing", "decoys": "seeking_decoys"}
#: Release 0.1.0 asked every method for these, and gave no meaning to later names such as `groups`.
_ALL_OF_0_1_0 = (
    *("version", "record_columns", "pick_columns", "learner", "prepare", "seismograms", "simulate"),
    *("detector", "judge", "read_picks", "combine", "summarise", "check", "evaluator", "assess"),
)


def checked(built: Any, name: str) -> BaseMethod:
    """Return the method that the engine runs, given what `build` returned for the method `name`.

    Raises:
        SeisbatchError: The method is half defined.
    """
    is_current = isinstance(built, BaseMethod) and not _batched_twins(built)
    method = built if is_current else AdaptedMethod(built)
    if faults := method.missing_members():
        raise SeisbatchError(
            f"The method {name} is half defined: {'; '.join(faults)}",
            "Define what is missing, as seisbatch.methods.base.BaseMethod describes it.",
        )
    for misspelling in method.misspelt_members():
        _log.warning("The method %s may be misspelt: %s", name, misspelling)
    return method


class AdaptedMethod(BaseMethod):
    """A method that was written for release 0.1.0 or 0.2.0, with the defaults that it lacks."""

    def __init__(self, built: Any) -> None:
        self._built = built
        if isinstance(built, BaseMethod):
            defined = [name for name in MEMBERS if built.defines(name)]
        else:
            defined = [name for name in MEMBERS if hasattr(built, name)]
        vars(self).update({name: getattr(built, name) for name in defined})
        for name, twin in _batched_twins(built).items():
            if name in defined:
                setattr(self, name, batchable(getattr(built, twin)))
        if set(_ALL_OF_0_1_0) <= set(defined) and self.missing_members():
            for name in set(defined) - set(_ALL_OF_0_1_0) - self._in_whole_sets():
                _log.warning("The method's %s is not used, since its companions are missing", name)
                delattr(self, name)

    def _in_whole_sets(self) -> set[str]:
        return {name for members in TOGETHER if all(map(self.defines, members)) for name in members}

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_built"), name)

    def __dir__(self) -> list[str]:
        return dir(self._built)


def _batched_twins(built: Any) -> dict[str, str]:
    """Return the old batched members that the plugin wrote itself, and has not overridden since."""
    twins = {}
    for name, twin in _BATCHED_TWINS.items():
        for owner in (built, *type(built).__mro__):
            members = getattr(owner, "__dict__", {})
            if inspect.isfunction(members.get(twin)):
                twins[name] = twin
            if name in members or twin in members:
                break
    return twins
