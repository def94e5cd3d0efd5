"""Numbers on the wire: Modbus registers, VILLASnode's `villas.binary` and GTNET-SKT's bare values."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

CODES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q", "uint64": "Q"}
CODES |= {"float32": "f", "float64": "d"}
# Version and type, source index, number of values, sequence, seconds, nanoseconds.
VILLAS_HEADERS = {"big": struct.Struct(">BBHIII"), "little": struct.Struct("<BBHIII")}
VILLAS_DATA, VILLAS_START, VILLAS_STOP = 0x20, 0x24, 0x28  # version 2 in the high four bits, then the type


class WireError(ValueError):
    """A device's bytes make no sense, or a value does not fit its type. The text follows the device's name."""


class NoValue(WireError):
    """A device sent its code for "no value"."""


@dataclass(frozen=True)
class Signal:
    """One number: `value = raw * scale * sign`. `address` counts registers, and `index` a datagram's values."""

    type: str = "float32"
    scale: float = 1.0
    sign: int = 1
    word_order: str = "big"
    address: int = 0
    index: int = 0
    function: int = 0
    attribute: str = ""  # of a mosaik simulator
    missing: Sequence[float] = ()  # raw values that mean "no value"; a whole number may be given by its bits
    scale_address: int | None = None  # of a register with a power of ten, by which `scale` is multiplied
    write_only: bool = False

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> "Signal":
        known = {field.name for field in fields(cls)}
        return cls(**{key: value for key, value in table.items() if key in known and value is not None})

    @property
    def size(self) -> int:
        """How many registers it takes."""
        return struct.calcsize(CODES[self.type]) // 2

    @property
    def usual_missing(self) -> list[float]:
        """The code for "no value" in SunSpec and in many other maps. For a float it is NaN, which is never a value."""
        bits = 16 * self.size
        return [] if self.type.startswith("float") else [2**bits - 1 if self.type[0] == "u" else -(2 ** (bits - 1))]

    def scaled(self, exponent: float) -> "Signal":
        """Return it with a scale factor applied, as SunSpec has them."""
        if abs(exponent) > 10:
            raise WireError(f"gives a scale factor of {exponent:g}, outside -10 to 10")
        return replace(self, scale=self.scale * 10.0**exponent)

    def from_bytes(self, data: bytes) -> float:
        if len(data) != 2 * self.size:
            raise WireError(f"sent {len(data)} bytes for a {self.type}")
        raw = struct.unpack(">" + CODES[self.type], data)[0]
        if self.missing and self._is_missing(raw, data):
            raise NoValue(f"sent 0x{data.hex().upper()}, which means 'no value'")
        value = raw * self.scale * self.sign
        if not math.isfinite(value):
            raise WireError(f"sent {value}, which is no number")
        return value + 0.0

    def to_bytes(self, value: float, low: float = -math.inf, high: float = math.inf) -> bytes:
        """Encode the nearest value within the limits: rounding must not carry a set-point past them."""
        factor, code = self.scale * self.sign, ">" + CODES[self.type]
        exact = min(max(value, low), high) / factor
        if math.isnan(value) or not math.isfinite(exact):
            raise WireError(f"cannot be sent {value}")
        if self.type.startswith("float"):
            near: Sequence[float] = [exact, exact * (1 - 2**-23), exact * (1 + 2**-23)]
        else:
            near = [round(exact), math.floor(exact), math.ceil(exact)]
        slack = 1e-12 * abs(exact * factor)
        for raw in near:
            try:
                data = struct.pack(code, raw)
            except (struct.error, OverflowError):
                continue
            if low - slack <= struct.unpack(code, data)[0] * factor <= high + slack:
                return data
        raise WireError(f"cannot be sent {value:g} as {self.type} with scale {self.scale:g} and sign {self.sign}")

    def from_registers(self, registers: Sequence[int]) -> float:
        words = registers if self.word_order == "big" else registers[::-1]
        return self.from_bytes(struct.pack(f">{len(words)}H", *words))

    def to_registers(self, value: float, low: float = -math.inf, high: float = math.inf) -> list[int]:
        words = list(struct.unpack(f">{self.size}H", self.to_bytes(value, low, high)))
        return words if self.word_order == "big" else words[::-1]

    def from_values(self, values: bytes) -> float:
        """Return its value among a sample's, which are all as wide as it is."""
        width = 2 * self.size
        if len(values) < width * (self.index + 1):
            raise WireError(f"sent {len(values) // width} values of {width} bytes, so none has index {self.index}")
        return self.from_bytes(values[width * self.index : width * (self.index + 1)])

    def _is_missing(self, raw: float, data: bytes) -> bool:
        if self.type.startswith("float"):
            return any(math.isclose(raw, code, rel_tol=2**-23) for code in self.missing)
        return raw in self.missing or int.from_bytes(data, "big") in self.missing


@dataclass(frozen=True)
class Sample:
    """`values` holds numbers in network order. GTNET-SKT has no sequence and no time."""

    values: bytes
    sequence: int | None = None
    time_s: float | None = None


def reordered(values: bytes, byte_order: str, width: int) -> bytes:
    """Turn values of `width` bytes from a byte order into network order, or back."""
    if byte_order == "big":
        return values
    return b"".join(values[start : start + width][::-1] for start in range(0, len(values), width))


def read_datagram(protocol: str, data: bytes, byte_order: str = "big", width: int = 4) -> list[Sample]:
    """Return a datagram's samples. If any part of it is wrong, none of it is trusted."""
    if not data or len(data) % width:
        raise WireError(f"sent a datagram of {len(data)} bytes, which is not a row of {8 * width}-bit values")
    if protocol == "gtnet":
        return [Sample(reordered(data, byte_order, width))]
    samples, start, header = [], 0, VILLAS_HEADERS[byte_order]
    while start < len(data):
        if len(data) - start < header.size:
            raise WireError("sent a datagram that ends within a header")
        kind, _, length, sequence, seconds, nanoseconds = header.unpack_from(data, start)
        if kind not in (VILLAS_DATA, VILLAS_START, VILLAS_STOP):
            raise WireError(f"sent a sample that starts with {kind:#04x}, so is not version 2 of villas.binary")
        start += header.size + 4 * length
        if start > len(data):
            raise WireError(f"sent a sample that lacks some of its {length} values")
        if kind == VILLAS_DATA:
            values = reordered(data[start - 4 * length : start], byte_order, 4)
            samples.append(Sample(values, sequence, seconds + nanoseconds / 1e9))
    return samples


def write_sample(
    protocol: str, values: bytes, sequence: int, time_ns: int, byte_order: str = "big", width: int = 4
) -> bytes:
    values = reordered(values, byte_order, width)
    if protocol == "gtnet":
        return values
    seconds, nanoseconds = divmod(time_ns, 10**9)
    header = VILLAS_HEADERS[byte_order]
    return header.pack(VILLAS_DATA, 0, len(values) // 4, sequence % 2**32, seconds % 2**32, nanoseconds) + values
