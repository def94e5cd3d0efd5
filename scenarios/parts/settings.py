"""The settings that every study has: its clock, its network, its faults and where its simulators run."""

import math
from collections.abc import Collection, Mapping
from datetime import date, datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from aggbench.controllers.base import to_ms
from aggbench.formats.errors import Problems, suggest
from aggbench.formats.settings import Table
from aggbench.simulators.base import Timing
from aggbench.simulators.lab.remote.connection import split_address, split_command

MAX_DURATION_S = 366 * 86400
MAX_STEPS = 10_000_000
MAX_UNITS = 100_000
LOG_EACH_UNIT_UP_TO = 200
ROWS_PER_FLUSH = 60


def _whole_milliseconds(seconds: float) -> float:
    if math.isfinite(seconds) and abs(seconds * 1000 - round(seconds * 1000)) > 1e-4:
        raise ValueError(f"should be a whole number of milliseconds, not {seconds} s")
    return seconds


def _as_text(value: Any) -> Any:
    """TOML reads an unquoted timestamp as one."""
    return value.isoformat() if isinstance(value, datetime | date) else value


Start = Annotated[str | float | None, BeforeValidator(_as_text)]
Period = Annotated[float, Field(ge=0.001, le=MAX_DURATION_S)]
Moment = Annotated[float, Field(ge=0, le=MAX_DURATION_S)]
Share = Annotated[float, Field(ge=0, le=1)]
Latency = Annotated[float, Field(ge=1, le=3_600_000)]
Jitter = Annotated[float, Field(ge=0, le=3_600_000)]


class LinkSettings(Table):
    between: list[str] = Field(min_length=2, max_length=2, examples=[["dispatch", "aggregator-2"]])
    """The link's two ends. `aggregator-1/units` stands for all of an aggregator's units."""
    latency_ms: Latency | None = None
    """This link's least latency."""
    jitter_ms: Jitter | None = None
    """This link's jitter."""
    loss: Share | None = None
    """This link's loss."""


class IctSettings(Table):
    latency_ms: Latency = 20
    """The least latency of a message, rounded to a millisecond."""
    jitter_ms: Jitter = 5
    """Added to the latency: uniform, from 0 to this."""
    loss: Share = 0.0
    """The share of messages that are lost."""
    clock_error_ms: float = Field(1, ge=0, le=60_000)
    """Each entity's clock is off by a constant of at most this, either way."""
    lockstep: bool = False
    """Simulate one millisecond at a time. It is slower and gives the same results, which it serves to prove."""
    unit_log: Literal["auto", "each", "counts"] = "auto"
    """Log traffic with units as a row for `each` message, or as `counts`; `auto` counts above 200 units."""
    links: dict[str, LinkSettings] = Field(default_factory=dict)

    def round_trip_ms(self) -> int:
        """Return how long to allow for a message and its answer on the slowest link, whatever the clocks' errors."""
        links = [self.model_copy(update=link.model_dump(exclude_none=True)) for link in self.links.values()]
        return 2 * round(max(link.latency_ms + link.jitter_ms for link in (self, *links)) + self.clock_error_ms) + 100


class FaultSettings(Table):
    kind: Literal["cut", "cut-up", "cut-down", "loss", "delay", "crash", "partition", "none"] = "cut"
    """`cut`, `cut-up` (from the target), `cut-down` (to it), `loss`, `delay`, `crash`, `partition` or `none`."""
    target: str | list[str] = "aggregator-1"
    """An entity or a unit, or a list of them. A partition parts them, with their units, from all the rest."""
    peer: str | list[str] | None = Field(None, examples=["aggregator-1/units"])
    """The link's other end. By default the dispatch unit for an aggregator, and everyone for any other target."""
    at_s: Moment = 300
    """When it strikes."""
    duration_s: float = Field(math.inf, ge=0.001, allow_inf_nan=True)
    """How long it lasts; `inf` for good."""
    loss: Share = 0.5
    """For `loss`: the share of messages that it loses."""
    delay_ms: Jitter = 10_000
    """For `delay`: what it adds to the latency, each way."""


class RealtimeSettings(Table):
    speed: float | None = Field(None, ge=0.001, le=1e6, examples=[1])
    """Simulated seconds per second on the wall clock. By default a run is not paced, or at 1 if it has devices."""
    max_lag_ms: float | None = Field(None, gt=0, examples=[50])
    """How late a step may be on the wall clock before it is an overrun. By default, a step's own length."""
    on_overrun: Literal["report", "stop"] = "report"
    """Whether to `report` overruns at the end, or to `stop` at the first."""


