"""A pandapower grid, and the matrices that pandapower builds for it. Made once per process.

Asymmetric loads and generators count by the sum of their phases, with a warning. Buses that are cut off from the grid
connection are recorded as missing, and cannot hold units. Saved `user_pf_options` hold.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from aggbench.formats.errors import InputError
from aggbench.formats.files import check_file
from aggbench.formats.grids import MAX_GRID_MB, Net, bus_labels, labels, load_grid, sum_phases
from aggbench.simulators.grid.reference import (
    BRANCH_ENDS,
    ELEMENT_SIGNS,
    METHOD_OPTIONS,
    BranchEnd,
    Flow,
    only_runpp_models,
    run_pandapower,
    table_row,
    working_copy,
)

DENSE_BUSES = 120  # up to here a dense inverse beats a sparse factorisation
BASE_KV = 9  # the column in pandapower's bus matrix
# Each kind of branch end that has a rating: its side of the branch, and the columns with the rating.
TRANSFORMER_ENDS = {
    "trafo": [(0, 0, "sn_mva", "vn_hv_kv"), (0, 1, "sn_mva", "vn_lv_kv")],
    "trafo3w": [
        (0, 0, "sn_hv_mva", "vn_hv_kv"),
        (1, 1, "sn_mv_mva", "vn_mv_kv"),
        (2, 1, "sn_lv_mva", "vn_lv_kv"),
    ],
}


class GridModel:
    """Never changed after it is made, so runs can share it. Buses are counted by their row in `net.bus`.

    Its elements are the loads, then the other tables of `ELEMENT_SIGNS`. Their powers are consumptions.
    """

    def __init__(self, net: Net, source: object) -> None:
        self.net, self.source = net, source
        self.notes = sum_phases(net)
        self.as_saved = self._solve_as_saved()
        self.buses = bus_labels(net)
        self.branches = [name for kind in BRANCH_ENDS for name in labels(net[kind], kind)]
        self.supplied = ~np.isnan(self.as_saved.vm_pu)
        tables = [net[kind] for kind in ELEMENT_SIGNS]
        self.element_bus = net.bus.index.get_indexer(np.concatenate([table.bus.to_numpy(int) for table in tables]))
        self.element_on = np.concatenate([table.in_service.to_numpy(bool) for table in tables])
        self.element_on &= self.supplied[self.element_bus]
        self.element_kva = np.concatenate([_drawn_mva(net, kind) for kind in ELEMENT_SIGNS]) * self.element_on * 1000
        loads = slice(len(net.load))
        self.load_bus, self.load_kva, active = self.element_bus[loads], self.element_kva[loads], self.element_on[loads]
        self.load_kw = float(self.load_kva.real.sum())
        # How each kW of base load is spread: as the grid's own loads are, or else evenly over them.
        self.load_shape = self.load_kva / self.load_kw if self.load_kw > 0 else active / max(active.sum(), 1) + 0j
        self.unmodelled = only_runpp_models(net)
        self.matrices = None if self.unmodelled else Matrices(self)

    def working_copy(self) -> Net:
        return working_copy(self.net)

    def ends_of(self, branch: int) -> list[int]:
        """Return a branch's buses, in the order of its `BRANCH_ENDS`."""
        kind, row = table_row(self.net, branch)
        return [self.net.bus.index.get_loc(self.net[kind][f"{end}_bus"].iloc[row]) for end in BRANCH_ENDS[kind]]

    def rated_kva(self, at: BranchEnd) -> float:
        """Return what a branch may carry at its nominal voltage."""
        kind, row = table_row(self.net, at.branch)
        branch = self.net[kind].iloc[row]
        if kind == "trafo3w":
            return float(branch[TRANSFORMER_ENDS[kind][at.end][2]] * 1000)
        mva = branch.sn_mva if kind == "trafo" else 3**0.5 * branch.max_i_ka * self.net.bus.vn_kv[branch.from_bus]
        return float(mva * branch.df * branch.parallel * 1000)

    def _solve_as_saved(self) -> Flow:
        """Only Newton's method leaves its matrices behind. A saved choice of another is kept if the grid needs it."""
        saved = dict(self.net.get("user_pf_options") or {})
        plain = {option: value for option, value in saved.items() if option not in METHOD_OPTIONS}
        for options in [plain] if plain == saved else [plain, saved]:
            self.net["user_pf_options"] = options
            try:
                if flow := run_pandapower(self.net):
                    return flow
            except Exception as error:  # pandapower raises whatever its table handling happens to hit
                problem = f"pandapower cannot solve it ({error!r:.200}); try pandapower.diagnostic"
                raise InputError(self.source, problem) from None
        raise InputError(self.source, "its power flow does not converge as saved; try pandapower.diagnostic on it")


