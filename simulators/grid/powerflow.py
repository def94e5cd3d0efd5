"""An AC power flow each step: a fast fixed-point iteration, with pandapower's `runpp` behind it.

`runpp` takes every grid with something that the iteration does not model. A saved option counts as such unless it is
known to be harmless. Otherwise voltages, loadings and the import are checked against `runpp`: at the first step, at
steps 200, 800, 3,200 and so on, and whenever the import has moved far from those checked. If they differ, `runpp` does
every later step. In a hunt, a worker's runs count as one long run, and a finding is repeated with checks of its own.

`runpp` also takes any step at which the iteration fails, unless it has already failed under less load. After a step
without a solution, the next starts from the last good one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from aggbench.simulators.grid.model import GridModel, Matrices
from aggbench.simulators.grid.reference import BranchEnd, Flow, Reference

TOLERANCE_PU = 1e-8  # the last step of the iteration, as a norm over all buses
AGREEMENT_PU, AGREEMENT_LOADING = 1e-6, 1e-4
RECHECK_STEP, RECHECK_FACTOR = 200, 4  # it is checked again at this step, and at each so many times the last
RECHECK_MOVE = 0.25  # and whenever the import leaves the range of the checks by this share of the grid's size
MAX_ITERATIONS = 200


class Powers(NamedTuple):
    """`change_kva` is what each of the model's elements draws beyond its saved power, or a load beyond its share."""

    base_kw: float
    unit_kw: np.ndarray
    unit_kvar: np.ndarray | None = None
    change_kva: np.ndarray | None = None


class FixedPoint:
    """Iterates the current injections from the last solution. Generators hold their voltage by reactive power."""

    def __init__(self, model: GridModel, matrices: Matrices, unit_buses: np.ndarray, watched: BranchEnd | None) -> None:
        self.grid, self.watched = matrices, watched
        self.unit_nodes, self.element_nodes = matrices.node_of_bus[unit_buses], matrices.node_of_bus[model.element_bus]
        self.dark = np.where(model.supplied, 0.0, np.nan)
        self.voltage = matrices.voltage.copy()
        if watched:
            ends = watched.branch + len(model.branches) * np.arange(3)
            self.watched_nodes = np.unique(matrices.end_currents[ends].indices)
            self.watched_currents = matrices.end_currents[ends][:, self.watched_nodes].toarray()
            self.watched_node = matrices.end_nodes[ends[watched.end]]
            counts = np.arange(3) == watched.end if len(model.ends_of(watched.branch)) == 3 else 1
            self.watched_scale = matrices.loading_per_current[ends] * counts
        self.regulated = matrices.regulated
        self.extra_q = np.zeros(len(self.regulated))
        if len(self.regulated):
            pulses = np.zeros((len(matrices.free), len(self.regulated)), dtype=complex)
            pulses[self.regulated, np.arange(len(self.regulated))] = 1
            self.mutual = matrices.solve(pulses)[self.regulated]
            self.held_pu = abs(self.voltage[matrices.free][self.regulated])

    def solve(self, powers: Powers, detail: bool) -> Flow | None:
        base_kw, unit_kw, unit_kvar, change_kva = powers
        grid, size = self.grid, len(self.voltage)
        drawn = grid.other + base_kw * grid.base_shape + np.bincount(self.unit_nodes, unit_kw, size) / grid.base_kva
        if unit_kvar is not None:
            drawn += np.bincount(self.unit_nodes, unit_kvar, size) * (1j / grid.base_kva)
        if change_kva is not None:
            np.add.at(drawn, self.element_nodes, change_kva / grid.base_kva)
        with np.errstate(all="ignore"):
            if not self._iterate(-drawn[grid.free]):
                return None
        voltage = self.voltage
        fed = voltage[grid.slack] * (grid.slack_rows @ voltage).conj() + drawn[grid.slack]
        flow = Flow(float(fed.real.sum() * grid.base_kva), self.dark, self.dark)
        if self.watched:
            currents = self.watched_currents @ voltage[self.watched_nodes]
            flow.watched_kva = complex(voltage[self.watched_node] * currents[self.watched.end].conj() * grid.base_kva)
            flow.watched_loading = max((abs(currents) * self.watched_scale).tolist())
        return self.detailed(flow) if detail else flow

    def detailed(self, flow: Flow) -> Flow:
        """Fill in the last solution's voltages and loadings."""
        grid, voltage = self.grid, self.voltage
        flow.loading = (abs(grid.currents @ voltage) * grid.loading_per_current).reshape(3, -1).max(axis=0)
        flow.vm_pu = abs(voltage)[grid.node_of_bus] + self.dark
        return flow

    def _iterate(self, injected: np.ndarray) -> bool:
        """Keep the new solution, or leave the last good one for the next step to start from."""
        grid, regulated = self.grid, self.regulated
        solve, no_load = grid.solve, grid.no_load
        voltage, extra_q = self.voltage[grid.free], self.extra_q.copy()
        if len(regulated):
            injected[regulated] += 1j * extra_q
        for _ in range(MAX_ITERATIONS):
            previous, voltage = voltage, solve((injected / voltage).conj())
            voltage += no_load
            if len(regulated):
                held = voltage[regulated]
                sensitivity = ((held.conj() / abs(held))[:, None] * self.mutual * (-1j / held.conj())).real
                change = np.linalg.solve(sensitivity, self.held_pu - abs(held))
                injected[regulated] += 1j * change
                extra_q += change
                voltage = solve((injected / previous).conj()) + no_load
            moved = voltage - previous
            distance = np.vdot(moved, moved).real
            if distance < TOLERANCE_PU**2:
                self.voltage[grid.free], self.extra_q = voltage, extra_q
                return True
            if not distance < len(voltage):
                break
        return False


