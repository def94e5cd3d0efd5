"""What all our mosaik simulators share: one entity, a description made from a table, and recording."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import mosaik_api_v3
import numpy as np


@dataclass(frozen=True)
class Timing:
    """The run's clock, in milliseconds. Electrical steps come before `end_ms`; a last step there only records."""

    end_ms: int
    step_ms: int
    flush_ms: int

    def next_step(self, now_ms: int) -> int:
        return self.next_multiple(now_ms, self.step_ms)

    def next_multiple(self, now_ms: int, period_ms: int) -> int:
        return min(now_ms + period_ms - now_ms % period_ms, self.end_ms) if now_ms < self.end_ms else now_ms + 1


class Recorder:
    """Holds series and events until the collector's next step."""

    def __init__(self) -> None:
        self.events: list[tuple[int, int, str, str, str, str]] = []
        self._rows: dict[str, list[tuple[int, dict[str, Any]]]] = {}
        self._columns: dict[str, list[str]] = {}

    def name_columns(self, series: str, names: Sequence[str]) -> None:
        """Name the columns of a two-dimensional series, such as `units/power_kw`."""
        self._columns[series] = list(names)

    def sample(self, group: str, time_ms: int, **values: Any) -> None:
        """Record numbers, or arrays that will not be changed afterwards."""
        self._rows.setdefault(group, []).append((time_ms, values))

    def event(self, time_ms: int, source: str, event: str, subject: str = "", detail: str = "") -> None:
        self.events.append((time_ms, time_ms, source, event, subject, detail))

    def latest(self) -> dict[str, float]:
        """Return the newest value of each series of single numbers."""
        last = {group: rows[-1][1] for group, rows in self._rows.items() if rows}
        return {f"{group}/{name}": float(v) for group, row in last.items() for name, v in row.items() if not np.ndim(v)}

    def take(self, before_ms: int) -> dict[str, Any]:
        series = {}
        for group, rows in self._rows.items():
            if ready := [row for row in rows if row[0] < before_ms]:
                del rows[: len(ready)]
                series[group] = {"time_ms": np.array([time_ms for time_ms, _ in ready])} | {
                    name: np.array([values[name] for _, values in ready], np.float32 if np.ndim(first) else float)
                    for name, first in ready[0][1].items()
                }
        record = {"series": series, "events": self.events[:], "columns": self._columns}
        self.events.clear()
        self._columns = {}
        return record


class Part(mosaik_api_v3.Simulator):
    """A simulator with one entity. A subclass fills in the table below, `setup` and `advance`.

    Every part names its own next step, and no input triggers one. Such steps are several times cheaper.
    """

    model: ClassVar[str]
    inputs: ClassVar[tuple[str, ...]] = ()
    values: ClassVar[tuple[str, ...]] = ()  # outputs that hold until the next step
    posts: ClassVar[tuple[str, ...]] = ()  # outputs that are delivered once

    def __init__(self) -> None:
        posts = [*self.posts, "record"]
        description = {"attrs": [*self.inputs, *self.values, *posts], "non-persistent": posts}
        models = {self.model: {"public": True, "params": ["settings"], **description}}
        super().__init__({"type": "hybrid", "models": models, "extra_methods": ["drain", "latest"]})
        self.recorder = Recorder()
        self.out: dict[str, Any] = {}
        self._records: deque[dict[str, Any]] = deque(maxlen=2)

    def setup(self, settings: Mapping[str, Any]) -> None:
        raise NotImplementedError

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        """Take a step, put the outputs in `self.out`, and return the time of the next.

        `inputs` maps attribute and source to a value. The steps must include every multiple of
        `timing.flush_ms`, and `timing.end_ms`.
        """
        raise NotImplementedError

    def record(self, before_ms: int) -> dict[str, Any]:
        return self.recorder.take(before_ms)

    def init(self, sid: str, time_resolution: float = 0.001, **params: Any) -> Any:
        if time_resolution != 0.001:
            raise ValueError(f"{sid} counts in milliseconds: make the mosaik World with time_resolution=0.001")
        self.sid = sid
        self.seed: int = params.get("seed", 0)
        step_ms = params.get("step_ms", 1000)
        self.timing = Timing(params.get("end_ms", 2**62), step_ms, params.get("flush_ms", 60 * step_ms))
        return self.meta

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        self.setup(params.get("settings", {}))
        return [{"eid": self.model, "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        self.out = {}
        next_ms = self.advance(time, inputs.get(self.model, {}))
        if time % self.timing.flush_ms == 0 or time == self.timing.end_ms:
            self.out["record"] = self._next_record(time)
        return next_ms

    def get_data(self, outputs: Any) -> Any:
        return {self.model: self.out}

    def latest(self) -> dict[str, float]:
        """Return its newest recorded numbers, for the live view."""
        return self.recorder.latest()

    def drain(self, before_ms: int) -> list[dict[str, Any]]:
        """After a failure, return what the collector may not have received."""
        unsure = list(self._records)
        return [*unsure, self._next_record(before_ms)]

    def _next_record(self, before_ms: int) -> dict[str, Any]:
        serial = self._records[-1]["serial"] + 1 if self._records else 0
        self._records.append(self.record(before_ms) | {"source": self.sid, "serial": serial})
        return self._records[-1]


def only(inputs: Mapping[str, Mapping[str, Any]], attribute: str, default: Any = None) -> Any:
    """Return the value of an input that has one source."""
    value = next(iter(inputs.get(attribute, {}).values()), None)
    return default if value is None else value
