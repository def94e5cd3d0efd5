"""Runs on dask.distributed: a local cluster on loopback, or the user's own."""

import asyncio
import logging
import queue
import tempfile
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import islice
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster, Security, rpc
from distributed.scheduler import DEFAULT_EXTENSIONS

from aggbench.experiments.batches import worker
from aggbench.experiments.batches.jobs import Job, Result
from aggbench.experiments.batches.parcel import Parcel
from aggbench.formats.errors import InputError, RunError

CONNECT_S = 10
LOOK_S = 1.0
LOOPBACK = "127.0.0.1"
LOCAL_CONFIG = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.worker-saturation": 1.0,  # no run waits at a busy worker while another is free
    "distributed.scheduler.worker-ttl": None,  # a laptop that slept has lost no worker
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.log-length": 10,
    "distributed.admin.low-level-log-length": 10,
}
# Spans serve the dashboard, and keep an entry for every task ever submitted.
EXTENSIONS = {name: extension for name, extension in DEFAULT_EXTENSIONS.items() if name != "spans"}


@contextmanager
def connect(scheduler: str | None, workers: int | None, runs: int) -> Iterator[Client]:
    """Yield a client. Local workers are threads of this process, since each runs its jobs in a process of its own."""
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        if scheduler is None:
            stack.enter_context(dask.config.set(LOCAL_CONFIG))
            cluster = LocalCluster(
                n_workers=min(workers or CPU_COUNT, runs),
                threads_per_worker=1,
                processes=False,
                protocol="tcp://",
                host=LOOPBACK,
                dashboard_address=None,
                # Even without a dashboard it listens for HTTP, by default on a fixed port.
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0", "extensions": EXTENSIONS},
                extensions={},
                memory_limit=0,
                local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="aggbench-")),
                silence_logs=False,
            )
            client = Client(stack.enter_context(cluster), set_as_default=False)
        else:
            client = _remote(scheduler)
        stack.callback(client.close)
        if scheduler is not None:
            _check_workers(client, scheduler)
        yield client


class Pool:
    """Runs jobs on a cluster's workers, which keep their run processes until it is closed."""

    def __init__(self, client: Client, parcel: Parcel, tell: Callable[[str], None]) -> None:
        self._client, self._tell, self._batch = client, tell, uuid.uuid4().hex
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._out: dict[Any, int] = {}
        self._threads, self._looked = -1, -LOOK_S
        with _failures_named():
            # A task, not scattered data: the scheduler can then supply it again when its worker dies.
            self._files = client.submit(_delivered, parcel, key=f"inputs-{self._batch}")

    def __len__(self) -> int:
        return len(self._out)

    def room(self) -> int:
        """Return how many more jobs keep every worker busy. Only a few are out at a time, so memory stays flat."""
        if time.monotonic() - self._looked >= LOOK_S:
            with _failures_named():
                before, self._threads = self._threads, sum(self._client.nthreads().values())
            self._looked = time.monotonic()
            if before and not self._threads:
                self._tell("The scheduler has no workers; waiting for some to join.")
        return max(0, 2 * self._threads + 2 - len(self._out))

    def submit(self, number: int, job: Job) -> None:
        arguments = (_Sealed(job), self._files, self._batch, worker.installed_version())
        with _failures_named():
            future = self._client.submit(worker.run_job, *arguments, key=(f"run-{self._batch}", number))
        self._out[future] = number
        future.add_done_callback(self._finished.put)

    def take(self) -> tuple[int, Result] | None:
        """Return a job's number and result, or None if none has come in a second."""
        with _failures_named(), suppress(queue.Empty):
            future = self._finished.get(timeout=LOOK_S)
            if future.status in ("pending", "lost"):  # its worker died before we fetched it
                future.add_done_callback(self._finished.put)
                return None
            taken = self._out.pop(future), _result(future)
            future.release()
            return taken
        return None

    def close(self) -> None:
        """End its processes, also those in the middle of a run."""
        worker.end_batch(self._batch)
        if self._client.status == "running":
            with suppress(Exception):
                self._client.cancel(list(self._out))
                if self._client.cluster is None:
                    self._client.run(worker.end_batch, self._batch, callback_timeout=CONNECT_S)


def results(
    client: Client, parcel: Parcel, jobs: Iterable[tuple[int, Job]], tell: Callable[[str], None], alone: bool = False
) -> Generator[tuple[int, Result], None, None]:
    """Yield each job's number and result as it comes. Jobs that must run `alone` go one after another."""
    waiting = iter(jobs)
    with closing(Pool(client, parcel, tell)) as pool:
        while True:
            for number, job in islice(waiting, min(pool.room(), 1 - len(pool)) if alone else pool.room()):
                pool.submit(number, job)
            if not len(pool):
                return
            if taken := pool.take():
                yield taken


@contextmanager
def _failures_named() -> Iterator[None]:
    try:
        yield
    except RunError:
        raise
    except CancelledError as error:
        raise RunError("the scheduler was lost, or it cancelled the runs") from error
    except Exception as error:
        raise RunError(f"the cluster failed ({type(error).__name__}: {error})") from error


class _Sealed(dict):
    """dask searches a plain dict for tasks and keys, and a job's settings are neither."""


def _delivered(parcel: Parcel) -> Parcel:
    return parcel


def _result(future: Any) -> Result:
    try:
        return future.result()
    except KilledWorker as error:
        return {"status": "failed", "reason": f"{error.allowed_failures + 1} workers died while they had this run"}


def _remote(scheduler: str) -> Client:
    try:
        # Client's own timeout does not cover a port that accepts the connection and then says nothing.
        asyncio.run(asyncio.wait_for(_greet(scheduler), CONNECT_S))
        return Client(scheduler, timeout=CONNECT_S, set_as_default=False)
    except (OSError, TimeoutError):
        problem = f"did not answer in {CONNECT_S} s; check the address, and that `dask scheduler` is running"
    except Exception as error:  # dask has no one error for an address that it cannot use
        problem = f"cannot be used ({error}); write it as tcp://HOST:PORT"
    raise InputError(f"--scheduler {scheduler}", problem)


async def _greet(scheduler: str) -> None:
    async with rpc(scheduler, connection_args=Security().get_connection_args("client")) as remote:
        if (kind := (await remote.identity())["type"]) != "Scheduler":
            raise ValueError(f"it is a dask {kind}")


def _check_workers(client: Client, scheduler: str) -> None:
    wanted = worker.installed_version()
    try:
        found = {"the scheduler": client.run_on_scheduler(worker.installed_version)}
        found |= client.run(worker.installed_version, on_error="return")
    except Exception as error:
        found = {"the scheduler": error}
    if wrong := {name: has for name, has in found.items() if has != wanted}:
        problems = (f"{name} answers {has!r}; install aggbench {wanted} there" for name, has in wrong.items())
        raise InputError(f"--scheduler {scheduler}", *problems)


@contextmanager
def _quiet() -> Iterator[None]:
    """What goes wrong reaches the user through us; dask would add its own tracebacks."""
    names = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")
    loggers = {logger: logger.level for logger in map(logging.getLogger, names)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        try:
            for logger in loggers:
                logger.setLevel(logging.CRITICAL + 1)
            yield
        finally:
            for logger, level in loggers.items():
                logger.setLevel(level)
