"""An emulated device's registers: the scenario's own map, or SunSpec's models."""

import asyncio
import math
import struct
from collections.abc import Sequence
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.simulator import DataType, SimData, SimDevice

from aggbench.formats.signals import Signal, WireError
from aggbench.simulators.lab.devices.spec import DeviceSpec
from aggbench.simulators.lab.devices.sunspec import END, MARKER, POINTS, WATTS
from aggbench.simulators.lab.emulator.plants import Plant

LENGTHS = {1: 66, 103: 50, 121: 30, 123: 24, 701: 153, 704: 65}
# Where a model has signed numbers, which say "not implemented" as 0x8000; the rest say it as 0xFFFF.
SIGNED = {
    1: [67],
    103: [6, 13, 14, 15, *range(17, 24), 26, 28, 30, *range(31, 38)],
    121: [4, *range(8, 12), *range(13, 17), *range(22, 32)],
    123: [10, 15, 16, 17, 23, 24, 25],
    701: [*range(10, 15), *range(35, 46), *range(64, 69), *range(87, 92), *range(113, 123)],
    704: [24, 26, 28, 29, 38, 40, 42, 43, *range(53, 59)],
}
ZERO = {103: [24, 25], 701: [*range(19, 35), *range(48, 64), *range(71, 87), *range(94, 110), *range(123, 155)]}
ZERO |= {704: [25, 27, 39, 41]}  # counters, text, and the low words of signed 32-bit numbers


class Registers:
    """`delay_s` and `exception` make it a slow or a failing device."""

    def __init__(self, spec: DeviceSpec, plant: Plant) -> None:
        self.spec, self.plant = spec, plant
        self.words: dict[int, int] = {}
        self.writable: set[int] = set()
        self.delay_s, self.exception = 0.0, 0
        self.writes = 0

    def get(self, signal: Signal) -> float:
        return signal.from_registers([self.words[signal.address + i] for i in range(signal.size)])

    def put(self, signal: Signal, value: float) -> None:
        self.words.update(enumerate(signal.to_registers(value), signal.address))

    def measure(self) -> None:
        raise NotImplementedError

    def obey(self, written: range) -> None:
        raise NotImplementedError

    async def access(self, function: int, start: int, address: int, count: int, block: list[int], values: Any) -> Any:
        span = range(address, address + count)
        if self.delay_s:
            await asyncio.sleep(self.delay_s)
        if self.exception:
            return ExcCodes(self.exception)
        if function not in (3, 4, 6, 16):
            return ExcCodes.ILLEGAL_FUNCTION
        if any(place not in (self.writable if values else self.words) for place in span):
            return ExcCodes.ILLEGAL_ADDRESS
        try:
            if values:
                self.writes += 1
                self.words.update(zip(span, values, strict=True))
                self.obey(span)
            else:
                self.measure()
        except WireError:
            return ExcCodes.ILLEGAL_VALUE if values else ExcCodes.DEVICE_FAILURE
        block[address - start : address - start + count] = [self.words[place] for place in span]
        return None


def served(devices: Sequence[Registers]) -> list[SimDevice]:
    """Return what pymodbus serves on one port. Devices with the same unit id are told apart by their registers."""

    def unit(unit_id: int) -> SimDevice:
        members = [device for device in devices if device.spec.unit_id == unit_id]
        first, last = min(min(device.words) for device in members), max(max(device.words) for device in members)

        async def access(function: int, start: int, address: int, *rest: Any) -> Any:
            device = max(members, key=lambda device: address in (device.writable if rest[-1] else device.words))
            return await device.access(function, start, address, *rest)

        return SimDevice(unit_id, SimData(first, count=last - first + 1, datatype=DataType.REGISTERS), action=access)

    return [unit(unit_id) for unit_id in {device.spec.unit_id for device in devices}]


