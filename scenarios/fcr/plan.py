"""From the FCR study's settings to each simulator's."""

from dataclasses import dataclass

import numpy as np

from aggbench.controllers.base import to_ms
from aggbench.controllers.messages import AGGREGATOR
from aggbench.formats.errors import InputError, Problems
from aggbench.formats.runfile.facts import UnitTable
from aggbench.scenarios.fcr.settings import FcrSettings
from aggbench.scenarios.parts.daily import wander
from aggbench.scenarios.parts.grid import plan_grid, plan_load, read_grid, wants_grid
from aggbench.scenarios.parts.network import plan_network
from aggbench.scenarios.parts.plan import RELIEF, Gauge, Plan
from aggbench.scenarios.parts.portfolio import by_aggregator, fleets_of, own_units, placed
from aggbench.scenarios.parts.profiles import read_profile
from aggbench.scenarios.parts.weather import plan_weather
from aggbench.simulators.buyers.frequency import FrequencySetup
from aggbench.simulators.ders.simulator import DersSetup
from aggbench.simulators.grid.model import GridModel
from aggbench.simulators.hosts.controllers import HostSetup, Member
from aggbench.simulators.ict.network import LinkSetup
from aggbench.simulators.streams import stream

STEPS = ((60, -1), (300, 0), (480, 1), (720, 0))  # when the built-in frequency steps, and to where
CYCLE_S = 900
CORRELATION_S = 120
PLAUSIBLE = 0.1  # of the nominal frequency, either way


@dataclass(kw_only=True)
class FcrPlan(Plan):
    frequency: FrequencySetup
    aggregators: HostSetup


def prepare(settings: FcrSettings, problems: Problems) -> FcrPlan:
    service = settings.service
    lease_s = settings.aggregator.lease_s or max(10, 10 * settings.step_s)
    if service.full_hz <= service.dead_band_hz:
        problems.add("service.full_hz", f"lies within the dead band; raise it above {service.dead_band_hz:g}")
    if lease_s <= settings.step_s:
        problems.add("aggregator.lease_s", f"runs out between two orders; raise it above {settings.step_s:g}")
    grid = read_grid(settings, problems, "busbar")
    load, weather = plan_load(settings, problems, grid), plan_weather(settings, problems)
    units = _own_units(settings, problems, grid) or placed(_generated(settings), grid, problems)
    if not units["name"] and not settings.portfolio.file:
        problems.add("portfolio.batteries", "is 0, and so is portfolio.loads; give at least one unit")
    name = next(iter(units["aggregator"]), "aggregator-1")
    ict = plan_network(settings, problems, ["meter", name], fleets_of(units))
    with problems.under("frequency.file"):
        times_s, hz = _frequency(settings)
    problems.raise_any()

    # The meter is wired to the aggregator, unless a link of the user's says otherwise.
    ict.links.insert(0, LinkSetup(latency_ms=1, jitter_ms=0, loss=0.0, between=["meter", name]))
    terms, measured_at = service.model_dump(), settings.frequency.measured_at
    own = settings.aggregator.model_dump() | by_aggregator(units)[name]
    own |= {"service": terms, "lease_s": lease_s, "measured_at": measured_at}
    own["clock_error_ms"] = settings.timing().clock_error_ms
    on_grid = plan_grid(settings, "busbar", units, load)
    return FcrPlan(
        ict=ict,
        frequency=FrequencySetup(times_s.tolist(), hz.tolist(), terms, [name] if measured_at == "aggregator" else []),
        ders=DersSetup(units, to_ms(settings.step_s), weather, droop=terms),
        grid=on_grid if wants_grid(settings) else None,
        aggregators=HostSetup({name: Member(settings.aggregator.controller, own, AGGREGATOR)}),
        lease_s=lease_s,
        gauges=[Gauge("Frequency", "service/frequency_hz", "Hz"), *RELIEF],
        facts={"units": on_grid.units},
    )


def _generated(settings: FcrSettings) -> UnitTable:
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


def _own_units(settings: FcrSettings, problems: Problems, grid: GridModel | None) -> UnitTable | None:
    if units := own_units(settings.portfolio, problems, grid):
        file, owners = settings.portfolio.file, dict.fromkeys(units["aggregator"])
        if len(owners) > 1:
            cure = "FCR tests one at a time, so keep one's units"
            problems.add("portfolio.file", f"{file}: has {len(owners)} aggregators; {cure}")
        if "meter" in (*owners, *units["name"]):
            problems.add("portfolio.file", f"{file}: the name 'meter' is taken by the frequency meter; choose another")
    return units


def _frequency(settings: FcrSettings) -> tuple[np.ndarray, np.ndarray]:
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
