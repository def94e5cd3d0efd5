"""pandapower's `runpp`: the reference for the fast power flow, and the solver of all that it does not model."""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aggbench.formats.grids import Net, quiet_pandapower

# Each kind of branch, with the names that pandapower's columns give its ends.
BRANCH_ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
# Each kind of element that can follow a profile, with the sign that makes its power a consumption.
ELEMENT_SIGNS = {"load": 1, "sgen": -1, "storage": 1, "gen": -1}
UNMODELLED = ("dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
# Saved options that only say how to find the solution, which is the same for all.
METHOD_OPTIONS = frozenset(
    {"algorithm", "init", "init_vm_pu", "init_va_degree", "max_iteration", "tolerance_mva", "numba", "recycle"}
    | {"lightsim2grid", "only_v_results", "use_umfpack", "permc_spec", "v_debug", "run_control"}
)
# And those that only shape the admittance matrix, which the fast power flow takes from pandapower.
MATRIX_OPTIONS = frozenset(
    {"calculate_voltage_angles", "trafo_model", "trafo3w_losses", "switch_rx_ratio", "neglect_open_switch_branches"}
    | {"check_connectivity", "consider_line_temperature", "voltage_depend_loads"}
)
USUAL_OPTIONS = {"trafo_loading": "current", "ac": True, "mode": "pf"}  # any other is usually off
TIE_PU = 1e-5  # on a base of 1 MVA for each kV


class BranchEnd(NamedTuple):
    """A branch counts through the lines, then the transformers; and an end through its `BRANCH_ENDS`."""

    branch: int
    end: int


@dataclass(slots=True)
class Flow:
    """One solved power flow. Loadings are shares of the rating; what is not supplied is NaN."""

    import_kw: float
    vm_pu: np.ndarray
    loading: np.ndarray
    watched_kva: complex = 0j  # into the watched branch, at the watched end
    watched_loading: float = 0.0  # of a three-winding transformer, that winding's


def run_pandapower(net: Net, watched: BranchEnd | None = None) -> Flow | None:
    """Return `runpp`'s solution, or None if it finds none."""
    import pandapower

    iterations = {} if "algorithm" in net.user_pf_options else {"max_iteration": 20}
    try:
        with quiet_pandapower(), np.errstate(all="ignore"):
            pandapower.runpp(net, numba=False, **iterations)
    except (pandapower.LoadflowNotConverged, FloatingPointError, np.linalg.LinAlgError):
        return None
    import_mw = net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw[net.gen.slack.astype(bool)].sum()
    loading = np.concatenate([net[f"res_{kind}"].loading_percent for kind in BRANCH_ENDS]).astype(float) / 100
    flow = Flow(float(import_mw * 1000), net.res_bus.vm_pu.to_numpy(copy=True), loading)
    if watched:
        kind, row = table_row(net, watched.branch)
        result, end = net[f"res_{kind}"].iloc[row], BRANCH_ENDS[kind][watched.end]
        flow.watched_kva = complex(result[f"p_{end}_mw"], result[f"q_{end}_mvar"]) * 1000
        flow.watched_loading = float(loading[watched.branch])
        if kind == "trafo3w":
            rating, by_power = net.trafo3w.iloc[row], net.user_pf_options.get("trafo_loading") == "power"
            mva = abs(flow.watched_kva) / 1000 if by_power else 3**0.5 * result[f"i_{end}_ka"] * rating[f"vn_{end}_kv"]
            flow.watched_loading = float(mva / rating[f"sn_{end}_mva"])
    return flow


def table_row(net: Net, branch: int) -> tuple[str, int]:
    """Return the table that holds a branch, and its row there."""
    for kind in BRANCH_ENDS:
        if branch < len(net[kind]):
            return kind, branch
        branch -= len(net[kind])
    raise IndexError("the grid has no such branch")


def working_copy(net: Net) -> Net:
    """Return a copy to change. SimBench's profiles are most of a file, and are shared."""
    return copy.deepcopy(net, {id(net["profiles"]): net["profiles"]} if "profiles" in net else {})


def depends_on_voltage(net: Net) -> bool:
    return bool(np.nan_to_num(net.load.filter(regex="^const_").to_numpy(float)).any())


def only_runpp_models(net: Net) -> str:
    """Return what the fast power flow does not model in a grid that has been solved, if there is any such thing."""
    for option, value in net.user_pf_options.items():
        if option not in MATRIX_OPTIONS and (value or None) != USUAL_OPTIONS.get(option):
            return f"the saved option {option} = {value!r}"
    if depends_on_voltage(net):
        return "voltage-dependent loads"
    if kinds := [kind for kind in UNMODELLED if kind in net and net[kind].in_service.any()]:
        return f"the table {kinds[0]}"
    return "" if "V" in net._ppc["internal"] else "no bus whose voltage is free"


class Reference:
    """`runpp` on a copy of the grid, with units at `buses` (rows of `net.bus`, each once)."""

    def __init__(self, net: Net, buses: np.ndarray, watched: BranchEnd | None) -> None:
        import pandapower

        self.saved, self.net, self.watched = net, working_copy(net), watched
        places = net.bus.index[buses]
        if len(buses) and depends_on_voltage(net):
            # pandapower gives all power at a bus the voltage dependence of its loads, so units get a bus beside it.
            kv = net.bus.vn_kv[places].to_numpy(float)
            beside = pandapower.create_buses(self.net, len(buses), kv)
            pandapower.create_impedances(self.net, places, beside, rft_pu=0.0, xft_pu=TIE_PU, sn_mva=kv)
            places = beside
        self.rows = pandapower.create_sgens(self.net, places, p_mw=0.0) if len(buses) else []

    def solve(self, units_kva: np.ndarray, elements_kva: np.ndarray, changed: np.ndarray) -> Flow | None:
        """Elements that are not `changed` stay as they were saved."""
        net, first = self.net, 0
        net.sgen.loc[self.rows, ["p_mw", "q_mvar"]] = np.c_[units_kva.real, units_kva.imag] / -1000
        for kind, sign in ELEMENT_SIGNS.items():
            saved = self.saved[kind]
            own = slice(first, first + len(saved))
            first = own.stop
            mva = sign * elements_kva[own] / 1000
            for column, values in {"p_mw": mva.real, "q_mvar": mva.imag, "scaling": 1.0}.items():
                if len(saved) and column in saved and (kind, column) != ("gen", "q_mvar"):
                    net[kind].loc[saved.index, column] = np.where(changed[own], values, saved[column].astype(float))
        if flow := run_pandapower(net, self.watched):
            flow.vm_pu = net.res_bus.vm_pu[self.saved.bus.index].to_numpy(copy=True)
        return flow
