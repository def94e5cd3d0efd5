"""From TC17's settings to each simulator's, checking all that the settings refer to."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aggbench.controllers.base import to_ms
from aggbench.formats.errors import InputError, Problems, suggest
from aggbench.scenarios.parts.devices import check_devices, plan_devices
from aggbench.scenarios.parts.portfolio import MIX, UnitTable, fleets_of, read_portfolio
from aggbench.scenarios.parts.profiles import read_profile
from aggbench.scenarios.parts.settings import plan_network
from aggbench.scenarios.tc17.settings import Tc17Settings
from aggbench.scenarios.tc17.sizing import Sizing, size
from aggbench.simulators.ders.simulator import fleet_name
from aggbench.simulators.grid.model import GridModel, grid_model
from aggbench.simulators.hosts.loading import load_controller


@dataclass
class Plan:
    """Each simulator's settings, and the derived `facts` that verification needs."""

    ict: dict[str, Any]
    grid: dict[str, Any]
    ders: dict[str, Any]
    dso: dict[str, Any]
    dispatch: dict[str, Any]
    aggregators: dict[str, Any]
    fleets: dict[str, list[str]]
    facts: dict[str, Any]

    def device_units(self) -> set[str]:
        """Return the units that devices stand for, and `grid` if one stands for that."""
        return {spec["unit"] for spec in self.facts.get("hardware", {}).get("devices", ())}


def prepare(settings: Tc17Settings, problems: Problems) -> Plan:
    _check_settings(settings, problems)
    devices, own = check_devices(settings, problems), settings.portfolio
    grid = units = baseload = playback = sizing = None
    with problems.under("grid.file"):
        grid = grid_model(settings.grid.file)
    with problems.under("baseload.file" if settings.baseload.file else "baseload.level_kw"):
        baseload = _baseload(settings, grid)
    with problems.under("dso.file"):
        playback = read_requests(settings.dso, settings.duration_s)
    with problems.under("portfolio.file"):
        units = read_portfolio(Path(own.file), grid, own.read) if own.file else None
    if grid and baseload and (units or (own.units >= own.aggregators and not own.file)):
        with problems.under("grid"):
            sizing = size(settings, grid, baseload, playback, units)
            units = sizing.units

    fleets = fleets_of(units or _stand_ins(settings))
    aggregators = [fleet.rpartition("/")[0] for fleet in fleets]
    for number, offer in enumerate(settings.dispatch.offers or (), 1):
        if offer.aggregator not in aggregators:
            cure = suggest(offer.aggregator, aggregators)
            problems.add(f"dispatch.offers[{number}].aggregator", f"{offer.aggregator!r} has no units; {cure}")
    ict = plan_network(
        settings, problems, ["dso", "dispatch", *aggregators], fleets, dict.fromkeys(aggregators, "dispatch")
    )
    if not (grid and baseload and sizing):
        problems.raise_any()
    assert grid and baseload and sizing
    plan = _plan(settings, grid, sizing, ict, baseload, playback)
    if devices:
        plan.facts["hardware"] = plan_devices(devices, settings, plan.grid, problems)
    return plan


def _check_settings(settings: Tc17Settings, problems: Problems) -> None:
    if settings.dso.start_s >= settings.duration_s:
        problems.add(
            "dso.start_s",
            f"{settings.dso.start_s:g} is after the run ends (duration_s = {settings.duration_s:g})",
        )
    if not settings.portfolio.file and settings.portfolio.units < settings.portfolio.aggregators:
        problems.add("portfolio.units", f"is fewer than the {settings.portfolio.aggregators} aggregators; raise it")
    heartbeat_s = settings.dispatch.heartbeat_s
    if settings.dispatch.resolved()["timeout_s"] <= heartbeat_s:
        problems.add("dispatch.timeout_s", f"runs out between two heartbeats; raise it above {heartbeat_s:g}")
    for name, table in (("baseload", settings.baseload), ("dso", settings.dso)):
        if table.column is not None and table.file is None:
            problems.add(f"{name}.column", f"has no file to be read from; set {name}.file")
    for name, spec in (
        ("dispatch", settings.dispatch.controller),
        ("aggregator", settings.aggregator.controller),
    ):
        with problems.under(f"{name}.controller"):
            load_controller(spec)


