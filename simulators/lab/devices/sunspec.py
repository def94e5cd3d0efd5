"""SunSpec over Modbus: finding a device's models, reading its power and writing its set-point.

SunSpec counts generation as positive and in watts. Offsets count from a model's ID register.
"""

import math
import struct
from collections.abc import Awaitable, Callable, Mapping, Sequence

from aggbench.formats.signals import Signal, WireError
from aggbench.simulators.lab.devices.spec import DeviceSpec

BASES = (40000, 0, 50000)
MARKER = [0x5375, 0x6E53]  # "SunS"
END = 0xFFFF
MAX_MODELS = 200
NOT_IMPLEMENTED = {"int16": [0x8000], "uint16": [0xFFFF], "int32": [0x8000, 0], "uint32": [0xFFFF, 0xFFFF]}
_INVERTER = {"W": (14, "int16"), "W_SF": (15, "int16")}
POINTS: dict[int, dict[str, tuple[int, str]]] = {
    101: _INVERTER,
    102: _INVERTER,
    103: _INVERTER,
    121: {"WMax": (2, "uint16"), "WMax_SF": (22, "int16")},
    123: {
        "WMaxLimPct": (5, "uint16"),
        "WMaxLimPct_RvrtTms": (7, "uint16"),
        "WMaxLim_Ena": (9, "uint16"),
        "WMaxLimPct_SF": (23, "int16"),
    },
    701: {"W": (10, "int16"), "W_SF": (116, "int16")},
    704: {
        "WSetEna": (22, "uint16"),
        "WSetMod": (23, "uint16"),
        "WSet": (24, "int32"),
        "WSetRvrt": (26, "int32"),
        "WSetEnaRvrt": (30, "uint16"),
        "WSetRvrtTms": (31, "uint32"),
        "WSet_SF": (55, "int16"),
    },
}
WATTS = 1  # WSetMod
Read = Callable[[int, int], Awaitable[list[int]]]
Write = Callable[[int, Sequence[int]], Awaitable[None]]


class Refused(WireError):
    """A device answered with a Modbus exception."""


