"""Running a checked scenario into a run file, and keeping the run so far if it stops early."""

import asyncio
import os
import platform
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from aggbench.formats.errors import RunError
from aggbench.scenarios.bench import Bench
from aggbench.scenarios.loading import Scenario
from aggbench.scenarios.scheduling import skip_idle_checks
from aggbench.simulators.collector import Collector

LIBRARIES = ("aggbench", "mosaik", "mosaik-api-v3", "pandapower", "numpy", "scipy", "h5py")
WATCH_S = 0.1
Progress = Callable[[float], None]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a run. `file` holds the run so far."""

    def __init__(self, file: Path) -> None:
        super().__init__(str(file))
        self.file = file


def run_scenario(scenario: Scenario, file: Path, progress: Progress | None = None) -> None:
    """Run it, calling `progress` with the simulated seconds now and then. What `progress` raises stops the run."""
    stop = threading.Event()
    with _stopping_on_signals(stop):
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            pass
        else:  # a notebook: mosaik needs a loop of its own
            with ThreadPoolExecutor(1) as pool:
                return pool.submit(_run, scenario, file, progress, stop).result()
        return _run(scenario, file, progress, stop)


def _run(scenario: Scenario, file: Path, progress: Progress | None, stop: threading.Event) -> None:
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)  # the first failure is reported; the rest follow from it
    bench = Bench(loop, scenario.settings.timing(), scenario.settings.seed)
    try:
        bench.start("collector", Collector, {"file": str(file), "header": _header(scenario)})
        scenario.draft.module.wire(bench, scenario.plan)
        started = time.perf_counter()
        try:
            _simulate(bench, progress, stop, file)
        except BaseException as error:
            _salvage(bench, time.perf_counter() - started, error)
            raise
        if not bench.simulators["collector"].close(time.perf_counter() - started):
            raise RunError("a simulator stopped the run early")
    except RunError as error:
        error.file = file
        raise
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        failure = RunError(f"{file}: cannot be written ({reason}); free space, or use --out")
        failure.file = file if file.is_file() else None
        raise failure from error
    finally:
        with suppress(OSError, RuntimeError):
            bench.world.shutdown()


def _simulate(bench: Bench, progress: Progress | None, stop: threading.Event, file: Path) -> None:
    """Stopping happens between steps, never in the middle of a write."""
    world, ict = bench.world._async_world, bench.simulators["ict"]._async_model_factory

    skip_idle_checks(world)

    async def watched() -> None:
        simulation = asyncio.create_task(world.run(bench.timing.end_ms + 1, lazy_stepping=False))
        while not (await asyncio.wait([simulation], timeout=WATCH_S))[0]:
            if stop.is_set():
                raise Interrupted(file)
            if progress:
                progress(await ict.call.progress_ms() / 1000)
        simulation.result()

    loop = bench.world.loop
    try:
        loop.run_until_complete(watched())
    finally:
        for task in asyncio.all_tasks(loop):
            if task.get_name().startswith("Runner for"):
                task.cancel()


def _salvage(bench: Bench, wall_s: float, error: BaseException) -> None:
    """Write what the simulators still hold. One that has died must not keep the others' data out."""
    records, reached_ms = [], 0
    with suppress(Exception):
        reached_ms = bench.simulators["ict"].progress_ms()
    for name, simulator in bench.simulators.items():
        if name != "collector":
            with suppress(Exception):
                records += simulator.drain(reached_ms)
    reason = "interrupted" if isinstance(error, KeyboardInterrupt) else str(error) or type(error).__name__
    with suppress(OSError, RuntimeError):
        bench.simulators["collector"].close(wall_s, reason, records, reached_ms)


@contextmanager
def _stopping_on_signals(stop: threading.Event) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM asks the run to stop. A second breaks into code that hangs."""

    def handle(*_: Any) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    if stop.is_set():  # it came as the run was ending
        raise KeyboardInterrupt


def _header(scenario: Scenario) -> dict[str, Any]:
    return {
        "study": scenario.draft.study,
        "scenario": scenario.draft.name,
        "seed": scenario.settings.seed,
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "settings": scenario.settings.model_dump(),
        "facts": scenario.plan.facts,
        "versions": _versions(),
    }


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in LIBRARIES}}
