"""Frequency containment reserve: a portfolio follows the system frequency, measured at its aggregator or its units."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aggbench.controllers.base import to_ms
from aggbench.formats.errors import InputError, Problems
from aggbench.scenarios.engine.bench import Bench
from aggbench.scenarios.fcr.settings import FcrSettings as Settings
from aggbench.scenarios.parts.daily import wander
from aggbench.scenarios.parts.portfolio import UnitTable, fleets_of, read_portfolio
from aggbench.scenarios.parts.profiles import read_profile
from aggbench.scenarios.parts.settings import plan_network
from aggbench.simulators.buyers.frequency import DroopUnits, Frequency
from aggbench.simulators.hosts.controllers import Controllers
from aggbench.simulators.hosts.loading import load_controller
from aggbench.simulators.ict.simulator import Ict
from aggbench.simulators.streams import stream

__all__ = ["Settings", "prepare", "wire"]

STEPS = ((60, -1), (300, 0), (480, 1), (720, 0))  # when the built-in frequency steps, and to where
CYCLE_S = 900
CORRELATION_S = 120
PLAUSIBLE = 0.1  # of the nominal frequency, either way


@dataclass
class Plan:
    ict: dict[str, Any]
    frequency: dict[str, Any]
    ders: dict[str, Any]
    aggregators: dict[str, Any]
    fleets: dict[str, list[str]]
    facts: dict[str, Any]


def wire(bench: Bench, plan: Plan) -> None:
    bench.start("ict", Ict, plan.ict)
    frequency = bench.start("frequency", Frequency, plan.frequency)
    ders = bench.start("ders", DroopUnits, plan.ders)
    aggregators = bench.start("aggregators", Controllers, plan.aggregators)

    bench.connect(frequency, ders, "frequency_hz")

    bench.network(frequency, ["meter"], clocked=True)
    bench.network(aggregators, list(plan.aggregators["members"]))
    bench.network(ders, fleets=plan.fleets, clocked=True)


def prepare(settings: Settings, problems: Problems) -> Plan:
    service = settings.service
    lease_s = settings.aggregator.lease_s or max(10, 10 * settings.step_s)
    if service.full_hz <= service.dead_band_hz:
        problems.add("service.full_hz", f"lies within the dead band; raise it above {service.dead_band_hz:g}")
    if lease_s <= settings.step_s:
        problems.add("aggregator.lease_s", f"runs out between two orders; raise it above {settings.step_s:g}")
    if settings.frequency.column is not None and not settings.frequency.file:
        problems.add("frequency.column", "has no file to be read from; set frequency.file")
    with problems.under("aggregator.controller"):
        load_controller(settings.aggregator.controller)
    units = _generated(settings)
    with problems.under("portfolio.file"):
        units = _own_units(settings) or units
    if not units["name"] and not settings.portfolio.file:
        problems.add("portfolio.batteries", "is 0, and so is portfolio.loads; give at least one unit")
    fleets = fleets_of(units)
    name = next(iter(units["aggregator"]), "aggregator-1")
    ict = plan_network(settings, problems, ["meter", name], fleets)
    if not any(found.startswith("duration_s") for found in problems.found):
        with problems.under("frequency.file"):
            times_s, hz = _frequency(settings)
    problems.raise_any()

    # The meter is wired to the aggregator, unless a link of the user's says otherwise.
    ict["links"].insert(0, {"between": ["meter", name], "latency_ms": 1, "jitter_ms": 0, "loss": 0.0})
    shared = {"service": service.model_dump(), "clock_error_ms": round(settings.ict.clock_error_ms)}
    measured_at = settings.frequency.measured_at
    own = settings.aggregator.model_dump() | shared | {"lease_s": lease_s, "measured_at": measured_at}
    own |= {"fleet": next(iter(fleets)), "units": units["name"], "kinds": units["kind"], "rated_kw": units["rated_kw"]}
    readers = [name] if measured_at == "aggregator" else []
    weather = settings.weather.model_dump()
    return Plan(
        ict=ict,
        frequency={"times_s": times_s.tolist(), "hz": hz.tolist(), "readers": readers, **shared},
        ders={"units": units, "telemetry_ms": to_ms(settings.step_s), "weather": weather, **shared},
        aggregators={"members": {name: {"controller": own["controller"], "settings": own}}, **shared},
        fleets=fleets,
        facts={"faults": ict["faults"], "units": units},
    )


def _generated(settings: Settings) -> UnitTable:
    given = settings.portfolio
    kinds = ["battery"] * given.batteries + ["load"] * given.loads
    return {
        "name": [f"{kind}-{number}" for number, kind in enumerate(kinds, 1)],
        "aggregator": ["aggregator-1"] * len(kinds),
        "kind": kinds,
        "rated_kw": [given.battery_kw] * given.batteries + [given.load_kw] * given.loads,
        "capacity_kwh": [given.battery_kwh] * len(kinds),
        "soc": [given.soc] * len(kinds),
    }


def _own_units(settings: Settings) -> UnitTable | None:
    if not (file := settings.portfolio.file):
        return None
    units = read_portfolio(Path(file), None, settings.portfolio.read)
    if len(owners := dict.fromkeys(units["aggregator"])) > 1:
        raise InputError(file, f"has {len(owners)} aggregators; FCR tests one at a time, so keep one's units")
    if "meter" in (*owners, *units["name"]):
        raise InputError(file, "the name 'meter' is taken by the frequency meter; choose another")
    return units


def _frequency(settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    given, nominal_hz = settings.frequency, settings.service.nominal_hz
    if given.file:
        times_s, hz = read_profile(given.file, given.column, settings.duration_s, given.start, "Hz", options=given.read)
        if abs(worst := hz[abs(hz - nominal_hz).argmax()] - nominal_hz) > PLAUSIBLE * nominal_hz:
            raise InputError(
                given.file,
                f"holds {nominal_hz + worst:g}, which is no frequency of a {nominal_hz:g} Hz system;"
                " check frequency.column and service.nominal_hz",
            )
        return times_s, hz
    if given.signal == "random":
        times_s = np.arange(0, settings.duration_s + 1, max(1, settings.step_s))
        noise = wander(stream(settings.seed, "frequency"), len(times_s), CORRELATION_S / max(1, settings.step_s))
        return times_s, nominal_hz + given.deviation_hz * (noise - noise[0] * np.exp(-times_s / CORRELATION_S))
    at_s = (np.arange(0, settings.duration_s, CYCLE_S)[:, None] + [at_s for at_s, _ in STEPS]).ravel()
    after = np.resize([level for _, level in STEPS], len(at_s))
    levels = np.column_stack([np.roll(after, 1), after]).ravel()
    return np.column_stack([at_s - 0.001, at_s]).ravel(), nominal_hz + given.step_hz * levels
