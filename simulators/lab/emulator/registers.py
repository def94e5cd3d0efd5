"""An emulated device's registers, and those of a scenario's own map."""

import math
import struct
from collections.abc import Sequence

from aggbench.formats.signals import Signal, WireError
from aggbench.simulators.lab.devices.spec import DeviceSpec
from aggbench.simulators.lab.emulator.habits import is_turn, no_value
from aggbench.simulators.lab.emulator.plants import Plant

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE, BUSY = 1, 2, 3, 4, 6
EXPONENT = Signal("int16")


class Registers:
    """`delay_s` and `exception` make it a slow or a failing device, also while it is served."""

    def __init__(self, spec: DeviceSpec, plant: Plant) -> None:
        self.spec, self.habits, self.plant = spec, spec.habits, plant
        self.words: dict[int, int] = {}
        self.writable: set[int] = set()
        self.delay_s, self.exception = spec.habits.delay_s, 0
        self.requests = self.writes = self._readings = 0

    def read(self, span: range) -> list[int] | int:
        """Return registers, or the code of an exception."""
        if any(place not in self.words for place in span):
            return ILLEGAL_ADDRESS
        try:
            self.measure(span)
        except WireError:
            return DEVICE_FAILURE
        return [self.words[place] for place in span]

    def write(self, span: range, values: Sequence[int]) -> int:
        """Return the code of an exception, or 0."""
        if any(place not in self.writable for place in span):
            return ILLEGAL_ADDRESS
        self.writes += 1
        if self.habits.ignores_writes:
            return 0
        before = {place: self.words[place] for place in span}
        self.words.update(zip(span, values, strict=True))
        try:
            if not self.habits.ignores_setpoints:
                self.obey(span)
        except WireError:
            self.words.update(before)
            return ILLEGAL_VALUE
        return 0

    def get(self, signal: Signal) -> float:
        return signal.from_registers([self.words[signal.address + i] for i in range(signal.size)])

    def put(self, signal: Signal, value: float) -> None:
        self.words.update(enumerate(signal.to_registers(value), signal.address))

    def blank(self, signal: Signal) -> None:
        words = struct.unpack(f">{signal.size}H", no_value(signal))
        self.words.update(enumerate(words if signal.word_order == "big" else words[::-1], signal.address))

    def is_blank_turn(self) -> bool:
        self._readings += 1
        return is_turn(self._readings, self.habits.no_value_every)

    def measure(self, span: range) -> None:
        raise NotImplementedError

    def obey(self, written: range) -> None:
        raise NotImplementedError


class MappedRegisters(Registers):
    """Holding and input registers are one table here, so a set-point may share the power's address.

    A scale factor is -1 if the rating then fits, and else the least that makes it.
    """

    def __init__(self, spec: DeviceSpec, plant: Plant) -> None:
        super().__init__(spec, plant)
        self.signals = {key: signal for key, signal in spec.signals.items() if key not in spec.habits.lacks}
        self.held = {"setpoint": math.nan, "revert": spec.revert_s if spec.watchdog else 0, "enable": math.nan}
        self._enabled = False
        factored = [signal for signal in self.signals.values() if signal.scale_address is not None]
        most_kw = spec.twin.get("rated_kw", spec.plausible_kw)
        exponent = next((e for e in range(-1, 10) if all(most_kw < 32_000 * s.scale * 10**e for s in factored)), 10)
        for key, signal in self.signals.items():
            if signal.scale_address is not None:
                self.words[signal.scale_address] = EXPONENT.to_registers(exponent)[0]
                self.signals[key] = signal.scaled(exponent)
            self.put(signal, 0)
            if key != "power":
                self.writable.update(range(signal.address, signal.address + signal.size))

    def measure(self, span: range) -> None:
        power = self.signals["power"]
        if power.address in span and self.is_blank_turn():
            self.blank(power)
        elif power.address in span:
            self.put(power, self.plant.power_kw())

    def obey(self, written: range) -> None:
        changed = [key for key, signal in self.signals.items() if key != "power" and signal.address in written]
        self.held.update({key: self.get(self.signals[key]) for key in changed})
        was_enabled = self._enabled and "enable" in self.signals
        self._enabled = "enable" not in self.signals or self.held["enable"] == self.spec.enable_value
        if changed != ["revert"] and not (self.habits.enable_edge and was_enabled and self._enabled):
            self.plant.command([self.held["setpoint"] if self._enabled else math.nan], self.held["revert"])
