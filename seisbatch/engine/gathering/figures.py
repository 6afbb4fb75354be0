"""Draw a report's figures over the ranks."""

import gc
import pickle
from collections.abc import Sequence
from typing import Any

from seisbatch.engine.parallel.ranks import World
from seisbatch.report.page import Plot, drawn

#: A figure that needs more data than this is drawn where the data are.
_LARGEST_BYTES = 50_000_000


def draw_all(plots: Sequence[Plot], formats: Sequence[str], world: World) -> dict[str, bytes]:
    """By file name. All ranks call it together; only the first has `plots`, and gets the files."""
    shares: list[list[Any]] = [[] for _ in range(world.size)]
    loads = [0.0] * world.size
    messages = [_message(plot) if world.size > 1 else None for plot in plots]
    for plot, message in sorted(
        zip(plots, messages, strict=True), key=lambda own: (bool(own[1]), -own[0].panels)
    ):
        rank = loads.index(min(loads)) if message else 0
        loads[rank] += 2 + plot.panels
        shares[rank].append(message if rank else plot)
    own = shares[0]

    def draw(share: list[bytes]) -> dict[str, bytes]:
        mine = own if world.is_root else map(pickle.loads, share)
        found: dict[str, bytes] = {}
        gc.collect(1)
        for plot in mine:
            found |= drawn(plot, formats)
            gc.collect(1)  # a figure refers to itself, and holds some tens of megabytes
        return found

    done = world.scatter_gather([[], *shares[1:]] if world.is_root else None, draw)
    return {name: content for share in done for name, content in share.items()}


def _message(plot: Plot) -> bytes | None:
    """None for a figure that reaches back into the job, and so cannot leave the first rank."""
    try:
        message = pickle.dumps(plot)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return message if len(message) < _LARGEST_BYTES else None