def _drawn_mva(net: Net, kind: str) -> np.ndarray:
    table = net[kind]
    mvar = 0.0 if kind == "gen" else table.q_mvar.to_numpy(float)
    return ELEMENT_SIGNS[kind] * (table.p_mw.to_numpy(float) + 1j * mvar) * table.scaling.to_numpy(float)


class Matrices:
    """The admittance matrix split at the slack buses and factorised, in per unit and pandapower's node order."""

    def __init__(self, model: GridModel) -> None:
        net = model.net
        case = net._ppc["internal"]
        if "V" not in case:
            raise InputError(model.source, f"has no voltages to work with, since it has {model.unmodelled}")
        admittance = self.admittance = sparse.csr_matrix(case["Ybus"])
        size = admittance.shape[0]
        self.base_kva = case["baseMVA"] * 1000
        self.voltage = np.array(case["V"])
        self.slack = np.array(case["ref"])
        self.free = np.setdiff1d(np.arange(size), self.slack)
        self.node_of_bus = np.where(model.supplied, net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()], 0)
        # The power drawn at each node by everything but the base load and the units.
        self.base_shape = self.at_nodes(model.load_bus, model.load_shape)
        self.other = (case["bus"][:, 2] + 1j * case["bus"][:, 3]) / case["baseMVA"]
        self.other[self.free] = -np.array(case["Sbus"])[self.free]
        self.other -= self.at_nodes(model.load_bus, model.load_kva)

        block = admittance[self.free][:, self.free].tocsc()
        self.solve: Any = splu(block).solve if len(self.free) else np.copy
        if size <= DENSE_BUSES:
            self.solve = self.solve(np.eye(len(self.free), dtype=complex)).dot
        self.no_load = self.solve(-admittance[self.free][:, self.slack] @ self.voltage[self.slack])
        self.slack_rows = _fastest(admittance[self.slack])
        self.regulated = np.searchsorted(self.free, case["pv"])
        self._rate_branches(net, case)

    def at_nodes(self, buses: np.ndarray, kva: np.ndarray) -> np.ndarray:
        total = np.zeros(len(self.voltage), dtype=complex)
        np.add.at(total, self.node_of_bus[buses], kva / self.base_kva)
        return total

    def _rate_branches(self, net: Net, case: Any) -> None:
        """Make the matrix that turns voltages into each branch end's current, as a share of its rating."""
        row_of = np.cumsum(case["branch_is"]) - 1
        currents = sparse.vstack([case["Yf"], case["Yt"]]).tocsr()
        count = case["Yf"].shape[0]
        ends: list[list[tuple[np.ndarray, np.ndarray]]] = [[], [], []]
        for kind, (start, _) in net._pd2ppc_lookups["branch"].items():
            if kind != "line" and kind not in TRANSFORMER_ENDS:
                continue
            table = net[kind]
            derated = (table.df * table.parallel).to_numpy(float) if kind != "trafo3w" else 1.0
            rated = TRANSFORMER_ENDS.get(kind, [(0, 0, "", ""), (0, 1, "", "")])
            for slot, (winding, side, mva, kv) in enumerate([*rated, rated[0]][:3]):
                branch = start + winding * len(table) + np.arange(len(table))
                rows = np.maximum(row_of[branch], 0)
                rated_ka = table.max_i_ka if kind == "line" else table[mva] / table[kv] / 3**0.5
                node_kv = case["bus"][case["branch"][rows, side].real.astype(int), BASE_KV]
                with np.errstate(divide="ignore"):
                    scale = case["baseMVA"] / (3**0.5 * node_kv * rated_ka.to_numpy(float) * derated)
                ends[slot].append((rows + side * count, np.where(case["branch_is"][branch], scale, np.nan)))
        pairs = [pair for slot in ends for pair in slot] or [(np.empty(0, int), np.empty(0))]
        rows = np.concatenate([rows for rows, _ in pairs])
        self.end_currents, self.end_nodes = currents[rows], case["branch"][:, :2].real.astype(int).T.ravel()[rows]
        self.currents = _fastest(self.end_currents)
        self.loading_per_current = np.concatenate([scale for _, scale in pairs])


def _fastest(matrix: Any) -> Any:
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] < 10_000 else matrix


def grid_model(file: str | None, built_in: Callable[[], Net] | None = None) -> GridModel:
    """Return the model of a grid file, or else of a built-in grid: by default CIGRE LV."""
    if file is None:
        return _built(built_in) if built_in else _cached(None, b"")
    check_file(Path(file), MAX_GRID_MB)
    return _cached(file, blake2b(Path(file).read_bytes()).digest())


@cache
def _built(build: Callable[[], Net]) -> GridModel:
    net = build()
    return GridModel(net, net.name)


@lru_cache(maxsize=4)
def _cached(file: str | None, content: bytes) -> GridModel:
    return GridModel(load_grid(Path(file) if file else None), file or "CIGRE LV")
