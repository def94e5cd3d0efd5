"""A pandapower grid, and the matrices that pandapower builds for it. Made once per process."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from aggbench.formats.errors import InputError
from aggbench.formats.files import check_file
from aggbench.formats.grids import MAX_GRID_MB, Net, bus_labels, labels, load_grid, quiet_pandapower

DENSE_BUSES = 120  # up to here a dense inverse beats a sparse factorisation
UNMODELLED = ("dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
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


@dataclass(slots=True)
class Flow:
    """One solved power flow. Loadings are shares of the rating; what is not supplied is NaN."""

    import_kw: float
    vm_pu: np.ndarray
    loading: np.ndarray


def run_pandapower(net: Net) -> Flow | None:
    """Return `runpp`'s solution, or None if it finds none."""
    import pandapower

    try:
        with quiet_pandapower(), np.errstate(all="ignore"):
            pandapower.runpp(net, numba=False, max_iteration=20)
    except (pandapower.LoadflowNotConverged, FloatingPointError, np.linalg.LinAlgError):
        return None
    import_mw = net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw[net.gen.slack.astype(bool)].sum()
    loading = np.concatenate([net[f"res_{kind}"].loading_percent for kind in ("line", *TRANSFORMER_ENDS)])
    return Flow(float(import_mw * 1000), net.res_bus.vm_pu.to_numpy(copy=True), loading.astype(float) / 100)


class GridModel:
    """Never changed after it is made, so runs can share it. Buses are counted by their row in `net.bus`."""

    def __init__(self, net: Net, source: object) -> None:
        self.net, self.source = net, source
        try:
            as_saved = run_pandapower(net)
        except Exception as error:  # pandapower raises whatever its table handling happens to hit
            raise InputError(
                source, f"pandapower cannot solve it ({error!r:.200}); try pandapower.diagnostic"
            ) from None
        if as_saved is None:
            raise InputError(source, "its power flow does not converge as saved; try pandapower.diagnostic on it")
        self.as_saved = as_saved
        self.buses = bus_labels(net)
        self.branches = [name for kind in ("line", *TRANSFORMER_ENDS) for name in labels(net[kind], kind)]
        self.supplied = ~np.isnan(as_saved.vm_pu)
        self.load_bus = net.bus.index.get_indexer(net.load.bus)
        active = net.load.in_service.to_numpy(bool) & self.supplied[self.load_bus]
        self.load_kva = ((net.load.p_mw + 1j * net.load.q_mvar) * net.load.scaling).to_numpy(complex) * active * 1000
        self.load_kw = float(self.load_kva.real.sum())
        # How each kW of base load is spread: as the grid's own loads are, or else evenly over them.
        self.load_shape = self.load_kva / self.load_kw if self.load_kw > 0 else active / max(active.sum(), 1) + 0j
        self.matrices = None if self._needs_runpp() else Matrices(self)

    def working_copy(self) -> Net:
        return copy.deepcopy(self.net)

    def _needs_runpp(self) -> bool:
        net = self.net
        depends_on_voltage = net.load.filter(regex="^const_").to_numpy(float).any()
        return bool(depends_on_voltage or any(kind in net and net[kind].in_service.any() for kind in UNMODELLED))


class Matrices:
    """The admittance matrix split at the slack buses and factorised, in per unit and pandapower's node order."""

    def __init__(self, model: GridModel) -> None:
        net = model.net
        case = net._ppc["internal"]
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
        self.currents = _fastest(currents[np.concatenate([rows for rows, _ in pairs])])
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
