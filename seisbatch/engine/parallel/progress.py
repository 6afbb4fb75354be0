"""Progress of all ranks: a bar on a terminal, and a plain line now and then in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from rich import progress as bars
from rich.console import Console

from seisbatch.engine.parallel import stop
from seisbatch.engine.parallel.ranks import World
from seisbatch.errors import Stopped

T = TypeVar("T")

_log = logging.getLogger(__name__)

#: The pause between two lines in a log doubles from the first of these up to the second.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 5.0, 60.0


def log_info(world: World, message: str) -> None:
    """Report progress, from the first rank alone."""
    if world.is_root:
        _log.info(message)


def log_warning(world: World, message: str) -> None:
    """Warn the user, from the first rank alone."""
    if world.is_root:
        _log.warning(message)


def duration(seconds: float) -> str:
    """Return a time as short text, in seconds, minutes or hours.

    >>> duration(42), duration(750), duration(9000)
    ('42 s', '12 min', '2.5 h')
    """
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """The count of the work that all ranks have done in one stage.

    Args:
        world: The ranks. The first alone counts and shows.
        stage: The name under which progress is shown. If it is empty, nothing is shown.
        total: How much work there is.
        noun: What the work is counted in, in the plural.
        report: It is told how much is done in a second, whenever a line is due.
    """

    def __init__(
        self,
        world: World,
        stage: str,
        total: int,
        noun: str = "records",
        report: Callable[[float], object] = lambda _: None,
    ) -> None:
        self.world = world
        self.stage = stage
        self.total = total
        self.noun = noun
        self.report = report
        self.done = 0
        self._visible = bool(stage) and world.is_root and _log.isEnabledFor(logging.INFO)
        self.started = self._last_shown = time.monotonic()
        self._pause_s = _FIRST_PAUSE_S
        self._bar = bars.Progress(
            bars.TextColumn(stage),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            disable=not (self._visible and sys.stderr.isatty()),
        )
        self._task = self._bar.add_task(stage, total=total)

    def over(self, items: Iterable[T], size: Callable[[T], int]) -> Iterator[T]:
        """Yield this rank's items, then wait for the other ranks. All ranks call it together.

        `size` says how much an item counts for. On a request to stop, the item in hand is finished
        and every rank raises `Stopped`.
        """
        if not self._bar.disable:
            self._bar.start()
        try:
            with stop.deferred() as request:
                for item in items:
                    yield item
                    if self.world.is_root:
                        self._update(size(item))
                    else:
                        self.world.send_progress(size(item))
                    if request.received:
                        break
                self.world.flush_progress()
                self.world.barrier(self._update)
                stopped = self.world.any(request.received)
                if self.world.is_root and self.done:
                    self.report(self.rate)
                if self._elapsed_s > 1 and self.done:
                    self._show(f"in {duration(self._elapsed_s)}")
                if stopped:
                    raise Stopped(together=True)
        finally:
            if not self._bar.disable:
                self._bar.stop()

    @contextmanager
    def shown(self) -> Iterator["Progress"]:
        """Show progress while the block runs, for work that the first rank counts with `add`."""
        if not self._bar.disable:
            self._bar.start()
        try:
            yield self
            if self._elapsed_s > 1 and self.done:
                self._show(f"in {duration(self._elapsed_s)}")
        finally:
            if not self._bar.disable:
                self._bar.stop()

    def add(self, count: int) -> None:
        """Count more work as done. It has no effect on any rank but the first."""
        self._update(count)

    @property
    def rate(self) -> float:
        """Return how much work has been done in a second, on average since the start."""
        return self.done / self._elapsed_s

    @property
    def _elapsed_s(self) -> float:
        return max(time.monotonic() - self.started, 1e-9)

    def _show(self, ending: str) -> None:
        if self._visible:
            _log.info("%s, %s", self._line(), ending)

    def _line(self) -> str:
        return (
            f"{self.stage}: {self.done:,} of {self.total:,} {self.noun}, {self.rate:,.1f} a second"
        )

    def _update(self, count: int = 0) -> None:
        """Add the first rank's `count` and all that the others have sent, and show the total."""
        if not self.world.is_root:
            return
        self.done += count + sum(self.world.receive_progress())
        self._bar.update(self._task, completed=self.done)
        if 0 < self.done < self.total and time.monotonic() - self._last_shown > self._pause_s:
            self._last_shown = time.monotonic()
            self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)
            self.report(self.rate)
            if self._bar.disable:
                time_left = duration((self.total - self.done) / self.rate)
                self._show(f"{time_left} left")
