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
_OTHER_LAUNCHERS = ("PMIX_RANK", "PALS_RANKID")
#: Only an mpiexec sets these.
_OWN_LAUNCHERS = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")
_LAUNCH_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
_NOTE_TAG, _TICKET_TAG = 7, 8
_SHELLS = ("bash", "sh", "dash", "zsh", "ksh", "csh", "tcsh", "fish")


class SharedError(SeisbatchError):
    """A fault that every rank knows of, so that all can leave in order and one can report it."""


class World:
    """Messages here stay small; results travel through files."""

    def __init__(self, comm: Any = None, *, threads: bool = False) -> None:
        """With `threads`, MPI may be called from two threads in turn."""
        self._comm, self._threads, self._lock = comm, threads, threading.RLock()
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
        return self.rank == 0

    def barrier(self, while_waiting: Callable[[], object] = lambda: None) -> None:
        """Wait asleep: MPI's own waiting spins, which starves ranks that share a core."""
        if self._comm:
            request, pause = self._call(self._comm.Ibarrier), 1e-4
            while not self._call(request.Test):
                while_waiting()
                time.sleep(pause := min(2 * pause, 0.02))

    def allgather(self, value: T) -> list[T]:
        self.barrier()
        return self._call(self._comm.allgather, value) if self._comm else [value]

    def any(self, flag: bool) -> bool:
        """For ranks that are already in step."""
        return bool(self._call(self._comm.allreduce, int(flag))) if self._comm else flag

    def on_all(self, work: Callable[[], T]) -> T:
        """Run `work` on every rank. If it fails on any, all raise the first rank's fault."""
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
        """Run `work` on the first rank alone, and give all ranks its result or its fault."""
        result: Any = self.on_all(lambda: work() if self.is_root else None)
        return self._comm.bcast(result) if self._comm else result

    def map(self, items: Sequence[Any], work: Callable[[Any], T]) -> list[T]:
        """`work` of every item, in order, with the items dealt out among the ranks."""
        mine = self.on_all(lambda: [work(item) for item in items[self.rank :: self.size]])
        shares = self.allgather(mine)
        return [shares[i % self.size][i // self.size] for i in range(len(items))]

    def scatter_gather(self, shares: Sequence[Any] | None, work: Callable[[Any], T]) -> list[T]:
        """Each rank does the `work` of its share. Only the first has shares and results."""
        self.barrier()
        share = self._comm.scatter(shares) if self._comm else (shares or [None])[0]
        result = self.on_all(lambda: work(share))
        return (self._comm.gather(result) or []) if self._comm else [result]

    def send_progress(self, note: Any) -> None:
        """Tell the first rank something without waiting for it."""
        self._unsent = [request for request in self._unsent if not request.Test()]
        self._unsent.append(self._comm.issend(note, dest=0, tag=_NOTE_TAG))

    def receive_progress(self) -> list[Any]:
        received = []
        while self._comm and self._call(self._comm.iprobe, tag=_NOTE_TAG):
            received.append(self._call(self._comm.recv, tag=_NOTE_TAG))
        return received

    def _call(self, function: Callable[..., T], *arguments: Any, **options: Any) -> T:
        with self._lock:
            return function(*arguments, **options)

    def map_to_root(self, items: Sequence[Any], work: Callable[[Any], T]) -> Iterator[T]:
        """`work` of each item, in order, on the first rank alone. One item a rank is in hand at a
        time."""
        for first in range(0, len(items), self.size):
            mine = items[first : first + self.size][self.rank :][:1]
            done: list[T] = self.on_all(partial(list, map(work, mine)))
            for share in (self._comm.gather(done) or ()) if self._comm else [done]:
                yield from share

    @contextmanager
    def work_queue(self, items: Sequence[T]) -> Iterator[Iterator[T]]:
        """Each rank takes the next item when it is ready for one, so a slow rank takes fewer.

        The first rank hands out the numbers from a thread. The block must end with a barrier.
        """
        if not self._threads or self.size == 1:
            yield iter(items[self.rank :: self.size])
            return
        numbers, done = itertools.count(self.size), threading.Event()

        def serve() -> None:
            while not done.wait(0.002):
                while self._call(self._comm.iprobe, tag=_TICKET_TAG):
                    with self._lock:
                        asker = self._comm.recv(tag=_TICKET_TAG)
                        self._comm.send(next(numbers), asker, _TICKET_TAG)

        def take() -> int:
            if self.is_root:
                return self._call(next, numbers)
            self._comm.send(self.rank, 0, _TICKET_TAG)
            while not self._comm.iprobe(0, _TICKET_TAG):
                time.sleep(0.001)
            return int(self._comm.recv(source=0, tag=_TICKET_TAG))

        def mine() -> Iterator[T]:
            number = self.rank
            while number < len(items):
                yield items[number]
                number = take()

        server = threading.Thread(target=serve, daemon=True)
        if self.is_root:
            server.start()
        try:
            yield mine()
        finally:
            done.set()
            if self.is_root:
                server.join()

    def flush_progress(self) -> None:
        while not all(request.Test() for request in self._unsent):
            time.sleep(0.01)

    def abort(self, status: int) -> NoReturn:
        """End all ranks, which would otherwise wait for this one for ever."""
        sys.stdout.flush()
        sys.stderr.flush()
        if self._comm:
            time.sleep(0.3)  # lets the launcher pass on what was printed
            self._comm.Abort(status)
        raise SystemExit(status)


def launcher_tasks(environment: Mapping[str, str] = os.environ) -> int | None:
    """How many tasks the launcher says it started, or None without one.

    >>> launcher_tasks({"SLURM_NTASKS": "8", "SLURM_PROCID": "0"}) is None
    True
    """
    return next((int(environment[name]) for name in _TASK_COUNTS if name in environment), None)


def in_interactive_step() -> bool:
    """Whether this is typed into the shell of `srun --pty`, whose task count is not this
    command's."""
    if "SLURM_PTY_PORT" not in os.environ or any(name in os.environ for name in _OWN_LAUNCHERS):
        return False
    try:
        Path("/dev/tty").open("rb").close()  # the tasks of an srun typed there have no terminal
        task = Path(f"/proc/{os.environ.get('SLURM_TASK_PID', 0)}/comm").read_text()
    except OSError:
        return False
    return task.strip() in _SHELLS


def launched() -> bool:
    if in_interactive_step():
        return False
    tasks = launcher_tasks()
    return tasks > 1 if tasks else any(name in os.environ for name in _OTHER_LAUNCHERS)


def launcher_rank() -> int:
    """This task's number by the launcher, which holds even where MPI is broken."""
    ranks = (int(os.environ[name]) for name in _LAUNCH_RANKS if name in os.environ)
    return next(ranks, 0) if launched() else 0


def load_mpi() -> Any:
    """mpi4py's MPI module, not yet initialised."""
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
    tasks, size = launcher_tasks(), mpi.COMM_WORLD.size
    if tasks is not None and tasks != size:
        raise SeisbatchError(
            f"The launcher started {tasks} tasks, but MPI sees {size}, so each would do it all",
            "Use the launcher or plugin of this MPI library: `srun --mpi=pmi2` for MPICH, "
            "`--mpi=pmix` for Open MPI, `--mpi=cray_shasta` on Cray. Avoid `apptainer --cleanenv`.",
        )
    return World(mpi.COMM_WORLD if size > 1 else None, threads=threads)


def share_by_cost(costs: Sequence[float], ranks: int) -> list[int]:
    """A rank for each item: the dearest first, each to the rank that has least so far.

    >>> share_by_cost([1, 5, 2, 2], 2)
    [1, 0, 1, 1]
    """
    loads = [(0.0, rank) for rank in range(ranks)]
    owners = [0] * len(costs)
    for item in sorted(range(len(costs)), key=lambda i: -costs[i]):
        load, owners[item] = loads[0]
        heapq.heapreplace(loads, (load + costs[item], owners[item]))
    return owners
