"""What stands behind an emulated device's socket: a unit model or a grid, on the wall clock."""

import math
import time
from collections.abc import Mapping, Sequence

import numpy as np

from aggbench.simulators.ders.units import Units
from aggbench.simulators.grid.baseload import BaseLoad
from aggbench.simulators.grid.powerflow import PowerFlow
from aggbench.simulators.lab.devices.spec import DeviceSpec
from aggbench.simulators.lab.hardware import Hardware

STEPS = 10  # of a unit's model in each of the run's, though none is shorter than 100 ms


class ModelClock:
    """Simulated seconds. They stand at 0 until it is started."""

    def __init__(self, speed: float) -> None:
        self.speed = speed
        self._started_s: float | None = None

    def start(self) -> None:
        self._started_s = self._started_s or time.perf_counter()

    def now_s(self) -> float:
        return (time.perf_counter() - self._started_s) * self.speed if self._started_s else 0.0


class Timed:
    """A set-point with a revert timer. NaN is none."""

    def __init__(self) -> None:
        self.value = self._fallback = math.nan
        self._revert_at_s = math.inf

    def set(self, value: float, revert_s: float, fallback: float) -> None:
        """Unless another comes within `revert_s` (0: never), go to `fallback`."""
        self.value, self._fallback = value, fallback
        self._revert_at_s = time.perf_counter() + (revert_s or math.inf)

    def reverts(self) -> bool:
        """Go to the fallback if it is time, and tell whether it was."""
        if due := time.perf_counter() >= self._revert_at_s:
            self.set(self._fallback, 0, math.nan)
        return due


class EmulatedUnit:
    """The simulation's own model of the unit, with revert timers. A set-point of NaN leaves it neutral."""

    def __init__(self, spec: DeviceSpec, plan: Hardware, clock: ModelClock) -> None:
        self.clock, self.weather = clock, plan.weather.timed(plan.step_s)
        step_ms = max(100, round(plan.step_s * 1000 / STEPS))
        self.units = Units({key: [value] for key, value in spec.twin.items()}, step_ms, self.weather.at(0.0))
        self._active, self.reactive = Timed(), Timed()

    @property
    def setpoint_kw(self) -> float:
        return self._active.value

    def power_kw(self) -> float:
        if self._active.reverts():
            self.command([self.setpoint_kw])
        self._catch_up()
        return float(self.units.power_kw[0, 0])

    def reactive_kvar(self) -> float:
        """It follows at once, and the limits that it is sent are taken to be within its rating."""
        self.reactive.reverts()
        return 0.0 if math.isnan(self.reactive.value) else self.reactive.value

    def soc(self) -> float:
        return float(self.units.state[0])

    def command(self, values_kw: Sequence[float], revert_s: float = 0, fallback_kw: float = math.nan) -> None:
        """Take a set-point. Unless another comes within `revert_s` (0: never), go to `fallback_kw`."""
        self._active.set(values_kw[0], revert_s, fallback_kw)
        self.units.command(slice(0, 1), self._catch_up(), self.setpoint_kw, math.inf, 0)

    def _catch_up(self) -> float:
        now_ms = self.clock.now_s() * 1000
        while (next_ms := self.units.now_ms + self.units.step_ms) <= now_ms:
            self.units.advance(self.weather.at(next_ms / 1000))
        return now_ms


class EmulatedGrid:
    """A power flow with the emulated `units` and the powers last sent. A sum is spread over its units by rating."""

    def __init__(self, spec: DeviceSpec, plan: Hardware, clock: ModelClock, units: Mapping[int, EmulatedUnit]) -> None:
        assert plan.grid
        self.clock, self.groups = clock, spec.groups
        model = plan.grid.model()
        self.flow = PowerFlow(model, plan.grid.unit_buses, verify=False) if model else None
        self.baseload = BaseLoad(plan.seed, plan.grid.load())
        self.rated_kw, self.unit_kw = np.array(plan.grid.units["rated_kw"]), np.zeros(len(plan.neutral_kw))
        sent = [row for rows in self.groups for row in rows or ()]
        self.unit_kw[sent] = np.array(plan.neutral_kw)[sent]
        self.inside = {row: unit for row, unit in units.items() if row not in sent}
        self.base_kw: float | None = None
        self.reactive = Timed()

    def reactive_kvar(self) -> float:
        return math.nan

    def soc(self) -> float:
        return math.nan

    def power_kw(self) -> float:
        self.unit_kw[list(self.inside)] = [unit.power_kw() for unit in self.inside.values()]
        own_kw = self.baseload.at(self.clock.now_s())
        base_kw = own_kw if self.base_kw is None else self.base_kw
        if self.flow is None:
            return base_kw + float(self.unit_kw.sum())
        flow = self.flow.solve(base_kw, self.unit_kw, detail=False)
        return flow.import_kw if flow else math.nan

    def command(self, values_kw: Sequence[float], revert_s: float = 0, fallback_kw: float = math.nan) -> None:
        for units, value_kw in zip(self.groups, values_kw, strict=False):
            if math.isnan(value_kw):
                continue
            if units is None:
                self.base_kw = value_kw
            elif units:
                rated_kw = self.rated_kw[units]
                self.unit_kw[units] += (value_kw - self.unit_kw[units].sum()) * rated_kw / rated_kw.sum()


Plant = EmulatedUnit | EmulatedGrid
