"""A column of cells as dates and times of day, in whatever form each is written.

Dates with dots are day first. Dates that jump by exactly a month at midnight give a warning, as they may be
year-day-month.
"""

import re
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError
from aggbench.formats.series.numerals import bad_cells
from aggbench.formats.series.readoptions import cure
from aggbench.formats.series.sheets import Sheet, plain
from aggbench.formats.series.times.zones import OFFSETS_H

SECOND, DAY = 10**9, 86400 * 10**9
NO_OFFSET = np.iinfo(np.int16).min
MONTH_GAP_DAYS = 27
_MONTH_NAMES = (
    "jan ene gen jän",
    "feb fév fev",
    "mar mär mrz mrt maa",
    "apr avr abr",
    "may mai maj mei mag",
    "jun juin giu",
    "jul juil lug",
    "aug aoû aou ago",
    "sep set",
    "oct okt ott",
    "nov",
    "dec dez déc dic",
)
_MONTHS = {start: number for number, names in enumerate(_MONTH_NAMES, 1) for start in names.split()}
_WORD = r"[a-z\x80-\xff]{3,10}"
_DATES = (
    r"(?P<y>1111)(?P<mark>[-/.])(?P<m>11?)(?P=mark)(?P<d>11?)",
    r"(?P<y>1111)(?P<m>11)(?P<d>11)",
    r"(?P<a>11?)(?P<mark>[-/.]) ?(?P<b>11?)(?P=mark) ?(?P<y>1111|11)(?!1)",
    rf"(?P<d>11?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<month>{_WORD})\.?[-/, ]*(?P<y>1111|11)(?!1)",
    rf"(?P<month>{_WORD})\.?[- ]+(?P<d>11?)(?:st|nd|rd|th)?[-, ]+(?P<y>1111)",
    rf"(?P<y>1111)[-/ ](?P<month>{_WORD})[-/ ](?P<d>11?)",
)
_CLOCKS = (
    r"(?:t|,? +(?:- |kl\.? )?|[_:-])(?P<H>11?)(?P<fold>[ab])?(?P<colon>[:.h-])(?P<M>11)"
    r"(?:(?P=colon)(?P<S>11)(?:[.,:](?P<f>1+))?)?",
    r"[t:_ ]?(?P<H>11)(?:(?P<M>11)(?:(?P<S>11)(?:[.,](?P<f>1+))?)?)?",
    "",
)
_TIME_OF_DAY = r"(?P<H>1{1,3})(?P<fold>[ab])?:(?P<M>11)(?::(?P<S>11)(?:[.,](?P<f>1+))?)?"
_TAIL = (
    r"(?: ?(?P<noon>[ap])\.?m\.?)?(?: ?uhr)?(?: ?\(?(?P<zone>z|[a-z]{3,4})\b\)?)?"
    r"(?: ?(?P<sign>[-+])(?P<oh>11?)(?::?(?P<om>11))?)?\)?(?: ?\[[\w/]+\]| [a-z]{3,4})?"
    r"(?:(?: - | to | bis |/|-(?=11?[:./]|1111)).*1.*)?"  # an interval counts from its start
)
_WEEKDAY = r"[a-z\x80-\xff]{2,10}(?:-feira)?|keskiviikko"
_PATTERNS = [
    re.compile(rf"\s*'?(?:(?:{_WEEKDAY})\.?,? )??{body}{_TAIL}\s*", re.IGNORECASE | re.ASCII)
    for body in (
        *(day + clock for day in _DATES for clock in _CLOCKS),
        *(f"{_TIME_OF_DAY},? {day}" for day in _DATES),
        rf"(?P<month>{_WORD}) +(?P<d>11?) {_TIME_OF_DAY} (?P<y>1111)",
        _TIME_OF_DAY,
    )
]
# How a date's three numbers are to be taken. A date is held as one integer: this, then four digits for each number.
_KNOWN, _DOTTED, _EITHER, _SHORT_YEAR = 1, 2, 3, 4


