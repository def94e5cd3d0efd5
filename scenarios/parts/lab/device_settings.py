"""The settings of a device: a unit or the grid behind a socket."""

from typing import Annotated, Any, Literal

from pydantic import Field

from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.settings import Table
from aggbench.scenarios.parts.values import Start

Port = Annotated[int, Field(ge=1, le=65535)]
Index = Annotated[int, Field(ge=0, le=16_000)]
Power = Annotated[float, Field(ge=-1e9, le=1e9)]
Register = Annotated[int, Field(ge=0, le=65535)]
Pause = Annotated[float, Field(ge=0, le=60)]
Every = Annotated[int, Field(ge=0, le=1_000_000)]


class SignalSettings(Table):
    address: int | None = Field(None, ge=0, le=65535, examples=[100])
    """Modbus: the first register, counted from 0 as on the wire. A manual's 40001 is often 0."""
    function: Literal[3, 4, 6, 16] | None = Field(None, examples=[3])
    """Modbus: read with 3 (holding, the default) or 4 (input); write with 16 (the default) or 6."""
    index: Index | None = Field(None, examples=[0])
    """UDP: the value's place in a sample, counted from 0."""
    attribute: str | None = Field(None, examples=["P_MW"])
    """mosaik: the attribute. By default `power_kw` and `setpoint_kw`."""
    model: int | None = Field(None, examples=[203])
    """SunSpec: the model to use, where the device has several."""
    type: Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"] | None = Field(
        None, examples=["int32"]
    )
    """`int16`, `int32`, `int64`, each also as `uint`, `float32` or `float64`. Over UDP, `float32` by default."""
    word_order: Literal["big", "little"] = "big"
    """Modbus: `big` if the high register comes first, or else `little`."""
    scale: float = Field(1, ge=1e-12, le=1e12)
    """What one count stands for, in kW (in seconds for `revert`): 0.001 for a value in W."""
    sign: Literal[1, -1] | None = Field(None, examples=[-1])
    """1 if the device counts consumption as positive, and -1 if generation. By default 1; SunSpec inverters, -1."""


class PowerSettings(SignalSettings):
    scale_address: Register | None = Field(None, examples=[31])
    """Modbus: a register with a scale factor, a power of ten by which `scale` is multiplied."""
    missing: list[int | float] | None = Field(None, max_length=100, examples=[[32767]])
    """Raw values that mean "no value". In a map, by default 0x8000 if signed, 0xFFFF if not, and so on if wider."""


class WrittenSettings(SignalSettings):
    write_only: bool = False
    """Modbus: say that it cannot be read back."""


class SetpointSettings(WrittenSettings):
    scale_address: Register | None = Field(None, examples=[103])
    """Modbus: a holding register with a scale factor, a power of ten by which `scale` is multiplied."""


class EchoSettings(Table):
    index: Index = Field(examples=[2])
    """UDP: the place in a sample at which the device sends its set-point back, with that one's type, scale and sign."""


class ReactiveSettings(Table):
    model: Literal[123, 704] | None = Field(None, examples=[123])
    """SunSpec: the model by which reactive power is set, where the device has both."""
    sign: Literal[1, -1] | None = Field(None, examples=[1])
    """SunSpec: 1 if it measures absorbed reactive power as positive, and -1 if injected. By default as for `power`."""


class InputSettings(Table):
    weather: Literal["sun", "outdoor_c"] | None = Field(None, examples=["sun"])
    """mosaik: give the attribute NAME the run's `sun`, in kW/m2, or its `outdoor_c`."""
    scale: float = 1
    """What that is multiplied by: 1000 for W/m2."""
    value: float | None = Field(None, examples=[0.9])
    """Or give it this number."""


