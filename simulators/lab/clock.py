"""Real time: each electrical step is held back until its moment on the wall clock."""

import gc
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from aggbench.formats.errors import RunError
from aggbench.simulators.base import Inputs, Simulator
from aggbench.simulators.lab.processes import NAP_S, Stopped
from aggbench.simulators.recording import Record


class WallClock:
    """Deadlines are counted from one start, so that lateness never adds up. Until that start, nothing waits."""

    def __init__(self, speed: float, max_lag_ms: float, strict: bool, stop: threading.Event) -> None:
        self.speed, self.max_lag_ms, self._strict, self._stop = speed, max_lag_ms, strict, stop
        self.started_s: float | None = None
        self.reached_ms = self.overruns = 0
        self.lag_ms = self.worst_lag_ms = 0.0
        self.lags: list[tuple[int, float]] = []  # those not yet recorded
        self.before_start: Callable[[], None] | None = None
        self.at_start: Callable[[], None] | None = None
        self.chores: list[Callable[[], None]] = []  # done before the next sleep, when no set-point waits for them

    def start(self) -> None:
        if self.before_start:
            self.before_start()
        gc.freeze()  # a full garbage collection would walk every imported library, and hold all threads for 0.1 s
        self.started_s = time.perf_counter()
        if self.at_start:
            self.at_start()

    def close(self) -> None:
        if self.started_s is not None:
            gc.unfreeze()

    def deadline_s(self, time_ms: int) -> float:
        """Return a simulated time by time.perf_counter."""
        return time.perf_counter() if self.started_s is None else self.started_s + time_ms / 1000 / self.speed

    def wait(self, time_ms: int) -> None:
        """Sleep until an electrical step. Whoever asks first waits, and that is when the lag is taken."""
        if self.started_s is None or time_ms <= self.reached_ms:
            return
        while self.chores:
            self.chores.pop(0)()
        deadline_s = self.deadline_s(time_ms)
        while not self._stop.is_set() and (left_s := deadline_s - time.perf_counter()) > 0:
            time.sleep(min(left_s, NAP_S))
        if self._stop.is_set():
            raise Stopped
        self.reached_ms, self.lag_ms = time_ms, (time.perf_counter() - deadline_s) * 1000
        self.worst_lag_ms = max(self.worst_lag_ms, self.lag_ms)
        self.lags.append((time_ms, self.lag_ms))
        if self.lag_ms > self.max_lag_ms:
            self.overruns += 1
            if self._strict:
                late = f"the step at {time_ms / 1000:g} s came {self.lag_ms:.1f} ms late"
                cure = "lower realtime.speed, raise step_s or free the machine"
                raise RunError(f"{late}, over realtime.max_lag_ms = {self.max_lag_ms:g}; {cure}")


@dataclass(frozen=True)
class PacerSetup:
    clock: WallClock
    watch: Callable[[int], None]  # is called with the time after each step
    write_first: Callable[[Iterable[Record]], None]  # is given the first step's records, before the clock starts


class Pacer(Simulator[PacerSetup]):
    """It steps `after` everyone else, and the ICT simulator waits for its `go`.

    So the messages of a step are worked out just after the step begins, and a set-point is known before it is due
    at its device.
    """

    model = "Pacer"
    Setup = PacerSetup
    inputs = ("after",)
    values = ("go",)

    def setup(self, settings: PacerSetup) -> None:
        self.clock, self.watch, self.write_first = settings.clock, settings.watch, settings.write_first

    def advance(self, time_ms: int, inputs: Inputs) -> int:
        self.clock.wait(time_ms)
        if time_ms < self.timing.end_ms:
            self.watch(time_ms)
        if not time_ms:  # the first step sets much up, and that is no lag
            self.write_first(inputs.get("after", {}).values())
            self.clock.start()
        self.out["go"] = time_ms
        return self.timing.next_step(time_ms)

    def record(self, before_ms: int) -> Record:
        lags, self.clock.lags = self.clock.lags, []
        return {**super().record(before_ms), "lags": lags}
