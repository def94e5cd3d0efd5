"""TC17 with no fixed aggregators: each is hosted by the SC that its own units elect."""

from dataclasses import dataclass, replace
from typing import Any

from aggbench.controllers.base import to_ms
from aggbench.formats.errors import Problems
from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.parts.hierarchy import ROLES, SHARING, check_size, plan_hierarchy, plan_ict, start_election
from aggbench.scenarios.parts.membership import HierarchySettings, Membership, plan_membership
from aggbench.scenarios.tc17 import plan as tc17_plan
from aggbench.scenarios.tc17.settings import Tc17Settings
from aggbench.simulators.buyers.dso import Dso
from aggbench.simulators.ders.simulator import Ders
from aggbench.simulators.grid.model import grid_model
from aggbench.simulators.grid.simulator import Grid
from aggbench.simulators.hosts.controllers import Controllers
from aggbench.simulators.ict.simulator import Ict
from aggbench.simulators.twin import FixedTwin

HOST = "aggbench.controllers.election.hosted:HostedAggregator"


class ElectedTable(HierarchySettings):
    compare: bool = True
    """Whether the run also simulates fixed aggregators under the same faults, for the report to compare."""


class Settings(Tc17Settings):
    election: ElectedTable = ElectedTable()


@dataclass
class Plan:
    """`fixed` is TC17's own plan, under the same faults."""

    ict: dict[str, Any]
    election: dict[str, Any]
    fixed: tc17_plan.Plan
    compare: bool
    facts: dict[str, Any]


def wire(bench: Bench, plan: Plan) -> None:
    bench.start("ict", Ict, plan.ict)
    ders = bench.start("ders", Ders, plan.fixed.ders)
    grid = bench.start("grid", Grid, plan.fixed.grid)
    dso = bench.start("dso", Dso, plan.fixed.dso)
    dispatch = bench.start("dispatch", Controllers, plan.fixed.dispatch)

    bench.connect(ders, grid, "power_kw", "neutral_kw")
    bench.connect(grid, dso, "neutral_flow_kw")
    bench.connect(ders, dso, "delivered_kw")
    bench.network(dso, ["dso"], clocked=True)
    bench.network(dispatch, ["dispatch"])
    start_election(bench, ders=ders, **plan.election)  # in place of the aggregators

    if plan.compare:
        bench.connect(grid, bench.start("fixed", FixedTwin, vars(plan.fixed)), "neutral_flow_kw")


def prepare(settings: Settings, problems: Problems) -> Plan:
    timers = settings.election.plan(settings, problems)
    if settings.devices:
        problems.add("devices", 'are not supported with elected aggregators; start from base = "tc17-hil"')
    # TC17 knows no roles or groups, so it sizes the test by the faults' times, and they are checked below.
    unchecked = {name: fault.model_copy(update={"kind": "none"}) for name, fault in settings.faults.items()}
    fixed = tc17_plan.prepare(settings.model_copy(update={"faults": unchecked, "devices": {}}), problems)
    grid, units = grid_model(settings.grid.file), fixed.ders["units"]
    places = plan_membership(settings.election, units, settings.portfolio, grid, settings.duration_s, problems)
    members: dict[str, Any] = {}
    for name, aggregator in fixed.aggregators["members"].items():
        members |= (own := _hierarchy(name, aggregator["settings"], places, timers, settings.election.levels))
        check_size(own, problems, "portfolio.units")
    ict = plan_ict(settings, problems, members, ("dso", "dispatch"))
    election = {"members": members, "fleets": fixed.fleets, "clock_error_ms": fixed.dispatch["clock_error_ms"]}

    # TC17's metrics go by aggregator. A fixed aggregator stands for its SC, and has nothing like the other roles.
    aggregators = fixed.aggregators["members"]
    roles = {f"{name}/{role}": name for name in aggregators for role in ROLES}
    owners = dict(zip(units["name"], units["aggregator"], strict=True))
    facts = fixed.facts | {"faults": _renamed(ict["faults"], roles | owners), "ids": places.ids}
    same = _renamed(ict["faults"], {f"{name}/sc": name for name in aggregators})
    comparable = not any(name in roles for fault in same for name in (*fault["targets"], *(fault["peers"] or ())))
    fixed = replace(fixed, ict=fixed.ict | {"faults": same})
    return Plan(ict, election, fixed, settings.election.compare and comparable, facts)


def _hierarchy(name: str, own: dict[str, Any], places: Membership, timers: Any, levels: int) -> dict[str, Any]:
    groups = {unit: places.groups[unit] for unit in own["units"]}
    group_kw: dict[str, float] = {}
    for unit, rated_kw in zip(own["units"], own["rated_kw"], strict=True):
        for group in dict.fromkeys([groups[unit], *(change[2] for change in places.changes.get(unit, ()))]):
            group_kw[group] = group_kw.get(group, 0.0) + rated_kw
    periods = {"telemetry_ms": to_ms(own["telemetry_s"]), "lease_ms": to_ms(own["lease_s"])}
    shared = own | periods | {"aggregator": name, "group_kw": group_kw}
    parts = SHARING | {"sc": HOST, "aggregator": own["controller"]}
    ids = {unit: places.ids[unit] for unit in groups}
    return plan_hierarchy(name, groups, timers, parts, shared, ["activate"], levels, ids, places.changes)


def _renamed(faults: list[dict[str, Any]], names: dict[str, str]) -> list[dict[str, Any]]:
    def renamed(side: list[str] | None) -> list[str] | None:
        return side and list(dict.fromkeys(names.get(name, name) for name in side))

    return [fault | {"targets": renamed(fault["targets"]), "peers": renamed(fault["peers"])} for fault in faults]
