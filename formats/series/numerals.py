"""A column of cells as numbers: decimal commas, thousands marks, units and the marks for a missing value.

With no other clue `1.234` is a decimal, except between semicolons, where `1,234` is.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from aggbench.formats.errors import InputError
from aggbench.formats.series.quantities import Unit, find_unit, in_one_unit
from aggbench.formats.series.readoptions import ReadOptions, cure
from aggbench.formats.series.sheets import Sheet, plain

MAX_SHOWN = 8
_MISSING = re.compile(
    r"[-?.*_]*|-?nan|n[./]?\s?[aevd]\.?|k\.\s?a\.|<na>|nat|null|\(null\)|none|nil|missing|no\s?data|\\n|#[a-z/1]+[!?]?"
    r"|unavailable|unknown",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"\s*'?(?P<open>\()?(?P<sign>[-+]?)(?:[$€£]|â\x82¬|Â£)?\s?(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)"
    r"(?P<power>[eE][-+]?\d{1,3})?(?P<minus>-)?(?(open)\))\s*(?P<unit>[^\d\s]\S{0,8})?\s*",
    re.ASCII,
)
_DIGITS = {
    ".": re.compile(r"(\d*|\d{1,3}([,' ]\d{3})+|\d{1,2}(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|\d{1,3}([.' ]\d{3})+)(,\d*)?"),
}
_CURRENCIES = ("€", "$", "£", "eur", "usd", "gbp", "dkk", "chf", "kr", "kr.")
_OTHER = {".": ",", ",": "."}


@dataclass(frozen=True)
class _Form:
    """How cells of one shape are read."""

    places: list[int]  # of the digits, the decimal mark and the exponent
    mark: str  # the decimal mark, or "" if there is none
    implies: str  # the decimal mark that its writer must use, or "" if either may be
    negative: bool
    unit: Unit | None


@dataclass
class Numbers:
    values: np.ndarray
    unit: Unit | None = None  # as written in the cells
    mixed: bool = False  # whether cells in other units were converted to that one
    decimal: str | None = None
    doubts: list[str] = field(default_factory=list)


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(plain(text).strip()))


def is_number(text: str) -> bool:
    return len(text) < 64 and _form(re.sub(r"[0-9]", "1", plain(text)).encode().decode("latin-1")) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that these cells leave no doubt about."""
    marks = set()
    for cell in cells:
        if len(cell) < 64 and (form := _form(re.sub(r"[0-9]", "1", plain(cell)).encode().decode("latin-1"))):
            marks.add(form.implies or (form.mark if re.match(r"[-+]?0", cell) else ""))
    return marks - {""}


@lru_cache(maxsize=4096)
def _form(shape: str) -> _Form | None:
    if not (found := _NUMBER.fullmatch(shape)):
        return None
    written = (found["unit"] or "").encode("latin-1", "replace").decode(errors="replace")
    unit, digits = find_unit(written), found["digits"]
    marks = [mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(digits)]
    if not marks or (written and not unit and written.casefold() not in _CURRENCIES):
        return None
    mark = next((mark for mark in marks if mark in digits), "")
    implies = marks[0] if len(marks) == 1 else mark if found["power"] or re.search("[' ]", digits) else ""
    places = [i for i in range(*found.span("digits")) if shape[i] in ("1", mark)] + list(range(*found.span("power")))
    return _Form(places, mark, implies, bool(found["open"] or found["minus"] or found["sign"] == "-"), unit)


