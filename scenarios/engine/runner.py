"""Running a checked scenario into a run file, and keeping the run so far if it stops early."""

import asyncio
import logging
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
from aggbench.formats.runfile.writer import Header
from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.engine.labs import answering_for, cautions, lab_for
from aggbench.scenarios.engine.loading import Scenario
from aggbench.scenarios.engine.scheduling import skip_idle_checks
from aggbench.simulators.collector import Collector, CollectorSetup
from aggbench.simulators.lab.processes import Stopped
from aggbench.simulators.lab.session import Lab
from aggbench.simulators.recording import Record, Row

LIBRARIES = ("aggbench", "mosaik", "mosaik-api-v3", "pandapower", "numpy", "scipy", "h5py")
WATCH_S = 0.1
LOG = logging.getLogger("aggbench")
Progress = Callable[[float], None]
Watch = Callable[[float, Row, Lab], None]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a run. `file` holds the run so far, and `files` those of its command."""

    def __init__(self, file: Path, *others: Path) -> None:
        super().__init__(str(file))
        self.file, self.files = file, (file, *others)


def run_scenario(scenario: Scenario, file: Path, progress: Progress | None = None, watch: Watch | None = None) -> None:
    """Run it, calling `progress` with the simulated seconds now and then. What `progress` raises stops the run.

    In a real-time run, `watch` is called after each step with the time, the newest recorded numbers and the lab.
    """
    stop = threading.Event()
    with stopping_on_signals(stop):
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            pass
        else:  # a notebook: mosaik needs a loop of its own
            with ThreadPoolExecutor(1) as pool:
                return pool.submit(_run, scenario, file, progress, watch, stop).result()
        return _run(scenario, file, progress, watch, stop)


def _run(scenario: Scenario, file: Path, progress: Progress | None, watch: Watch | None, stop: threading.Event) -> None:
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)  # the first failure is reported; the rest follow from it
    bench = Bench(loop, scenario.timing, scenario.settings.seed, lab_for(scenario, stop))
    try:
        with answering_for(bench.lab, file):
            bench.lab.open()
            _wire(bench, scenario, file, watch)
            told = list(cautions(bench.lab))
            remarks = [*scenario.plan.unused, *scenario.plan.facts.get("notes", ())]
            for text in (*(f"{scenario.draft.source}: {remark}" for remark in remarks), *told):
                LOG.warning(text)
            _record(bench, file, progress, stop)
            for text in (text for text in cautions(bench.lab) if text not in told):  # what the run found out
                LOG.warning(text)
    except Stopped:  # before the first step
        raise KeyboardInterrupt from None
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        cure = "close any program that has it open" if isinstance(error, PermissionError) else "free space"
        failure = RunError(f"{file}: cannot be written ({reason}); {cure}, or use --out")
        failure.file = file if file.is_file() else None
        raise failure from error
    finally:
        with suppress(OSError, RuntimeError):
            bench.world.shutdown()


def _wire(bench: Bench, scenario: Scenario, file: Path, watch: Watch | None) -> None:
    """Wire it and arm the devices. A run that cannot start leaves no file."""

    def after_step(time_ms: int) -> None:
        if watch:
            latest = {name: value for each in bench.simulators.values() for name, value in each.latest().items()}
            watch(time_ms / 1000, latest, bench.lab)

    bench.start("collector", Collector, CollectorSetup(file, _header(scenario)))
    try:
        scenario.draft.module.wire(bench, scenario.plan)
        if scenario.settings.speed():
            bench.pace(after_step)
        bench.lab.arm()
    except BaseException:
        bench.collector.finalize()
        file.unlink()
        raise


def _record(bench: Bench, file: Path, progress: Progress | None, stop: threading.Event) -> None:
    """Simulate, then make the devices safe, and only then see to the file."""
    started, failure = time.perf_counter(), None
    try:
        _simulate(bench, progress, stop)
    except BaseException as error:
        failure = Interrupted(file) if stop.is_set() else error
    wall_s = time.perf_counter() - started
    events = [
        ("bench", "safe" if d.safe else "not_safe", d.name, "released" if d.released else d.trouble)
        for d in bench.lab.secure()
    ]
    if (clock := bench.lab.clock).overruns and not failure:
        late = (
            f"{clock.overruns} steps were over {clock.max_lag_ms:g} ms late, the worst by {clock.worst_lag_ms:.0f} ms"
        )
        LOG.warning(f"{file.stem}: {late}; lower realtime.speed, raise step_s or free the machine")
    try:
        if failure:
            _salvage(bench, wall_s, events, failure)
            raise failure
        if not bench.collector.close(wall_s, events):
            raise RunError("a simulator stopped the run early")
    except RunError as error:
        error.file = file
        raise


def _simulate(bench: Bench, progress: Progress | None, stop: threading.Event) -> None:
    """Stopping happens between steps, never in the middle of a write."""
    world = bench.world._async_world

    skip_idle_checks(world, bench.world.loop)

    async def watched() -> None:
        simulation = asyncio.create_task(world.run(bench.timing.end_ms + 1, lazy_stepping=False))
        while not (await asyncio.wait([simulation], timeout=WATCH_S))[0]:
            if stop.is_set():
                raise Stopped
            if progress:
                progress(bench.progress_ms() / 1000)
        simulation.result()

    loop = bench.world.loop
    try:
        loop.run_until_complete(watched())
    finally:
        for task in asyncio.all_tasks(loop):
            if task.get_name().startswith("Runner for"):
                task.cancel()


def _salvage(bench: Bench, wall_s: float, events: list[tuple[str, str, str, str]], error: BaseException) -> None:
    """Write what the simulators still hold. One that has died must not keep the others' data out."""
    records, reached_ms = list[Record](), 0
    with suppress(Exception):
        reached_ms = bench.progress_ms()
    for name, simulator in bench.simulators.items():
        if name != "collector":
            with suppress(Exception):
                records += simulator.drain(reached_ms)
    reason = "interrupted" if isinstance(error, KeyboardInterrupt) else str(error) or type(error).__name__
    with suppress(OSError, RuntimeError):
        bench.collector.close(wall_s, events, reason, records, reached_ms)


@contextmanager
def stopping_on_signals(stop: threading.Event) -> Iterator[None]:
    """The first Ctrl-C, SIGTERM, SIGQUIT or lost terminal stops the run. A second breaks into code that hangs."""

    def handle(*_: Any) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGQUIT", "SIGBREAK") if hasattr(signal, name)]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # not under nohup
        numbers.append(signal.SIGHUP)
    in_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handle) for number in numbers if in_main}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    if stop.is_set():  # it came as the run was ending
        raise KeyboardInterrupt


def _header(scenario: Scenario) -> Header:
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
