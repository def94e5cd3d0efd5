"""Reading tables with named columns, such as portfolios and bids.

Names stay text, so `007` is not 7. A last row called `Total` or `Sum` is left out, with a warning. Aggregators whose
names differ only in case or spacing are joined under the commonest spelling, also with a warning.
"""

import re
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError, Problems, suggest
from aggbench.formats.series.layouts.layout import is_units_row, with_units
from aggbench.formats.series.numerals import decimal_marks, is_number, read_numbers
from aggbench.formats.series.quantities import Unit, find_unit, folded, split_name
from aggbench.formats.series.readoptions import ReadOptions, cure
from aggbench.formats.series.sheets import HEAD_LINES, Rows, Sheet, open_sheet

MAX_TABLE_MB = 100
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|i alt):?", re.IGNORECASE)
_GARBLED = re.compile("[\xa1-\xff\u0152-\u0192\u2018-\u2030]{4}|\ufffd")  # another script, read as Windows-1252
_SHARE = Unit("pu", "share")


def read_table(
    path: Path,
    required: Collection[str],
    optional: Collection[str] = (),
    numeric: Collection[str] = (),
    options: ReadOptions | None = None,
) -> pd.DataFrame:
    """Return the named columns that the file has, indexed by the rows' line numbers.

    Columns in `numeric` are floats, NaN where empty, in the unit that their name ends in: `Volume [kW]`
    serves as `volume_mw`. The others are stripped text. `attrs["doubts"]` lists what was likely but not sure.
    """
    options, names = options or ReadOptions(), [*required, *optional]

    def score(rows: Rows) -> float:
        return max((len(_columns(row, required)) + 1e-3 * min(len(row), 99) for row in rows[:100]), default=0)

    sheet = open_sheet(path, MAX_TABLE_MB, options, score)
    line = _header_line(sheet, required, options)
    header = sheet.row(line)
    below = sheet.row(line + 1) if line + 1 < len(sheet) else []
    has_units = not any(map(is_number, below)) and is_units_row(below, lead=-1)
    named = with_units(header, below) if has_units else header
    columns = _columns(named, names)
    _check_header(path, line, header, columns, required, names)
    rows, doubts = body_rows(sheet, line + has_units, header), list[str]()
    if options.where or options.unit:
        raise InputError(path, "read.where and read.unit are for time series, and this is a table; remove them")
    if rows and _TOTAL.fullmatch(next(filter(None, rows[max(rows)]))):
        doubts.append(f"line {rows.popitem()[0] + 1} is taken for the totals, and left out")
    lines = np.array(list(rows), dtype=int)
    table = pd.DataFrame(index=lines + 1)
    problems = Problems(path)
    counted = [columns[name][0] for name in numeric if name in columns]
    hints = decimal_marks(row[column] for row in list(rows.values())[:HEAD_LINES] for column in counted)
    for name in (name for name in names if name in columns):
        column = columns[name][0]
        if name not in numeric:
            table[name] = pd.Series([row[column] for row in rows.values()], index=table.index, dtype=object)
            if not options.encoding and (odd := next(filter(_GARBLED.search, table[name]), None)):
                doubts.append(f"{name} {odd!r} looks garbled; if it is, {cure('encoding')}, such as cp1251")
            continue
        try:
            numbers = read_numbers(sheet, lines, column, name, options, hints, inf=True)
        except InputError as error:
            problems.found += error.problems
            continue
        doubts += numbers.doubts
        wanted, given = _parts(name)[1], numbers.unit or _parts(named[column])[1]
        wanted = _SHARE if wanted is None and given and given.name == "%" else wanted
        if given and wanted and given.quantity != wanted.quantity:
            problems.add(f"line {line + 1}", f"{named[column]} is in {given.name}; give it in {wanted.name}")
        table[name] = given.convert(numbers.values, wanted) if given and wanted else numbers.values
    problems.raise_any()
    table.attrs["doubts"] = doubts
    return table


