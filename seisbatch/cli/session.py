"""Put a command on its ranks, and turn any failure into one message and an exit status."""

import logging
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from seisbatch.engine.parallel import stop
from seisbatch.engine.parallel.launch import launch
from seisbatch.engine.parallel.ranks import SharedError, World, join, launched, launcher_rank
from seisbatch.errors import SeisbatchError, Stopped, os_error


class _Terminal(logging.Handler):
    """A log handler that prints to stderr, and puts `warning: ` before a warning."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def logging_to_terminal() -> Iterator[None]:
    """Show all that seisbatch logs while a command runs."""
    logger = logging.getLogger("seisbatch")
    handler = _Terminal()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


def fail(message: object, status: int = 1) -> NoReturn:
    """Print the message from the first task alone, and exit with this status.

    It is meant for an error that every task finds by itself, before the ranks have joined.
    """
    if launcher_rank() == 0:
        print(message, file=sys.stderr, flush=True)
    elif launched():
        # A launcher kills all tasks when one exits, so give the first time to print its message.
        time.sleep(2)
    raise SystemExit(status)


@contextmanager
def ranks(count: int | None) -> Iterator[World]:
    """Yield the world of this command, and turn an error in the block into a message and an exit.

    `count` is the value of `--ranks`. If this process has to start the ranks itself, it never runs
    the block, and exits when they do.
    """
    if count and count > 1 and not launched():
        raise SystemExit(launch(count, sys.argv[1:]))
    world = join()
    try:
        if count and count != world.size:
            raise SharedError(
                f"--ranks is {count}, but the launcher started {world.size}", "Leave out --ranks."
            )
        yield world
    except SharedError as error:
        _exit_together(world, f"error: {error}", 1)
    except Stopped as stopped:
        if stopped.together:
            _exit_together(world, str(stopped), stop.STATUS)
        _abort(world, str(stopped) if world.is_root else "", stop.STATUS)
    except (SeisbatchError, OSError) as error:
        cause = os_error(error) if isinstance(error, OSError) else error
        _abort(world, f"error{_on_which_rank(world)}: {cause}", 1)
    except KeyboardInterrupt:
        _abort(world, "", 130)
    except Exception as error:
        message = (
            f"error{_on_which_rank(world)}: {error!r}. "
            "This is a bug in seisbatch; please report it."
        )
        _abort(world, traceback.format_exc() + message, 1)


def show(world: World, *lines: str) -> None:
    """Print lines to stdout, from the first rank alone."""
    if world.is_root:
        print(*lines, sep="\n", flush=True)


def _on_which_rank(world: World) -> str:
    return f" on rank {world.rank}" if world.size > 1 else ""


def _exit_together(world: World, message: str, status: int) -> NoReturn:
    """Exit in order after an error that all ranks know of. The first prints the message."""
    if world.is_root:
        print(message, file=sys.stderr, flush=True)
    world.barrier()
    raise SystemExit(status)


def _abort(world: World, message: str, status: int) -> NoReturn:
    """End all ranks after an error that the others may not know of."""
    if message:
        print(message, file=sys.stderr)
    world.abort(status)