def read_numbers(
    sheet: Sheet, lines: np.ndarray, column: int, name: str, options: ReadOptions, hints: set[str], inf: bool = False
) -> Numbers:
    """Read a column, with NaN for what is missing. `hints` are the decimal marks seen elsewhere in the file."""
    values = np.full(len(lines), np.nan)
    marks = np.zeros(len(lines), np.uint8)  # each cell's decimal mark, written or implied
    unsure = np.zeros(len(lines), bool)  # 1.234 and 1,234, read as decimals for now
    bad = np.zeros(len(lines), bool)
    own = [mark.strip().casefold() for mark in options.missing if isinstance(mark, str)]
    units: dict[Unit | None, list[np.ndarray]] = {}  # the rows in each
    for shape, rows, cells in sheet.shapes(lines, column):
        if own:
            texts = cells.view(f"S{cells.shape[1]}").ravel()
            keep = ~np.isin(np.strings.lower(np.strings.strip(texts)), [mark.encode() for mark in own])
            rows, cells = rows[keep], cells[keep]
        if not len(rows) or is_missing(shape):
            continue
        if inf and shape.strip().casefold() in ("inf", "infinity"):
            values[rows] = np.inf
        elif form := _form(shape):
            digits = np.ascontiguousarray(cells[:, form.places])
            digits[digits == ord(",")] = ord(".")
            with np.errstate(over="ignore"):
                read = digits.view(f"S{len(form.places)}").ravel().astype(float)
            values[rows], bad[rows] = -read if form.negative else read, read > 1e100
            marks[rows] = ord(form.implies or form.mark or "\0")
            unsure[rows] = bool(form.mark and not form.implies) & (digits[:, 0] != ord("0"))
            units.setdefault(form.unit, []).append(rows.astype(np.int32))
        else:
            bad[rows] = True
    _refuse(
        sheet, lines[bad], column, name, f"write a number or leave it empty, or {cure('missing')} if it marks a gap"
    )
    numbers = Numbers(values)
    if marks.any():
        decimal = numbers.decimal = options.decimal or _decimal(
            sheet, lines, column, name, numbers, marks, unsure, hints
        )
        other = marks == ord(_OTHER[decimal])
        _refuse(sheet, lines[other & ~unsure], column, name, f"write it as the others, with {decimal!r} for decimals")
        values[other] = np.round(values[other] * 1000)
    values[np.isin(values, [mark for mark in options.missing if not isinstance(mark, str)])] = np.nan
    numbers.unit = next(iter(units), None)
    if len(units) > 1:
        _join_units(sheet, lines, column, name, numbers, {unit: np.concatenate(rows) for unit, rows in units.items()})
    return numbers


def _decimal(
    sheet: Sheet,
    lines: np.ndarray,
    column: int,
    name: str,
    numbers: Numbers,
    marks: np.ndarray,
    unsure: np.ndarray,
    hints: set[str],
) -> str:
    """Go by the column's own cells, then by the other columns, and then by the delimiter's custom."""
    sure = {mark: np.count_nonzero((marks == ord(mark)) & ~unsure) for mark in _OTHER}
    if any(sure.values()):
        return max(sure, key=sure.__getitem__)
    if len(hints) == 1:
        return next(iter(hints))
    first = int(unsure.argmax())
    mark, example = chr(marks[first]), sheet.cell(lines[first], column)
    settle = cure("decimal", '"."', '","')
    if (marks[unsure] == marks[first]).all():
        if mark == ("," if sheet.layout == "semicolon" else "."):
            return mark
        # Thousands marks would come and go with the size of the number; a fixed three decimals do not.
        if sheet.layout != "comma" and (unsure | np.isnan(numbers.values)).all():
            numbers.doubts.append(f"{name}: {example} is read as a decimal, not as thousands; if wrong, {settle}")
            return mark
    raise InputError(sheet.path, f"line {lines[first] + 1}: {name} is {example}, a decimal or thousands; {settle}")


def _join_units(
    sheet: Sheet, lines: np.ndarray, column: int, name: str, numbers: Numbers, units: dict[Unit | None, np.ndarray]
) -> None:
    """Bring cells such as `850 W` and `1.05 kW` to one unit. Only a zero needs none."""
    stated = {unit: rows for unit, rows in units.items() if unit}
    unstated = None in units and np.nan_to_num(numbers.values[units[None]]).any()
    if unstated or len({unit.quantity for unit in stated}) > 1:
        firsts = [lines[rows[0]] for rows in units.values()][:3]
        cells = " and ".join(f"{sheet.cell(line, column)!r} on line {line + 1}" for line in firsts)
        raise InputError(sheet.path, f"{name} is {cells}; use one unit, and put it in the header")
    numbers.unit, numbers.mixed = in_one_unit(numbers.values, stated), len(stated) > 1


def _refuse(sheet: Sheet, lines: np.ndarray, column: int, name: str, advice: str) -> None:
    if len(lines):
        raise InputError(sheet.path, *bad_cells(sheet, lines, column, name, advice))


def bad_cells(sheet: Sheet, lines: np.ndarray, column: int, name: str, advice: str) -> list[str]:
    """Return a problem for each of the first few lines, and a count of the rest."""
    shown = [f"line {line + 1}: {name} is {sheet.cell(line, column)[:60]!r}; {advice}" for line in lines[:MAX_SHOWN]]
    if len(lines) > MAX_SHOWN:
        shown.append(f"{name}: and so on, in {len(lines) - MAX_SHOWN:,} more lines")
    return shown
