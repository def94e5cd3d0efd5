"""A row per day, with a column per interval."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aggbench.formats.errors import InputError
from aggbench.formats.series.layouts.recipes import DAY_ROWS
from aggbench.formats.series.layouts.unfolded import LinedRows, Unfolded, unfold
from aggbench.formats.series.meaning.labels import is_identifier
from aggbench.formats.series.numerals import is_missing, is_number
from aggbench.formats.series.quantities import Unit, folded, split_name
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.series.sheets import Sheet
from aggbench.formats.series.times.stamps import kind_of

MIN_INTERVALS, _HEADER_LINES = 12, 50
_NUMBERED = re.compile(r"(h|he|hr|hour|hh|sp|q|qh|period|interval)?0*([1-9][0-9]{0,2})")
_DAY_LENGTHS = (24, 25, 48, 50, 96, 100, 288)


@dataclass(frozen=True)
class _Intervals:
    name: str  # for the column that they become
    times: dict[int, str]  # by column
    ends: bool = False
    unit: Unit | None = None


def unfold_days(sheet: Sheet, options: ReadOptions, wanted: Sequence[str | int]) -> Unfolded | None:
    """Return None for any other file, and where an interval's own column is `wanted`, as a daily series."""
    lines = range(_HEADER_LINES) if options.header_line is None else [options.header_line - 1]
    for line in lines:
        if not 0 <= line < len(sheet) - 1 or sheet.widths[line] <= MIN_INTERVALS:
            continue
        header = sheet.row(line)
        if not (intervals := _clocks(header) or _numbers(header)):
            continue
        if any(str(name) == header[c] for name in wanted for c in intervals.times):
            return None
        below = sheet.filled_lines(line + 1).tolist()
        first = sheet.row(below[0]) if below else []
        if (date := next((c for c, cell in enumerate(first) if _is_date(cell)), None)) is not None:
            if intervals.name != "time" and not _is_daily(sheet, below[:50], date):
                return None
            recipe = replace(DAY_ROWS, stamps="end" if intervals.ends else None)
            return unfold(sheet, _rows(sheet, line, below, date, intervals), recipe)
    return None


def _is_date(cell: str) -> bool:
    """A workbook holds a date as its midnight."""
    return kind_of(cell) == "date" or (kind_of(cell) == "stamp" and bool(re.search(r"[ T]0?0:00(:00)?$", cell)))


def _is_daily(sheet: Sheet, lines: list[int], date: int) -> bool:
    """Numbered columns may be 24 sites, with the time of day beside the date or in it."""
    rows = [sheet.row(line) for line in lines[:3]]
    timed = any(kind_of(cell) == "clock" for row in rows for cell in row)
    return not timed and all(_is_date(row[date]) for row in rows if date < len(row) and kind_of(row[date]))


def _clocks(header: list[str]) -> _Intervals | None:
    parts = {c: split_name(name) for c, name in enumerate(header) if ":" in name}
    times = {c: stem for c, (stem, _) in parts.items() if kind_of(stem) == "clock"}
    if len(times) < MIN_INTERVALS:
        return None
    first, last = times[min(times)], times[max(times)]
    midnight = re.compile(r"(0?0|24):00(:00)?|12:00(:00)? ?AM", re.IGNORECASE)
    ends = bool(midnight.fullmatch(last)) and not midnight.fullmatch(first)
    if ends:
        times[max(times)] = "24:00"
    starts = {c: re.split(r"\s*[-\u2013]\s*", time)[0] for c, time in times.items()}
    return _Intervals("time", starts, ends, parts[min(times)][1])


def _numbers(header: list[str]) -> _Intervals | None:
    found = {c: match for c, name in enumerate(header) if (match := _NUMBERED.fullmatch(folded(name)))}
    numbers = [int(match[2]) for match in found.values()]
    if len(numbers) not in _DAY_LENGTHS or numbers != list(range(1, len(numbers) + 1)):
        return None
    return _Intervals("hour ending" if len(numbers) == 24 else "period", {c: match[2] for c, match in found.items()})


def _rows(sheet: Sheet, header_line: int, lines: list[int], date: int, intervals: _Intervals) -> LinedRows:
    """Text beside the date is kept, since it may name the series or the unit. A day's total is not."""
    header, first = sheet.row(header_line), sheet.row(lines[0])
    days_repeat = len(sheet.texts(np.array(lines), date)[1]) < len(lines)  # then a number may tell their rows apart
    before = range(min(intervals.times) if days_repeat else 0)
    kept = [
        c
        for c, (name, cell) in enumerate(zip(header, first, strict=False))
        if c != date and c not in intervals.times and name and not kind_of(cell)
        if is_identifier(name) or (c in before and cell.isdecimal()) or not (is_number(cell) or is_missing(cell))
    ]
    value = f"value [{intervals.unit.name}]" if intervals.unit else "value"
    date_name = header[date] if date < len(header) else "date"
    yield header_line, [date_name, intervals.name, value, *(header[c] for c in kept)]
    for line in lines:
        row = sheet.row(line)
        if any(map(is_number, row[len(header) :])):
            problem = f"has more cells than the {len(header)} columns; put decimal commas in quotes"
            raise InputError(sheet.path, f"line {line + 1}: {problem}")
        row += [""] * (max(len(header), date + 1) - len(row))
        if row == header or not any(row):
            continue
        day = re.sub(r"[ T]0?0:00(:00)?$", "", row[date])
        for column, time in intervals.times.items():
            spare = intervals.name == "period" or time == "24"  # a day on which the clocks change has fewer or more
            if not (spare and is_missing(row[column])):
                yield line, [day, time, row[column], *(row[c] for c in kept)]
