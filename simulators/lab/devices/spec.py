"""A device as the scenario describes it, checked and with its defaults filled in."""

from dataclasses import dataclass, field
from typing import Any

from aggbench.formats.signals import Signal

UDP = ("villas", "gtnet")
MODBUS = ("modbus", "sunspec")
Address = tuple[str, int] | str  # a host and a port, or a serial port


@dataclass(frozen=True)
class Habits:
    """How an emulated device misbehaves. The scenario reference explains each, under `devices.NAME.habits`."""

    delay_s: float = 0.0
    deaf_s: float = 0.0
    gap_s: float = 0.0
    lose_every: int = 0
    busy_every: int = 0
    no_value_every: int = 0
    one_connection: bool = False
    silent_past_end: bool = False
    percent_only: bool = False
    enable_edge: bool = False
    ignores_writes: bool = False
    ignores_setpoints: bool = False
    doubles: bool = False
    lacks: list[str] = field(default_factory=list)
    models: list[int] | None = None
    base: int | None = None
    framing: str | None = None
    byte_order: str | None = None


@dataclass(frozen=True)
class Choice:
    """What a scenario says of one of a SunSpec device's quantities. The rest is taken from the device."""

    model: int | None = None
    sign: int | None = None


@dataclass(frozen=True)
class Input:
    """What a mosaik entity is given at each step: a field of the weather times `scale`, or else `scale` itself."""

    source: str | None
    scale: float


@dataclass
class DeviceSpec:
    """The scenario reference explains the fields that are also keys of `devices.NAME`."""

    name: str
    protocol: str
    emulate: bool
    unit_id: int
    listen_host: str
    model: str
    params: dict[str, Any]
    poll_s: float
    timeout_s: float
    write: bool
    revert_s: int
    watchdog: bool
    enable_value: int
    signals: dict[str, Signal]  # those that it has of `power`, `setpoint`, `revert`, `enable` and `echo`
    host: str = ""
    port: int | None = None
    listen_port: int | None = None
    byte_order: str = "big"
    serial: str = ""
    baud: int = 9600
    parity: str = "none"
    stop_bits: int = 1
    framing: str = "tcp"
    retries: int = 2
    connect_delay_s: float = 0.0
    request_gap_s: float | None = None
    base: int | None = None
    choices: dict[str, Choice] = field(default_factory=dict)  # of `power`, `setpoint` and `reactive`
    timer: bool = True
    enable_edge: bool | None = None
    disable_value: int = 0
    at_end: str = "safe"
    settle_s: float = 10.0
    safe_tolerance_kw: float = 0.0
    limit_only: bool = False
    min_kvar: float | None = None
    max_kvar: float | None = None
    safe_kvar: float = 0.0
    inputs: dict[str, Input] = field(default_factory=dict)
    habits: Habits = Habits()
    named: list[str] = field(default_factory=list)  # the keys that the scenario gives
    simulator: str = ""
    min_kw: float = 0.0
    max_kw: float = 0.0
    safe_kw: float = 0.0
    nameplate_kw: float | None = None
    counter: int | None = None
    line: str = ""  # Modbus devices of one line share a connection
    stream: int = -1  # UDP devices of one number share their datagrams
    values: int = 1  # how many set-points it takes
    baseline: list[list[float]] | None = None  # times in seconds, and kW
    # Its place in the run:
    unit: str = ""  # a unit's name, or `grid`
    row: int = -1  # that unit's position in the portfolio
    twin: dict[str, Any] = field(default_factory=dict)  # and its row there
    groups: list[list[int] | None] = field(default_factory=list)  # the grid: the units in each set-point, or None
    silent_ms: int = 0  # after which it is out of use
    plausible_kw: float = 0.0

    @property
    def kind(self) -> str:
        return self.twin.get("kind", "grid")

    @property
    def sends_kvar(self) -> bool:
        return self.write and self.min_kvar is not None
