"""The live view of a real-time run."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING

from aggbench.terminal.output import table_of

if TYPE_CHECKING:
    from rich.console import Group

    from aggbench.scenarios.engine.loading import Scenario
    from aggbench.scenarios.engine.runner import Watch
    from aggbench.scenarios.parts.plan import Gauge
    from aggbench.simulators.lab.session import Lab
    from aggbench.simulators.recording import Row

REDRAW_S = 0.5
MAX_DEVICES = 12


class LiveView:
    """QoS is the distance from the recent requests, in tolerances: up to 1 is in the band."""

    def __init__(self, scenario: "Scenario") -> None:
        import numpy as np

        from aggbench.scenarios.parts.plan import Gauge

        self.name, self.settings, self.faults = scenario.draft.name, scenario.settings, scenario.plan.ict.faults
        self.gauges = [
            *scenario.plan.gauges,
            Gauge("Lowest voltage", "grid/min_vm_pu", "pu"),
            Gauge("Highest loading", "grid/loading", "of its rating", lambda row: np.fmax.reduce(row, initial=np.nan)),
        ]
        self.service = scenario.settings.model_dump().get("service", {})
        self.tracks = {"tolerance", "min_tolerance_kw"} <= self.service.keys()
        steps = math.ceil(self.service.get("response_s", 0) / self.settings.step_s)
        self._requests_kw: deque[float] = deque(maxlen=max(steps, self.settings.timing().measured_at_end) + 1)
        self._squares, self._samples = 0.0, 0
        self.time_s, self.qos = 0.0, math.nan
        self.latest: Row = {}

    def note(self, time_s: float, latest: "Row") -> None:
        from aggbench.verification.indices import band_error, quality_of_service

        self.time_s, self.latest = time_s, latest
        self._requests_kw.append(requested_kw := float(latest.get("service/requested_kw", math.nan)))
        if requested_kw > 0 and self.tracks:
            tolerance_kw = max(self.service["tolerance"] * requested_kw, self.service["min_tolerance_kw"])
            error_kw = band_error(latest["units/delivered_kw"], min(self._requests_kw), max(self._requests_kw))
            self.qos = float(quality_of_service(error_kw, tolerance_kw))
            if not math.isnan(self.qos):
                self._squares += min(self.qos, 1.0) ** 2
                self._samples += 1

    def draw(self, lab: "Lab") -> "Group":
        from rich.console import Group

        clock, eta = lab.clock, math.sqrt(self._squares / self._samples) if self._samples else math.nan
        lines = [
            [self.name, f"{self.time_s:g} of {self.settings.duration_s:g} s, at {clock.speed:g} times real time"],
            *([gauge.label, self._read(gauge)] for gauge in self.gauges if gauge.series in self.latest),
            *([["QoS", f"{_number(self.qos)} now, eta {_number(eta)} so far"]] if self.tracks else []),
            ["Links", self._links()],
            ["Lag", f"{clock.lag_ms:.1f} ms now, {clock.worst_lag_ms:.1f} ms at most, overruns: {clock.overruns}"],
        ]
        rows = [
            [
                d.name,
                d.trouble or d.refusal or ("ok" if d.latest else "silent"),
                _number(d.latest.power_kw if d.latest else math.nan),
                _number(d.setpoint_kw),
            ]
            for d in lab.devices.values()
        ]
        if len(rows) > MAX_DEVICES:
            rows = [*sorted(rows, key=lambda row: row[1] == "ok")[:MAX_DEVICES], [f"{len(rows) - MAX_DEVICES} more"]]
        devices = [table_of(["Device", "State", "Power (kW)", "Set-point (kW)"], rows, left=2)] if rows else []
        return Group(table_of(["", ""], lines, left=2), *devices)

    def _read(self, gauge: "Gauge") -> str:
        value = _number(float(gauge.reduce(self.latest[gauge.series])), gauge.unit)
        return f"{value} ({gauge.remark})" if gauge.remark else value

    def _links(self) -> str:
        active = [fault for fault in self.faults if fault["at_ms"] <= self.time_s * 1000 < fault["end_ms"]]
        told = [f"{', '.join(f['targets'])}: {f['kind']} since {f['at_ms'] / 1000:g} s" for f in active]
        return "; ".join(told) or "all up"


def _number(value: float, unit: str = "") -> str:
    return "-" if math.isnan(value) else f"{value:.{3 if unit in ('Hz', 'pu') else 2}f} {unit}".rstrip()


@contextmanager
def live_view(scenario: "Scenario") -> Iterator["Watch"]:
    """It is drawn while the run waits for its next step, and by no thread of its own."""
    from rich.console import Console
    from rich.live import Live

    view, due_s = LiveView(scenario), 0.0
    live = Live(console=Console(stderr=True), auto_refresh=False, transient=True)

    def draw(lab: "Lab") -> None:
        with suppress(OSError):  # a lost terminal is no reason to fail
            live.update(view.draw(lab), refresh=True)

    def watch(time_s: float, latest: "Row", lab: "Lab") -> None:
        nonlocal due_s
        view.note(time_s, latest)
        if time.perf_counter() >= due_s:
            due_s = time.perf_counter() + REDRAW_S
            lab.clock.chores.append(partial(draw, lab))

    with live:
        yield watch