class MappedRegisters(Registers):
    """Holding and input registers are one table here, so a set-point may share the power's address."""

    def __init__(self, spec: DeviceSpec, plant: Plant) -> None:
        super().__init__(spec, plant)
        self.signals = spec.signals
        self.held = {"setpoint": math.nan, "revert": spec.revert_s * spec.watchdog, "enable": math.nan}
        for key, signal in self.signals.items():
            self.put(signal, 0)
            if key != "power":
                self.writable.update(range(signal.address, signal.address + signal.size))

    def measure(self) -> None:
        self.put(self.signals["power"], self.plant.power_kw())

    def obey(self, written: range) -> None:
        changed = [key for key, signal in self.signals.items() if key != "power" and signal.address in written]
        self.held.update({key: self.get(self.signals[key]) for key in changed})
        enabled = "enable" not in self.signals or self.held["enable"] == self.spec.enable_value
        if changed != ["revert"]:
            self.plant.command([self.held["setpoint"] if enabled else math.nan], self.held["revert"])


class SunSpecRegisters(Registers):
    """PV has the models 103, 121 and 123, and anything else 701 and 704."""

    def __init__(self, spec: DeviceSpec, plant: Plant, base: int = 40000) -> None:
        super().__init__(spec, plant)
        models = (1, 103, 121, 123) if spec.twin.get("kind") == "pv" else (1, 701, 704)
        self.meter, self.control = models[1], models[-1]
        self.starts: dict[int, int] = {}
        words = list(MARKER)
        for model in models:
            self.starts[model] = base + len(words)
            body = [
                0x8000 if i in SIGNED[model] else 0 if i in ZERO.get(model, ()) else 0xFFFF
                for i in range(LENGTHS[model] + 2)
            ]
            if model == 1:
                texts = ("aggbench", "emulated " + spec.twin.get("kind", "grid"), "", "1", spec.name)
                packed = struct.pack("32s32s16s16s32s", *(text.encode("ascii", "replace") for text in texts))
                body[2:67] = [*struct.unpack(">64H", packed), spec.unit_id]
            words += [model, LENGTHS[model], *body[2:]]
        self.words = dict(enumerate([*words, END, 0], base))
        for name in POINTS[self.control]:
            signal = self.point(self.control, name)
            self.put(signal, {"WMaxLimPct_SF": -2, "WMaxLimPct": 10_000}.get(name, 0))
            if not name.endswith("_SF"):
                self.writable.update(range(signal.address, signal.address + signal.size))
        if 121 in models:
            self._put_scaled(121, "WMax", spec.twin["rated_kw"] * 1000)

    def point(self, model: int, name: str) -> Signal:
        offset, kind = POINTS[model][name]
        return Signal(kind, address=self.starts[model] + offset)

    def measure(self) -> None:
        self._put_scaled(self.meter, "W", -1000 * self.plant.power_kw())

    def obey(self, written: range) -> None:
        now = {name: self.get(self.point(self.control, name)) for name in POINTS[self.control]}
        if self.control == 123:
            limit_kw = -now["WMaxLimPct"] * 10 ** now["WMaxLimPct_SF"] / 100 * self.spec.twin["rated_kw"]
            self.plant.command([limit_kw if now["WMaxLim_Ena"] == 1 else math.nan], now["WMaxLimPct_RvrtTms"])
        elif now["WSetEna"] == 1 and now["WSetMod"] == WATTS:
            factor = -(10 ** now["WSet_SF"]) / 1000
            fallback_kw = now["WSetRvrt"] * factor if now["WSetEnaRvrt"] == 1 else math.nan
            self.plant.command([now["WSet"] * factor], now["WSetRvrtTms"], fallback_kw)
        else:
            self.plant.command([math.nan])

    def _put_scaled(self, model: int, name: str, watts: float) -> None:
        """The scale factor follows the value, as in many inverters."""
        exponent = next((e for e in range(-1, 10) if abs(watts) < 32_000 * 10**e), 10)
        self.put(self.point(model, name), watts / 10**exponent)
        self.put(self.point(model, f"{name}_SF"), exponent)