@dataclass
class Checks:
    """How far the fast power flow has been held against `runpp`."""

    steps: int = 0
    due_at: float = 0
    trusted_kw: tuple[float, float] = (math.inf, -math.inf)

    def are_due(self, import_kw: float) -> bool:
        return self.steps >= self.due_at or not self.trusted_kw[0] <= import_kw <= self.trusted_kw[1]


class PowerFlow:
    """Solves one grid again and again, with a base load and with units at `unit_buses` (rows of `net.bus`)."""

    # A process that makes many short runs of one set-up puts a dictionary here. They are then checked as one long run.
    shared_checks: ClassVar[dict[object, Checks] | None] = None

    def __init__(
        self, model: GridModel, unit_buses: Sequence[int], verify: bool = True, watched: BranchEnd | None = None
    ) -> None:
        self.model, self.watched = model, watched
        buses = np.asarray(unit_buses, dtype=int)
        self._buses, self._bus_of_unit = np.unique(buses, return_inverse=True)
        self.fast = model.matrices and FixedPoint(model, model.matrices, buses, watched)
        self.reference: Reference | None = None  # made when it is first needed
        self._checks = Checks() if verify else Checks(0, math.inf, (-math.inf, math.inf))
        if verify and self.shared_checks is not None:
            self._checks = self.shared_checks.setdefault((model, buses.tobytes(), watched), self._checks)
        self._collapse_kw = (math.inf, math.inf)

    def solve(
        self,
        base_kw: float,
        unit_kw: np.ndarray,
        unit_kvar: np.ndarray | None = None,
        detail: bool = True,
        change_kva: np.ndarray | None = None,
    ) -> Flow | None:
        """Return the solution, or None if there is none. Without `detail` it has no voltages or list of loadings."""
        if not math.isfinite(base_kw + unit_kw.sum()):
            return None
        powers = Powers(base_kw, unit_kw, unit_kvar, change_kva)
        if not self.fast or (flow := self.fast.solve(powers, detail)) is None:
            return self._second_try(powers)
        self._checks.steps += 1
        if not self._checks.are_due(flow.import_kw):
            return flow
        return self._checked(flow if detail else self.fast.detailed(flow), powers)

    def _checked(self, flow: Flow, powers: Powers) -> Flow:
        """Hold a fast solution against `runpp`. If they differ, `runpp` does this step and all the rest."""
        if (reference := self.runpp(*powers)) is None:
            return flow
        if not agree(flow, reference):
            self.fast = None
            return reference
        if (checks := self._checks).steps >= checks.due_at:
            checks.due_at = max(RECHECK_STEP, RECHECK_FACTOR * checks.steps)
        move_kw = RECHECK_MOVE * max(abs(flow.import_kw), abs(self.model.element_kva).sum(), abs(powers.unit_kw).sum())
        low_kw, high_kw = checks.trusted_kw
        checks.trusted_kw = min(low_kw, flow.import_kw - move_kw), max(high_kw, flow.import_kw + move_kw)
        return flow

    def _second_try(self, powers: Powers) -> Flow | None:
        """Ask `runpp`, unless it too has failed under less load: a grid that has collapsed bears no more."""
        base_kw, change_kva = powers.base_kw, powers.change_kva
        total_kw = base_kw + powers.unit_kw.sum()
        as_usual = change_kva is None or abs(change_kva.real.sum()) < 1e-6
        if as_usual and base_kw >= self._collapse_kw[0] and total_kw >= self._collapse_kw[1]:
            return None
        flow = self.runpp(*powers)
        passive = self.fast and not len(self.fast.regulated)
        if flow is None and as_usual and passive and base_kw > self.model.load_kw > 0:
            self._collapse_kw = (base_kw, total_kw)
        return flow

    def runpp(
        self,
        base_kw: float,
        unit_kw: np.ndarray,
        unit_kvar: np.ndarray | None = None,
        change_kva: np.ndarray | None = None,
    ) -> Flow | None:
        model = self.model
        self.reference = self.reference or Reference(model.net, self._buses, self.watched)
        units_kva = np.zeros(len(self._buses), dtype=complex)
        np.add.at(units_kva, self._bus_of_unit, unit_kw if unit_kvar is None else unit_kw + 1j * unit_kvar)
        elements_kva = np.append(base_kw * model.load_shape, model.element_kva[len(model.load_shape) :])
        if change_kva is not None:
            elements_kva += change_kva
        return self.reference.solve(units_kva, elements_kva, elements_kva != model.element_kva)


def agree(flow: Flow, reference: Flow) -> bool:
    """A branch that carries nothing may have no loading in the one, and 0 in the other."""
    ours, theirs = (np.nan_to_num(one.loading, posinf=0.0) for one in (flow, reference))
    return bool(
        np.allclose([flow.import_kw, flow.watched_kva], [reference.import_kw, reference.watched_kva], 1e-5, 1e-2)
        and np.allclose(flow.vm_pu, reference.vm_pu, 0, AGREEMENT_PU, equal_nan=True)
        and np.allclose(ours, theirs, AGREEMENT_LOADING, AGREEMENT_LOADING)
    )