class PlaceSettings(Table):
    cmd: str | None = Field(None, examples=["%(python)s my_grid.py %(addr)s"])
    """A command that starts the simulator, which must connect to `%(addr)s`. This is run."""
    folder: str | None = Field(None, examples=["."])
    """Where the command runs. By default, beside the scenario file."""
    connect: str | None = Field(None, examples=["127.0.0.1:5678"])
    """Or the `HOST:PORT` at which it is waiting."""
    timeout_s: float = Field(60, ge=0.1, le=86400)
    """How long it may take to start, and to answer each call."""
    time_resolution: Annotated[Period, AfterValidator(_whole_milliseconds)] = 0.001
    """The seconds that one unit of its time stands for. Only a grid, the DSO or units may have another."""
    params: dict[str, Any] = Field(default_factory=dict)
    """Any keys, for its `init`."""

    @field_validator("cmd")
    @classmethod
    def _is_told_where_to_connect(cls, cmd: str) -> str:
        try:
            words = split_command(cmd)
        except ValueError:
            raise ValueError("has a quote that is not closed; close it") from None
        if not any("%(addr)s" in word for word in words):
            raise ValueError("lacks %(addr)s, which stands for the HOST:PORT that it must connect to; add it")
        return cmd

    @field_validator("connect")
    @classmethod
    def _is_an_address(cls, connect: str) -> str:
        split_address(connect)
        return connect


class RunSettings(Table):
    duration_s: Period = 900
    """The run's length in simulated time."""
    step_s: Annotated[float, Field(ge=0.1, le=3600), AfterValidator(_whole_milliseconds)] = 1
    """The electrical step."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Decides every random draw."""
    ict: IctSettings = IctSettings()
    faults: dict[str, FaultSettings] = Field(default_factory=dict)
    realtime: RealtimeSettings = RealtimeSettings()
    simulators: dict[str, PlaceSettings] = Field(default_factory=dict)

    def speed(self) -> float | None:
        """Return the multiple of real time that the run is held to, if any."""
        return self.realtime.speed

    def timing(self) -> Timing:
        return Timing(to_ms(self.duration_s), to_ms(self.step_s), ROWS_PER_FLUSH * to_ms(self.step_s))


def plan_network(
    settings: RunSettings,
    problems: Problems,
    names: Collection[str],
    fleets: Mapping[str, Collection[str]],
    peers: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Check the common settings, and return the ICT simulator's settings.

    `fleets` maps an address to its units, and `peers` a target to the default other end of its faults.
    """
    ict = settings.ict
    if settings.step_s > settings.duration_s:
        problems.add("step_s", f"{settings.step_s:g} is longer than the run (duration_s = {settings.duration_s:g})")
    if settings.duration_s / settings.step_s > MAX_STEPS:
        problems.add("duration_s", f"gives over {MAX_STEPS:,} steps, which is the limit; shorten it or raise step_s")
    for name, place in settings.simulators.items():
        told = any(found.startswith(f"simulators.{name}.c") for found in problems.found)
        if (place.cmd is None) == (place.connect is None) and not told:
            problems.add(f"simulators.{name}", "needs either cmd or connect; give one of them")
    units = [unit for members in fleets.values() for unit in members]
    known = dict.fromkeys([*names, *fleets, *units])

    def checked(key: str, given: str | list[str]) -> list[str]:
        listed = [given] if isinstance(given, str) else list(dict.fromkeys(given))
        if not listed:
            problems.add(key, "is an empty list; name at least one")
        for name in listed:
            if name not in known:
                problems.add(key, f"{name!r} is not in this scenario; {suggest(name, known)}")
        return listed

    links = []
    for name, link in ict.links.items():
        checked(f"ict.links.{name}.between", link.between)
        links.append({"between": link.between, **_link(ict.model_copy(update=link.model_dump(exclude_none=True)))})
    faults = []
    for name, fault in sorted(settings.faults.items(), key=lambda item: item[1].at_s):
        if fault.kind == "none":
            continue
        if fault.at_s >= settings.duration_s:
            late = f"{fault.at_s:g} is after the run ends (duration_s = {settings.duration_s:g})"
            problems.add(f"faults.{name}.at_s", f'{late}; move it, or set faults.{name}.kind = "none"')
        targets = checked(f"faults.{name}.target", fault.target)
        others = None if fault.peer is None else checked(f"faults.{name}.peer", fault.peer)
        if others is None and peers and all(target in peers for target in targets):
            others = list(dict.fromkeys(peers[target] for target in targets))
        if fault.kind == "partition":
            targets += [fleet for fleet in fleets if fleet.rpartition("/")[0] in targets and fleet not in targets]
        faults.append(_fault(name, fault) | {"targets": targets, "peers": others})
    count_units = ict.unit_log == "counts" or (ict.unit_log == "auto" and len(units) > LOG_EACH_UNIT_UP_TO)
    return {
        **_link(ict),
        "lockstep": ict.lockstep,
        "count_units": count_units,
        "links": links,
        "faults": faults,
    }


def _link(ict: IctSettings) -> dict[str, Any]:
    return {"latency_ms": round(ict.latency_ms), "jitter_ms": round(ict.jitter_ms), "loss": ict.loss}


def _fault(name: str, fault: FaultSettings) -> dict[str, Any]:
    return {
        "name": name,
        "kind": fault.kind,
        "at_ms": to_ms(fault.at_s),
        "end_ms": to_ms(fault.at_s) + to_ms(fault.duration_s),
        "loss": fault.loss if fault.kind == "loss" else 0.0,
        "delay_ms": round(fault.delay_ms) if fault.kind == "delay" else 0,
    }
