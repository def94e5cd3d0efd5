"""NEM12, the Australian market's meter data. A record 200 opens a channel, a 300 is a day, and a 400 qualifies it."""

import re

from aggbench.formats.errors import InputError
from aggbench.formats.series.layouts.recipes import NEM12
from aggbench.formats.series.layouts.unfolded import LinedRows, Unfolded, unfold
from aggbench.formats.series.numerals import is_number
from aggbench.formats.series.sheets import Sheet

_NULL = "N"  # the quality of a zero that stands for no data


def unfold_nem12(sheet: Sheet) -> Unfolded | None:
    top = [row for line in range(min(len(sheet), 10)) if _is_record(row := sheet.row(line))]
    records = [row[0] for row in top]
    opening = [cell.upper() for row in top[:1] for cell in row[:2]]
    if opening == ["100", "NEM12"]:
        return unfold(sheet, _rows(sheet), NEM12)
    if opening == ["100", "NEM13"]:
        raise InputError(sheet.path, "is NEM13, which holds readings for billing and no intervals; ask for NEM12")
    if records[:2] == ["200", "300"] and len(top[0]) > 8 and top[0][7].isalpha():  # portals leave out the 100
        return unfold(sheet, _rows(sheet), NEM12)
    return None


def _is_record(row: list[str]) -> bool:
    """A title or a note is none."""
    return row[0][:1].isdigit()


def _rows(sheet: Sheet) -> LinedRows:
    yield 0, ["date", "time", "NMI", "suffix", "value", "unit"]
    channel: list[str] = []
    day: list[tuple[int, list[str]]] = []
    for line in sheet.filled_lines().tolist():
        row = sheet.row(line)
        if not _is_record(row):
            continue
        if row[0] == "400":
            _qualify(sheet, line, row, [cells for _, cells in day])
            continue
        yield from day
        day = []
        if row[0] == "200":
            if len(row) < 9 or row[8].lstrip("0") not in ("1", "5", "10", "15", "30", "60"):
                raise _damaged(sheet, line, "a record 200 needs the interval's minutes as its ninth cell")
            channel = row
        elif row[0] == "300":
            day = [(line, cells) for cells in _day(sheet, line, row, channel)]
        elif row[0] not in ("100", "500", "900"):
            raise _damaged(sheet, line, f"NEM12 has no record {row[0][:20]!r}")
    yield from day


def _day(sheet: Sheet, line: int, row: list[str], channel: list[str]) -> list[list[str]]:
    if not channel or len(row) < 2 or not re.fullmatch(r"[0-9]{8}", row[1]):
        raise _damaged(sheet, line, "a record 300 needs a record 200 above it, and a date such as 20250513")
    nmi, suffix, unit, step_min = channel[1], channel[4], channel[7], int(channel[8])
    count = 1440 // step_min
    values, quality = row[2 : 2 + count], "".join(row[2 + count : 3 + count])
    if len(values) < count or is_number(quality) or any(cell[:1].isalpha() for cell in values):
        raise _damaged(sheet, line, f"a day of {step_min} min intervals needs {count} numbers")
    date = f"{row[1][:4]}-{row[1][4:6]}-{row[1][6:]}"
    return [
        [date, f"{minute // 60:02}:{minute % 60:02}", nmi, suffix, "" if quality == _NULL else value, unit]
        for minute, value in zip(range(0, 1440, step_min), values, strict=True)
    ]


def _qualify(sheet: Sheet, line: int, row: list[str], day: list[list[str]]) -> None:
    if len(row) < 4 or not all(re.fullmatch(r"[0-9]{1,4}", cell) for cell in row[1:3]):
        raise _damaged(sheet, line, "a record 400 needs its first and last interval, and their quality")
    if row[3] == _NULL:
        for cells in day[int(row[1]) - 1 : int(row[2])]:
            cells[4] = ""


def _damaged(sheet: Sheet, line: int, problem: str) -> InputError:
    return InputError(sheet.path, f"line {line + 1}: {problem}; mend it, or export the file again")
