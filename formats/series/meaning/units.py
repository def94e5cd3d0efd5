"""A column's unit, from wherever it is stated.

- In the cells: `850 W`, `1.05 kW`. Mixed units are brought to the smallest.
- In the name: `Power [kW]`, `power_kw`, `UsageKwh`, `P in W`. In `Energy Wh (A)`, A is a phase.
- In a row under the names: `[kW]`.
- In a column of its own: `Unit`, `UOM`, or a series' name such as `Import (kWh)`.
- Above the header: `Unit: kW`, or a title such as `Load in MW` if no column states a unit.

The last two serve every column that states no unit itself. `quantities` lists the units that are known.
"""

import re
from dataclasses import dataclass
from enum import StrEnum
from itertools import pairwise

import numpy as np

from aggbench.formats.errors import InputError
from aggbench.formats.series.layouts.layout import Layout
from aggbench.formats.series.meaning.labels import is_identifier
from aggbench.formats.series.numerals import Numbers, is_missing, is_number
from aggbench.formats.series.quantities import Unit, find_unit, in_one_unit, split_name, unit_named, words_of
from aggbench.formats.series.readoptions import cure
from aggbench.formats.series.sheets import Sheet

_NAME = re.compile(r"\b(units?|uom|\w*einheit|eenheid|enhed|enhet|unité|unite|unidad|unità|yksikkö|jednostka)\b")
_GENERATOR = re.compile(r"\b(id|name|no|number|generat\w+|production|scada|price|cost|rate)\b")
_FACTOR = re.compile(r"multiplier|wandlerfaktor|scal(e|ing) factor|ct ratio|^fa[ck]tor$")
_SCALED_UNIT = re.compile(r"[(\[]([x*] ?10+|0[.,]0*1) ?[kMG]?Wh?[)\]]")
_SERIES_UNIT = re.compile(r"[(\[]([^()\[\]]{2,})[)\]]$|(?<=[^\W\d])[ _]([km]wh?)$", re.IGNORECASE)
_POWER = r"([kMG]Wh?)\b(?!/)"
_MENTION = re.compile(rf"(?:\bin |[(\[]){_POWER}|\b{_POWER} (?:readings|values|data)")


class Origin(StrEnum):
    HEADER = "the header"
    UNITS_ROW = "the row of units"
    CELLS = "the cells"
    COLUMN = "a column of units"
    TITLE = "the lines above the header"
    RECIPE = "the recipe"
    USER = "the key unit"


# These stand apart from the column, so they may speak of another, and a user may have made up for them by a scale.
APART = (Origin.COLUMN, Origin.TITLE, Origin.RECIPE)


@dataclass(frozen=True)
class Stated:
    """A unit, and who says so."""

    unit: Unit
    origin: Origin
    column: str = ""  # that it stands in
    mixed: bool = False  # whether rows in other units were converted to it

    @property
    def source(self) -> str:
        return f"the column {self.column}" if self.column else str(self.origin)


def in_header(name: str, origin: Origin = Origin.HEADER) -> Stated | None:
    unit = split_name(name)[1]
    return Stated(unit, origin) if unit else None


def stated_unit(
    sheet: Sheet, layout: Layout, lines: np.ndarray, column: int, numbers: Numbers, overruled: bool
) -> Stated | None:
    """Return what the file says, and bring the numbers to that unit. If the user has `overruled` it, it may be odd."""
    if numbers.unit:
        return Stated(numbers.unit, Origin.CELLS, mixed=numbers.mixed)
    name = layout.label(column)
    header = in_header(layout.names[column], Origin.UNITS_ROW if layout.units_row else Origin.HEADER)
    beside = _unit_column(sheet, layout, lines, column)
    if beside is None:
        return header or _above_header(sheet, layout)
    if header and len(_measures(layout)) > 1:
        return header
    known = np.flatnonzero(~np.isnan(numbers.values))
    codes, texts = sheet.texts(lines[known], beside)
    label, units = layout.label(beside), [_unit_in(text) for text in texts]
    if not any(units):  # a unit may be a generator, too
        if header or not any(texts) or not _NAME.search(words_of(label)) or _GENERATOR.search(words_of(label)):
            return header
        return Stated(unit_named(" or ".join(filter(None, texts[:3]))), Origin.COLUMN, label)
    if len(stated := set(filter(None, units))) == 1:  # it may be written only once
        units = [next(iter(stated)) if is_missing(text) else unit for text, unit in zip(texts, units, strict=True)]
    if None in units or len({unit.quantity for unit in units if unit}) > 1:
        advice = f"mend them, or if they are of several series, {cure('where')}"
        listed = ", ".join(repr(text[:40]) for text in texts[:8])
        raise InputError(sheet.path, f"{label} is {listed}, which are not of one quantity; {advice}")
    rows = {unit: known[np.isin(codes, np.flatnonzero([u == unit for u in units]))] for unit in set(units) if unit}
    unit = in_one_unit(numbers.values, rows)
    if header and header.unit not in rows and not overruled:
        both = f"{name} is in {header.unit.name} by its header, and in {unit.name} by the column {label}"
        raise InputError(sheet.path, f"{both}; {cure('unit')} to the right one")
    return Stated(unit, Origin.COLUMN, label, mixed=len(rows) > 1)


