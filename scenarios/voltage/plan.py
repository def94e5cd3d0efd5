"""From the voltage study's settings to each simulator's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aggbench.controllers.base import to_ms
from aggbench.formats.errors import Problems
from aggbench.scenarios.parts.daily import add_commutes, expected_sun, household_shape, weather
from aggbench.scenarios.parts.hierarchy import plan_hierarchy, plan_ict
from aggbench.scenarios.parts.portfolio import UnitTable, fleets_of
from aggbench.scenarios.parts.settings import plan_network
from aggbench.scenarios.voltage.settings import VoltageSettings, ZoneSettings
from aggbench.scenarios.voltage.zones import USUAL_ZONES, Distances, Zone, drawn_zones, dso_model, named_zones
from aggbench.simulators.ders.simulator import fleet_name
from aggbench.simulators.grid.danishfeeder import ZONES
from aggbench.simulators.grid.meteredgrid import MeteredGrid
from aggbench.simulators.hosts.loading import load_controller

AGGREGATOR = "aggregator-1"
IDLE = "aggbench.controllers.base:Controller"
GATEWAY = "aggbench.controllers.voltagezones:Gateway"
EV_HOURS = 5.5
FORECAST_STEP_S = 1800
LOAD_CORRELATION_S = 1800


@dataclass
class Plan:
    ict: dict[str, Any]
    ders: dict[str, Any]
    grid: dict[str, Any]
    dso: dict[str, Any]
    aggregator: dict[str, Any]
    elected: bool
    fleets: dict[str, list[str]]
    facts: dict[str, Any]


def prepare(settings: VoltageSettings, problems: Problems) -> Plan:
    _check(settings, problems)
    distances, zones, level_kw = None, [], settings.baseload.level_kw or 0.0
    with problems.under("grid.file"):
        distances = Distances(MeteredGrid.load(settings.grid.file))
    if distances:
        zones, level_kw = _zones(settings, distances, problems), level_kw or distances.grid.load_kw
        if level_kw <= 0:
            problems.add("baseload.level_kw", "is needed, since the grid's own loads draw nothing; set it")
    count = len(settings.zones) if isinstance(settings.zones, list) else settings.zones or USUAL_ZONES
    if not zones or (isinstance(settings.zones, list) and len(zones) < count):
        zones = [Zone([0], [1.0], 0, [1.0])] * count  # stand-ins, so that the faults can still be checked
    names = [f"zone-{number + 1}" for number in range(len(zones))]
    meters = {f"meter-{number}": zone.meter for number, zone in enumerate(zones, 1)}
    units = _units(settings, dict(zip(names, zones, strict=True)), level_kw)
    fleets, scheme = fleets_of(units), settings.control.scheme
    elected = scheme == "hybrid" and settings.control.leaders == "elected"
    lead = _elected if elected else _fixed
    members, readers, ict = lead(settings, _aggregators_view(settings, units), [*meters, "dso"], fleets, problems)
    problems.raise_any()
    assert distances

    add_commutes(units, settings.seed, settings.duration_s, settings.step_s)
    times_s = np.arange(0, settings.duration_s + FORECAST_STEP_S, FORECAST_STEP_S)
    load = {"times_s": times_s.tolist(), "kw": (level_kw * household_shape(times_s)).tolist()}
    days = weather(settings.weather, settings.seed, int(settings.duration_s / settings.step_s) + 2, settings.step_s)
    period_ms, clock = to_ms(settings.control.period_s), {"clock_error_ms": round(settings.ict.clock_error_ms)}
    dso = settings.dso.model_dump() | {
        "grid": dso_model(distances, zones),
        "zones": [_dsos_view(units, *each) for each in zip(names, meters, zones, strict=True)],
        "forecast": load | {"sun": expected_sun(settings.weather, times_s).tolist()},
        "period_ms": period_ms,
        "reference_pu": settings.service.reference_pu,
    }
    labels = distances.grid.buses
    return Plan(
        ict=ict,
        ders={
            "units": units,
            "telemetry_ms": period_ms,
            "weather": {key: values.tolist() for key, values in days.items()},
            "tuning": None if scheme == "none" else settings.autonomous.model_dump(),
            "readers": readers,
            **clock,
        },
        grid={
            "file": settings.grid.file,
            "unit_buses": units["bus"],
            "baseload": load | {"variability": settings.baseload.variability, "correlation_s": LOAD_CORRELATION_S},
            "spread": settings.baseload.spread,
            "meters": meters,
            "period_ms": period_ms,
            "noise_pu": settings.dso.noise_pu,
        },
        dso={
            "members": {"dso": {"controller": dso["controller"] if scheme == "hybrid" else IDLE, "settings": dso}},
            **clock,
        },
        aggregator={"members": members, **clock},
        elected=elected,
        fleets=fleets,
        facts={
            "faults": ict["faults"],
            "level_kw": level_kw,
            "far_bus": labels[distances.far_bus],
            "zones": [{"buses": [labels[row] for row in zone.buses], "meter": labels[zone.meter]} for zone in zones],
            "units": units | {"bus": [labels[row] for row in units["bus"]]},
        },
    )


def _check(settings: VoltageSettings, problems: Problems) -> None:
    tuning, period_s = settings.autonomous, settings.control.period_s
    if tuning.beta >= tuning.alpha:
        reason = f"{tuning.beta:g} is not below alpha ({tuning.alpha:g}), so the slow average would not be the slower"
        problems.add("autonomous.beta", f"{reason}; lower it")
    if tuning.min_pu >= tuning.max_pu:
        problems.add("autonomous.min_pu", f"is not below max_pu ({tuning.max_pu:g}); lower it")
    if to_ms(period_s) % to_ms(settings.step_s):
        problems.add("control.period_s", f"{period_s:g} is no multiple of step_s = {settings.step_s:g}; change one")
    if (settings.aggregator.lease_s or np.inf) <= period_s:
        problems.add("aggregator.lease_s", f"runs out between two orders; raise it above {period_s:g}")
    for name, table in (("dso", settings.dso), ("aggregator", settings.aggregator), ("lc", settings.lc)):
        with problems.under(f"{name}.controller"):
            load_controller(table.controller)


def _zones(settings: VoltageSettings, distances: Distances, problems: Problems) -> list[Zone]:
    given = settings.zones
    if not settings.grid.file and given in (None, len(ZONES)):
        given = [ZoneSettings(buses=[*buses], meter=buses[-1]) for buses in ZONES]
    return (
        named_zones(distances, given, problems) if isinstance(given, list) else drawn_zones(distances, given, problems)
    )


def _units(settings: VoltageSettings, zones: dict[str, Zone], level_kw: float) -> UnitTable:
    """All units of a kind are alike, so that zones can be compared; but a weak bus gets a smaller one."""
    given, shares = settings.portfolio, np.array([sum(zone.load_share) for zone in zones.values()])
    units: UnitTable = {key: [] for key in ("name", "aggregator", "bus", "kind", "rated_kw")}
    for kind, count, share in (("pv", given.pvs, given.pv_share), ("ev", given.evs, given.ev_share)):
        counts = np.maximum(np.diff(np.round(count * np.cumsum(shares) / shares.sum()), prepend=0), 1).astype(int)
        total = int(counts.sum())
        usual_kw = float(share * level_kw * shares.sum() / total)
        for (name, zone), here in zip(zones.items(), counts.tolist(), strict=True):
            load = np.cumsum(zone.load_share)
            places = np.searchsorted(load, (np.arange(here) + 0.5) / here * load[-1])
            units["bus"] += [zone.buses[place] for place in places]
            units["rated_kw"] += [min(usual_kw, zone.most_kw[place]) for place in places]
            units["aggregator"] += [name] * here
        units["name"] += [f"{kind}-{number + 1}" for number in range(total)]
        units["kind"] += [kind] * total
    ratings = list(zip(units["kind"], units["rated_kw"], strict=True))
    return units | {
        "inverter_kva": [kw * given.inverter_ratio if kind == "pv" else None for kind, kw in ratings],
        "capacity_kwh": [kw * EV_HOURS if kind == "ev" else None for kind, kw in ratings],
        **{key: [0.9 if kind == "ev" else None for kind, _ in ratings] for key in ("soc", "max_soc")},
    }


def _dsos_view(units: UnitTable, name: str, meter: str, zone: Zone) -> dict[str, Any]:
    """Of the units, the DSO knows only how much is connected in each zone."""
    rated_kw = np.array(units["rated_kw"]) * (np.array(units["aggregator"]) == name)
    connected = {f"{kind}_kw": float(rated_kw[np.array(units["kind"]) == kind].sum()) for kind in ("pv", "ev")}
    return {"name": name, "meter": meter, "load_share": sum(zone.load_share), **connected}


def _aggregators_view(settings: VoltageSettings, units: UnitTable) -> dict[str, Any]:
    zones: dict[str, Any] = {}
    for name, zone, kind, rated_kw in zip(
        *(units[key] for key in ("name", "aggregator", "kind", "rated_kw")), strict=True
    ):
        own = zones.setdefault(zone, {"fleet": fleet_name(zone), "units": [], "kinds": [], "rated_kw": []})
        own["units"].append(name)
        own["kinds"].append(kind)
        own["rated_kw"].append(rated_kw)
    period_s = settings.control.period_s
    return settings.aggregator.model_dump(include={"kw_price", "kvar_price", "options"}) | {
        "zones": zones,
        "period_ms": to_ms(period_s),
        "lease_ms": to_ms(settings.aggregator.lease_s or 1.5 * period_s),
        "wait_ms": min(settings.ict.round_trip_ms(), to_ms(period_s / 4)),
    }


Leadership = tuple[dict[str, Any], dict[str, list[str]], dict[str, Any]]  # members; who hears each zone; the ICT


def _fixed(
    settings: VoltageSettings, view: dict[str, Any], others: list[str], fleets: Any, problems: Problems
) -> Leadership:
    """An LC has its zone's name. As with elected leaders, a fault may name the roles: `lc` is the far zone's."""
    hybrid, zones = settings.control.scheme == "hybrid", list(view["zones"])
    sc, lc = (settings.aggregator.controller, settings.lc.controller) if hybrid else (IDLE, IDLE)
    members = {zone: {"controller": lc, "settings": view | {"group": zone, "up": AGGREGATOR}} for zone in zones}
    members[AGGREGATOR] = {"controller": sc, "settings": view | {"members": zones}}
    roles = {"sc": AGGREGATOR, "lc": zones[-1]}

    def named(given: str | list[str] | None) -> Any:
        return given and [roles.get(name, name) for name in ([given] if isinstance(given, str) else given)]

    faults = {
        name: fault.model_copy(update={"target": named(fault.target), "peer": named(fault.peer)})
        for name, fault in settings.faults.items()
    }
    resolved = settings.model_copy(update={"faults": faults})
    ict = plan_network(resolved, problems, [*members, *others], fleets, {AGGREGATOR: "dso"})
    return members, {zone: [zone] for zone in zones}, ict


def _elected(
    settings: VoltageSettings, view: dict[str, Any], others: list[str], fleets: Any, problems: Problems
) -> Leadership:
    gateways = {zone: [f"{zone}-gateway-{n + 1}" for n in range(settings.control.gateways)] for zone in view["zones"]}
    groups = {node: zone for zone, nodes in gateways.items() for node in nodes}
    parts = {"unit": GATEWAY, "lc": settings.lc.controller, "sc": settings.aggregator.controller}
    members = plan_hierarchy(AGGREGATOR, groups, settings.election.plan(settings, problems), parts, view)
    return members, gateways, plan_ict(settings, problems, members, others, fleets)