class SunSpec:
    def __init__(self, spec: DeviceSpec, read: Read, write: Write) -> None:
        self.spec, self._read, self._write = spec, read, write
        self.models: dict[int, int] = {}  # where each starts
        self.control: int | None = None
        self.about, self.reverts = "", False

    async def open(self) -> None:
        """Discover the device. It may have been replaced or restarted, so this is done at each connection."""
        base = await self._find_base()
        await self._walk(base + 2)
        self.meter = next((model for model in (701, 103, 102, 101) if model in self.models), 0)
        listed = ", ".join(map(str, self.models)) or "none"
        if not self.meter:
            raise WireError(f"has none of the SunSpec models 101 to 103 and 701 (it has {listed}); use a register map")
        name = ""
        if 1 in self.models:
            text = struct.pack(">32H", *await self._read(self.models[1] + 2, 32))
            name = " ".join(text[i : i + 32].split(b"\0")[0].decode(errors="replace").strip() for i in (0, 32))
        self.about = f"{name}; models {listed} at {base}".lstrip("; ")
        if self.spec.write:
            await self._choose_control()

    async def read_kw(self) -> float:
        points = await self._points(self.meter)
        return -_needed(points, "W") * _factor(points, "W_SF") / 1000 + 0.0

    async def write_kw(self, power_kw: float, final: bool) -> None:
        """The timer is set before the set-point, and is stopped only once the last set-point has been read back.

        So whichever write is the last to arrive, the device either holds that set-point or has its timer running.
        """
        wanted = await self._send(power_kw, self.spec.revert_s)
        if not final:
            return
        assert self.control
        points = await self._points(self.control)
        for name, registers in wanted.items():
            if "Rvrt" not in name and points[name] != Signal(POINTS[self.control][name][1]).from_registers(registers):
                raise WireError(f"did not take {name}, which reads back as {points[name]}")
        if self.reverts:
            await self._send(power_kw, revert_s=0)

    async def _send(self, power_kw: float, revert_s: int) -> dict[str, list[int]]:
        """Write a set-point behind its timer, and return the registers that each point should now hold."""
        assert self.control
        points = await self._points(self.control)
        limits = (self.spec.min_kw, self.spec.max_kw)
        wanted: dict[str, list[int]] = {}
        if self.control == 704:
            signal = Signal("int32", _factor(points, "WSet_SF") / 1000, -1)
            if self.reverts:
                wanted["WSetRvrt"] = signal.to_registers(self.spec.safe_kw, *limits)
                wanted["WSetEnaRvrt"] = [1]
                wanted["WSetRvrtTms"] = Signal("uint32").to_registers(revert_s)
            wanted["WSet"] = signal.to_registers(power_kw, *limits)
            if points["WSetMod"] not in (WATTS, None):
                wanted["WSetMod"] = [WATTS]
            wanted["WSetEna"] = [1]
        else:
            signal = Signal("uint16", _factor(points, "WMaxLimPct_SF") * self.nameplate_kw / 100, -1)
            if self.reverts:
                wanted["WMaxLimPct_RvrtTms"] = [revert_s]
            wanted["WMaxLimPct"] = signal.to_registers(power_kw, max(limits[0], -self.nameplate_kw), min(limits[1], 0))
            wanted["WMaxLim_Ena"] = [1]
        for name, registers in wanted.items():
            offset, kind = POINTS[self.control][name]
            if registers == NOT_IMPLEMENTED[kind]:
                raise WireError(f"cannot be sent {power_kw:g} kW, which would read as 'not implemented'")
            # The set-point and its switch are always written, since that is what restarts the timer.
            if "Rvrt" not in name or Signal(kind).from_registers(registers) != points[name]:
                await self._write(self.models[self.control] + offset, registers)
        return wanted

    async def _find_base(self) -> int:
        last = ""
        for base in BASES:
            try:
                if await self._read(base, 2) == MARKER:
                    return base
            except (Refused, TimeoutError) as error:  # some devices ignore an address that they lack
                last = f" (it {error})"
        raise WireError(f"shows no SunSpec marker at 40000, 0 or 50000{last}; check unit_id, or use a register map")

    async def _walk(self, address: int) -> None:
        self.models = {}
        for _ in range(MAX_MODELS):
            try:
                model, length = await self._read(address, 2) if address < END else (END, 0)
            except Refused:  # not every device ends its list properly
                return
            if model in (END, 0):
                return
            if all(offset < length + 2 for offset, _ in POINTS.get(model, {}).values()):
                self.models.setdefault(model, address)
            address += length + 2

    async def _choose_control(self) -> None:
        if 704 in self.models and (points := await self._points(704))["WSet_SF"] is not None:
            self.control = 704
            self.reverts = None not in (points["WSetRvrtTms"], points["WSetEnaRvrt"])
        elif 123 in self.models and (points := await self._points(123))["WMaxLimPct_SF"] is not None:
            self.control, self.reverts = 123, points["WMaxLimPct_RvrtTms"] is not None
            if self.spec.safe_kw > 0:
                raise WireError("can only limit its generation (model 123); make safe_kw 0 or negative")
            self.nameplate_kw = self.spec.nameplate_kw or await self._stated_nameplate_kw()
        else:
            raise WireError("has neither WSet (model 704) nor WMaxLimPct (model 123); set write = false")

    async def _stated_nameplate_kw(self) -> float:
        if 121 not in self.models or not (points := await self._points(121))["WMax"]:
            raise WireError("takes its limit in per cent, and does not say of what (model 121); set nameplate_kw")
        return _needed(points, "WMax") * _factor(points, "WMax_SF") / 1000

    async def _points(self, model: int) -> dict[str, float | None]:
        """Read values and their scale factors in one request, so that they belong together."""
        spans = {name: (offset, offset + Signal(kind).size, kind) for name, (offset, kind) in POINTS[model].items()}
        first, last = min(span[0] for span in spans.values()), max(span[1] for span in spans.values())
        block = await self._read(self.models[model] + first, last - first)
        points: dict[str, float | None] = {}
        for name, (start, end, kind) in spans.items():
            registers = block[start - first : end - first]
            points[name] = None if registers == NOT_IMPLEMENTED[kind] else Signal(kind).from_registers(registers)
        return points


def _needed(points: Mapping[str, float | None], name: str) -> float:
    if (value := points[name]) is None:
        raise WireError(f"gives {name} as 'not implemented'")
    return value


def _factor(points: Mapping[str, float | None], name: str) -> float:
    if abs(exponent := _needed(points, name)) > 10:
        raise WireError(f"gives {name} as {exponent:g}, outside SunSpec's -10 to 10")
    return math.pow(10, exponent)
