"""The settings of a device: a unit or the grid behind a socket."""

from typing import Annotated, Any, Literal

from pydantic import Field

from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.settings import Table
from aggbench.scenarios.parts.values import Start

Port = Annotated[int, Field(ge=1, le=65535)]
Index = Annotated[int, Field(ge=0, le=16_000)]
Power = Annotated[float, Field(ge=-1e9, le=1e9)]


class SignalSettings(Table):
    address: int | None = Field(None, ge=0, le=65535, examples=[100])
    """Modbus: the first register, counted from 0 as on the wire. A manual's 40001 is often 0."""
    function: Literal[3, 4, 6, 16] | None = Field(None, examples=[3])
    """Modbus: read with 3 (holding, the default) or 4 (input); write with 16 (the default) or 6."""
    index: Index | None = Field(None, examples=[0])
    """UDP: the value's place in a sample, counted from 0."""
    attribute: str | None = Field(None, examples=["P_MW"])
    """mosaik: the attribute. By default `power_kw` and `setpoint_kw`."""
    type: Literal["int16", "uint16", "int32", "uint32", "int64", "float32", "float64"] | None = Field(
        None, examples=["int32"]
    )
    """`int16`, `uint16`, `int32`, `uint32`, `int64`, `float32` or `float64`. Over UDP, `float32` by default."""
    word_order: Literal["big", "little"] = "big"
    """Modbus: `big` if the high register comes first, or else `little`."""
    scale: float = Field(1, ge=1e-12, le=1e12)
    """What one count stands for, in kW (in seconds for `revert`): 0.001 for a value in W."""
    sign: Literal[1, -1] = 1
    """1 if the device counts consumption as positive, and -1 if generation."""


class DeviceSettings(Table):
    protocol: Literal["modbus", "sunspec", "villas", "gtnet", "mosaik"]
    """`modbus` (a register map), `sunspec`, `villas` (villas.binary), `gtnet` (GTNET-SKT) or `mosaik`."""
    unit: str | int | None = Field(None, examples=["battery-22"])
    """The unit whose place it takes, or `grid`. By default, the unit that has the device's name."""
    aggregator: str | None = Field(None, examples=["aggregator-2"])
    """With this, `unit` is a number from 1 among that aggregator's units."""
    emulate: bool = False
    """Rehearse: the run starts an emulator on loopback, which takes the place of `host` and the ports."""
    host: str | None = Field(None, pattern=r"^[\w.:%-]+$", max_length=253, examples=["127.0.0.1"])
    """Its name or address."""
    port: Port | None = Field(None, examples=[502])
    """Its port; for Modbus, 502 by default."""
    unit_id: int = Field(1, ge=0, le=255)
    """Modbus: its unit id."""
    listen_host: str = Field("127.0.0.1", pattern=r"^[\w.:%-]+$", max_length=253)
    """UDP: this machine's address, to which the device sends."""
    listen_port: Port | None = Field(None, examples=[12001])
    """UDP: the port to which it sends. Devices with the same port share a stream."""
    simulator: str | None = Field(None, examples=["lab"])
    """mosaik: its simulator, by its name under `simulators`."""
    model: str = "Unit"
    """mosaik: the model of which it is an entity."""
    params: dict[str, Any] = Field(default_factory=dict)
    """mosaik: that entity's parameters."""
    poll_s: float | None = Field(None, ge=0.005, examples=[0.25])
    """How often it is read, or sends, in simulated time. By default a quarter of `step_s`."""
    timeout_s: float = Field(1, ge=0.01, le=60)
    """How long it may take to answer, on the wall clock."""
    write: bool = False
    """Whether it may be sent set-points. That needs `min_kw`, `max_kw` and `safe_kw`."""
    min_kw: Power | None = Field(None, examples=[-5])
    """The least set-point that it is ever sent. Consumption is positive."""
    max_kw: Power | None = Field(None, examples=[5])
    """The greatest."""
    safe_kw: Power | None = Field(None, examples=[0])
    """The set-point that it is left with, however the run ends."""
    revert_s: int | None = Field(None, ge=1, le=65_000, examples=[10])
    """What its revert timer is set to, on the wall clock. By default 10 s, or three steps if that is longer."""
    watchdog: bool = False
    """Say that it falls back by itself when set-points stop, by a timer that is not set from here."""
    nameplate_kw: float | None = Field(None, gt=0, le=1e9, examples=[10])
    """SunSpec model 123: the power that 100 % stands for. By default, `WMax` of model 121."""
    power: SignalSettings | None = None
    setpoint: SignalSettings | None = None
    revert: SignalSettings | None = None
    enable: SignalSettings | None = None
    enable_value: int = Field(1, ge=-(2**31), lt=2**32)
    """Modbus: what is written to `enable` after each set-point."""
    counter: Index | None = Field(None, examples=[0])
    """GTNET-SKT: the place of an integer that counts samples. Without one, losses cannot be counted."""
    send: list[str] | None = Field(None, min_length=1, max_length=360, examples=[["base", "units"]])
    """The grid: what it is sent, from `setpoint.index` on: `base`, `units`, or an aggregator, a bus or a unit."""
    baseline_kw: Power | None = Field(None, examples=[0])
    """Its neutral power. Without this or a file: its mean before `dso.start_s`, or else its model's."""
    baseline_file: str | None = Field(None, examples=["baseline.csv"])
    """A profile of its neutral power, in kW."""
    baseline_column: str | int | None = Field(None, examples=["power_kw"])
    """The profile's column, by name or by number from 1."""
    baseline_start: Start = Field(None, examples=["2025-05-01 17:00"])
    """The time of the profile's row at which the run starts. By default, its first row."""
    read: ReadOptions | None = None
