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
from contextlib import ExitStack, contextmanager, suppress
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


def results(
    client: Client, parcel: Parcel, jobs: Iterable[tuple[int, Job]], tell: Callable[[str], None]
) -> Generator[tuple[int, Result], None, None]:
    """Yield each job's number and result as it comes. Only a few are out at a time, so memory stays flat."""
    batch, waiting = uuid.uuid4().hex, iter(jobs)
    version = worker.installed_version()
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    out: dict[Any, int] = {}
    threads, looked = -1, -LOOK_S
    try:
        # A task, not scattered data: the scheduler can then supply it again when its worker dies.
        files = client.submit(_delivered, parcel, key=f"inputs-{batch}")
        while True:
            if time.monotonic() - looked >= LOOK_S:
                before, threads, looked = threads, sum(client.nthreads().values()), time.monotonic()
                if before and not threads:
                    tell("The scheduler has no workers; waiting for some to join.")
            for number, job in islice(waiting, max(0, 2 * threads + 2 - len(out))):
                future = client.submit(
                    worker.run_job, _Sealed(job), files, batch, version, key=(f"run-{batch}", number)
                )
                out[future] = number
                future.add_done_callback(finished.put)
            if not out:
                return
            with suppress(queue.Empty):
                future = finished.get(timeout=LOOK_S)
                if future.status in ("pending", "lost"):  # its worker died before we fetched it
                    future.add_done_callback(finished.put)
                    continue
                yield out.pop(future), _result(future)
                future.release()
    except RunError:
        raise
    except CancelledError as error:
        raise RunError("the scheduler was lost, or it cancelled the runs") from error
    except Exception as error:
        raise RunError(f"the cluster failed ({type(error).__name__}: {error})") from error
    finally:
        worker.end_batch(batch)
        if client.cluster is None and client.status == "running":
            with suppress(Exception):
                client.cancel(list(out))
                client.run(worker.end_batch, batch, callback_timeout=CONNECT_S)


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
    loggers = {logger: logger.level for logger in map(logging.getLogger, ("distributed", "tornado", "asyncio"))}
    loggers |= {
        logger: logger.level for logger in map(logging.getLogger, ("distributed.client", "tornado.application"))
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        try:
            for logger in loggers:
                logger.setLevel(logging.CRITICAL + 1)
            yield
        finally:
            for logger, level in loggers.items():
                logger.setLevel(level)