@dataclass
class Stamps:
    """What each cell says, before the order of day and month is known."""

    read: np.ndarray  # whether the cell has the form of a time
    dates: np.ndarray  # 0 for none
    clock_ns: np.ndarray  # -1 for no time of any day
    offset_min: np.ndarray
    fold: np.ndarray  # 1 in the hour 2A and 2 in the hour 2B, which are the two that autumn repeats
    unknown_zones: set[str]

    @classmethod
    def blank(cls, size: int) -> "Stamps":
        dates, clock_ns, fold = np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(size, np.int8)
        return cls(np.zeros(size, bool), dates, clock_ns, np.full(size, NO_OFFSET, np.int16), fold, set())

    def keep(self, rows: np.ndarray) -> "Stamps":
        columns = self.read, self.dates, self.clock_ns, self.offset_min, self.fold
        read, dates, clock_ns, offset_min, fold = (column[rows] for column in columns)
        return Stamps(read, dates, clock_ns, offset_min, fold, self.unknown_zones)


@lru_cache(maxsize=4096)
def _match(shape: str) -> re.Match[str] | None:
    if "11" in shape:
        for pattern in _PATTERNS:
            if (found := pattern.fullmatch(shape)) and _month(found.groupdict().get("month") or "jan"):
                return found
    return None


def _month(word: str) -> int:
    name = word.encode("latin-1").decode(errors="replace").casefold()
    return _MONTHS.get(name[:4]) or _MONTHS.get(name[:3], 0)


def kind_of(text: str) -> str | None:
    """Return `stamp`, `date` or `clock` for a cell that is one. Bare digits must spell a likely date."""
    text = plain(text)
    found = _match(re.sub(r"[0-9]", "1", text).encode().decode("latin-1")) if len(text) < 90 else None
    if found is None:
        return None
    if re.fullmatch(r"[\d.,]+", text) and "mark" not in found.groupdict():
        likely = r"(19[7-9]\d|20[0-6]\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?"
        if not re.fullmatch(likely, text if len(text) < 14 else re.split("[.,]", text)[0]):
            return None
    groups = found.groupdict()
    return "clock" if "y" not in groups else "stamp" if "H" in groups else "date"


def read_stamps(sheet: Sheet, lines: np.ndarray, column: int) -> Stamps:
    stamps = Stamps.blank(len(lines))
    for shape, rows, cells in sheet.shapes(lines, column):
        if found := _match(shape):
            _fill(stamps, rows, found, cells)
    # In 00:00-00:15 what looks like an offset from UTC is the interval's end.
    ends = -stamps.offset_min[stamps.read][:50].astype(np.int64) * 60 * SECOND
    lengths, different = (ends - stamps.clock_ns[stamps.read][:50]) % DAY, len(np.unique(ends))
    if (different > 1 and np.ptp(lengths) == 0) or (different > 2 and np.median(lengths) <= 2 * 3600 * SECOND):
        stamps.offset_min[:] = NO_OFFSET
    return stamps


def _fill(stamps: Stamps, rows: np.ndarray, found: re.Match[str], cells: np.ndarray) -> None:
    groups = found.groupdict()

    def number(name: str) -> np.ndarray:
        value = np.zeros(len(cells), np.int32)
        if groups.get(name):
            for place in range(*found.span(name))[:9]:
                value = value * 10 + (cells[:, place] - ord("0"))
        return value.astype(np.int64)

    stamps.read[rows] = True
    if "a" in groups:
        style = _DOTTED if groups["mark"] == "." else _EITHER if len(groups["y"]) == 4 else _SHORT_YEAR
        stamps.dates[rows] = style * 10**12 + number("a") * 10**8 + number("b") * 10**4 + number("y")
    elif "y" in groups:
        month = _month(groups["month"]) if "month" in groups else number("m")
        stamps.dates[rows] = _KNOWN * 10**12 + number("y") * 10**8 + month * 10**4 + number("d")
    if fold := groups.get("fold"):
        stamps.fold[rows] = 1 if fold in "aA" else 2
    hour, minute, second = number("H"), number("M"), number("S")
    valid = (minute < 60) & (second <= 60)
    if groups["noon"]:
        valid &= hour <= 12
        hour = hour % 12 + 12 * (groups["noon"].lower() == "p")
    clock_ns = (hour * 3600 + minute * 60 + second) * SECOND
    if fraction := groups.get("f"):
        clock_ns += number("f") * 10 ** max(9 - len(fraction), 0)
    stamps.clock_ns[rows] = np.where(valid & ((clock_ns <= DAY) | ("y" not in groups)), clock_ns, -1)
    if groups["sign"]:
        stamps.offset_min[rows] = (number("oh") * 60 + number("om")) * (-1 if groups["sign"] == "-" else 1)
    elif zone := (groups["zone"] or "").upper():
        if zone in OFFSETS_H:
            stamps.offset_min[rows] = round(OFFSETS_H[zone] * 60)
        else:
            stamps.unknown_zones.add(zone)