def _stand_ins(settings: Tc17Settings) -> UnitTable:
    """Return names to check the faults against, when another problem left us without units."""
    names = [f"aggregator-{number + 1}" for number in range(settings.portfolio.aggregators)]
    if settings.portfolio.file:  # any of these may be in the file
        named = [fault.target for fault in settings.faults.values()]
        names += [name for given in named for name in ([given] if isinstance(given, str) else given)]
        names += [offer.aggregator for offer in settings.dispatch.offers or ()]
    return {"aggregator": names, "name": [f"{MIX[0]}-{number + 1}" for number in range(len(names))]}


def _baseload(settings: Tc17Settings, grid: GridModel | None) -> dict[str, Any] | None:
    base = settings.baseload
    times_s, shape = np.array([0, settings.duration_s]), np.array([1, 1 + base.trend])
    if base.file:
        times_s, shape = read_profile(base.file, base.column, settings.duration_s, base.start, options=base.read)
        if shape[0] <= 0:
            raise InputError(
                base.file, f"starts at {shape[0]:g}, which cannot be scaled; choose another baseload.start"
            )
    if grid is None:
        return None
    if not grid.load_shape.any():
        raise InputError(grid.source, "has no load in service to carry the base load; add one")
    if not base.level_kw and grid.load_kw <= 0:
        raise InputError(grid.source, "has no load; set baseload.level_kw to spread one over its load buses")
    kw = shape / shape[0] * (base.level_kw or grid.load_kw)
    return {
        "times_s": times_s.tolist(),
        "kw": kw.tolist(),
        **base.model_dump(include={"variability", "correlation_s"}),
    }


def read_requests(dso: Any, duration_s: float) -> dict[str, Any] | None:
    """Return the DSO simulator's `playback`, if the table `dso` names a file."""
    if not dso.file:
        return None
    times_s, kw = read_profile(dso.file, dso.column, duration_s, unit="kW", held=True, options=dso.read)
    if (kw < 0).any():
        where = f"asks for {kw.min():g} kW at {times_s[kw.argmin()]:g} s"
        raise InputError(dso.file, f"{where}; requests are for relief, and never negative")
    return {"times_s": times_s.tolist(), "kw": kw.tolist()}


def _plan(
    settings: Tc17Settings,
    grid: GridModel,
    sizing: Sizing,
    ict: dict[str, Any],
    baseload: dict[str, Any],
    playback: dict[str, Any] | None,
) -> Plan:
    units, dso = sizing.units, settings.dso
    clock = {"clock_error_ms": round(settings.ict.clock_error_ms)}
    telemetry_s = max(settings.aggregator.telemetry_s, settings.step_s)
    dispatch = settings.dispatch.resolved() | {"offers": sizing.offers}
    shared = settings.aggregator.model_dump() | {
        "heartbeat_s": settings.dispatch.heartbeat_s,
        "telemetry_s": telemetry_s,
    }
    aggregators: dict[str, Any] = {}
    for name, owner, kind, rated_kw in zip(
        *(units[key] for key in ("name", "aggregator", "kind", "rated_kw")), strict=True
    ):
        own = aggregators.setdefault(
            owner, shared | {"fleet": fleet_name(owner), "units": [], "kinds": [], "rated_kw": []}
        )
        own["units"].append(name)
        own["kinds"].append(kind)
        own["rated_kw"].append(rated_kw)
    periods = {f"{key}_ms": to_ms(getattr(dso, f"{key}_s")) for key in ("start", "period", "meter_period")}
    listed = units | {"bus": [grid.buses[row] for row in units["bus"]]}
    return Plan(
        ict=ict,
        grid={"file": settings.grid.file, "unit_buses": units["bus"], "baseload": baseload, "units": listed},
        ders={
            "units": units,
            "telemetry_ms": to_ms(telemetry_s),
            "start_ms": periods["start_ms"],
            "weather": settings.weather.model_dump(),
            **clock,
        },
        dso={**periods, "limit_kw": sizing.limit_kw, "margin": dso.margin, "playback": playback, **clock},
        dispatch={"members": _members({"dispatch": dispatch}), **clock},
        aggregators={"members": _members(aggregators), **clock},
        fleets=fleets_of(units),
        facts={
            "limit_kw": sizing.limit_kw,
            "level_kw": baseload["kw"][0],
            "offers": sizing.offers,
            "faults": ict["faults"],
            "timeout_s": dispatch["timeout_s"],
            "units": listed,
        },
    )


def _members(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: {"controller": own["controller"], "settings": own} for name, own in settings.items()}
