"""From the voltage study's settings to each simulator's."""

import re
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np

from aggbench.controllers.base import to_ms
from aggbench.controllers.messages import LC, SC, VOLTAGE_DSO
from aggbench.formats.errors import Problems
from aggbench.formats.runfile.facts import UnitTable
from aggbench.scenarios.parts.daily import add_commutes
from aggbench.scenarios.parts.elections.hierarchy import plan_hierarchy, plan_ict
from aggbench.scenarios.parts.grid import plan_grid, plan_load, read_grid
from aggbench.scenarios.parts.network import plan_network
from aggbench.scenarios.parts.plan import Gauge, Plan
from aggbench.scenarios.parts.portfolio import by_aggregator, fleets_of, own_units
from aggbench.scenarios.parts.weather import expected_sun, plan_weather, seeded_days
from aggbench.scenarios.voltage.settings import VoltageSettings, ZoneSettings
from aggbench.scenarios.voltage.zones import USUAL_ZONES, Distances, Zone, drawn_zones, dso_model, named_zones
from aggbench.simulators.ders.simulator import DersSetup
from aggbench.simulators.ders.voltage import VoltageSetup
from aggbench.simulators.grid.danishfeeder import ZONES
from aggbench.simulators.grid.setup import GridSetup, MeterSetup
from aggbench.simulators.hosts.controllers import HostSetup, Member
from aggbench.simulators.hosts.election import ElectionSetup
from aggbench.simulators.hosts.loading import load_controller
from aggbench.simulators.ict.network import IctSetup

AGGREGATOR = "aggregator-1"
IDLE = "aggbench.controllers.base:Controller"
GATEWAY = "aggbench.controllers.voltagezones:Gateway"
TAKEN = re.compile(r"(zone|meter)-\d+(-gateway-\d+|/units)?|sc|lc")
EV_HOURS = 5.5
FORECAST_STEP_S = 1800


@dataclass(kw_only=True)
class VoltagePlan(Plan):
    grid: GridSetup
    meters: list[str]
    dso: HostSetup
    leaders: HostSetup | ElectionSetup
    compares: bool  # whether the feeder is also simulated with no hierarchy


