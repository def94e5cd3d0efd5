"""What stands behind an emulated device's socket: a unit model or a grid, on the wall clock."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aggbench.simulators.ders.kinds import Conditions
from aggbench.simulators.ders.units import Units
from aggbench.simulators.grid.baseload import BaseLoad

STEP_MS = 100


class EmulatedUnit:
    """The simulation's own model of the unit, with a revert timer. A set-point of NaN leaves it neutral."""

    def __init__(self, spec: Mapping[str, Any], plan: Mapping[str, Any]) -> None:
        self.speed, self.weather = plan["speed"], plan["weather"]
        self.units = Units({key: [value] for key, value in spec["twin"].items()}, STEP_MS, self._conditions(0))
        self.setpoint_kw = self._fallback_kw = math.nan
        self._started_s, self._revert_at_s = time.perf_counter(), math.inf

    def power_kw(self) -> float:
        if time.perf_counter() >= self._revert_at_s:
            self.command([self._fallback_kw])
        self._catch_up()
        return float(self.units.power_kw[0, 0])

    def command(self, values_kw: Sequence[float], revert_s: float = 0, fallback_kw: float = math.nan) -> None:
        """Take a set-point. Unless another comes within `revert_s` (0: never), go to `fallback_kw`."""
        self.setpoint_kw, self._fallback_kw = values_kw[0], fallback_kw
        self._revert_at_s = time.perf_counter() + (revert_s or math.inf)
        self.units.command(slice(0, 1), self._catch_up(), self.setpoint_kw, math.inf, 0)

    def _catch_up(self) -> float:
        now_ms = (time.perf_counter() - self._started_s) * self.speed * 1000
        while self.units.now_ms + STEP_MS <= now_ms:
            self.units.advance(self._conditions(self.units.now_ms + STEP_MS))
        return now_ms

    def _conditions(self, time_ms: int) -> Conditions:
        return Conditions(time_ms / 1000, self.weather["outdoor_c"], self.weather["sun"])


class EmulatedGrid:
    """A power flow with the emulated `units` and the powers last sent. A sum is spread over its units by rating."""

    def __init__(self, spec: Mapping[str, Any], plan: Mapping[str, Any], units: Mapping[int, EmulatedUnit]) -> None:
        from aggbench.simulators.grid.model import grid_model
        from aggbench.simulators.grid.powerflow import PowerFlow

        model = spec["twin"]
        self.speed, self.groups = plan["speed"], spec["groups"]
        self.flow = PowerFlow(grid_model(model["file"]), model["unit_buses"], verify=False)
        self.baseload = BaseLoad(model["seed"], model["baseload"])
        self.rated_kw, self.unit_kw = np.array(model["units"]["rated_kw"]), np.zeros(len(model["neutral_kw"]))
        sent = [row for rows in self.groups for row in rows or ()]
        self.unit_kw[sent] = np.array(model["neutral_kw"])[sent]
        self.inside = {row: unit for row, unit in units.items() if row not in sent}
        self.base_kw: float | None = None
        self._started_s = time.perf_counter()

    def power_kw(self) -> float:
        self.unit_kw[list(self.inside)] = [unit.power_kw() for unit in self.inside.values()]
        own_kw = self.baseload.at((time.perf_counter() - self._started_s) * self.speed)
        flow = self.flow.solve(own_kw if self.base_kw is None else self.base_kw, self.unit_kw, detail=False)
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
