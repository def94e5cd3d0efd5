"""An emulated device's SunSpec models.

A PV unit has the models 1, 103, 121 and 123, and the grid has 1 and 203. Any other unit has 1, 701, 702 and 704, and a
battery also 713.
"""

import math
import struct

from aggbench.formats.signals import Signal, WireError
from aggbench.simulators.lab.devices.spec import Choice, DeviceSpec
from aggbench.simulators.lab.devices.sunspec.models import (
    ACTIVE,
    BASES,
    CHARGE,
    END,
    INVERTERS,
    MARKER,
    METERS,
    POINTS,
    RATINGS,
    REACTIVE,
    Function,
    reactive_point,
)
from aggbench.simulators.lab.emulator.plants import Plant
from aggbench.simulators.lab.emulator.registers import Registers

MODELS = {"pv": [103, 121, 123], "battery": [701, 702, 704, 713], "grid": [203]}
OTHER_MODELS = [701, 702, 704]
# Each model's length; where it has signed numbers, which say "not implemented" as 0x8000; and where it says so by 0,
# as counters, text and the low words of signed numbers do. The rest say it as 0xFFFF, but for floats.
BLANKS: dict[int, tuple[int, list[int], list[int]]] = {
    **dict.fromkeys((101, 102, 103), (50, [6, 13, 14, 15, *range(17, 24), 26, 28, *range(30, 38)], [24, 25])),
    **dict.fromkeys((111, 112, 113), (60, [], [])),
    **dict.fromkeys((201, 202, 203, 204), (105, [*range(2, 38), 54, 71, 104], [*range(38, 104)])),
    **dict.fromkeys((211, 212, 213, 214), (124, [], [])),
    120: (26, [4, *range(6, 12), *range(13, 19), 20, 22, 24, 26, 27], []),
    121: (30, [4, *range(8, 12), *range(13, 17), *range(22, 32)], []),
    123: (24, [10, 15, 16, 17, 23, 24, 25], []),
    124: (24, [12, 13, *range(18, 26)], []),
    701: (153, [*range(10, 15), *range(35, 46), *range(64, 69), *range(87, 92), *range(113, 123)], [*range(123, 155)]),
    702: (50, [*range(45, 52)], []),
    704: (65, [24, 26, 28, 29, 38, 40, 42, 43, *range(53, 59)], [25, 27, 39, 41]),
    713: (7, [7, 8], []),
    802: (62, [44, 47, 49, *range(52, 64)], []),
}
FLOATS_END = dict.fromkeys((111, 112, 113), 48) | dict.fromkeys((211, 212, 213, 214), 124)
FLOAT_BLANK = [0x7FC0, 0]


