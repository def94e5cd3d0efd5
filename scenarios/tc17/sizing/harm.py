"""The harm that generated units would do to the rest of the grid, against that grid without them.

It is looked for at the start and at the peak, with all aggregators and without the cheapest. Until the relief comes, a
voltage may be 0.01 pu past its limit. For the import, 0.005 pu of harm is accepted among the customers.
"""

import math
from typing import NamedTuple

import numpy as np

from aggbench.controllers.dispatch.merit import merit_order
from aggbench.scenarios.parts.grid import GridSettings
from aggbench.scenarios.tc17.sizing.outcome import Sizing
from aggbench.scenarios.tc17.sizing.survey import Survey
from aggbench.simulators.grid.model import GridModel
from aggbench.simulators.grid.reference import Flow

CLEARANCE_PU, CLEARANCE_LOADING = 0.002, 0.005  # for the random part of the load
SPARE_PU = 0.01  # how far past its limit a voltage may be at the start, until the relief comes
SPARE_LOADING = 0.03  # and how far a branch in line with the watched one may be over that
PU_PER_LOADING = 0.1  # to rank harms: 0.01 pu is as bad as 10 % of overload


class Harm(NamedTuple):
    size_pu: float = 0.0
    text: str = ""


COLLAPSE = Harm(math.inf, "leave the power flow without a solution")


def harms(without: Survey, sizing: Sizing, limits: GridSettings, spare_pu: float) -> tuple[Harm, Harm]:
    """Return the worst harm while the demand is met, at the start and at its peak; and that before it is asked for."""
    survey, grid, point = sizing.survey, without.grid, sizing.survey.point
    lasting, passing = [Harm()], [Harm()]
    for time_s, demand_kw in ((0.0, sizing.demand_kw.start), (sizing.peak_s, sizing.demand_kw.most)):
        if (alone := without.flow(time_s)) is None:
            continue
        for flow in _relieved(sizing, time_s, demand_kw):
            if flow is None:
                return COLLAPSE, Harm()
            lasting.append(_voltage_harm(grid, limits, alone, flow, spare_pu))
            lasting.append(_loading_harm(grid, limits.max_loading, alone, flow, point.branch))
            lasting.append(_other_winding(grid, limits.max_loading, flow, point.branch))
        if (neutral := survey.flow(time_s)) is None:
            passing.append(COLLAPSE)
        elif not time_s:
            passing.append(_voltage_harm(grid, limits, alone, neutral, spare_pu + SPARE_PU))
            if point.branch is not None:
                most = max(limits.max_loading, neutral.watched_loading + SPARE_LOADING)
                passing.append(_loading_harm(grid, most, alone, neutral, point.branch))
    return max(lasting), max(passing)


def _relieved(sizing: Sizing, time_s: float, demand_kw: float) -> list[Flow | None]:
    """Return the power flows with the demand met by merit order: by all, and with the cheapest lost."""
    survey = sizing.survey
    names, owner = np.unique(sizing.units["aggregator"], return_inverse=True)
    room_kw = np.bincount(owner, np.maximum(survey.at_rest(time_s)[1], 0.0))
    cheapest, flows = min(sizing.offers, key=lambda offer: offer["price"])["aggregator"], []
    for lost in ("", cheapest):
        most_kw = {name: 0.0 if name == lost else kw for name, kw in zip(names.tolist(), room_kw.tolist(), strict=True)}
        shares_kw = np.array(list(merit_order(sizing.offers, demand_kw, most_kw).values()))
        if not lost or shares_kw.sum() > 0.999 * demand_kw:
            used = (shares_kw / np.maximum(room_kw, 1e-9))[owner]
            flows.append(survey.flow(time_s, shares_kw.sum() * survey.less_kw(time_s, used)))
    return flows


def _voltage_harm(grid: GridModel, limits: GridSettings, alone: Flow, flow: Flow, spare_pu: float) -> Harm:
    """A voltage is harmed if the units take it past its limit, or further past it, by more than `spare_pu`."""
    lowest_pu = np.minimum(limits.min_vm_pu + CLEARANCE_PU, alone.vm_pu - CLEARANCE_PU)
    highest_pu = np.maximum(limits.max_vm_pu - CLEARANCE_PU, alone.vm_pu + CLEARANCE_PU)
    beyond_pu = np.nan_to_num(np.maximum(lowest_pu - flow.vm_pu, flow.vm_pu - highest_pu) - spare_pu)
    if beyond_pu[bus := int(beyond_pu.argmax())] <= 0:
        return Harm()
    return Harm(beyond_pu[bus], f"take {grid.buses[bus]} from {alone.vm_pu[bus]:.3f} to {flow.vm_pu[bus]:.3f} pu")


def _loading_harm(grid: GridModel, most: float, alone: Flow, flow: Flow, watched: int | None) -> Harm:
    """Likewise any branch but the one that is `watched`."""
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


def _other_winding(grid: GridModel, most: float, flow: Flow, watched: int | None) -> Harm:
    """One winding of a three-winding transformer is watched, and its relief may leave another overloaded."""
    if watched is None or (loading := flow.loading[watched]) <= max(most, flow.watched_loading + CLEARANCE_LOADING):
        return Harm()
    return Harm(
        (loading - most) * PU_PER_LOADING, f"leave another winding of {grid.branches[watched]} at {loading:.0%}"
    )
