"""From PowerMax's settings to each simulator's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aggbench.controllers.base import to_ms
from aggbench.formats.errors import Problems
from aggbench.scenarios.parts.daily import add_commutes, household_shape, wander, weather
from aggbench.scenarios.parts.portfolio import UnitTable, fleets_of
from aggbench.scenarios.parts.settings import plan_network
from aggbench.scenarios.powermax.settings import PowermaxSettings
from aggbench.simulators.ders.kinds import Ev, Heating
from aggbench.simulators.ders.simulator import fleet_name
from aggbench.simulators.hosts.loading import load_controller
from aggbench.simulators.streams import stream

AGGREGATOR = "aggregator-1"
CONTROLLERS = {
    "none": "aggbench.controllers.base:Controller",
    "central": "aggbench.controllers.mpc:CentralMpc",
    "distributed": "aggbench.controllers.blackboard:Blackboard",
}
MAX_HORIZON_STEPS = 300
PV_KW = 6.0
IDEAL_C = (21.0, 23.0)
# A unit guards only the acceptable temperatures. Keeping to the ideal ones is the plan's job.
BUILDING = {"kind": "heating", "rated_kw": 10.0, "cooling_kw": 5.0, "min_c": 20.5, "max_c": 23.5}
EV = {"kind": "ev", "soc": 0.9, "max_soc": 0.9}


@dataclass
class Plan:
    ict: dict[str, Any]
    ders: dict[str, Any]
    feeder: dict[str, Any]
    controllers: dict[str, Any]
    fleets: dict[str, list[str]]
    facts: dict[str, Any]


def prepare(settings: PowermaxSettings, problems: Problems) -> Plan:
    steps = to_ms(settings.mpc.horizon_s) // to_ms(settings.step_s)
    _check(settings, steps, problems)
    units = _units(settings)
    fleets = fleets_of(units)
    names = list(dict.fromkeys([AGGREGATOR, *units["aggregator"]]))
    ict = plan_network(settings, problems, ["forecaster", *names], fleets)
    problems.raise_any()

    add_commutes(units, settings.seed, settings.duration_s + settings.mpc.horizon_s, settings.step_s)
    series = _series(settings, int(settings.duration_s / settings.step_s) + steps + 1)
    clock = {"clock_error_ms": round(settings.ict.clock_error_ms)}
    ideal = {"min_c": [IDEAL_C[0]] * len(units["name"]), "max_c": [IDEAL_C[1]] * len(units["name"])}
    return Plan(
        ict=ict,
        ders={"units": units, "telemetry_ms": to_ms(settings.step_s), "weather": series, **clock},
        feeder={"series": series, "steps": steps, "alpha": settings.forecast.alpha, "reader": AGGREGATOR},
        controllers={"members": _members(settings, units, steps), **clock},
        fleets=fleets,
        facts={"faults": ict["faults"], "units": units | ideal},
    )


def _check(settings: PowermaxSettings, steps: int, problems: Problems) -> None:
    step_s, horizon_s, given, service = settings.step_s, settings.mpc.horizon_s, settings.portfolio, settings.service
    if steps < 1:
        problems.add("mpc.horizon_s", f"{horizon_s:g} is shorter than a step; raise it to at least {step_s:g}")
    if steps > MAX_HORIZON_STEPS:
        cure = f"lower it to {MAX_HORIZON_STEPS * step_s:g}, or raise step_s"
        problems.add("mpc.horizon_s", f"gives {steps:,} steps, and the limit is {MAX_HORIZON_STEPS}; {cure}")
    if not given.buildings + given.large_evs + given.small_evs:
        problems.add("portfolio.buildings", "is 0, and there are no EVs; give at least one unit to plan for")
    if service.dead_start_s >= service.duration_s:
        problems.add("service.dead_start_s", f"leaves nothing to count; lower it below {service.duration_s:g}")
    for name, spec in (("aggregator", settings.aggregator.controller), ("agent", settings.agent.controller)):
        with problems.under(f"{name}.controller"):
            if spec:
                load_controller(spec)


def _units(settings: PowermaxSettings) -> UnitTable:
    """The planned units come first. They do not depend on the seed: replicates test the same portfolio."""
    given = settings.portfolio
    rows: list[dict[str, Any]] = [
        BUILDING | {"rise_c": 10 / (given.loss_kw_per_c * loss), "time_constant_s": given.time_constant_s * slowness}
        for loss, slowness in stream(0, "buildings").uniform(0.8, 1.2, (given.buildings, 2)).tolist()
    ]
    rows += [EV | {"rated_kw": 11.0, "capacity_kwh": 25.0}] * given.large_evs
    rows += [EV | {"rated_kw": 3.3, "capacity_kwh": 14.0}] * given.small_evs
    rows += [{"kind": "pv", "rated_kw": PV_KW}] * given.pvs
    keys = dict.fromkeys([*BUILDING, *EV, "rise_c", "time_constant_s", "capacity_kwh"])
    units = {key: [row.get(key) for row in rows] for key in keys}
    counts = {"building": given.buildings, "ev": given.large_evs + given.small_evs, "pv": given.pvs}
    names = [f"{label}-{number + 1}" for label, count in counts.items() for number in range(count)]
    alone = len(names) - given.pvs if settings.mpc.scheme == "distributed" else 0
    return units | {
        "name": names,
        "aggregator": [f"agent-{name}" for name in names[:alone]] + [AGGREGATOR] * (len(names) - alone),
    }


def _series(settings: PowermaxSettings, length: int) -> dict[str, list[float]]:
    given, step_s = settings.portfolio, settings.step_s
    series = weather(settings.weather, settings.seed, length, step_s)
    series["pv_kw"] = given.pvs * PV_KW * np.minimum(series["sun"], 1.0)
    variation = np.exp(0.05 * wander(stream(settings.seed, "households"), length, 1800 / step_s))
    shape = household_shape((np.arange(length) + 0.5) * step_s) * variation
    series["other_kw"] = given.buildings * settings.feeder.household_kw * shape
    return {key: values.tolist() for key, values in series.items()}


def _model(units: UnitTable, unit: int, step_s: float) -> dict[str, Any]:
    """Return what a planner knows of a unit: the simulated unit's own equation, and its owner's wishes."""
    row = {key: values[unit] for key, values in units.items()}
    known = {"name": row["name"], "rated_kw": row["rated_kw"]}
    table = {key: np.array([value]) for key, value in row.items() if isinstance(value, float)}
    if row["kind"] == "ev":
        trips = [(round(a / step_s), round(b / step_s), kwh / row["capacity_kwh"]) for a, b, kwh in row["trips"]]
        physics = {"keep": 1.0, "gain": float(Ev(table, step_s).charge_rate[0] * step_s), "sun_rise_c": 0.0}
        return (
            known
            | physics
            | {"cooling_kw": 0.0, "trips": trips, "reference": 0.9, "low": 0.2, "high": 0.9, "scale": 0.35}
        )
    building = Heating(table, step_s)
    physics = {
        "keep": float(1 - building.step_gain[0]),
        "gain": float(building.step_gain[0] / building.kw_per_c[0]),
        "sun_rise_c": float(building.given["sun_rise_c"][0]),
    }
    wishes = {"reference": 22.0, "low": IDEAL_C[0], "high": IDEAL_C[1], "scale": 1.0}
    return known | physics | {"cooling_kw": row["cooling_kw"], "trips": [], **wishes}


def _members(settings: PowermaxSettings, units: UnitTable, steps: int) -> dict[str, Any]:
    models = [_model(units, unit, settings.step_s) for unit, kind in enumerate(units["kind"]) if kind != "pv"]
    step_ms = to_ms(settings.step_s)
    shared = {
        "step_ms": step_ms,
        "steps": steps,
        "wait_ms": min(settings.ict.round_trip_ms(), step_ms // 2),
        **settings.model_dump(include={"mpc", "service", "feeder"}),
    }
    own = shared | {"options": settings.aggregator.options}
    agents = {}
    if settings.mpc.scheme == "distributed":
        for name, model in zip(units["aggregator"], models, strict=False):
            agent = shared | {"fleet": fleet_name(name), "units": [model], "options": settings.agent.options}
            agents[name] = {"controller": settings.agent.controller, "settings": agent}
        own["agents"] = list(agents)
    else:
        own |= {"fleet": fleet_name(AGGREGATOR), "units": models}
    controller = settings.aggregator.controller or CONTROLLERS[settings.mpc.scheme]
    return {AGGREGATOR: {"controller": controller, "settings": own}, **agents}
