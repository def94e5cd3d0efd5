"""Telling from a device's bytes that they hold another type of number than the scenario says."""

import struct
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto

from aggbench.formats.signals import Signal, WireError, reordered
from aggbench.simulators.lab.devices.spec import DeviceSpec

LOOKS = 40  # samples, after which the verdict stands
SMALL_INTEGER = 2**23  # as a float, it is less than any normal one
ROUNDING = 4  # in the last place of a double that was computed
TYPED = 4  # digits, at most, in a number that someone has typed
CREDIBLE = 5  # times the rating
ENOUGH = 5  # different pairs that are each likelier to be floats


class Looks(Enum):
    """What eight bytes look like."""

    DOUBLE = auto()
    FLOATS = auto()
    RATHER_FLOATS = auto()
    EITHER = auto()
    NEITHER = auto()


class TypeCheck:
    """Of one device in a stream. The high half of a double is a float of a similar size, so the low half must tell."""

    def __init__(self, spec: DeviceSpec) -> None:
        self.spec, self.power = spec, spec.signals["power"]
        self.doubt = ""  # with the key that settles it
        self._samples: list[bytes] = []

    def look(self, values: bytes) -> None:
        """Take a sample's values as they were on the wire."""
        if len(self._samples) < LOOKS and any(values) and values not in self._samples:
            self._samples.append(values)
            doubt = self._floats() if self.power.type == "float64" else self._doubles() or self._integers()
            self.doubt = doubt and (self.doubt or doubt)  # in the same words, so that it is told once

    def _floats(self) -> str:
        order = self.spec.byte_order
        looks, theirs = self._looks(order), self._read("float32", order)
        if not looks[Looks.DOUBLE] and (
            looks[Looks.FLOATS]
            or looks[Looks.RATHER_FLOATS] >= ENOUGH
            or any(len(values) % 8 for values in self._samples)
            or (self._is_credible(theirs) and not self._is_credible(self._read("float64", order)))
        ):
            return f'seems to send floats and not doubles{_reading(theirs)}; set type = "float32" for each value'
        return ""

    def _doubles(self) -> str:
        if self.spec.protocol != "gtnet" or any(len(values) % 8 for values in self._samples):
            return ""
        given = self.spec.byte_order
        ours = self._read(self.power.type, given)
        for order in (given, "little" if given == "big" else "big"):
            if order != given and ours and self._is_credible(ours) and abs(ours) > 1e-6:
                break
            looks, theirs = self._looks(order), self._read("float64", order)
            cure = 'set type = "float64" for each value'
            if order != given:
                cure += f' and byte_order = "{order}"'
            if looks[Looks.DOUBLE] > max(looks[Looks.FLOATS] + looks[Looks.NEITHER], looks.total() / 5):
                return f"seems to send doubles{_reading(theirs)}; {cure}"
            undecided = looks[Looks.EITHER] > looks.total() / 2 and not looks[Looks.FLOATS]
            if undecided and self._fits_as_doubles() and self._is_credible(theirs) and self._is_unnamed():
                return f'may be sending doubles{_reading(theirs)}; {cure}, or power.type = "float32" if it is not'
        return ""

    def _integers(self) -> str:
        if not self._is_unnamed():
            return ""
        order, bits = self.spec.byte_order, Signal("int32", index=self.power.index)
        try:
            raws = {bits.from_values(reordered(values, order, 4)) for values in self._samples}
        except WireError:
            return ""
        # A round float in the other byte order is a small integer too.
        other = self._read("float32", "little" if order == "big" else "big")
        if not any(raws) or max(map(abs, raws)) >= SMALL_INTEGER or (self._is_credible(other) and _is_sane(other)):
            return ""
        cure = 'set power.type = "int32", or "float32" if it does not'
        return f"seems to send integers{_reading(self._read('int32', order))}; {cure}"

    def _is_unnamed(self) -> bool:
        return "power.type" not in self.spec.named

    def _fits_as_doubles(self) -> bool:
        echo = self.spec.signals.get("echo")
        last = max(self.power.index, self.spec.counter or 0, echo.index + self.spec.values - 1 if echo else 0)
        return 8 * last < len(self._samples[-1])

    def _is_credible(self, power_kw: float | None) -> bool:
        most_kw = self.spec.plausible_kw
        if self.spec.twin and "plausible_kw" not in self.spec.named:
            most_kw = CREDIBLE * self.spec.twin["rated_kw"]
        return power_kw is not None and abs(power_kw) <= most_kw

    def _read(self, kind: str, order: str) -> float | None:
        power = replace(self.power, type=kind)
        try:
            return power.from_values(reordered(self._samples[-1], order, 2 * power.size))
        except WireError:
            return None

    def _looks(self, order: str) -> Counter[Looks]:
        rows = [reordered(values, order, 8) for values in self._samples]
        pairs = {row[start : start + 8] for row in rows for start in range(0, len(row) - 7, 8)}
        return Counter(_look_at(pair) for pair in pairs if any(pair))


