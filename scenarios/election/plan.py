"""The election study: does an aggregator with no fixed centre keep delivering when it loses its leaders?"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aggbench.controllers.base import to_ms
from aggbench.formats.errors import Problems
from aggbench.scenarios.election.settings import ElectionSettings as Settings
from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.parts.hierarchy import SHARING, check_size, plan_hierarchy, plan_ict, start_election
from aggbench.scenarios.parts.membership import plan_membership
from aggbench.scenarios.parts.portfolio import UnitTable, at_rest, fleets_of, generate, read_portfolio
from aggbench.scenarios.tc17.plan import read_requests
from aggbench.simulators.buyers.dso import Dso
from aggbench.simulators.ders.kinds import Conditions
from aggbench.simulators.ders.simulator import Ders
from aggbench.simulators.grid.model import GridModel, grid_model
from aggbench.simulators.grid.simulator import Grid
from aggbench.simulators.ict.simulator import Ict

__all__ = ["Settings", "prepare", "wire"]
AGGREGATOR = "aggregator-1"


@dataclass
class Plan:
    ict: dict[str, Any]
    grid: dict[str, Any]
    ders: dict[str, Any]
    dso: dict[str, Any]
    election: dict[str, Any]
    facts: dict[str, Any]


def wire(bench: Bench, plan: Plan) -> None:
    bench.start("ict", Ict, plan.ict)
    ders = bench.start("ders", Ders, plan.ders)
    grid = bench.start("grid", Grid, plan.grid)
    dso = bench.start("dso", Dso, plan.dso)

    bench.connect(ders, grid, "power_kw")
    bench.connect(ders, dso, "delivered_kw")
    bench.network(dso, ["dso"], clocked=True)
    start_election(bench, ders=ders, **plan.election)  # each node is on the network, and wired to its own unit


def prepare(settings: Settings, problems: Problems) -> Plan:
    election, dso = settings.election, settings.dso
    weather = Conditions(0.0, settings.weather.outdoor_c, settings.weather.sun)
    timers = election.plan(settings, problems)
    if dso.start_s >= settings.duration_s:
        problems.add("dso.start_s", f"{dso.start_s:g} is after the run ends (duration_s = {settings.duration_s:g})")
    if dso.column is not None and dso.file is None:
        problems.add("dso.column", "has no file to be read from; set dso.file")
    if settings.aggregator.lease_s <= settings.step_s:
        problems.add("aggregator.lease_s", f"runs out between two renewals; raise it above step_s, {settings.step_s:g}")
    grid = units = playback = None
    with problems.under("dso.file"):
        playback = read_requests(dso, settings.duration_s)
    with problems.under("grid.file"):
        grid = grid_model(settings.grid.file)
    with problems.under("portfolio.file"):
        units = grid and _units(settings, grid, weather, problems)
    if not (grid and units):
        problems.raise_any()
    assert grid and units

    places = plan_membership(election, units, settings.portfolio, grid, settings.duration_s, problems)
    step_ms = to_ms(settings.step_s)
    shared = {"telemetry_ms": step_ms, "lease_ms": to_ms(settings.aggregator.lease_s)}
    members = plan_hierarchy(
        AGGREGATOR, places.groups, timers, SHARING, shared, ["request"], election.levels, places.ids, places.changes
    )
    check_size(members, problems, "election.nodes")
    ict = plan_ict(settings, problems, members)
    flexibility_kw = float(at_rest(units, weather)[1].sum())
    if playback is None:
        times_s = np.arange(0, settings.duration_s, max(dso.hold_s, settings.step_s))
        playback = {"times_s": times_s.tolist(), "kw": (np.resize(dso.shares, len(times_s)) * flexibility_kw).tolist()}
    clock = {"clock_error_ms": round(settings.ict.clock_error_ms)}
    period_ms = to_ms(dso.period_s)
    periods = {"start_ms": to_ms(dso.start_s), "period_ms": period_ms, "meter_period_ms": period_ms}
    listed = units | {"bus": [grid.buses[row] for row in units["bus"]]}
    return Plan(
        ict=ict,
        grid={"file": settings.grid.file, "unit_buses": units["bus"], "units": listed},
        ders={"units": units, "telemetry_ms": step_ms, "weather": settings.weather.model_dump(), **clock},
        dso={**periods, "playback": playback, "provider": AGGREGATOR, **clock},
        election={"members": members, "fleets": fleets_of(units), **clock},
        facts={
            "flexibility_kw": flexibility_kw,
            "faults": ict["faults"],
            "ids": places.ids,
            "changes": places.changes,
            "units": listed,
        },
    )


def _units(settings: Settings, grid: GridModel, weather: Conditions, problems: Problems) -> UnitTable | None:
    nodes, file = settings.election.nodes, settings.portfolio.file
    if file:
        units = read_portfolio(Path(file), grid, settings.portfolio.read, AGGREGATOR)
        if "nodes" in settings.election.model_fields_set and nodes != (rows := len(units["name"])):
            problems.add("election.nodes", f"is {nodes}, and portfolio.file has {rows}; set it to {rows}")
        return units
    if not grid.load_shape.any():
        problems.add("grid.file", "has no load to place units by; add one, or list the units in portfolio.file")
        return None
    units = generate({AGGREGATOR: settings.portfolio.flexibility_kw}, nodes, grid, weather)
    return units | {"name": [f"node-{number + 1}" for number in range(nodes)]}
