"""The modules of release 0.1.0 that have moved. Each can still be imported by its old name."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

#: By the old and the new package: the modules, as OLD=NEW if they were renamed too.
_MOVES = {
    ("", "core"): "records times columns contest=qvalues",
    ("", "storage"): "files hdf5 limits",
    ("", "text"): "tables dates labels",
    ("", "jobfile"): "settings=keys config=checking yamls",
    ("", "networks"): "layers models=weights",
    ("engine", "engine.parallel"): "ranks launch devices distributed progress stop lock",
    ("engine", "engine.workspace"): "work status",
    ("engine", "engine.scanning"): "plan prepare batches scan",
    ("engine", "engine.gathering"): "gather parts=blocks results=csv_files decoys verdict groups "
    "tasks team overview publish",
    ("engine", "engine.training"): "train fit=loop trainer=optimiser small=in_memory examples "
    "checkpoint simulate backgrounds evaluate recall",
    ("engine", "engine.checks"): "doctor",
    ("ingest", "ingest.formats"): "asdf catalogues channels inventories mseed polezero sac "
    "seisbench streams",
    ("methods.ss", "methods.ss.picking"): "candidates pickers xcorr dense rossnet",
    ("methods.ss", "methods.ss.physics"): "corrections ellipticity depths crossing moveout",
    ("methods.ss", "methods.ss.simulation"): "simulate arrivals background pulses truth",
    ("methods.ss", "methods.ss.imaging"): "stacking binning",
    ("methods.ss", "methods.ss.report"): "topography trends",
}
MOVED = {
    f"seisbatch.{old}.{name.split('=')[0]}".replace("..", "."): (
        f"seisbatch.{new}.{name.split('=')[-1]}"
    )
    for (old, new), names in _MOVES.items()
    for name in names.split()
}


def new_name(name: str) -> str | None:
    """
    >>> new_name("seisbatch.methods.ss.dense.network")
    'seisbatch.methods.ss.picking.dense.network'
    """
    package, _, last = name.rpartition(".")
    return MOVED.get(name) or (f"{MOVED[package]}.{last}" if package in MOVED else None)


class Finder(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if new_name(fullname) else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(new_name(module.__name__) or "")