def _parts(name: str) -> tuple[str, Unit | None]:
    """Return a name's stem and unit. Unlike in a series' name, a last word such as `min` or `c` is a unit here."""
    stem, unit = split_name(name)
    if unit is None and (words := re.fullmatch(r"(.+)[ _](\w+)", stem)) and (unit := find_unit(words[2])):
        stem = words[1]
    return folded(stem).replace("-", ""), unit


def _columns(header: list[str], names: Collection[str]) -> dict[str, list[int]]:
    """Return the columns that may be each name: by that very name, or else by its stem with another unit."""
    cells = [cell.lstrip("# ")[:200] for cell in header[:1000]]
    exact = [re.sub(r"[-\[\]()]", "", folded(cell)) for cell in cells]
    parts = [_parts(cell) for cell in cells]
    found = {}
    for name in names:
        stem, unit = _parts(name)
        same = [c for c, word in enumerate(exact) if folded(name) in (word, parts[c][0])]
        if columns := same or [c for c, (word, given) in enumerate(parts) if word == stem and unit and given]:
            found[name] = columns
    return found


def _header_line(sheet: Sheet, required: Collection[str], options: ReadOptions) -> int:
    if options.header_line is not None:
        if not 1 <= options.header_line <= len(sheet):
            raise InputError(sheet.path, f"has no line {options.header_line} to name the columns")
        return options.header_line - 1
    if not len(lines := sheet.filled_lines()[:100].tolist()):
        raise InputError(sheet.path, "is empty")
    return max(lines, key=lambda line: (len(_columns(sheet.row(line), required)), sheet.widths[line] > 1))


def _check_header(
    path: Path, line: int, header: list[str], columns: dict[str, list[int]], required: Collection[str], names: list[str]
) -> None:
    problems, place = Problems(path), f"line {line + 1}"
    used = {column for found in columns.values() for column in found}
    spare = [cell[:200] for column, cell in enumerate(header[:1000]) if cell and column not in used]
    for name in names:
        if len(columns.get(name, ())) > 1:
            problems.add(place, f"columns {' and '.join(str(c + 1) for c in columns[name])} are both {name}; keep one")
        elif name not in columns and name in required:
            near = suggest(name, spare)
            advice = (
                f"{near} If so, rename it"
                if near.startswith("did")
                else f"the columns needed are {', '.join(required)}"
            )
            problems.add(place, f"no column {name}; {advice}")
    absent = [name for name in names if name not in columns and name not in required]
    for cell in spare:  # a misspelt optional column would otherwise be passed over, and its default used
        if near_names := get_close_matches(cell.casefold(), absent, n=1, cutoff=0.82):
            problems.add(place, f"column {cell} is unknown; did you mean {near_names[0]}? Rename it either way")
    problems.raise_any()


def body_rows(sheet: Sheet, header_line: int, header: list[str]) -> dict[int, list[str]]:
    """Return the rows by line, without comments, repeated headers and the notes below them."""
    rows = {line: sheet.row(line) for line in sheet.filled_lines(header_line + 1).tolist()}
    width = max(column + 1 for column, cell in enumerate(header) if cell or not column)
    rows = {line: row for line, row in rows.items() if any(row) and row != header and not _is_comment(row)}
    for line in reversed(list(rows)):
        row = rows[line]
        words = [cell for cell in row if cell]
        if any(map(is_number, row[1:])) or 2 * len(words) > width or not (" " in row[0] or line - 1 not in rows):
            break
        del rows[line]
    problems = Problems(sheet.path)
    for line, row in rows.items():
        if any(map(is_number, row[width:])):
            problems.add(f"line {line + 1}", f"has more cells than the {width} columns; put decimal commas in quotes")
    problems.raise_any()
    return {line: row + [""] * (len(header) - len(row)) for line, row in rows.items()}


def _is_comment(row: list[str]) -> bool:
    """A unit may be called `#3`, so a line of values is no comment unless a space follows the mark."""
    return row[0].startswith("# ") or (row[0].startswith("#") and not any(map(is_number, row[1:])))