class WordCheck:
    """Of a float in a register map. With its words the wrong way round, it can still be a plausible power."""

    def __init__(self, spec: DeviceSpec) -> None:
        self.spec = spec
        self.doubt = ""
        self._suspect: dict[tuple[int, ...], bool] = {}

    def look(self, power: Signal, registers: Sequence[int]) -> None:
        settled = "power.word_order" in self.spec.named or len(self._suspect) >= LOOKS
        if power.type != "float32" or settled or not any(registers):
            return
        ours, theirs = struct.unpack(">2f", struct.pack(">4H", *registers, *registers[::-1]))
        theirs_kw = theirs * power.scale * power.sign
        likelier = not _is_sane(ours) or _digits(theirs) < min(_digits(ours), TYPED + 1)
        self._suspect[tuple(registers)] = likelier and 1e-4 < abs(theirs_kw) / self.spec.plausible_kw <= 1
        if sum(self._suspect.values()) <= len(self._suspect) / 2:
            self.doubt = ""
        elif not self.doubt:
            cure = 'set power.word_order = "little", or "big" if it does not'
            self.doubt = f"seems to send the low word first{_reading(theirs_kw)}; {cure}"


def _look_at(pair: bytes) -> Looks:
    [double], (high, low), (high_bits, low_bits) = (struct.unpack(code, pair) for code in (">d", ">2f", ">2i"))
    if not _is_possible(double):
        # A double may have died away, but then its low half is noise.
        return Looks.FLOATS if _is_sane(low) or abs(low_bits) < SMALL_INTEGER else Looks.NEITHER
    if abs(low_bits) <= ROUNDING:  # a double that ends in 32 zeros is a round one, and has more
        return Looks.FLOATS if (high_bits + (low_bits < 0)) % 16 else Looks.EITHER
    if float(f"{double:.9g}") == double:
        return Looks.DOUBLE
    if abs(low_bits) < 2**16 or max(_digits(high), _digits(low)) <= TYPED:
        return Looks.FLOATS
    if abs(low_bits) < SMALL_INTEGER or _is_sane(low):
        return Looks.RATHER_FLOATS
    return Looks.EITHER if _is_possible(low) else Looks.DOUBLE


def _is_sane(value: float | None) -> bool:
    return value is not None and 1e-6 <= abs(value) <= 1e7


def _is_possible(value: float) -> bool:
    return 1e-20 <= abs(value) <= 1e15


def _digits(value: float) -> int:
    """Return how many digits it takes to write a float of 32 bits."""
    bits = struct.pack(">f", value)
    return next((n for n in range(1, 9) if _is_sane(value) and struct.pack(">f", float(f"{value:.{n}g}")) == bits), 9)


def _reading(power_kw: float | None) -> str:
    return "" if power_kw is None else f", and would then read {power_kw:.4g} kW"
