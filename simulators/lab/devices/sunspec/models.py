"""The points of SunSpec's models that we use.

Offsets count from a model's ID register. An inverter counts generation as positive, in watts, and so it does the
reactive power that it injects.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from aggbench.formats.signals import Signal, WireError

BASES = (40000, 0, 50000)
MARKER = [0x5375, 0x6E53]  # "SunS"
END = 0xFFFF
INVERTERS = (701, 103, 102, 101, 113, 112, 111)  # each in the order of preference
METERS = (203, 204, 202, 201, 213, 214, 212, 211)
CHARGE = {713: "SoC", 802: "SoC", 124: "ChaState"}
CONTROLS = (704, 124, 123)
NOT_IMPLEMENTED = {"int16": [0x8000], "uint16": [0xFFFF], "int32": [0x8000, 0], "uint32": [0xFFFF, 0xFFFF]}
NOT_IMPLEMENTED |= {"float32": [0x7FC0, 0]}
# The seconds by which a device may put off a new set-point of active power, and over which it ramps to it.
DELAYS = {123: ("WMaxLimPct_WinTms", "WMaxLimPct_RmpTms"), 124: ("InOutWRte_WinTms", "InOutWRte_RmpTms")}


class Point(NamedTuple):
    offset: int
    type: str
    factor: str = ""  # the point that is its scale factor


def _scaled(kind: str, factor: str, factor_offset: int, **offsets: int) -> dict[str, Point]:
    points = {name: Point(offset, kind, factor) for name, offset in offsets.items()}
    return points | {factor: Point(factor_offset, "int16")}


def _plain(kind: str, **offsets: int) -> dict[str, Point]:
    return {name: Point(offset, kind) for name, offset in offsets.items()}


_INVERTER = _scaled("int16", "W_SF", 15, W=14) | _scaled("int16", "VAr_SF", 21, VAr=20)
_METER = _scaled("int16", "W_SF", 22, W=18) | _scaled("int16", "VAR_SF", 32, VAR=28)
POINTS: dict[int, dict[str, Point]] = {
    **dict.fromkeys((101, 102, 103), _INVERTER),
    **dict.fromkeys((111, 112, 113), _plain("float32", W=22, VAr=28)),
    **dict.fromkeys((201, 202, 203, 204), _METER),
    **dict.fromkeys((211, 212, 213, 214), _plain("float32", W=28, VAR=44)),
    120: _scaled("uint16", "WRtg_SF", 4, WRtg=3) | _scaled("int16", "VArRtg_SF", 11, VArRtgQ1=7),
    121: _scaled("uint16", "WMax_SF", 22, WMax=2) | _scaled("int16", "VArMax_SF", 27, VArMaxQ1=8),
    123: {
        **_scaled("uint16", "WMaxLimPct_SF", 23, WMaxLimPct=5),
        **_scaled("int16", "VArPct_SF", 25, VArWMaxPct=15, VArMaxPct=16),
        **_plain("uint16", WMaxLimPct_RvrtTms=7, WMaxLim_Ena=9, VArPct_RvrtTms=19, VArPct_Mod=21, VArPct_Ena=22),
        **_plain("uint16", WMaxLimPct_WinTms=6, WMaxLimPct_RmpTms=8),
    },
    124: {
        **_scaled("uint16", "WChaMax_SF", 18, WChaMax=2),
        **_scaled("uint16", "ChaState_SF", 22, ChaState=8),
        **_scaled("int16", "InOutWRte_SF", 25, OutWRte=12, InWRte=13),
        **_plain("uint16", StorCtl_Mod=5, InOutWRte_RvrtTms=15, ChaGriSet=17),
        **_plain("uint16", InOutWRte_WinTms=14, InOutWRte_RmpTms=16),
    },
    701: _scaled("int16", "W_SF", 116, W=10) | _scaled("int16", "Var_SF", 119, Var=12),
    702: {
        **_scaled("uint16", "W_SF", 45, WMaxRtg=2, WMax=26),
        **_scaled("uint16", "Var_SF", 48, VarMaxInjRtg=8, VarMaxInj=32),
    },
    704: {
        **_scaled("uint16", "WMaxLimPct_SF", 54, WMaxLimPct=15, WMaxLimPctRvrt=16),
        **_scaled("int32", "WSet_SF", 55, WSet=24, WSetRvrt=26),
        **_scaled("int16", "WSetPct_SF", 56, WSetPct=28, WSetPctRvrt=29),
        **_scaled("int32", "VarSet_SF", 57, VarSet=38, VarSetRvrt=40),
        **_scaled("int16", "VarSetPct_SF", 58, VarSetPct=42, VarSetPctRvrt=43),
        **_plain("uint16", WMaxLimPctEna=14, WMaxLimPctEnaRvrt=17, WSetEna=22, WSetMod=23, WSetEnaRvrt=30),
        **_plain("uint16", VarSetEna=35, VarSetMod=36, VarSetEnaRvrt=44),
        **_plain("uint32", WMaxLimPctRvrtTms=18, WSetRvrtTms=31, VarSetRvrtTms=45),
    },
    713: _scaled("uint16", "WH_SF", 7, WHRtg=2) | _scaled("uint16", "Pct_SF", 8, SoC=4),
    802: _scaled("uint16", "SoC_SF", 56, SoC=11),
}
# Where a device says what 100 % stands for, in the order of preference.
RATINGS = {
    "WMax": ((702, "WMax"), (121, "WMax"), (702, "WMaxRtg"), (120, "WRtg")),
    "VarMax": ((702, "VarMaxInj"), (121, "VArMaxQ1"), (702, "VarMaxInjRtg"), (120, "VArRtgQ1")),
    "WChaMax": ((124, "WChaMax"),),
}


class Function(NamedTuple):
    """One way to set a power. Apart from `rating`, each text is the name of a point, or empty if there is none."""

    model: int
    value: str
    switch: str
    timer: str
    rating: str = ""  # of which the value is a percentage; without one it is in W or var
    mode: str = ""
    mode_value: int = 0
    fallback: str = ""  # the value that it takes when the timer runs out,
    fallback_switch: str = ""  # and the switch
    mirror: str = ""  # the next point, which is given the value's negative
    on: int = 1
    limit: bool = False


_WSET = Function(704, "WSet", "WSetEna", "WSetRvrtTms", "", "WSetMod", 1, "WSetRvrt", "WSetEnaRvrt")
_VARSET = Function(704, "VarSet", "VarSetEna", "VarSetRvrtTms", "", "VarSetMod", 4, "VarSetRvrt", "VarSetEnaRvrt")
_VARSET_PCT = _VARSET._replace(value="VarSetPct", fallback="VarSetPctRvrt")
_LIMIT = Function(704, "WMaxLimPct", "WMaxLimPctEna", "WMaxLimPctRvrtTms", "WMax", limit=True)
ACTIVE = (
    _WSET,
    _WSET._replace(value="WSetPct", rating="WMax", mode_value=0, fallback="WSetPctRvrt"),
    # The battery stays between -InWRte and OutWRte. With both limits on, and no room between them, it has a set-point.
    Function(124, "OutWRte", "StorCtl_Mod", "InOutWRte_RvrtTms", "WChaMax", mirror="InWRte", on=3),
    _LIMIT._replace(fallback="WMaxLimPctRvrt", fallback_switch="WMaxLimPctEnaRvrt"),
    Function(123, "WMaxLimPct", "WMaxLim_Ena", "WMaxLimPct_RvrtTms", "WMax", limit=True),
)
REACTIVE = (
    _VARSET,
    _VARSET_PCT._replace(rating="WMax", mode_value=0),
    _VARSET_PCT._replace(rating="VarMax", mode_value=1),
    Function(123, "VArWMaxPct", "VArPct_Ena", "VArPct_RvrtTms", "WMax", "VArPct_Mod", 1),
    Function(123, "VArMaxPct", "VArPct_Ena", "VArPct_RvrtTms", "VarMax", "VArPct_Mod", 2),
)


@cache
def signal_of(kind: str) -> Signal:
    return replace(Signal(kind), missing=Signal(kind).usual_missing)


@cache
def extent(model: int) -> int:
    """Return how many registers, from its ID on, hold all of a model's points."""
    return max(point.offset + signal_of(point.type).size for point in POINTS[model].values())