def read_days(
    sheet: Sheet, lines: np.ndarray, column: int, stamps: Stamps, order: str | None, doubts: list[str], daily: bool
) -> tuple[np.ndarray, str | None]:
    """Return each row's day since 1970, and the order of day and month where that had to be found.

    `daily` says that a day has several rows. Only then can a month-long gap speak against an order.
    """
    codes, dates = pd.factorize(stamps.dates)
    styles = set((dates // 10**12).tolist())
    open_order = bool(styles - {_KNOWN})
    orders = [order] if order else ["dmy", "mdy"] if styles & {_EITHER, _SHORT_YEAR} else ["dmy"]
    if not order and _SHORT_YEAR in styles and "-" in sheet.cell(lines[0], column)[:3]:
        orders.append("ymd")
    days = {name: np.array([_day(key, name) for key in dates.tolist()]) for name in orders}
    valid = {name: found for name, found in days.items() if not np.isnan(found).any()}
    if not valid:
        name = min(days, key=lambda name: np.isnan(days[name]).sum())
        advice = f"that is no date in the order {name}; mend it, or {cure('date_order')}"
        advice = advice if open_order else "that is no date from 1700 to 2200; mend it"
        if not open_order and not np.isnan([_day(key, "ydm") for key in dates.tolist()]).any():
            advice = f"that is no date; mend it, or if the day stands before the month, {cure('date_order', 'ydm')}"
        raise InputError(sheet.path, *bad_cells(sheet, lines[np.isnan(days[name])[codes]], column, "the time", advice))
    gaps = {name: np.diff(np.unique(found)).max(initial=0) for name, found in valid.items()}
    chosen = min(gaps, key=gaps.__getitem__)
    settle = cure("date_order", *(valid if len(valid) > 1 else ("dmy", "mdy")))
    if rivals := [name for name in valid if not np.array_equal(valid[name], valid[chosen])]:
        row = int((valid[rivals[0]] != valid[chosen])[codes].argmax())
        one, other = (
            f"{np.datetime64(int(valid[name][codes[row]]), 'D').item():%d %B %Y}" for name in (chosen, *rivals[:1])
        )
        place = f"line {lines[row] + 1}: {sheet.cell(lines[row], column)}"
        if not daily or gaps[chosen] >= MONTH_GAP_DAYS or min(gaps[n] for n in rivals) < MONTH_GAP_DAYS:
            raise InputError(sheet.path, f"{place} is ambiguous: {one} or {other}; {settle}")
        doubts.append(f"{place} is read as {one}, since {other} would leave month-long gaps; if wrong, {settle}")
    elif open_order and not order and daily and gaps[chosen] >= MONTH_GAP_DAYS:
        doubts.append(f"the dates, read as {chosen}, leave a gap of {gaps[chosen]:.0f} days; if wrong, {settle}")
    elif not order and daily and _jumps_by_months(valid[chosen]):
        jump = "the dates jump by exactly a month at midnight, and may be year-day-month"
        doubts.append(f"{jump}; if they are, {cure('date_order', 'ydm')}")
    return valid[chosen].astype(np.int64)[codes], chosen if open_order or order == "ydm" else None


def _jumps_by_months(days: np.ndarray) -> bool:
    dates = pd.DatetimeIndex(np.unique(days).astype(np.int64).astype("M8[D]"))
    return bool(dates.day.max() <= 12 and ((np.diff(dates.month) == 1) & (np.diff(dates.day) == 0)).any())


def _day(key: int, order: str) -> float:
    style, parts = key // 10**12, (key // 10**8 % 10**4, key // 10**4 % 10**4, key % 10**4)
    named = dict(zip("ymd" if style == _KNOWN and order != "ydm" else order, parts, strict=True))
    year = named["y"] + (0 if named["y"] >= 100 else 2000 if named["y"] < 70 else 1900)
    try:
        return (date(year, named["m"], named["d"]) - date(1970, 1, 1)).days if 1700 <= year <= 2200 else np.nan
    except ValueError:
        return np.nan
