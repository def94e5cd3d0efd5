"""What all our mosaik simulators share: one entity, typed settings, the run's clock, and recording.

Each names its own next step, and no input triggers one. Such steps are cheaper, and avoid two faults of mosaik 3.6: a
cost that grows with the square of the run while an event-based simulator has no next step, and "cannot progress
backwards" with a triggering simulator in another process.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import mosaik_api_v3
from pydantic import TypeAdapter

from aggbench.formats.errors import RunError
from aggbench.simulators.recording import Record, Recorder, Row

if TYPE_CHECKING:
    from aggbench.simulators.lab.session import Lab

Inputs = Mapping[str, Mapping[str, Any]]  # as mosaik gives them: by attribute and source
S = TypeVar("S")


@dataclass(frozen=True)
class Timing:
    """The run's clock, in milliseconds. Electrical steps start before `end_ms`."""

    end_ms: int = 2**62
    step_ms: int = 1000
    flush_ms: int = 60_000
    clock_error_ms: int = 0
    controller_timeout_s: float = 60.0  # on the wall clock
    measured_at_end: bool = False  # a step is so long that units settle within it, and is measured as it ends

    def next_step(self, now_ms: int) -> int:
        return self.next_multiple(now_ms, self.step_ms)

    def next_multiple(self, now_ms: int, period_ms: int) -> int:
        return min(now_ms + period_ms - now_ms % period_ms, self.end_ms) if now_ms < self.end_ms else now_ms + 1

    def row_ms(self, now_ms: int) -> int | None:
        """Return the start of the step that a power measured now stands for; None if it stands for none."""
        if self.measured_at_end:
            return (now_ms - 1) // self.step_ms * self.step_ms if now_ms else None
        return now_ms if now_ms < self.end_ms else None

    def is_over(self, now_ms: int) -> bool:
        """Tell whether nothing is left to measure."""
        return now_ms == self.end_ms and not self.measured_at_end


class Simulator(mosaik_api_v3.Simulator, Generic[S]):
    """A simulator with one entity. A subclass fills in the table below, `setup` and `advance`."""

    model: ClassVar[str]
    Setup: type[S]  # its settings, which may also be given as plain data
    inputs: ClassVar[tuple[str, ...]] = ()
    values: ClassVar[tuple[str, ...]] = ()  # outputs that hold until the next step
    posts: ClassVar[tuple[str, ...]] = ()  # outputs that are delivered once

    lab: "Lab | None" = None  # the bench gives it to those that may have devices

    def __init__(self) -> None:
        posts = [*self.posts, "record"]
        description = {"attrs": [*self.inputs, *self.values, *posts], "non-persistent": posts}
        models = {self.model: {"public": True, "params": ["settings"], **description}}
        super().__init__({"type": "hybrid", "models": models, "extra_methods": ["drain", "latest"]})
        self.recorder = Recorder()
        self.out: dict[str, object] = {}
        self._records: deque[Record] = deque(maxlen=2)

    def setup(self, settings: S) -> None:
        raise NotImplementedError

    def advance(self, time_ms: int, inputs: Inputs) -> int:
        """Take a step, put the outputs in `self.out`, and return the time of the next.

        The steps must include every multiple of `timing.flush_ms`, and `timing.end_ms`.
        """
        raise NotImplementedError

    def record(self, before_ms: int) -> Record:
        return self.recorder.take(self.sid, before_ms)

    def init(self, sid: str, time_resolution: float = 0.001, **params: Any) -> Any:
        if time_resolution != 0.001:
            raise ValueError(f"{sid} counts in milliseconds: make the mosaik World with time_resolution=0.001")
        self.sid = sid
        self.seed: int = params.get("seed", 0)
        params.setdefault("flush_ms", 60 * params.get("step_ms", Timing.step_ms))
        self.timing = Timing(**{field.name: params[field.name] for field in fields(Timing) if field.name in params})
        return self.meta

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        settings = params.get("settings", {})
        self.setup(TypeAdapter(self.Setup).validate_python(settings) if isinstance(settings, Mapping) else settings)
        return [{"eid": self.model, "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        before, self.out = self.out, {}
        next_ms = self.advance(time, inputs.get(self.model, {}))
        if time == self.timing.end_ms:
            self.out = {name: before.get(name) for name in self.values} | self.out
        if time % self.timing.flush_ms == 0 or time == self.timing.end_ms:
            self._records.append(self.record(time))
            self.out["record"] = self._records[-1]
        return next_ms

    def get_data(self, outputs: Any) -> Any:
        return {self.model: self.out}

    def latest(self) -> Row:
        """Return its newest recorded values, for the live view."""
        return self.recorder.latest()

    def drain(self, before_ms: int) -> list[Record]:
        """After a failure, return what the collector may not have received."""
        return [*self._records, self.record(before_ms)]


def only(inputs: Inputs, attribute: str, default: Any = None) -> Any:
    """Return the value of an input that has one source."""
    sources = inputs.get(attribute, {})
    if len(sources) > 1:
        raise RunError(
            f"{attribute} comes from {' and '.join(sorted(sources))}, and takes one source; connect only one"
        )
    value = next(iter(sources.values()), None)
    return default if value is None else value
