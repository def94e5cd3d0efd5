"""A device as the scenario describes it, checked and with its defaults filled in."""

from dataclasses import dataclass, field
from typing import Any

from aggbench.formats.signals import Signal

UDP = ("villas", "gtnet")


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
    signals: dict[str, Signal]  # those that it has of `power`, `setpoint`, `revert` and `enable`
    host: str = ""
    port: int | None = None
    listen_port: int | None = None
    simulator: str = ""
    min_kw: float = 0.0
    max_kw: float = 0.0
    safe_kw: float = 0.0
    nameplate_kw: float | None = None
    counter: int | None = None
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