def reactive_point(model: int) -> str:
    return next(name for name in POINTS[model] if name.lower() == "var")


class Block:
    """A model's registers as they were at one moment, so that values and their scale factors belong together."""

    def __init__(self, model: int, registers: Sequence[int]) -> None:
        self.points: Mapping[str, Point] = POINTS[model]
        self.registers = registers

    def raw(self, name: str) -> float | None:
        """Return a point without its scale factor; None if it is not implemented, or the model ends before it."""
        if not name:
            return None
        point = self.points[name]
        signal = signal_of(point.type)
        try:
            return signal.from_registers(self.registers[point.offset : point.offset + signal.size])
        except WireError:
            return None

    def has(self, name: str) -> bool:
        """Tell whether a point and its scale factor are implemented."""
        return not math.isnan(self.get(name))

    def get(self, name: str) -> float:
        """Return a point in its unit, or NaN."""
        try:
            return self.value(name)
        except WireError:
            return math.nan

    def value(self, name: str) -> float:
        return self._needed(name) * self.factor(name)

    def factor(self, name: str) -> float:
        if not (factor := self.points[name].factor):
            return 1.0
        if abs(exponent := self._needed(factor)) > 10:
            raise WireError(f"gives {factor} as {exponent:g}, outside SunSpec's -10 to 10")
        return math.pow(10, exponent)

    def _needed(self, name: str) -> float:
        if (raw := self.raw(name)) is None:
            raise WireError(f"gives {name} as 'not implemented'")
        return raw
