"""Units in columns' names, and conversion between them."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Unit:
    """A value in it, times `scale` and plus `offset`, is in its quantity's base unit."""

    name: str
    quantity: str
    scale: float = 1.0
    offset: float = 0.0

    def convert(self, values: Any, to: "Unit") -> Any:
        if (self.scale, self.offset) == (to.scale, to.offset):
            return values
        if self.scale < to.scale and self.offset == to.offset:  # 50020 / 1000 is exact where 50020 * 0.001 is not
            return values / (to.scale / self.scale)
        return values * (self.scale / to.scale) + (self.offset - to.offset) / to.scale


_SCALED = {"W": "power", "Wh": "energy", "var": "reactive power", "VA": "apparent power", "W/m2": "irradiance"}
_SCALED |= {"varh": "reactive energy", "VAh": "apparent energy"}
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_UNITS = [
    *(Unit(p + name, quantity, scale) for name, quantity in _SCALED.items() for p, scale in _PREFIXES.items()),
    *(Unit(name, "time", scale) for name, scale in {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400}.items()),
    Unit("Hz", "frequency"),
    Unit("mHz", "frequency", 1e-3),
    Unit("V", "voltage"),
    Unit("kV", "voltage", 1e3),
    Unit("A", "current"),
    Unit("kA", "current", 1e3),
    Unit("pu", "share"),
    Unit("%", "share", 0.01),
    Unit("C", "temperature"),
    Unit("K", "temperature", 1, -273.15),
    Unit("F", "temperature", 5 / 9, -160 / 9),
]
_SPELLINGS = {
    "s": "sec secs second seconds sek",
    "ms": "msec millis milliseconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "W": "watt watts wattage",
    "kW": "kilowatt kilowatts kwatts kwe kwel kwac",
    "MW": "megawatt megawatts mwe mwel mwac maw",
    "Wh": "whr watthour watthours watt-hour watt-hours",
    "kWh": "kwhr kwhs kilowatthour kilowatthours kilowatt-hour kilowatt-hours",
    "MWh": "mwhr mwhs megawatthour megawatthours megawatt-hour megawatt-hours",
    "Hz": "hertz",
    "%": "pct percent",
    "pu": "p.u. p.u",
    "C": "°c degc celsius",
    "F": "°f degf fahrenheit",
    "K": "kelvin",
}
# Names are matched in any case: in this field `_mw` is megawatts, and `_mhz` millihertz.
_KNOWN = {unit.name.casefold(): unit for unit in _UNITS}
_KNOWN |= {word: _KNOWN[name.casefold()] for name, words in _SPELLINGS.items() for word in words.split()}
_BRACKET = re.compile(r"\[([^\[\]]*)\]|\(([^()]*)\)")
_ENDING = re.compile(r"(.*?)(?:[ _]in[ _]|\s*[/,]\s*|[ _.-]+)([^\s_/,.-]+)")
_INNER = re.compile(r"(?<![a-z/])([kmg]wh?|[km]var|m?hz|(?:kilo|mega)watts?(?:[- ]?hours?)?)(?![a-z/])", re.IGNORECASE)
_CAMEL = re.compile(r"(?<=[a-z])((?<!pea)kW[hH]?|[KM][Ww][hH]?|Wh|m?Hz)(?=$|[A-Z][a-z]|[_ ])")  # as in `usageKwh`
_WATT_HOURS = re.compile(r"(?<![a-z])([kmg]?w)[·⋅*.-]h(?![a-z])", re.IGNORECASE)
# Energy per hour is power. Per quarter-hour or per interval, it is that of a row.
_PER_HOUR = re.compile(r"(?<![a-z])([kmg]?w)h ?/ ?h(?:our|r)?(?![a-z])", re.IGNORECASE)
_PER_ROW = re.compile(r"(?<=wh) ?/ ?(\d+ ?min\w*|hh|qh|half[- ]?hour|interval\w*|period\w*)", re.IGNORECASE)
_PHASE = re.compile(r"(.*\S)\s*[(\[][ABC][)\]]\s*")
_PER_UNIT = re.compile(r"(.*?)(?:[ _]in[ _]|\s*[/,]\s*|[ _]+)p\.\s?u\.?", re.IGNORECASE)


def find_unit(text: str) -> Unit | None:
    word = re.sub(r"[\s^]", "", unicodedata.normalize("NFKC", _respelt(text))).strip("[]()")
    return Unit("mW", "power", 1e-3) if word == "mW" else _KNOWN.get(word.casefold())


def _respelt(text: str) -> str:
    return _PER_ROW.sub("", _PER_HOUR.sub(r"\1", _WATT_HOURS.sub(r"\1h", text.replace("º", "°"))))


def unit_named(name: str) -> Unit:
    """Return a known unit, or else one that converts to nothing but itself."""
    return find_unit(name) or Unit(name, name.casefold())


def split_name(name: str) -> tuple[str, Unit | None]:
    """Return a column's name without its unit, and the unit: `Power [kW]`, `P (MW)`, `power_kw`, `P in W`."""
    name = _respelt(name)
    if phased := _PHASE.fullmatch(name):  # after a unit, (A) is a phase and no current
        stem, unit = split_name(phased[1])
        if unit and unit.quantity != "time" and find_unit(unit.name):
            return stem, unit
        if phased[1].endswith(" V"):
            return phased[1][:-2], find_unit("V")
    brackets = list(_BRACKET.finditer(name))
    for found in reversed(brackets):
        inside = found[1] or found[2] or ""
        unit = find_unit(inside) or next(filter(None, map(find_unit, _INNER.findall(inside))), None)
        if unit:
            return name[: found.start()].strip(), unit
    bare = name[: brackets[0].start()].strip() if brackets else name
    if per_unit := _PER_UNIT.fullmatch(bare):
        return per_unit[1], find_unit("pu")
    # `phase_a` and `unit_c` are names, and so is `soc_min`.
    if (found_end := _ENDING.fullmatch(bare)) and (unit := find_unit(found_end[2])):
        letter = len(found_end[2]) == 1 and unit.name not in ("W", "s", "%")
        if not letter and (unit.quantity != "time" or unit.scale <= 1):
            return found_end[1], unit
    if inner := _INNER.search(bare) or _CAMEL.search(bare):
        return bare, find_unit(inner[1])
    if brackets and re.fullmatch(r"[^\s\d-]\S*", other := brackets[-1][1] or ""):
        return bare, unit_named(other)
    return bare, None


def in_one_unit(values: np.ndarray, rows_by_unit: Mapping[Unit, np.ndarray]) -> Unit:
    """Convert rows in several units of one quantity to the smallest of them, in place, and return that."""
    smallest = min(rows_by_unit, key=lambda unit: unit.scale)
    for unit, rows in rows_by_unit.items():
        values[rows] = unit.convert(values[rows], smallest)
    return smallest


def words_of(name: str) -> str:
    """Return a name as words in lower case: `GMTIntervalEnd` is `gmt interval end`."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    return " ".join(re.findall(r"[^\W_]+", parted.casefold()))


def folded(name: str) -> str:
    """Return a name without its letter case, spaces and underscores, for matching."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())
