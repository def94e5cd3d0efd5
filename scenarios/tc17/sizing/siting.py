"""Where generated units may stand, and the harm that they would do there."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aggbench.scenarios.parts.grid import GridSettings
from aggbench.scenarios.parts.portfolio import Sites, load_sites
from aggbench.scenarios.tc17.sizing.survey import Survey
from aggbench.scenarios.tc17.sizing.watched import Watched
from aggbench.simulators.grid.layout import connections, hops_from
from aggbench.simulators.grid.model import GridModel
from aggbench.simulators.grid.reference import Flow

MAX_PROBES, MAX_SLOW_PROBES = 300, 40  # the second for a grid that needs runpp
USEFUL = 0.5  # of the greatest effect
NARROWING = (1, 2, 4, 8)
CLEARANCE_PU, CLEARANCE_LOADING = 0.002, 0.005  # for the random part of the load
PU_PER_LOADING = 0.1  # to rank harms: 0.01 pu is as bad as 10 % of overload


class Harm(NamedTuple):
    size_pu: float = 0.0
    text: str = ""


def sitings(alone: Survey, watched: Watched) -> Iterator[Sites]:
    """Yield ever safer places: among the customers, then the firmer of them, then busbars, then the firmest bus."""
    grid, is_import = alone.grid, watched.point.branch is None and watched.direction == "import"
    if is_import:
        yield load_sites(grid)
    ends = connections(grid) if watched.point.branch is None else grid.ends_of(watched.point.branch)
    weights = np.bincount(grid.element_bus, abs(grid.element_kva.real) + 1e-9 * grid.element_on, len(grid.buses))
    is_busbar = np.isin(grid.net.bus.index, grid.net.trafo.lv_bus) | np.isin(range(len(grid.buses)), ends)
    buses = np.flatnonzero(grid.supplied & ((weights > 0) | is_busbar))
    nearest = np.argsort(hops_from(grid, ends)[buses], kind="stable")
    buses = np.sort(buses[nearest[: MAX_PROBES if grid.matrices else MAX_SLOW_PROBES]])
    effects, sag_pu = alone.respond(buses.tolist())
    strength = np.ones(len(buses)) if is_import else effects * (1 if watched.direction == "import" else -1)
    useful = np.flatnonzero((strength >= USEFUL * strength.max()) & (strength > 0))
    useful = useful[np.argsort((sag_pu[useful] / strength[useful]).round(12), kind="stable")]
    customers, busbars = useful[weights[buses[useful]] > 0], useful[is_busbar[buses[useful]]]
    choices = [(customers[: -(-len(customers) // part)], True) for part in NARROWING[is_import:]]
    choices += [(busbars[sag_pu[busbars] > 0], False), (useful[:1], False), (np.argsort(-strength)[:1], False)]
    tried: set[tuple[int, ...]] = {()}
    for chosen, by_size in choices[: len(choices) - is_import]:
        if (key := tuple(chosen := np.sort(chosen))) not in tried:
            tried.add(key)
            yield Sites(buses[chosen], weights[buses[chosen]] if by_size else np.ones(len(chosen)), effects[chosen])


def voltage_harm(grid: GridModel, limits: GridSettings, alone: Flow, flow: Flow, spare_pu: float = 0.0) -> Harm:
    """A voltage is harmed if the units take it past its limit, or further past it, by more than `spare_pu`."""
    lowest_pu = np.minimum(limits.min_vm_pu + CLEARANCE_PU, alone.vm_pu - CLEARANCE_PU)
    highest_pu = np.maximum(limits.max_vm_pu - CLEARANCE_PU, alone.vm_pu + CLEARANCE_PU)
    beyond_pu = np.nan_to_num(np.maximum(lowest_pu - flow.vm_pu, flow.vm_pu - highest_pu) - spare_pu)
    if beyond_pu[bus := int(beyond_pu.argmax())] <= 0:
        return Harm()
    return Harm(beyond_pu[bus], f"take {grid.buses[bus]} from {alone.vm_pu[bus]:.3f} to {flow.vm_pu[bus]:.3f} pu")


def loading_harm(grid: GridModel, most: float, alone: Flow, flow: Flow, watched: int | None) -> Harm:
    """Likewise any branch but the watched one."""
    allowed = np.maximum(most - CLEARANCE_LOADING, alone.loading + CLEARANCE_LOADING)
    with np.errstate(invalid="ignore"):
        beyond = np.nan_to_num(flow.loading - allowed, posinf=0.0)
    if watched is not None:
        beyond[watched] = 0.0
    if not (beyond > 0).any():
        return Harm()
    branch = int(beyond.argmax())
    moved = f"from {alone.loading[branch]:.0%} to {flow.loading[branch]:.0%} of its rating"
    return Harm(beyond[branch] * PU_PER_LOADING, f"load {grid.branches[branch]} {moved}")
