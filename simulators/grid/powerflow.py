"""An AC power flow each step: a fast fixed-point iteration, with pandapower's `runpp` behind it."""

import math
from collections.abc import Sequence

import numpy as np

from aggbench.formats.grids import Net
from aggbench.simulators.grid.model import Flow, GridModel, Matrices, run_pandapower

TOLERANCE_PU = 1e-8  # the last step of the iteration, as a norm over all buses
AGREEMENT_PU = 1e-6
MAX_ITERATIONS = 200


class FixedPoint:
    """Iterates the current injections from the last solution. Generators hold their voltage by reactive power."""

    def __init__(self, matrices: Matrices, supplied: np.ndarray, unit_buses: np.ndarray) -> None:
        self.grid = matrices
        self.unit_nodes = matrices.node_of_bus[unit_buses]
        self.dark = np.where(supplied, 0.0, np.nan)
        self.voltage = matrices.voltage.copy()
        self.regulated = matrices.regulated
        self.extra_q = np.zeros(len(self.regulated))
        if len(self.regulated):
            pulses = np.zeros((len(matrices.free), len(self.regulated)), dtype=complex)
            pulses[self.regulated, np.arange(len(self.regulated))] = 1
            self.mutual = matrices.solve(pulses)[self.regulated]
            self.held_pu = abs(self.voltage[matrices.free][self.regulated])

    def solve(self, base_kw: float, unit_kw: np.ndarray, unit_kvar: np.ndarray | None, detail: bool) -> Flow | None:
        grid, size = self.grid, len(self.voltage)
        drawn = grid.other + base_kw * grid.base_shape + np.bincount(self.unit_nodes, unit_kw, size) / grid.base_kva
        if unit_kvar is not None:
            drawn += np.bincount(self.unit_nodes, unit_kvar, size) * (1j / grid.base_kva)
        with np.errstate(all="ignore"):
            if not self._iterate(-drawn[grid.free]):
                return None
        voltage = self.voltage
        fed = voltage[grid.slack] * (grid.slack_rows @ voltage).conj() + drawn[grid.slack]
        import_kw = float(fed.real.sum() * grid.base_kva)
        if not detail:
            return Flow(import_kw, self.dark, self.dark)
        loading = (abs(grid.currents @ voltage) * grid.loading_per_current).reshape(3, -1).max(axis=0)
        return Flow(import_kw, abs(voltage)[grid.node_of_bus] + self.dark, loading)

    def _iterate(self, injected: np.ndarray) -> bool:
        """Keep the new solution, or leave the last good one for the next step to start from."""
        grid, regulated = self.grid, self.regulated
        solve, no_load, voltage, extra_q = (
            grid.solve,
            grid.no_load,
            self.voltage[grid.free],
            self.extra_q.copy(),
        )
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


class PowerFlow:
    """Solves one grid again and again, with a base load and with units at `unit_buses` (rows of `net.bus`)."""

    def __init__(self, model: GridModel, unit_buses: Sequence[int], verify: bool = True) -> None:
        self.model = model
        self._buses, self._bus_of_unit = np.unique(np.asarray(unit_buses, dtype=int), return_inverse=True)
        self.fast = model.matrices and FixedPoint(model.matrices, model.supplied, self._buses[self._bus_of_unit])
        self._unverified = verify
        self._net: Net = None
        self._collapse_kw = (math.inf, math.inf)
        self._rows: Sequence[int] = []

    def solve(
        self, base_kw: float, unit_kw: np.ndarray, unit_kvar: np.ndarray | None = None, detail: bool = True
    ) -> Flow | None:
        """Return the solution, or None if there is none. Without `detail`, only the import is valid."""
        if not math.isfinite(base_kw + unit_kw.sum()):
            return None
        flow = self.fast.solve(base_kw, unit_kw, unit_kvar, detail or self._unverified) if self.fast else None
        if flow is None:
            return self._second_try(base_kw, unit_kw, unit_kvar)
        if self._unverified and (reference := self.runpp(base_kw, unit_kw, unit_kvar)):
            self._unverified = False
            same_import = np.isclose(flow.import_kw, reference.import_kw, rtol=1e-5, atol=1e-2)
            if not same_import or np.nanmax(abs(flow.vm_pu - reference.vm_pu)) > AGREEMENT_PU:
                self.fast = None
                return reference
        return flow

    def _second_try(self, base_kw: float, unit_kw: np.ndarray, unit_kvar: np.ndarray | None) -> Flow | None:
        """Ask `runpp`, unless it too has failed under less load: a grid that has collapsed bears no more."""
        total_kw = base_kw + unit_kw.sum()
        if base_kw >= self._collapse_kw[0] and total_kw >= self._collapse_kw[1]:
            return None
        flow = self.runpp(base_kw, unit_kw, unit_kvar)
        passive = self.fast and not len(self.fast.regulated)
        if flow is None and passive and base_kw > self.model.load_kw > 0:
            self._collapse_kw = (base_kw, total_kw)
        return flow

    def runpp(self, base_kw: float, unit_kw: np.ndarray, unit_kvar: np.ndarray | None = None) -> Flow | None:
        if self._net is None:
            import pandapower

            self._net = self.model.working_copy()
            if len(self._buses):
                # Not as loads: pandapower averages the voltage dependence over the loads of a bus.
                self._rows = pandapower.create_sgens(self._net, self._net.bus.index[self._buses], p_mw=0.0)
            self._net.load["scaling"] = 1.0
        units_kva = np.zeros(len(self._buses), dtype=complex)
        np.add.at(units_kva, self._bus_of_unit, unit_kw if unit_kvar is None else unit_kw + 1j * unit_kvar)
        self._net.sgen.loc[self._rows, ["p_mw", "q_mvar"]] = np.c_[units_kva.real, units_kva.imag] / -1000
        mva = base_kw * self.model.load_shape / 1000
        self._net.load["p_mw"], self._net.load["q_mvar"] = mva.real, mva.imag
        return run_pandapower(self._net)