class SunSpecRegisters(Registers):
    def __init__(self, spec: DeviceSpec, plant: Plant) -> None:
        super().__init__(spec, plant)
        self.rated_kw = spec.nameplate_kw or spec.twin.get("rated_kw", spec.plausible_kw)
        self.starts: dict[int, int] = {}
        base = next(base for base in (self.habits.base, spec.base, BASES[0]) if base is not None)
        words = [*MARKER, *self._common()]
        for model in self._models():
            self.starts[model] = base + len(words)
            words += _blank(model)
        self.words = dict(enumerate(words if self.habits.silent_past_end else [*words, END, 0], base))
        for model, name in (place for places in RATINGS.values() for place in places if place[0] in self.starts):
            self._put_scaled(model, name, self.rated_kw * 1000)
        self.functions = [function for function in ACTIVE + REACTIVE if self._offers(function)]
        for function in self.functions:
            self._implement(function)
        self._on: dict[tuple[int, str], bool] = {}

    def point(self, model: int, name: str) -> Signal:
        point = POINTS[model][name]
        return Signal(point.type, address=self.starts[model] + point.offset)

    def measure(self, span: range) -> None:
        for model, start in self.starts.items():
            if start >= span.stop or start + BLANKS[model][0] + 2 <= span.start:
                continue
            if model in INVERTERS + METERS:
                sign = self.spec.choices.get("power", Choice()).sign or (1 if model in METERS else -1)
                reactive_sign = self.spec.choices.get("reactive", Choice()).sign or sign
                blank = self.point(model, "W").address in span and self.is_blank_turn()
                self._put_scaled(model, "W", math.nan if blank else sign * 1000 * self.plant.power_kw())
                self._put_scaled(model, reactive_point(model), reactive_sign * 1000 * self.plant.reactive_kvar())
            elif model in CHARGE and self.spec.kind in ("battery", "ev"):
                self._put_scaled(model, CHARGE[model], 100 * self.plant.soc(), -2)

    def obey(self, written: range) -> None:
        """A write to any point of a function restarts its timer, and the one that its mode names is followed."""
        touched = {
            (function.model, function.switch)
            for function in self.functions
            if any(self.point(function.model, name).address in written for name in self._names(function))
        }
        for model, switch in touched:
            family = [function for function in self.functions if (function.model, function.switch) == (model, switch)]
            was_on, on = self._on.get((model, switch)), self._get(family[0], switch) == family[0].on
            chosen = [each for each in family if not each.mode or self._get(each, each.mode) == each.mode_value]
            if (
                chosen
                and chosen[0].mirror
                and self._get(chosen[0], chosen[0].mirror) < -self._get(chosen[0], chosen[0].value)
            ):
                raise WireError("has a window that is upside down")
            self._on[model, switch] = on
            if on and chosen and not (self.habits.enable_edge and was_on):
                self._follow(chosen[0])
            elif was_on and not (on and chosen):
                self._command(family[0], math.nan, 0, math.nan)

    def _follow(self, function: Function) -> None:
        sign = None if function in REACTIVE else self.spec.choices.get("setpoint", Choice()).sign
        scale = (sign or -1) * (self.rated_kw / 100 if function.rating else 0.001)
        scale *= 10 ** self._get(function, POINTS[function.model][function.value].factor)
        raw, timer_s, fallback = self._get(function, function.value), 0.0, math.nan
        if function.mirror:  # within its window, a battery stays as near to idle as it can
            raw = min(max(0, -self._get(function, function.mirror)), raw)
        if "revert" not in self.habits.lacks:
            timer_s = self._get(function, function.timer)
            if function.fallback and self._get(function, function.fallback_switch) == 1:
                fallback = scale * self._get(function, function.fallback)
        self._command(function, scale * raw, timer_s, fallback)

    def _command(self, function: Function, value: float, timer_s: float, fallback: float) -> None:
        if function in REACTIVE:
            self.plant.reactive.set(value, timer_s, fallback)
        else:
            self.plant.command([value], timer_s, fallback)

    def _models(self) -> list[int]:
        """Without `habits.models`, it has the usual ones and any that the scenario names."""
        if self.habits.models is not None:
            return list(dict.fromkeys(self.habits.models))
        named = [choice.model for choice in self.spec.choices.values() if choice.model]
        return list(dict.fromkeys([*MODELS.get(self.spec.kind, OTHER_MODELS), *named]))

    def _common(self) -> list[int]:
        texts = ("aggbench", f"emulated {self.spec.kind}", "", "1", self.spec.name)
        packed = struct.pack("32s32s16s16s32s", *(text.encode("ascii", "replace") for text in texts))
        return [1, 66, *struct.unpack(">64H", packed), self.spec.unit_id, 0x8000]

    def _offers(self, function: Function) -> bool:
        return function.model in self.starts and bool(function.rating or not self.habits.percent_only)

    def _names(self, function: Function) -> list[str]:
        timer = [] if "revert" in self.habits.lacks else [function.timer, function.fallback, function.fallback_switch]
        return [name for name in (function.value, function.mirror, function.switch, function.mode, *timer) if name]

    def _implement(self, function: Function) -> None:
        model = function.model
        for name in self._names(function):
            signal = self.point(model, name)
            unlimited = name in (function.value, function.mirror) and (function.limit or function.mirror)
            self.put(signal, 10_000 if unlimited else 0)
            self.writable.update(range(signal.address, signal.address + signal.size))
        self.put(self.point(model, POINTS[model][function.value].factor), -2 if function.rating else 0)
        if model == 704:  # the factors are there even where their values are not
            self.put(self.point(model, "WSet_SF"), 0)

    def _get(self, function: Function, name: str) -> float:
        return self.get(self.point(function.model, name))

    def _put_scaled(self, model: int, name: str, value: float, least: int = -1) -> None:
        """The scale factor follows the value, as in many inverters."""
        signal, factor, exponent = self.point(model, name), POINTS[model][name].factor, 0
        if math.isnan(value):
            return self.blank(signal)
        if factor:
            exponent = next((e for e in range(least, 10) if abs(value) < 32_000 * 10**e), 10)
            self.put(self.point(model, factor), exponent)
        self.put(signal, value / 10**exponent)


def _blank(model: int) -> list[int]:
    length, signed, zero = BLANKS[model]
    words = [0x8000 if i in signed else 0 if i in zero else 0xFFFF for i in range(length + 2)]
    words[:2] = model, length
    if end := FLOATS_END.get(model):
        words[2:end] = FLOAT_BLANK * (end // 2 - 1)
    return words
