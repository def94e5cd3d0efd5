"""From the FRR case's settings to each simulator's."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aggbench.controllers.base import to_ms
from aggbench.formats.errors import InputError, Problems
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.scenarios.frr.settings import MAX_HOUSES, FrrSettings
from aggbench.scenarios.parts.portfolio import UnitTable, fleets_of, read_portfolio
from aggbench.scenarios.parts.profiles import read_profile
from aggbench.scenarios.parts.settings import plan_network
from aggbench.simulators.ders.houses import simulate_history
from aggbench.simulators.ders.kinds import Heating
from aggbench.simulators.hosts.loading import load_controller
from aggbench.simulators.streams import stream

SIGNAL_PERIODS_S = (600, 1100, 2300)  # of the sines that make up the continuous signal


@dataclass
class Plan:
    """Each simulator's settings, and the derived `facts` that verification needs."""

    ict: dict[str, Any]
    houses: dict[str, Any]
    activation: dict[str, Any]
    aggregators: dict[str, Any]
    fleets: dict[str, list[str]]
    facts: dict[str, Any]


def prepare(settings: FrrSettings, problems: Problems) -> Plan:
    units, schedule = _generated(settings), {}
    with problems.under("portfolio.file"):
        units = (
            _own_houses(Path(settings.portfolio.file), settings.portfolio.read) if settings.portfolio.file else units
        )
    with problems.under("service.file"):
        schedule = _playback(settings) if settings.service.file else _schedule(settings, problems)
    with problems.under("aggregator.controller"):
        load_controller(settings.aggregator.controller)
    name, fleets = units["aggregator"][0], fleets_of(units)
    ict = plan_network(settings, problems, ["dispatch", name], fleets, {name: "dispatch"})
    problems.raise_any()

    size, weather, houses = len(units["name"]), settings.weather.model_dump(), settings.houses
    # One order for every availability, so that a lower one only takes houses away.
    order = stream(settings.seed, "availability").permutation(size)
    available = sorted(order[: round(size * settings.portfolio.availability)].tolist())
    comfort = {key: _filled(units, key) for key in ("min_c", "max_c")}
    own = settings.aggregator.model_dump() | {
        "lease_s": settings.aggregator.lease_s or 3 * settings.step_s,
        "heartbeat_s": settings.step_s,
        "telemetry_s": settings.step_s,
        "fleet": next(iter(fleets)),
        "units": list(units["name"]),
        "kinds": list(units["kind"]),
        "rated_kw": list(units["rated_kw"]),
        **{key: list(values) for key, values in comfort.items()},
        "history": simulate_history(units, weather, houses.noise, houses.history_days, settings.seed),
    }
    clock = {"clock_error_ms": round(settings.ict.clock_error_ms)}
    disturbances = {"weather": weather, "noise": houses.noise, "available": available}
    return Plan(
        ict=ict,
        houses={"units": units, "telemetry_ms": to_ms(settings.step_s), **disturbances, **clock},
        activation={"aggregator": name, **schedule},
        aggregators={"members": {name: {"controller": own["controller"], "settings": own}}, **clock},
        fleets=fleets,
        facts={"houses": size, "available_houses": len(available), "faults": ict["faults"], **comfort},
    )


def _generated(settings: FrrSettings) -> UnitTable:
    """The draws do not depend on the run's seed: replicates test the same portfolio."""
    size, houses = settings.portfolio.units, settings.houses
    rating, inertia, warmth = stream(0, "houses").uniform(-1, 1, (size, 3)).T
    return {
        "name": [f"house-{number + 1}" for number in range(size)],
        "aggregator": ["aggregator-1"] * size,
        "kind": ["heating"] * size,
        "rated_kw": (houses.rated_kw * (1 + 0.2 * rating)).tolist(),
        "time_constant_s": (houses.time_constant_s * (1 + 0.25 * inertia)).tolist(),
        "rise_c": [houses.rise_c] * size,
        "temperature_c": (Heating.defaults["reference_c"] + 0.3 * warmth).tolist(),
    }


def _own_houses(path: Path, options: ReadOptions) -> UnitTable:
    units = read_portfolio(path, None, options)
    found = []
    if others := sorted(set(units["kind"]) - {"heating"}):
        found.append(f"has units of the kind {', '.join(others)}; this study takes only heating")
    if len(set(units["aggregator"])) > 1:
        found.append("names several aggregators; give the houses of the one under test")
    if len(units["name"]) > MAX_HOUSES:
        found.append(f"has {len(units['name']):,} houses, and the limit is {MAX_HOUSES:,}")
    if any(np.equal(_filled(units, "min_c"), _filled(units, "max_c"))):
        found.append("has a house whose min_c equals its max_c; give it a comfort band")
    if found:
        raise InputError(path, *found)
    return units


def _filled(units: UnitTable, key: str) -> list[float]:
    given = units.get(key, [np.nan] * len(units["name"]))
    return np.nan_to_num(np.array(given, float), nan=Heating.defaults[key]).tolist()


def _schedule(settings: FrrSettings, problems: Problems) -> dict[str, Any]:
    service, step_s = settings.service, settings.step_s
    end_s = service.start_s + service.duration_s
    if service.column is not None:
        problems.add("service.column", "has no file to be read from; set service.file")
    if service.duration_s < step_s:
        problems.add("service.duration_s", f"is shorter than a step (step_s = {step_s:g}); lengthen it")
    if end_s + step_s > settings.duration_s:
        late = f"{settings.duration_s:g} ends the run before the last of the delivery is measured"
        problems.add("duration_s", f"{late}; raise it to {end_s + step_s:g}, or shorten service.duration_s")
        return {}
    since_s = np.arange(0, service.duration_s, step_s) if service.signal != "step" else np.zeros(1)
    share = np.ones(len(since_s))
    if service.signal == "ramp":
        share = np.minimum((since_s + step_s) / service.duration_s, 1)
    elif service.signal == "continuous":
        phases = stream(settings.seed, "signal").random(len(SIGNAL_PERIODS_S))
        share = 0.55 + 0.45 * np.sin(2 * np.pi * (since_s[:, None] / SIGNAL_PERIODS_S + phases)).mean(1)
    times_s = (service.start_s + since_s).round(3).tolist()
    return {"times_s": [0.0, *times_s, end_s], "kw": [0.0, *(service.volume_kw * share).tolist(), 0.0]}


def _playback(settings: FrrSettings) -> dict[str, Any]:
    file = settings.service.file or ""
    times_s, kw = read_profile(
        file, settings.service.column, settings.duration_s, unit="kW", held=True, options=settings.service.read
    )
    if (kw < 0).any() or not kw.any():
        raise InputError(file, f"asks for {kw.min():g} to {kw.max():g} kW; give up-regulation, as positive numbers")
    return {"times_s": times_s.tolist(), "kw": kw.tolist()}
