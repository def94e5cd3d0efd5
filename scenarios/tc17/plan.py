"""From TC17's settings to each simulator's, checking all that the settings refer to."""

from dataclasses import dataclass, replace

from aggbench.controllers.base import to_ms
from aggbench.controllers.messages import AGGREGATOR, DISPATCH
from aggbench.formats.errors import Problems, suggest
from aggbench.formats.runfile.facts import UnitTable
from aggbench.scenarios.parts.grid import plan_grid, plan_load, read_grid
from aggbench.scenarios.parts.network import plan_network
from aggbench.scenarios.parts.plan import Plan
from aggbench.scenarios.parts.portfolio import MIX, by_aggregator, fleets_of, own_units
from aggbench.scenarios.parts.profiles import plan_playback
from aggbench.scenarios.parts.require import watching
from aggbench.scenarios.parts.weather import plan_weather
from aggbench.scenarios.tc17.settings import Tc17Settings
from aggbench.scenarios.tc17.sizing import cut_time_s, size
from aggbench.simulators.buyers.dso import DsoSetup
from aggbench.simulators.ders.simulator import DersSetup
from aggbench.simulators.grid.baseload import LoadSetup
from aggbench.simulators.grid.setup import GridSetup
from aggbench.simulators.hosts.controllers import HostSetup, Member
from aggbench.simulators.ict.network import IctSetup, Watched


@dataclass(kw_only=True)
class Tc17Plan(Plan):
    grid: GridSetup
    dso: DsoSetup
    dispatch: HostSetup
    aggregators: HostSetup


def prepare(settings: Tc17Settings, problems: Problems) -> Tc17Plan:
    _check(settings, problems)
    dso, own = settings.dso, settings.portfolio
    playback, sizing = plan_playback(dso, settings.duration_s, problems), None
    weather, known = plan_weather(settings, problems), len(problems.found)
    grid = read_grid(settings, problems, "CIGRE LV")
    load, units = _with_jump(settings, plan_load(settings, problems, grid)), own_units(own, problems, grid)
    if grid and load.kw[0] <= 0 and len(problems.found) == known:
        problems.add("baseload.level_kw", f"{grid.source}: has no load; set this to spread one over its load buses")
    if grid and len(problems.found) == known and (units or own.units >= own.aggregators):
        with problems.under("grid"):
            sizing = size(settings, grid, load, playback, units, weather.at(0.0))
            units = sizing.units

    units = units or _stand_ins(settings)
    aggregators = by_aggregator(units)
    for number, offer in enumerate(settings.dispatch.offers or (), 1):
        if offer.aggregator not in aggregators:
            cure = suggest(offer.aggregator, aggregators)
            problems.add(f"dispatch.offers[{number}].aggregator", f"{offer.aggregator!r} has no units; {cure}")
    peers = dict.fromkeys(aggregators, "dispatch")
    ict = plan_network(settings, problems, ["dso", "dispatch", *aggregators], fleets_of(units), peers)
    if not sizing:
        problems.raise_any()
    assert sizing

    telemetry_s = max(settings.aggregator.telemetry_s, settings.step_s)
    dispatch = settings.dispatch.resolved() | {"offers": sizing.offers}
    shared = settings.aggregator.model_dump() | {
        "heartbeat_s": settings.dispatch.heartbeat_s,
        "telemetry_s": telemetry_s,
        "round_trip_s": settings.ict.round_trip_ms() / 1000,
    }
    members = {
        name: Member(settings.aggregator.controller, shared | fleet, AGGREGATOR) for name, fleet in aggregators.items()
    }
    start_ms, on_grid = to_ms(dso.start_s), plan_grid(settings, "CIGRE LV", units, load)
    ders = DersSetup(units, to_ms(telemetry_s), weather, start_ms=start_ms, records_room=True)
    return Tc17Plan(
        ict=watched(settings, ict, ders),
        grid=on_grid,
        ders=ders,
        dso=DsoSetup(start_ms, to_ms(dso.period_s), to_ms(dso.meter_period_s), sizing.limit_kw, dso.margin, playback),
        dispatch=HostSetup({"dispatch": Member(settings.dispatch.controller, dispatch, DISPATCH)}),
        aggregators=HostSetup(members),
        lease_s=settings.aggregator.lease_s,
        facts={
            "limit_kw": sizing.limit_kw,
            "level_kw": load.kw[0],
            "offers": sizing.offers,
            "timeout_s": settings.dispatch.resolved()["timeout_s"],
            "units": on_grid.units,
        },
    )


def watched(settings: Tc17Settings, ict: IctSetup, ders: DersSetup, nodes: bool = False) -> IctSetup:
    """Have it recorded whether the dispatch unit is up, and whom it could reach."""
    links = {name: Watched("dispatch", [name]) for name in ("dso", *dict.fromkeys(ders.units["aggregator"]))}
    timeout_s, heartbeat_s = settings.dispatch.resolved()["timeout_s"], settings.dispatch.heartbeat_s
    return watching(ict, ders, {"dispatch": Watched("dispatch"), **links}, timeout_s, heartbeat_s, nodes)


def _with_jump(settings: Tc17Settings, load: LoadSetup) -> LoadSetup:
    cut_s, sudden = cut_time_s(settings), settings.baseload.sudden
    if settings.baseload.file or not sudden or not 0.001 < cut_s < settings.duration_s:
        return load
    first_kw, last_kw = load.kw
    jump_kw = sudden * (last_kw - first_kw)
    before_kw = first_kw + (last_kw - first_kw - jump_kw) * cut_s / settings.duration_s
    times_s = [0.0, cut_s - 0.001, cut_s, settings.duration_s]
    return replace(load, times_s=times_s, kw=[first_kw, before_kw, before_kw + jump_kw, last_kw])


def _check(settings: Tc17Settings, problems: Problems) -> None:
    if (start_s := settings.dso.start_s) >= settings.duration_s:
        problems.add("dso.start_s", f"{start_s:g} is after the run ends (duration_s = {settings.duration_s:g})")
    if not settings.portfolio.file and settings.portfolio.units < settings.portfolio.aggregators:
        problems.add("portfolio.units", f"is fewer than the {settings.portfolio.aggregators} aggregators; raise it")
    heartbeat_s = settings.dispatch.heartbeat_s
    if settings.dispatch.resolved()["timeout_s"] <= heartbeat_s:
        problems.add("dispatch.timeout_s", f"runs out between two heartbeats; raise it above {heartbeat_s:g}")


def _stand_ins(settings: Tc17Settings) -> UnitTable:
    """Return names to check the faults against, when another problem left us without units."""
    names = [f"aggregator-{number + 1}" for number in range(settings.portfolio.aggregators)]
    if settings.portfolio.file:  # any of these may be in the file
        named = [fault.target for fault in settings.faults.values()]
        names += [name for given in named for name in ([given] if isinstance(given, str) else given)]
        names += [offer.aggregator for offer in settings.dispatch.offers or ()]
    units = [f"{MIX[0]}-{number + 1}" for number in range(len(names))]
    return {"aggregator": names, "name": units, "kind": [MIX[0]] * len(names), "rated_kw": [1.0] * len(names)}