class HabitSettings(Table):
    delay_s: Pause = 0
    """Emulator: it takes so long over each answer."""
    deaf_s: Pause = 0
    """Emulator: it ignores requests for so long after each connection."""
    gap_s: Pause = 0
    """Emulator: it ignores a request that comes sooner than this after its last answer."""
    lose_every: Every = 0
    """Emulator: it ignores one request in so many, or leaves out one UDP sample."""
    busy_every: Every = 0
    """Emulator: it answers "busy" to one request in so many."""
    no_value_every: Every = 0
    """Emulator: one reading of the power in so many is "no value"."""
    one_connection: bool = False
    """Emulator: it closes any connection but the first."""
    framing: Literal["tcp", "rtu"] | None = Field(None, examples=["rtu"])
    """Emulator: it speaks this, whatever the device's `framing` says."""
    lacks: list[Literal["setpoint", "revert", "enable"]] = Field(default_factory=list, examples=[["revert"]])
    """Emulator: registers that it does not have. SunSpec can lack `revert`."""
    models: list[int] | None = Field(None, max_length=30, examples=[[113, 121, 123]])
    """Emulator: its SunSpec models, after model 1."""
    base: int | None = Field(None, ge=0, le=63_000, examples=[1000])
    """Emulator: where they start, whatever the device's `base` says."""
    silent_past_end: bool = False
    """Emulator: its models have no end mark, and it does not answer for registers that it lacks."""
    percent_only: bool = False
    """Emulator: model 704 has `WSetPct` and `VarSetPct`, and neither `WSet` nor `VarSet`."""
    enable_edge: bool = False
    """Emulator: it takes a set-point only when its enable goes from off to on."""
    ignores_writes: bool = False
    """Emulator: it acknowledges writes and keeps none. Over UDP this is as with a wrong port."""
    ignores_setpoints: bool = False
    """Emulator: it keeps what is written, and does not follow it."""
    byte_order: Literal["big", "little"] | None = Field(None, examples=["little"])
    """Emulator: its datagrams have this order, whatever the device's `byte_order` says."""
    doubles: bool = False
    """Emulator: its GTNET-SKT values are doubles, whatever their `type` says."""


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
    serial: str | None = Field(None, pattern=r"^[^\x00]+$", max_length=4096, examples=["/dev/ttyUSB0"])
    """Modbus RTU: its serial port, in place of `host`."""
    baud: int = Field(9600, ge=50, le=4_000_000)
    """That port's speed."""
    parity: Literal["none", "even", "odd", "N", "E", "O"] = "none"
    """Its parity: `none`, `even` or `odd`, or their capital initials."""
    stop_bits: Literal[1, 2] = 1
    """Its stop bits: 1 or 2."""
    framing: Literal["tcp", "rtu"] | None = Field(None, examples=["rtu"])
    """Modbus: `rtu` for RTU frames over TCP, as plain serial servers pass them on."""
    own_connection: bool = False
    """Modbus: do not share the connection of other devices with the same `host` and `port`."""
    retries: int = Field(2, ge=0, le=20)
    """Modbus: how often a request is repeated that is lost, or answered with "busy"."""
    connect_delay_s: Pause = 0
    """Modbus: how long to wait after connecting, on the wall clock."""
    request_gap_s: Pause | None = Field(None, examples=[0.05])
    """Modbus: the pause between an answer and the next request. By default none, unless that loses requests."""
    base: int | None = Field(None, ge=0, le=65_532, examples=[1000])
    """SunSpec: the address of its marker. By default 40000, 0 and 50000 are tried."""
    byte_order: Literal["big", "little"] = "big"
    """UDP: `big` for network order, or `little`."""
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
    inputs: dict[str, InputSettings] = Field(default_factory=dict)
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
    settle_s: float | None = Field(None, gt=0, le=86_400, examples=[30])
    """How long its power may take to get there. By default 10 s on the wall clock; for mosaik, 600 simulated."""
    safe_tolerance_kw: float | None = Field(None, gt=0, le=1e9, examples=[0.2])
    """How near it must get, also in kvar. By default 2 % of its rating; for the grid, 1 % of the greatest load."""
    limit_only: bool | None = Field(None, examples=[True])
    """Say that it takes a set-point as a limit, and may stay nearer to zero. By default, true of PV."""
    at_end: Literal["safe", "release"] = "safe"
    """Modbus: stay at the `safe` set-point, or `release` control once that is confirmed."""
    min_kvar: Power | None = Field(None, le=0, examples=[-3])
    """SunSpec: with `max_kvar`, lets it be sent reactive power, and is the least. Absorbed is positive."""
    max_kvar: Power | None = Field(None, ge=0, examples=[3])
    """The greatest."""
    safe_kvar: Power = 0
    """The reactive power that it is then left with."""
    plausible_kw: float | None = Field(None, gt=0, le=1e12, examples=[50])
    """A greater reading, either way, is missing. By default 5 times its rating in a register map, or else up to 100."""
    revert_s: int | None = Field(None, ge=1, le=65_000, examples=[10])
    """What its revert timer is set to, on the wall clock. By default 10 s, or three steps if that is longer."""
    watchdog: bool = False
    """Say that it falls back by itself when set-points stop, by a timer that is not set from here."""
    timer: bool = True
    """SunSpec: whether to use its revert timer."""
    nameplate_kw: float | None = Field(None, gt=0, le=1e9, examples=[10])
    """SunSpec models 123 and 704: the power that 100 % stands for. By default, what model 702, 121 or 120 says."""
    power: PowerSettings | None = None
    setpoint: SetpointSettings | None = None
    revert: WrittenSettings | None = None
    enable: WrittenSettings | None = None
    echo: EchoSettings | None = None
    reactive: ReactiveSettings | None = None
    enable_value: int = Field(1, ge=-(2**31), lt=2**32)
    """Modbus: what is written to `enable` after each set-point."""
    disable_value: int | None = Field(None, ge=-(2**31), lt=2**32, examples=[803])
    """Modbus: what switches it off, for `enable_edge` and `at_end`. By default 0, if `enable_value` is 1."""
    enable_edge: bool | None = Field(None, examples=[True])
    """Modbus: whether its enable must go off and on for each set-point. Of a SunSpec device this is found out."""
    counter: Index | None = Field(None, examples=[0])
    """GTNET-SKT: the place of an integer (among doubles, a double) that counts samples, and so shows losses."""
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
    habits: HabitSettings | None = None
