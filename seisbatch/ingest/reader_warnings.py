"""Let a reader warn of the bad parts of a file, while it goes on with the good ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SHOWN = 3
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(text: str) -> None:
    """Add a warning to the innermost `collect_warnings` block. Outside any, it is dropped."""
    collected = _collected.get()
    if collected is not None:
        collected.append(text)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that collects the warnings given inside the block.

    When the block ends, a long list is cut to its first few warnings and a count of the rest.
    """
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
        if len(collected) > _SHOWN + 1:
            collected[_SHOWN:] = [f"and {len(collected) - _SHOWN:,} more like these"]
