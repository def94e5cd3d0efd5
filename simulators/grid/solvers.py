"""The ways to get from the powers drawn to the state of the grid: a sum, a power flow, or a device."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from aggbench.simulators.grid.baseload import LoadSpread
from aggbench.simulators.grid.model import Flow, GridModel
from aggbench.simulators.grid.powerflow import PowerFlow
from aggbench.simulators.lab.devices.monitor import Monitor
from aggbench.simulators.recording import Recorder, Row


class Draw(NamedTuple):
    """The base load, and each unit's power. `neutral_kw` is what the units would draw if never activated."""

    base_kw: float
    power_kw: np.ndarray
    reactive_kvar: np.ndarray | None = None
    neutral_kw: np.ndarray | None = None


class Solver(Protocol):
    def solve(self, time_ms: int, draw: Draw) -> Row:
        """Return `grid_kw`, and whichever else of the grid's series it knows."""


class Busbar:
    def solve(self, time_ms: int, draw: Draw) -> Row:
        return {"grid_kw": draw.base_kw + float(draw.power_kw.sum())}


class Network:
    """A second power flow, with every unit neutral, gives `neutral_flow_kw`."""

    def __init__(self, model: GridModel, buses: list[int], spread: LoadSpread | None, recorder: Recorder) -> None:
        self.spread, self.recorder = spread, recorder
        buses = [*buses, *model.load_bus] if spread else buses  # a load's departure enters like a unit
        self.actual = PowerFlow(model, buses)
        self.neutral = PowerFlow(model, buses, verify=False)
        self.missing = Flow(np.nan, np.full(len(model.buses), np.nan), np.full(len(model.branches), np.nan))
        self.told_of_fallback = False
        recorder.name_columns("grid/vm_pu", model.buses)
        recorder.name_columns("grid/loading", model.branches)

    def solve(self, time_ms: int, draw: Draw) -> Row:
        base_kw, power_kw, kvar, neutral_kw = draw
        neutral_kvar = None
        if self.spread:
            own_kva, none = self.spread.next_kva(base_kw), np.zeros(len(power_kw))
            power_kw, neutral_kvar = np.append(power_kw, own_kva.real), np.append(none, own_kva.imag)
            kvar = neutral_kvar if kvar is None else np.append(kvar, own_kva.imag)
            neutral_kw = None if neutral_kw is None else np.append(neutral_kw, own_kva.real)
        flow = self.actual.solve(base_kw, power_kw, kvar)
        if flow is None:
            self.recorder.event(time_ms, "grid", "power_flow_failed")
        if not self.actual.fast and not self.told_of_fallback:
            self.told_of_fallback, self.neutral.fast = True, None
            self.recorder.event(time_ms, "grid", "slow_power_flow", detail="this grid needs runpp at every step")
        neutral = None if neutral_kw is None else self.neutral.solve(base_kw, neutral_kw, neutral_kvar, detail=False)
        flow, neutral = flow or self.missing, neutral or self.missing
        return {
            "grid_kw": flow.import_kw,
            "neutral_flow_kw": neutral.import_kw,
            "vm_pu": flow.vm_pu,
            "min_vm_pu": np.fmin.reduce(flow.vm_pu),
            "loading": flow.loading,
        }


class GridDevice:
    """A device measures the import. The neutral flow is that plus the relief, and so leaves out the change in losses.

    A unit is in the measurement if it is sent to the device, a step late, or is a device itself. Any other is added.
    """

    def __init__(self, monitor: Monitor, size: int) -> None:
        self.monitor, self.groups = monitor, monitor.devices[0].spec.groups
        self.sent, present = np.zeros((2, size), dtype=bool)
        self.sent[[row for rows in self.groups for row in rows or ()]] = True
        present[[device.spec.row for device in monitor.lab.devices.values() if device.spec.unit != "grid"]] = True
        self.added = ~self.sent & ~present
        self.sent_relief_kw = 0.0

    def solve(self, time_ms: int, draw: Draw) -> Row:
        power_kw = draw.power_kw
        relief_kw = (np.nan if draw.neutral_kw is None else draw.neutral_kw) - power_kw
        grid_kw = float(self.monitor.measure(time_ms, np.array([np.nan]))[0] + power_kw[self.added].sum())
        neutral_flow_kw = grid_kw + self.sent_relief_kw + float(relief_kw[~self.sent].sum())
        self.monitor.command(
            0, [draw.base_kw if rows is None else power_kw[rows].sum() for rows in self.groups], time_ms
        )
        self.sent_relief_kw = float(relief_kw[self.sent].sum())
        base_kw = draw.base_kw if None in self.groups else math.nan
        return {"grid_kw": grid_kw, "neutral_flow_kw": neutral_flow_kw, "base_kw": base_kw, "min_vm_pu": math.nan}
