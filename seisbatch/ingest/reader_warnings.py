"""What a reader says of the bad parts of a file, while it goes on with the good ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SHOWN = 3
_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


def warn(text: str) -> None:
    if (heard := _heard.get()) is not None:
        heard.append(text)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """The list holds the first few remarks, and counts the rest, once the block has ended."""
    heard: list[str] = []
    token = _heard.set(heard)
    try:
        yield heard
    finally:
        _heard.reset(token)
        if len(heard) > _SHOWN + 1:
            heard[_SHOWN:] = [f"and {len(heard) - _SHOWN:,} more like these"]
