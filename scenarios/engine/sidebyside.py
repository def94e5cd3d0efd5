"""Running the scenarios of one command at once, each in a fork of this process, which has the libraries loaded."""

import gc
import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path

from aggbench.formats.errors import InputError, RunError
from aggbench.scenarios.engine.loading import Scenario
from aggbench.scenarios.engine.runner import WATCH_S, Interrupted, Progress, run_scenario, stopping_on_signals

MOST_UNITS = 100_000  # in all; larger runs take turns, for the sake of memory
Failure = InputError | RunError


def can_run_side_by_side(scenarios: Sequence[Scenario]) -> bool:
    """Only Linux forks safely, and only with one thread. A user's code or device may not bear two runs at once."""
    if sys.platform != "linux" or threading.active_count() > 1 or min(len(scenarios), _cores()) < 2:
        return False
    units = sum(scenario.units for scenario in scenarios)
    return units <= MOST_UNITS and all(map(_is_self_contained, scenarios))


def _cores() -> int:
    return len(os.sched_getaffinity(0))


def _is_self_contained(scenario: Scenario) -> bool:
    settings = scenario.settings
    ours = all(name.startswith("aggbench.") for name in _controllers(scenario.draft.data))
    return ours and not (settings.speed() or settings.devices or settings.simulators)


def _controllers(table: Mapping[str, object]) -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _controllers(value)
        elif key == "controller":
            yield str(value)


def run_side_by_side(runs: Mapping[Path, Scenario], progress: Progress) -> dict[Path, Failure | None]:
    """Return what stopped each run, if anything, in their order. `progress` gets the sum of the simulated seconds."""
    gc.freeze()  # a fork that collects the libraries' objects would have to copy their memory
    forks, stop = _Forks(runs), threading.Event()
    try:
        with stopping_on_signals(stop):
            forks.run(progress, stop)
    except KeyboardInterrupt:
        if kept := [file for file in runs if file in forks.outcomes and file.is_file()]:
            raise Interrupted(*kept) from None
        raise
    return {file: forks.outcomes[file] for file in runs}


class _Forks:
    def __init__(self, runs: Mapping[Path, Scenario]) -> None:
        self._context, self._parent = multiprocessing.get_context("fork"), os.getpid()
        self._waiting = list(runs.items())
        self._running: dict[Connection, tuple[Path, multiprocessing.process.BaseProcess]] = {}
        self._seconds = {file: self._context.RawValue("d", 0.0) for file in runs}
        self._stopping = self._context.RawValue("b", False)
        self.outcomes: dict[Path, Failure | None] = {}

    def run(self, progress: Progress, stop: threading.Event) -> None:
        while self._waiting or self._running:
            self._stopping.value = stop.is_set()
            if stop.is_set():
                self._waiting.clear()
            while self._waiting and len(self._running) < _cores():
                self._start(*self._waiting.pop(0))
            ready = wait(self._running, WATCH_S)
            for pipe in [pipe for pipe in self._running if pipe in ready]:
                self._collect(pipe)
            progress(sum(seconds.value for seconds in self._seconds.values()))

    def _start(self, file: Path, scenario: Scenario) -> None:
        ours, theirs = self._context.Pipe(duplex=False)
        process = self._context.Process(target=self._work, args=(file, scenario, theirs), daemon=True)
        process.start()
        theirs.close()
        self._running[ours] = file, process

    def _work(self, file: Path, scenario: Scenario, pipe: Connection) -> None:
        def tell(seconds: float) -> None:
            self._seconds[file].value = seconds
            if self._stopping.value or os.getppid() != self._parent:
                raise KeyboardInterrupt

        try:
            run_scenario(scenario, file, tell)
        except (InputError, RunError) as error:
            pipe.send(error)
        except KeyboardInterrupt:
            pipe.send(RunError(f"{file}: its run was interrupted; run it again"))
        else:
            self._seconds[file].value = scenario.settings.duration_s
            pipe.send(None)

    def _collect(self, pipe: Connection) -> None:
        file, process = self._running.pop(pipe)
        with pipe:
            try:
                self.outcomes[file] = pipe.recv()
            except EOFError:
                self.outcomes[file] = RunError(f"{file}: its run's process was ended; if memory ran out, run it alone")
        process.join()
