"""From the election study's settings to each simulator's."""

from dataclasses import dataclass

import numpy as np

from aggbench.controllers.base import to_ms
from aggbench.controllers.election.bully import CHECK_TRIES
from aggbench.formats.errors import Problems
from aggbench.formats.runfile.facts import UnitTable
from aggbench.scenarios.election.settings import ElectionSettings
from aggbench.scenarios.parts.elections.hierarchy import SHARING, check_size, plan_hierarchy, plan_ict
from aggbench.scenarios.parts.elections.hosting import plan_hosted
from aggbench.scenarios.parts.elections.membership import plan_membership
from aggbench.scenarios.parts.grid import plan_grid, plan_load, read_grid
from aggbench.scenarios.parts.plan import Plan
from aggbench.scenarios.parts.portfolio import at_rest, by_aggregator, fleets_of, generate, own_units
from aggbench.scenarios.parts.profiles import plan_playback
from aggbench.scenarios.parts.require import watching
from aggbench.scenarios.parts.weather import plan_weather
from aggbench.simulators.buyers.dso import DsoSetup
from aggbench.simulators.buyers.schedule import Schedule
from aggbench.simulators.ders.simulator import DersSetup
from aggbench.simulators.ders.weather import Conditions
from aggbench.simulators.grid.model import GridModel
from aggbench.simulators.grid.setup import GridSetup
from aggbench.simulators.hosts.controllers import Member
from aggbench.simulators.hosts.election import ElectionSetup
from aggbench.simulators.ict.network import Watched

AGGREGATOR = "aggregator-1"


@dataclass(kw_only=True)
class ElectionPlan(Plan):
    grid: GridSetup
    dso: DsoSetup
    election: ElectionSetup


def prepare(settings: ElectionSettings, problems: Problems) -> ElectionPlan:
    election, dso, aggregator = settings.election, settings.dso, settings.aggregator
    timers, weather = election.plan(settings, problems), plan_weather(settings, problems)
    if dso.start_s >= settings.duration_s:
        problems.add("dso.start_s", f"{dso.start_s:g} is after the run ends (duration_s = {settings.duration_s:g})")
    if aggregator.lease_s <= settings.step_s:
        problems.add("aggregator.lease_s", f"runs out between two renewals; raise it above step_s, {settings.step_s:g}")
    playback = plan_playback(dso, settings.duration_s, problems)
    grid = read_grid(settings, problems, "CIGRE LV")
    load, units = plan_load(settings, problems, grid), grid and _units(settings, grid, weather.at(0.0), problems)
    if not (grid and units):
        problems.raise_any()
    assert grid and units

    places = plan_membership(election, units, settings.portfolio, grid, settings.duration_s, problems)
    step_ms = to_ms(settings.step_s)
    if aggregator.controller:
        periods = {"heartbeat_s": settings.step_s, "telemetry_s": settings.step_s}
        hosted = Member(aggregator.controller, aggregator.model_dump() | periods | by_aggregator(units)[AGGREGATOR])
        members = plan_hosted(AGGREGATOR, hosted, "request", places, timers, election.levels)
    else:
        shared = {"telemetry_ms": step_ms, "lease_ms": to_ms(aggregator.lease_s)}
        members = plan_hierarchy(
            AGGREGATOR, places.groups, timers, SHARING, shared, ["request"], election.levels, places.ids, places.changes
        )
    check_size(members, problems, "election.nodes")
    flexibility_kw = float(at_rest(units, weather.at(0.0))[1].sum())
    if playback is None:
        times_s = np.arange(0, settings.duration_s, max(dso.hold_s, settings.step_s))
        playback = Schedule(times_s.tolist(), (np.resize(dso.shares, len(times_s)) * flexibility_kw).tolist())
    start_ms, period_ms, on_grid = to_ms(dso.start_s), to_ms(dso.period_s), plan_grid(settings, "CIGRE LV", units, load)
    ders = DersSetup(units, step_ms, weather, start_ms=start_ms, records_room=True)
    ict, links = plan_ict(settings, problems, members), {"dso": Watched("dso", [AGGREGATOR])}
    return ElectionPlan(
        ict=watching(ict, ders, links, election.check_timeout_s, election.check_timeout_s / CHECK_TRIES, nodes=True),
        grid=on_grid,
        ders=ders,
        dso=DsoSetup(start_ms, period_ms, period_ms, playback=playback, provider=AGGREGATOR),
        election=ElectionSetup(members, fleets_of(units)),
        lease_s=aggregator.lease_s,
        facts={"flexibility_kw": flexibility_kw, "ids": places.ids, "changes": places.changes, "units": on_grid.units},
    )


def _units(settings: ElectionSettings, grid: GridModel, weather: Conditions, problems: Problems) -> UnitTable | None:
    nodes, file = settings.election.nodes, settings.portfolio.file
    if file:
        units = own_units(settings.portfolio, problems, grid, AGGREGATOR)
        if units and "nodes" in settings.election.model_fields_set and nodes != (rows := len(units["name"])):
            problems.add("election.nodes", f"is {nodes}, and portfolio.file has {rows}; set it to {rows}")
        return units
    if not grid.load_shape.any():
        problems.add("grid.file", "has no load to place units by; add one, or list the units in portfolio.file")
        return None
    units = generate({AGGREGATOR: settings.portfolio.flexibility_kw}, nodes, grid, weather)
    return units | {"name": [f"node-{number + 1}" for number in range(nodes)]}
