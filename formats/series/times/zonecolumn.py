"""A time zone that stands in a column of its own, or above the header."""

import re
from dataclasses import dataclass, field
from datetime import tzinfo

import numpy as np

from aggbench.formats.errors import InputError
from aggbench.formats.series.layouts.layout import Layout
from aggbench.formats.series.quantities import folded
from aggbench.formats.series.readoptions import ReadOptions, cure
from aggbench.formats.series.sheets import Sheet
from aggbench.formats.series.times.zones import OFFSETS_H, named_zones

_NAME = re.compile(r"timezone|zeitzone|tijdzone|tids?zone|fuseau|^tz|(utc|gmt)offset|offset(from)?(utc|gmt)")
_TITLE = re.compile(r"(?:time ?zone|zeitzone|tijdzone|tids?zone|\btime(?:stamp)?s (?:are )?in\b)[\s:=]*(\S.*)", re.I)
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+]?)(0?\d|1[0-4])(?::?([03]0|45)(?::00)?|\.0+)?")


@dataclass(frozen=True)
class ZoneColumn:
    """It gives each row's offset from UTC, or else one name for all, which may mean any of `zones`."""

    column: int
    offset_min: np.ndarray | None = None
    zones: list[tzinfo] = field(default_factory=list)


def zone_columns(sheet: Sheet, layout: Layout) -> list[int]:
    """Return those whose name or first cell says that they hold a zone. A load zone may be called WEST."""
    found = [c for c, name in enumerate(layout.names) if _NAME.search(folded(name)) and c not in layout.times.used]
    for column in layout.text_columns:
        cell = sheet.cell(layout.first_line, column)
        is_zone = cell in OFFSETS_H and cell not in ("WEST", "WET", "Z")
        if column not in found and (is_zone or re.fullmatch(r"(UTC|GMT)?[-+]\d\d:\d\d|UTC[-+]\d\d?", cell)):
            found.append(column)
    return found


def read_zone_column(sheet: Sheet, layout: Layout, options: ReadOptions, lines: np.ndarray) -> ZoneColumn | None:
    if not (columns := zone_columns(sheet, layout)):
        return None
    last = layout.times.columns[-1]
    column = min(columns, key=lambda c: abs(c - last - 0.1))  # from and to may each have one
    codes, texts = sheet.texts(lines, column)
    if texts == [""]:
        return None
    zones = named_zones(texts[0]) if len(texts) == 1 else []
    if len(zones) > 1 or (zones and _offset_min(texts[0]) is None):  # CET is written with and without summer time
        return ZoneColumn(column, zones=zones)
    offsets = [_offset_min(text) for text in texts]
    if None not in offsets:
        return ZoneColumn(column, np.array(offsets, np.int16)[codes])
    if options.zone:
        return None
    odd = offsets.index(None)
    place = f"line {lines[(codes == odd).argmax()] + 1}: {layout.label(column)} is {texts[odd][:40]!r}"
    raise InputError(sheet.path, f"{place}, which gives no known offset from UTC; {cure('zone')}")


def zones_in_title(sheet: Sheet, layout: Layout, doubts: list[str]) -> list[tzinfo]:
    """Find `Time zone: UTC`. The offset in `(UTC+01:00) Amsterdam` holds only in winter, and is not taken."""
    for line in range(min(layout.header_line or 0, 50)):
        if not (found := _TITLE.search(" ".join(sheet.row(line)[:40]).strip())):
            continue
        if (zones := named_zones(found[1])) and not re.search(r"\d\) ?\w", found[1]):
            return zones
        doubts.append(f"line {line + 1}: speaks of a zone, which is not applied; {cure('zone')}")
    return []


def _offset_min(text: str) -> int | None:
    if text.upper() in OFFSETS_H:
        return round(OFFSETS_H[text.upper()] * 60)
    if found := _OFFSET.fullmatch(text.upper()):
        return (int(found[2]) * 60 + int(found[3] or 0)) * (-1 if found[1] == "-" else 1)
    return None
