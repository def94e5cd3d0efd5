"""The ways to get from the powers drawn to the state of the grid: a sum, a power flow, or a device."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from aggbench.simulators.base import Timing
from aggbench.simulators.grid.baseload import BaseLoad, LoadSpread
from aggbench.simulators.grid.model import GridModel
from aggbench.simulators.grid.point import Watch
from aggbench.simulators.grid.powerflow import PowerFlow, Powers
from aggbench.simulators.grid.profiles import Profiles
from aggbench.simulators.grid.reference import Flow
from aggbench.simulators.grid.setup import GridSetup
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
    """A second power flow, with every unit neutral, gives `neutral_flow_kw`: the flow at the congestion point."""

    def __init__(
        self, model: GridModel, settings: GridSetup, baseload: BaseLoad, seed: int, timing: Timing, recorder: Recorder
    ) -> None:
        self.model, self.baseload, self.timing, self.recorder = model, baseload, timing, recorder
        load, loads = settings.load(), len(model.load_shape)
        self.profiles = load.profiles and Profiles(model, load.profiles)
        self.spread = LoadSpread(seed, load.spread, loads, timing.step_ms / 1000) if load.spread else None
        self.watch = settings.watch and Watch(model, settings.watch, settings.unit_buses)
        watched = settings.watch.point.watched if settings.watch else None
        self.actual = PowerFlow(model, settings.unit_buses, watched=watched)
        self.neutral = PowerFlow(model, settings.unit_buses, verify=False, watched=watched)
        no_buses, no_branches = np.full(len(model.buses), np.nan), np.full(len(model.branches), np.nan)
        self.missing = Flow(np.nan, no_buses, no_branches, complex(np.nan), np.nan)
        self.slow = False
        recorder.name_columns("grid/vm_pu", model.buses)
        recorder.name_columns("grid/loading", model.branches)

    def solve(self, time_ms: int, draw: Draw) -> Row:
        base_kw, power_kw, kvar, neutral_kw = draw
        change_kva, found = self._own_powers(time_ms, base_kw)
        flow = self.actual.solve(base_kw, power_kw, kvar, change_kva=change_kva)
        if flow is None:
            self.recorder.event(time_ms, "grid", "power_flow_failed")
        if not self.actual.fast and not self.slow:
            self._go_slow(time_ms)
        neutral = None if neutral_kw is None else self.neutral.solve(base_kw, neutral_kw, None, False, change_kva)
        flow, neutral = flow or self.missing, neutral or self.missing
        found["grid_kw"], found["neutral_flow_kw"] = flow.import_kw, neutral.import_kw
        found["vm_pu"], found["min_vm_pu"], found["loading"] = flow.vm_pu, np.fmin.reduce(flow.vm_pu), flow.loading
        if self.watch and neutral_kw is not None:
            found |= self.watch.read(time_ms, flow, neutral, Powers(base_kw, neutral_kw, None, change_kva))
        return found

    def _own_powers(self, time_ms: int, base_kw: float) -> tuple[np.ndarray | None, Row]:
        """Return how far the grid's own loads and generators are from where the base load alone would have them."""
        if not self.profiles and not self.spread:
            return None, {}
        model, loads = self.model, slice(len(self.model.load_shape))
        change_kva, found = np.zeros(len(model.element_kva), dtype=complex), Row()
        if self.profiles:
            time_s = (self.timing.row_ms(time_ms) or 0) / 1000
            change_kva = self.profiles.change_kva(time_s, base_kw, self.baseload.factor)
            found["base_kw"] = base_kw + float(change_kva.real[loads].sum())
            found["generation_kw"] = -float((model.element_kva + change_kva).real[loads.stop :].sum())
        if self.spread:
            change_kva[loads] += self.spread.next_kva(base_kw * model.load_shape + change_kva[loads])
        return change_kva, found

    def _go_slow(self, time_ms: int) -> None:
        self.slow, self.neutral.fast = True, None
        if self.watch:
            self.watch.trial.fast = None
        why = f"it has {self.model.unmodelled}" if self.model.unmodelled else "the fast power flow differed from it"
        self.recorder.event(time_ms, "grid", "slow_power_flow", detail=f"this grid needs runpp at every step: {why}")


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
