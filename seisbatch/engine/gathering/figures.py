"""Draw a report's figures over the ranks."""

import gc
import pickle
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace import staleness
from seisbatch.report.page import Plot, draw_files
from seisbatch.storage.files import digest, write_bytes

#: A plot that is larger than this when pickled is drawn by the first rank, which has its data.
_LARGEST_BYTES = 50_000_000


def draw_missing(
    plots: Sequence[Plot], formats: Sequence[str], folder: Path, world: World
) -> dict[str, bytes]:
    """Return what `draw_all` does, but keep the files of plots that have a `key` in this folder."""
    kept_at: dict[str, Path] = {}

    def read_kept() -> dict[str, bytes]:
        program = staleness.program_key()
        for plot in plots:
            for name in (f"{plot.name}.{kind}" for kind in ("png", *formats) if plot.key):
                kept_at[name] = folder / digest(name, plot.key, program)
        if all(path.exists() for path in kept_at.values()):
            return {name: path.read_bytes() for name, path in kept_at.items()}
        return {}

    kept = world.on_all(read_kept)
    drawn = draw_all([plot for plot in plots if not (kept and plot.key)], formats, world)

    def keep() -> None:
        if kept_at and not kept:
            shutil.rmtree(folder, ignore_errors=True)
            for name, path in kept_at.items():
                write_bytes(path, drawn[name])

    world.on_root(keep)
    return kept | drawn


def draw_all(plots: Sequence[Plot], formats: Sequence[str], world: World) -> dict[str, bytes]:
    """Draw the plots in these formats, and return the contents of their files by name.

    All ranks call it together. Only the first has `plots`, and only the first gets the files.
    """
    shares: list[list[Any]] = [[] for _ in range(world.size)]
    loads = [0.0] * world.size
    pickles = [_pickled(plot) if world.size > 1 else None for plot in plots]
    # Plots that cannot leave the first rank are placed first, and then the others, largest first.
    for plot, pickled in sorted(
        zip(plots, pickles, strict=True), key=lambda pair: (bool(pair[1]), -pair[0].panels)
    ):
        rank = loads.index(min(loads)) if pickled else 0
        loads[rank] += 2 + plot.panels
        shares[rank].append(pickled if rank else plot)

    def draw(share: list[bytes]) -> dict[str, bytes]:
        rank_plots = shares[0] if world.is_root else map(pickle.loads, share)
        files: dict[str, bytes] = {}
        gc.collect(1)
        for plot in rank_plots:
            files |= draw_files(plot, formats)
            gc.collect(1)  # a figure refers to itself, and holds some tens of megabytes
        return files

    by_rank = world.scatter_gather([[], *shares[1:]] if world.is_root else None, draw)
    return {name: content for files in by_rank for name, content in files.items()}


def _pickled(plot: Plot) -> bytes | None:
    """Return the plot pickled, or None if it must stay on the first rank.

    It must if it is too large, or if it refers back to the job and so cannot be pickled.
    """
    try:
        pickled = pickle.dumps(plot)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return pickled if len(pickled) < _LARGEST_BYTES else None
