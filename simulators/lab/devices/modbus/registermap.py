"""A Modbus device whose registers the scenario describes."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from aggbench.formats.signals import NoValue, Signal, WireError
from aggbench.simulators.lab.devices.misreading import WordCheck
from aggbench.simulators.lab.devices.modbus.dialect import Control, Measured, NotTaken, patiently
from aggbench.simulators.lab.devices.modbus.station import MAX_REGISTERS, Refused, Station

EXPONENT = Signal("int16", missing=[0x8000])
WRITTEN = ("revert", "setpoint", "enable")  # in this order


class RegisterMap:
    def __init__(self, station: Station) -> None:
        self.station, self.device, self.spec = station, station.device, station.spec
        self.active: Control | None = MappedControl(station) if self.spec.write else None
        self.reactive: Control | None = None
        self._probed = not self.spec.write
        self._together = True  # whether the power and its scale factor can be read in one request
        self._words = WordCheck(self.spec)
        self.device.about = f"register {self.spec.signals['power'].address}"

    async def open(self) -> None:
        """See once that the registers to be written are there."""
        if self._probed:
            return
        doubts = {}
        for key in WRITTEN:
            if (signal := self.spec.signals.get(key)) and not signal.write_only:
                try:
                    registers = await self.station.read(signal.address, signal.size)
                    replace(signal, missing=signal.usual_missing).from_registers(registers)
                except (WireError, TimeoutError) as error:
                    if isinstance(error, TimeoutError):
                        await self.measure()  # it may be silent altogether
                    cure = f"check {key}.address, or set {key}.write_only = true if it cannot be read"
                    doubts[key] = f"seems to have no `{key}` at {signal.address} (it {error}); {cure}"
        self.device.unwritable = "; and it ".join(doubts.values())
        self.device.reverts = self.spec.watchdog or ("revert" in self.spec.signals and "revert" not in doubts)
        self._probed = True

    async def measure(self) -> Measured:
        try:
            power, registers = await self._read_power()
        except NoValue as error:
            raise NoValue(f"{error}, as its scale factor; it may be asleep, or check power.scale_address") from None
        self._words.look(power, registers)
        self.device.misread = self._words.doubt
        try:
            power_kw = power.from_registers(registers)
        except NoValue as error:
            raise NoValue(f"{error}; it may be asleep. If that is a reading, set power.missing = []") from None
        if abs(power_kw) > self.device.plausible_kw:
            self._suggest_another_reading(power, registers, power_kw)
        return Measured(power_kw)

    async def _read_power(self) -> tuple[Signal, list[int]]:
        """A scale factor can change with its value, so the two are read together, or the factor before and after."""
        power = self.spec.signals["power"]
        read = partial(self.station.read, function=power.function)
        if power.scale_address is None:
            return power, await read(power.address, power.size)
        first = min(power.address, power.scale_address)
        count = max(power.address + power.size, power.scale_address + 1) - first
        if self._together and count <= MAX_REGISTERS:
            with suppress(Refused):  # there may be a hole between them
                block = await read(first, count)
                exponent = EXPONENT.from_registers([block[power.scale_address - first]])
                return power.scaled(exponent), block[power.address - first :][: power.size]
        before, registers = await read(power.scale_address, 1), await read(power.address, power.size)
        self._together = False
        if await read(power.scale_address, 1) != before:
            raise WireError("changed its scale factor while it was being read")
        return power.scaled(EXPONENT.from_registers(before)), registers

    def _suggest_another_reading(self, power: Signal, registers: list[int], power_kw: float) -> None:
        other_order = "little" if power.word_order == "big" else "big"
        others = {
            f'power.type = "{power.type[1:]}"': replace(power, type=power.type.removeprefix("u")),
            f'power.word_order = "{other_order}"': replace(power, word_order=other_order),
        }
        for cure, signal in others.items():
            try:
                other_kw = signal.from_registers(registers)
            except WireError:
                continue
            if abs(other_kw) <= self.device.plausible_kw:
                raise WireError(f"reads {power_kw:g} kW, far beyond its rating; with {cure} it is {other_kw:g} kW")


class MappedControl:
    """What 0 means to a map's timer is not known, so it is left running."""

    stoppable = limit = finds_edge = False

    def __init__(self, station: Station) -> None:
        self.station, self.spec, self.signals = station, station.spec, station.spec.signals
        self.timed = "revert" in self.signals
        self._setpoint = self.signals["setpoint"]  # with its scale factor as it was last read
        self.readable = not self._setpoint.write_only
        self._timer_proven = False

    def is_same(self, value: float, other: float) -> bool:
        return self._registers(value) == self._registers(other)

    async def send(self, value: float, timer_s: int, edge: bool, safe: bool) -> None:
        if (address := self._setpoint.scale_address) is not None:
            exponent = EXPONENT.from_registers(await self.station.read(address, 1))
            self._setpoint = self.signals["setpoint"].scaled(exponent)
        registers, guarded = self._registers(value), self.timed
        try:
            await self._put("revert", timer_s)
            if not self._timer_proven:
                with suppress(Refused, TimeoutError):  # it took the write, and only cannot be read
                    await patiently(self._verify_timer)
                self._timer_proven = True
        except (WireError, TimeoutError):
            if not safe:
                raise
            guarded = False
        await self.station.write(self._setpoint.address, registers, self._setpoint.function)
        if safe and not guarded:  # or the switch might put an old set-point into force
            with suppress(Refused, TimeoutError):
                await patiently(partial(self._expect, "setpoint", registers))
        try:
            if edge:
                await (self.release() if safe else self._put("enable", self.spec.disable_value))
        except WireError:
            await self._put("enable", self.spec.enable_value)
            raise
        await self._put("enable", self.spec.enable_value)

    async def verify(self, value: float, timer_s: int | None = None) -> None:
        await self._expect("setpoint", self._registers(value))
        if "enable" in self.signals:
            await self._expect("enable", self.signals["enable"].to_registers(self.spec.enable_value))

    async def release(self) -> None:
        await self._put("enable", self.spec.disable_value)
        await patiently(partial(self._expect, "enable", self.signals["enable"].to_registers(self.spec.disable_value)))

    def _registers(self, value: float) -> list[int]:
        return self._setpoint.to_registers(value, self.spec.min_kw, self.spec.max_kw)

    async def _put(self, key: str, value: float) -> None:
        if signal := self.signals.get(key):
            await self.station.write(signal.address, signal.to_registers(value), signal.function)

    async def _held(self, key: str) -> list[int] | None:
        signal = self.signals.get(key)
        if signal is None or signal.write_only:
            return None
        try:
            return await self.station.read(signal.address, signal.size)
        except Refused as error:
            raise Refused(f"{error}; set {key}.write_only = true if that cannot be read back") from None

    async def _expect(self, key: str, registers: list[int]) -> None:
        if (held := await self._held(key)) not in (None, registers):
            raise NotTaken(f"did not take `{key}`, which reads back as {held} in place of {registers}")

    async def _verify_timer(self) -> None:
        """The register may count down, so any time up to ours will do."""
        if (held := await self._held("revert")) is not None:
            signal = self.signals["revert"]
            if not 0 < signal.from_registers(held) <= signal.from_registers(signal.to_registers(self.spec.revert_s)):
                cure = "check revert.address, or set revert.write_only = true if it never shows"
                raise NotTaken(f"did not take `revert`, which reads back as {held}; {cure}")
