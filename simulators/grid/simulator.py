"""The grid simulator: the flow at the grid connection, voltages and loadings, each electrical step."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggbench.simulators.base import Part, only
from aggbench.simulators.grid.baseload import BaseLoad
from aggbench.simulators.grid.model import Flow, GridModel, grid_model
from aggbench.simulators.grid.powerflow import PowerFlow


class Grid(Part):
    """Settings: `file` (None for CIGRE LV), `unit_buses` (a row of the bus table per unit) and `baseload`.

    A second power flow, with every unit at its `neutral_kw`, gives `neutral_flow_kw`.
    """

    model = "Grid"
    inputs = ("power_kw", "reactive_kvar", "neutral_kw")
    values = ("grid_kw", "neutral_flow_kw", "vm_pu")

    @staticmethod
    def load(file: str | None) -> GridModel:
        return grid_model(file)

    def setup(self, settings: Mapping[str, Any]) -> None:
        model = self.load(settings.get("file"))
        buses = settings.get("unit_buses", [])
        self.baseload = BaseLoad(self.seed, settings.get("baseload") or {"times_s": [0], "kw": [model.load_kw]})
        self.actual = PowerFlow(model, buses)
        self.neutral = PowerFlow(model, buses, verify=False)
        self.idle_kw = np.zeros(len(buses))
        self.missing = Flow(np.nan, np.full(len(model.buses), np.nan), np.full(len(model.branches), np.nan))
        self.recorder.name_columns("grid/vm_pu", model.buses)
        self.recorder.name_columns("grid/loading", model.branches)
        self.told_of_fallback = False

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        base_kw = self.baseload.at(time_ms / 1000)
        flow = self.actual.solve(base_kw, only(inputs, "power_kw", self.idle_kw), only(inputs, "reactive_kvar"))
        if flow is None and time_ms < self.timing.end_ms:
            self.recorder.event(time_ms, "grid", "power_flow_failed")
        if not self.actual.fast and not self.told_of_fallback:
            self.told_of_fallback, self.neutral.fast = True, None
            self.recorder.event(time_ms, "grid", "slow_power_flow", detail="this grid needs runpp at every step")
        neutral_kw = only(inputs, "neutral_kw")
        neutral = None if neutral_kw is None else self.neutral.solve(base_kw, neutral_kw, detail=False)
        flow, neutral = flow or self.missing, neutral or self.missing
        self.out.update(grid_kw=flow.import_kw, neutral_flow_kw=neutral.import_kw, vm_pu=flow.vm_pu)
        least_pu = np.fmin.reduce(flow.vm_pu)
        self.recorder.sample("grid", time_ms, **self.out, base_kw=base_kw, min_vm_pu=least_pu, loading=flow.loading)
        return self.timing.next_step(time_ms)