def prepare(settings: VoltageSettings, problems: Problems) -> VoltagePlan:
    _check(settings, problems)
    grid, distances = read_grid(settings, problems, "Danish feeder"), None
    with problems.under("grid.file"):
        distances = Distances(grid) if grid else None
    times_s = np.arange(0, settings.duration_s + FORECAST_STEP_S, FORECAST_STEP_S)
    load = plan_load(settings, problems, grid, days_s=times_s)
    level_kw = settings.baseload.level_kw or (grid.load_kw if grid else 0.0)
    if grid and level_kw <= 0 and not settings.baseload.variability:
        problems.add("baseload.level_kw", "is needed, since the grid's own loads draw nothing; set it")
    days = seeded_days(settings.weather, settings.seed, int(settings.duration_s / settings.step_s) + 2, settings.step_s)
    weather, zones = plan_weather(settings, problems, days), _zones(settings, distances, problems)
    meters = {f"meter-{number}": zone.meter for number, zone in enumerate(zones.values(), 1)}
    units = (distances and _own_units(settings, problems, distances, zones)) or _generated(settings, zones, level_kw)
    scheme = settings.control.scheme
    lead = _elected if scheme == "hybrid" and settings.control.leaders == "elected" else _fixed
    leaders, readers, ict = lead(settings, _aggregators_view(settings, units), [*meters, "dso"], units, problems)
    problems.raise_any()
    assert distances

    add_commutes(units, settings.seed, settings.duration_s, settings.step_s)
    period_ms, labels = to_ms(settings.control.period_s), distances.grid.buses
    forecast_kw, sun = np.interp(times_s, load.times_s, load.kw), expected_sun(settings.weather, weather, times_s)
    dso = settings.dso.model_dump() | {
        "grid": dso_model(distances, list(zones.values())),
        "zones": [_dsos_view(units, name, meter, zones[name]) for name, meter in zip(zones, meters, strict=True)],
        "forecast": {"times_s": times_s.tolist(), "kw": forecast_kw.tolist(), "sun": sun.tolist()},
        "period_ms": period_ms,
        "reference_pu": settings.service.reference_pu,
    }
    control = VoltageSetup(list(zones), None if scheme == "none" else settings.autonomous.model_dump())
    on_grid = plan_grid(settings, "Danish feeder", units, load)
    return VoltagePlan(
        ict=ict,
        ders=DersSetup(units, period_ms, weather, readers, voltage=control),
        grid=replace(on_grid, meters=MeterSetup(meters, period_ms, settings.dso.noise_pu)),
        meters=list(meters),
        dso=HostSetup({"dso": Member(settings.dso.controller if scheme == "hybrid" else IDLE, dso, VOLTAGE_DSO)}),
        leaders=leaders,
        # A device cannot serve two benches, and its model would make the comparison unfair.
        compares=scheme == "hybrid" and not settings.devices and "helps" not in settings.require.skip,
        lease_s=_lease_s(settings),
        unused=[
            f'{key}.controller: is not run, since there is no hierarchy; set control.scheme = "hybrid"'
            for key in ("dso", "aggregator", "lc")
            if scheme != "hybrid" and "controller" in getattr(settings, key).model_fields_set
        ],
        gauges=[
            Gauge("Far end", "grid/vm_pu", "pu", itemgetter(distances.far_bus)),
            Gauge("Reactive power", "inverters/reactive_kvar", "kvar", np.sum, "absorbed by all inverters"),
            Gauge("Import", "grid/grid_kw", "kW"),
        ],
        facts={
            "level_kw": level_kw,
            "far_bus": labels[distances.far_bus],
            "zones": [{"buses": [labels[row] for row in z.buses], "meter": labels[z.meter]} for z in zones.values()],
            "units": on_grid.units,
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
    with problems.under("lc.controller"):
        load_controller(settings.lc.controller)


def _lease_s(settings: VoltageSettings) -> float:
    return settings.aggregator.lease_s or 1.5 * settings.control.period_s


def _zones(settings: VoltageSettings, distances: Distances | None, problems: Problems) -> dict[str, Zone]:
    given, zones = settings.zones, []
    count = len(given) if isinstance(given, list) else given or USUAL_ZONES
    if not settings.grid.file and given in (None, len(ZONES)):
        given = [ZoneSettings(buses=[*buses], meter=buses[-1]) for buses in ZONES]
    if distances and isinstance(given, list):
        zones = named_zones(distances, given, problems)
    elif distances and not isinstance(given, list):
        zones = drawn_zones(distances, given, problems)
    if not zones or (isinstance(given, list) and len(zones) < count):
        zones = [Zone([0], [1.0], 0, [1.0])] * count  # stand-ins, so that the faults can still be checked
    return {f"zone-{number}": zone for number, zone in enumerate(zones, 1)}


def _own_units(
    settings: VoltageSettings, problems: Problems, distances: Distances, zones: dict[str, Zone]
) -> UnitTable | None:
    """A unit at a bus without load is in the zone of the nearest load."""
    if not (units := own_units(settings.portfolio, problems, distances.grid, AGGREGATOR)):
        return None
    file, zone_of = settings.portfolio.file, {bus: name for name, zone in zones.items() for bus in zone.buses}
    if not {"pv", "ev"} & set(units["kind"]):
        problems.add("portfolio.file", f"{file}: has no PV and no EV, so nothing could be controlled; add some")
    for name in filter(TAKEN.fullmatch, units["name"]):
        problems.add("portfolio.file", f"{file}: the name {name!r} is taken by the bench itself; rename the unit")
    owners = {bus: zone_of.get(bus) or zone_of.get(distances.nearest(bus)) for bus in dict.fromkeys(units["bus"])}
    for bus in (bus for bus, zone in owners.items() if zone is None):
        problems.add(
            "zones", f"none has {distances.grid.buses[bus]} or the load nearest to it, and a unit is there; add it"
        )
    order = sorted(range(len(units["name"])), key=lambda unit: [*zones, None].index(owners[units["bus"][unit]]))
    units["aggregator"] = [owners[bus] or "zone-1" for bus in units["bus"]]
    return {key: [values[unit] for unit in order] for key, values in units.items()}


def _generated(settings: VoltageSettings, zones: dict[str, Zone], level_kw: float) -> UnitTable:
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


def _dsos_view(units: UnitTable, name: str, meter: str, zone: Zone) -> dict[str, object]:
    """Of the units, the DSO knows only how much is connected in each zone."""
    rated_kw = np.array(units["rated_kw"]) * (np.array(units["aggregator"]) == name)
    connected = {f"{kind}_kw": float(rated_kw[np.array(units["kind"]) == kind].sum()) for kind in ("pv", "ev")}
    return {"name": name, "meter": meter, "load_share": sum(zone.load_share), **connected}


def _aggregators_view(settings: VoltageSettings, units: UnitTable) -> dict[str, object]:
    period_s = settings.control.period_s
    return settings.aggregator.model_dump(include={"kw_price", "kvar_price", "options"}) | {
        "zones": by_aggregator(units),
        "period_ms": to_ms(period_s),
        "lease_ms": to_ms(_lease_s(settings)),
        "wait_ms": min(settings.ict.round_trip_ms(), to_ms(period_s / 4)),
    }


Leadership = tuple[HostSetup | ElectionSetup, dict[str, list[str]], IctSetup]  # and who hears each zone


def _fixed(
    settings: VoltageSettings, view: dict[str, object], others: list[str], units: UnitTable, problems: Problems
) -> Leadership:
    """An LC has its zone's name. As with elected leaders, a fault may name the roles: `lc` is the far zone's."""
    hybrid, zones = settings.control.scheme == "hybrid", list(dict.fromkeys(units["aggregator"]))
    sc, lc = (settings.aggregator.controller, settings.lc.controller) if hybrid else (IDLE, IDLE)
    members = {zone: Member(lc, view | {"group": zone, "up": AGGREGATOR}, LC) for zone in zones}
    members[AGGREGATOR] = Member(sc, view | {"members": zones}, SC)
    roles = {"sc": AGGREGATOR, "lc": zones[-1]}

    def named(given: str | list[str] | None) -> Any:
        return given and [roles.get(name, name) for name in ([given] if isinstance(given, str) else given)]

    faults = {
        name: fault.model_copy(update={"target": named(fault.target), "peer": named(fault.peer)})
        for name, fault in settings.faults.items()
    }
    resolved = settings.model_copy(update={"faults": faults})
    ict = plan_network(resolved, problems, [*members, *others], fleets_of(units), {AGGREGATOR: "dso"})
    return HostSetup(members), {}, ict


def _elected(
    settings: VoltageSettings, view: dict[str, object], others: list[str], units: UnitTable, problems: Problems
) -> Leadership:
    gateways = {
        zone: [f"{zone}-gateway-{n + 1}" for n in range(settings.control.gateways)]
        for zone in dict.fromkeys(units["aggregator"])
    }
    groups = {node: zone for zone, nodes in gateways.items() for node in nodes}
    parts = {"unit": GATEWAY, "lc": settings.lc.controller, "sc": settings.aggregator.controller}
    members = plan_hierarchy(AGGREGATOR, groups, settings.election.plan(settings, problems), parts, view)
    return ElectionSetup(members), gateways, plan_ict(settings, problems, members, others, fleets_of(units))