def unused_factor(sheet: Sheet, layout: Layout, lines: np.ndarray, column: int) -> str | None:
    """Return what to say of a multiplier. No file says whether it has been applied already."""
    advice = "set the column's scale in the contract to the factor that this means, or to 1 if the numbers include it"
    if found := _SCALED_UNIT.search(layout.names[column]):
        return f"{layout.names[column]} has the multiplier {found[1]}, which is not applied; {advice}"
    for c, name in enumerate(layout.names):
        if c != column and _FACTOR.search(words_of(name)):
            texts = sheet.texts(lines, c)[1]
            neutral = "0" if "power of ten" in words_of(name) else "1"
            if not all(re.fullmatch(rf"({neutral}([.,]0*)?)?", text) for text in texts):
                unused = f"{name} is {' or '.join(texts[:3])}, and is not applied to {layout.label(column)}"
                return f"{unused}; {advice}"
    return None


def _above_header(sheet: Sheet, layout: Layout) -> Stated | None:
    """Find `Unit: kW`, the word in one cell and the unit beside it or below it, or a title such as `Load in MW`."""
    rows = [sheet.row(line)[:40] for line in range(min(layout.header_line or 0, 50))]
    units = set()
    for row, below in pairwise([*rows, []]):
        for c, cell in enumerate(row):
            word, *rest = re.split("[:=]", cell, maxsplit=1)
            if len(word) < 30 and _NAME.search(words_of(word)):
                units |= {find_unit(text) for text in (*rest, *row[c + 1 : c + 2], *below[c : c + 1])}
    known = [unit for unit in units if unit and unit.quantity != "time"]
    if not known and not any(split_name(layout.names[c])[1] for c in layout.value_columns):
        titles = " ".join(" ".join(row) for row in rows if not any(map(_has_figure, row)))
        known = list({unit_named("".join(found)) for found in _MENTION.findall(titles)})
    return Stated(known[0], Origin.TITLE) if len(known) == 1 else None


def _has_figure(cell: str) -> bool:
    """The unit in `Rated power (kW): 50` is that figure's own."""
    return is_number(re.split("[:=]", cell)[-1])


def _measures(layout: Layout) -> list[int]:
    return [c for c in layout.value_columns if not is_identifier(layout.names[c])]


def _unit_in(text: str) -> Unit | None:
    """It is the whole cell, or ends the name of a series: `Active Import (kW)`, `load_mw`."""
    ending = _SERIES_UNIT.search(text)
    return find_unit(ending[1] or ending[2] if ending else text)


def _unit_column(sheet: Sheet, layout: Layout, lines: np.ndarray, column: int) -> int | None:
    """Of several, each goes with the numbers that it is named for, or else with those next to it."""
    found = []
    for c in layout.text_columns:
        cell = sheet.cell(lines[0], c)
        unit = _unit_in(cell)
        # A status may be A, F or S.
        if _NAME.search(words_of(layout.names[c])) or (unit and len(cell) > 1 and unit.quantity != "time"):
            found.append(c)
    stems = {c: _NAME.sub("", words_of(layout.names[c])).strip() for c in found}
    measures = {words_of(layout.names[c]): c for c in layout.value_columns}
    if own := [c for c in found if stems[c] and measures.get(stems[c]) == column]:
        return own[0]
    found = [c for c in found if not stems[c] or stems[c] not in measures]
    if len(found) > 1:
        found = [c for c in found if _unit_in(sheet.cell(lines[0], c))] or found
    if len(found) < 2:
        return found[0] if found else None
    follows = found[0] > min(_measures(layout), default=0)
    return min(found, key=lambda c: ((c > column) != follows, abs(c - column)))
