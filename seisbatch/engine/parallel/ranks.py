"""The ranks of a job: one process alone, or the MPI world that a launcher started."""

import heapq
import itertools
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from seisbatch.errors import SeisbatchError, one_line, os_error

T = TypeVar("T")

#: Where launchers give their task count. An mpiexec inside a SLURM step overrules the step.
#: SLURM_NTASKS is left out: a batch script has it even when it runs one plain process.
_TASK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
#: These show a launcher that gives no task count.
_OTHER_LAUNCHERS = ("PMIX_RANK", "PALS_RANKID")
#: Only an mpiexec sets these.
_MPIEXEC_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")
#: Launchers give a task its number in these.
_LAUNCH_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
_PROGRESS_TAG, _QUEUE_TAG = 7, 8
_SHELLS = ("bash", "sh", "dash", "zsh", "ksh", "csh", "tcsh", "fish")


class SharedError(SeisbatchError):
    """An error that every rank knows of, so that all can exit in order and one can report it."""


class World:
    """The ranks of a job, and the ways in which they work together.

    All ranks must make it together, and call its methods together unless a docstring says
    otherwise. Messages stay small; large results travel through files.

    Args:
        comm: An MPI communicator, or None for one process alone.
        threads: Whether MPI may be called from two threads in turn.

    Attributes:
        rank: The number of this rank, from 0.
        size: The number of ranks.
        local_rank: The number of this rank among those on its node.
        local_size: The number of ranks on this node.
        nodes: The sorted names of all nodes, as SLURM knows them if it runs the job.
        hosts: The host name of each rank.
    """

    def __init__(self, comm: Any = None, *, threads: bool = False) -> None:
        self._comm = comm
        self._threads = threads
        self._lock = threading.RLock()
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self._unsent: list[Any] = []
        node = os.environ.get("SLURMD_NODENAME") or socket.gethostname()
        nodes, hosts = zip(*self.allgather((node, socket.gethostname())), strict=True)
        self.local_rank = nodes[: self.rank].count(node)
        self.local_size = nodes.count(node)
        self.nodes = sorted(set(nodes))
        self.hosts: Sequence[str] = hosts

    @property
    def is_root(self) -> bool:
        """Return whether this is the first rank. Any rank may ask alone."""
        return self.rank == 0

    def barrier(self, while_waiting: Callable[[], object] = lambda: None) -> None:
        """Wait for all ranks, and call `while_waiting` now and then.

        It sleeps, because MPI's own waiting spins, which starves ranks that share a core.
        """
        if self._comm:
            request = self._call(self._comm.Ibarrier)
            pause_s = 1e-4
            while not self._call(request.Test):
                while_waiting()
                pause_s = min(2 * pause_s, 0.02)
                time.sleep(pause_s)

    def allgather(self, value: T) -> list[T]:
        """Return the value of every rank, in the order of the ranks."""
        self.barrier()
        return self._call(self._comm.allgather, value) if self._comm else [value]

    def any(self, flag: bool) -> bool:
        """Return whether the flag is true on any rank.

        It does not wait asleep, and so is meant for ranks that are already in step.
        """
        return bool(self._call(self._comm.allreduce, int(flag))) if self._comm else flag

    def on_all(self, work: Callable[[], T]) -> T:
        """Run `work` on every rank, and return this rank's result.

        If it raises `SeisbatchError` or `OSError` on any rank, all raise a `SharedError` with the
        message of the lowest such rank.
        """
        fault = None
        try:
            result = work()
        except SeisbatchError as error:
            fault = (error.cause, error.remedy)
        except OSError as error:
            fault = os_error(error).args
        if faults := [fault for fault in self.allgather(fault) if fault]:
            raise SharedError(*faults[0])
        return result

    def on_root(self, work: Callable[[], T]) -> T:
        """Run `work` on the first rank alone, and give all ranks its result or its error."""
        result: Any = self.on_all(lambda: work() if self.is_root else None)
        return self._comm.bcast(result) if self._comm else result

    def map(self, items: Sequence[Any], work: Callable[[Any], T]) -> list[T]:
        """Deal the items out among the ranks, and give all ranks all results, in order."""
        results = self.on_all(lambda: [work(item) for item in items[self.rank :: self.size]])
        by_rank = self.allgather(results)
        return [by_rank[index % self.size][index // self.size] for index in range(len(items))]

    def scatter_gather(self, shares: Sequence[Any] | None, work: Callable[[Any], T]) -> list[T]:
        """Send each rank its share, run `work` on it there, and collect the results.

        Only the first rank gives `shares` and gets the results. The others get an empty list.
        """
        self.barrier()
        share = self._comm.scatter(shares) if self._comm else (shares or [None])[0]
        result = self.on_all(lambda: work(share))
        return (self._comm.gather(result) or []) if self._comm else [result]

    def send_progress(self, message: Any) -> None:
        """Send a message to the first rank without waiting for it. Any rank may call it alone."""
        self._unsent = [request for request in self._unsent if not request.Test()]
        self._unsent.append(self._comm.issend(message, dest=0, tag=_PROGRESS_TAG))

    def receive_progress(self) -> list[Any]:
        """Return the messages that `send_progress` has sent. The first rank calls it alone."""
        received = []
        while self._comm and self._call(self._comm.iprobe, tag=_PROGRESS_TAG):
            received.append(self._call(self._comm.recv, tag=_PROGRESS_TAG))
        return received

    def _call(self, function: Callable[..., T], *arguments: Any, **options: Any) -> T:
        """Call a function under the lock that lets only one thread at a time use MPI."""
        with self._lock:
            return function(*arguments, **options)

    def map_to_root(self, items: Sequence[Any], work: Callable[[Any], T]) -> Iterator[T]:
        """Deal the items out among the ranks, and yield the results of `work` on the first alone.

        The results come in order, and each rank has one item in hand at a time. The other ranks
        yield nothing, but must exhaust the iterator all the same.
        """
        for first in range(0, len(items), self.size):
            index = first + self.rank
            share = items[index : index + 1]  # the last round may leave a rank without an item
            results: list[T] = self.on_all(partial(list, map(work, share)))
            by_rank = (self._comm.gather(results) or ()) if self._comm else [results]
            for rank_results in by_rank:
                yield from rank_results

    @contextmanager
    def work_queue(self, items: Sequence[T]) -> Iterator[Iterator[T]]:
        """Give an iterator from which each rank takes the next item when it is ready for one.

        So a slow rank takes fewer. The first rank hands out the items' indices from a thread; where
        MPI allows no threads, the items are dealt out in turn. The block must end with a barrier.
        """
        if not self._threads or self.size == 1:
            yield iter(items[self.rank :: self.size])
            return
        indices = itertools.count(self.size)  # each rank begins with the item of its own number
        done = threading.Event()

        def serve() -> None:
            while not done.wait(0.002):
                while self._call(self._comm.iprobe, tag=_QUEUE_TAG):
                    with self._lock:
                        asking_rank = self._comm.recv(tag=_QUEUE_TAG)
                        self._comm.send(next(indices), asking_rank, _QUEUE_TAG)

        def next_index() -> int:
            if self.is_root:
                return self._call(next, indices)
            self._comm.send(self.rank, 0, _QUEUE_TAG)
            while not self._comm.iprobe(0, _QUEUE_TAG):
                time.sleep(0.001)
            return int(self._comm.recv(source=0, tag=_QUEUE_TAG))

        def items_of_rank() -> Iterator[T]:
            index = self.rank
            while index < len(items):
                yield items[index]
                index = next_index()

        server = threading.Thread(target=serve, daemon=True)
        if self.is_root:
            server.start()
        try:
            yield items_of_rank()
        finally:
            done.set()
            if self.is_root:
                server.join()

    def flush_progress(self) -> None:
        """Wait until this rank's messages have been received. Any rank may call it alone."""
        while not all(request.Test() for request in self._unsent):
            time.sleep(0.01)

    def abort(self, status: int) -> NoReturn:
        """End all ranks, which would otherwise wait for this one for ever. One calls it alone."""
        sys.stdout.flush()
        sys.stderr.flush()
        if self._comm:
            time.sleep(0.3)  # lets the launcher pass on what was printed
            self._comm.Abort(status)
        raise SystemExit(status)


def launcher_tasks(environment: Mapping[str, str] = os.environ) -> int | None:
    """Return how many tasks the launcher says it started, or None without a launcher.

    >>> launcher_tasks({"SLURM_NTASKS": "8", "SLURM_PROCID": "0"}) is None
    True
    """
    return next((int(environment[name]) for name in _TASK_COUNTS if name in environment), None)


def in_interactive_step() -> bool:
    """Return whether this command was typed into the shell of `srun --pty`.

    The task count of that step is not this command's.
    """
    if "SLURM_PTY_PORT" not in os.environ or any(name in os.environ for name in _MPIEXEC_VARIABLES):
        return False
    try:
        Path("/dev/tty").open("rb").close()  # the tasks of an srun typed there have no terminal
        program = Path(f"/proc/{os.environ.get('SLURM_TASK_PID', 0)}/comm").read_text()
    except OSError:
        return False
    return program.strip() in _SHELLS


def launched() -> bool:
    """Return whether a launcher, such as mpiexec or srun, started this as one of several tasks."""
    if in_interactive_step():
        return False
    tasks = launcher_tasks()
    return tasks > 1 if tasks else any(name in os.environ for name in _OTHER_LAUNCHERS)


def launcher_rank() -> int:
    """Return the number that the launcher gave this task, which holds even where MPI is broken."""
    ranks = (int(os.environ[name]) for name in _LAUNCH_RANKS if name in os.environ)
    return next(ranks, 0) if launched() else 0


def load_mpi() -> Any:
    """Return mpi4py's MPI module, not yet initialised."""
    import mpi4py

    mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise SeisbatchError(
            f"No MPI library can be loaded ({one_line(error)[:80]})",
            "Install seisbatch with its [mpi] extra, or point MPI4PY_LIBMPI at your site's MPI.",
        ) from error
    return MPI


def join() -> World:
    """Join the launcher's ranks. Without a launcher MPI is never loaded."""
    if not launched():
        return World()
    mpi = load_mpi()
    threads = mpi.Init_thread(mpi.THREAD_SERIALIZED) >= mpi.THREAD_SERIALIZED
    tasks = launcher_tasks()
    size = mpi.COMM_WORLD.size
    if tasks is not None and tasks != size:
        raise SeisbatchError(
            f"The launcher started {tasks} tasks, but MPI sees {size}, so each would do it all",
            "Use the launcher or plugin of this MPI library: `srun --mpi=pmi2` for MPICH, "
            "`--mpi=pmix` for Open MPI, `--mpi=cray_shasta` on Cray. Avoid `apptainer --cleanenv`.",
        )
    return World(mpi.COMM_WORLD if size > 1 else None, threads=threads)


def share_by_cost(costs: Sequence[float], ranks: int) -> list[int]:
    """Return a rank for each item, such that the ranks' total costs are about equal.

    The dearest item goes first, and each goes to the rank that has the least so far.

    >>> share_by_cost([1, 5, 2, 2], 2)
    [1, 0, 1, 1]
    """
    loads = [(0.0, rank) for rank in range(ranks)]
    owners = [0] * len(costs)
    for item in sorted(range(len(costs)), key=lambda index: -costs[index]):
        load, owners[item] = loads[0]
        heapq.heapreplace(loads, (load + costs[item], owners[item]))
    return owners
