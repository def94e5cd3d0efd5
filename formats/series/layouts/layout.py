"""Finding a time series in a sheet: its header, its first row and its time columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from aggbench.formats.errors import InputError, NoSeries
from aggbench.formats.series.layouts.names import matching_columns
from aggbench.formats.series.layouts.timecolumns import TIME_NAME, TIMES, TimeColumns, find_times
from aggbench.formats.series.numerals import decimal_marks, is_missing, is_number
from aggbench.formats.series.quantities import find_unit
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.series.sheets import HEAD_LINES, Rows, Sheet
from aggbench.formats.series.times.stamps import kind_of

MAX_COLUMNS = 20_000
_SAMPLED_COLUMNS = 40
_STATISTICS = {"avg", "min", "max", "smp", "std", "tot", "analog", "counter"}  # in a logger's header, under the names


@dataclass(frozen=True)
class Layout:
    """Lines and columns count from 0."""

    header_line: int | None
    first_line: int
    names: list[str]  # "" where a column has none
    times: TimeColumns
    value_columns: list[int]  # those that hold numbers in the first rows
    decimals: set[str]  # the decimal marks seen there
    text_columns: list[int]
    units_row: bool  # whether the names have their units from another row

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"


@lru_cache(maxsize=1 << 15)
def _kind(cell: str) -> str:
    return "missing" if is_missing(cell) else kind_of(cell) or ("number" if is_number(cell) else "text")


def series_score(rows: Rows, wanted: Sequence[str | int] = ()) -> float:
    """Score a way to split a file by its times and numbers. A sheet that has the wanted columns counts double."""
    counts = [sum(_kind(cell) not in ("text", "missing") for cell in row[:_SAMPLED_COLUMNS]) for row in rows]
    lines = sum(count > 1 for count in counts)
    cells = [cell for row in rows[:30] for cell in row[:200]]
    named = any(matching_columns(cells, name) for name in wanted if isinstance(name, str) and not name.isdecimal())
    return (lines**0.1 + 1e-6 * sum(counts)) * (4 if named and lines else 1)


def find_layout(sheet: Sheet, options: ReadOptions) -> Layout:
    start = options.header_line or 0
    if start > len(sheet) or sheet.widths[: start + HEAD_LINES].max() > MAX_COLUMNS:
        problem = f"has no line {start}" if start > len(sheet) else f"has over {MAX_COLUMNS:,} columns; split it"
        raise InputError(sheet.path, problem)
    rows = {line: row for line in range(start, min(len(sheet), start + HEAD_LINES)) if any(row := sheet.row(line))}
    kinds = {line: [_kind(cell) for cell in row[:_SAMPLED_COLUMNS]] for line, row in rows.items()}
    data = [line for line, row in kinds.items() if sum(kind not in ("text", "missing") for kind in row) > 1]
    data = [line for line in data if "number" in kinds[line]]
    data = data or [line for line, row in kinds.items() if len(row) > 1 and set(row) & {*TIMES, "number"}]
    if not data:
        raise NoSeries(sheet.path, f"has no rows of a time and a number in its first {HEAD_LINES} lines")
    usual = _usual_kinds([kinds[line] for line in data])
    width = Counter(_filled(rows[line]) for line in data).most_common(1)[0][0]
    lead = next((c for c, kind in enumerate(usual) if kind in TIMES), None)
    lead = usual.index("number") if lead is None and "number" in usual else lead or 0

    def is_row(line: int) -> bool:
        kind = kinds[line][lead] if lead < len(kinds[line]) else ""
        return kind == usual[lead] or {kind, usual[lead]} == {"stamp", "date"}

    first = next((line for line in data if is_row(line)), data[0])
    above = [line for line in rows if line < first]
    while above and is_row(above[-1]) and len(rows[above[-1]]) >= width:
        first = above.pop()
    if options.header_line is None:
        header, names, skipped = _header(sheet, rows, above, lead, width)
        first = min([first, *skipped])
        if header is None and above and sheet.layout == "comma" and _names_too_few(rows[above[-1]], lead):
            header, names, width = above[-1], rows[above[-1]], _filled(rows[above[-1]])
    else:
        header, names = (start - 1, sheet.row(start - 1)) if start else (None, [])
        if start and (units := [rows[line] for line in above if is_units_row(rows[line], lead)]):
            names = with_units(names, units[0])
    units_row = header is not None and "".join(names).count("[") > "".join(sheet.row(header)).count("[")
    count = _filled(names) if names else max(_filled(rows[line]) for line in data if line >= first)
    names = [*names, *[""] * max(count, width)][: max(count, width)]
    usual = [*usual, *["number"] * len(names)][: len(names)]
    times = find_times(sheet.path, names, usual, [rows[first], *(rows[line] for line in data if line > first)], options)
    values = [c for c, found in enumerate(usual) if found in ("number", "missing") and c not in times.used]
    texts = [c for c, found in enumerate(usual) if found == "text" and c not in times.used]
    cells = (
        cell
        for line in data
        if line >= first
        for c, cell in enumerate(rows[line][:_SAMPLED_COLUMNS])
        if c in values or times.kind == "number"
    )
    return Layout(header, first, names, times, values, decimal_marks(cells), texts, units_row)


def _filled(row: list[str]) -> int:
    return max((column + 1 for column, cell in enumerate(row) if cell), default=0)


def _usual_kinds(rows: list[list[str]]) -> list[str]:
    usual = []
    for column in range(max(map(len, rows))):
        counts = Counter(row[column] for row in rows if column < len(row) and row[column] != "missing")
        kind = counts.most_common(1)[0][0] if counts else "missing"
        # Epoch seconds and meter readings now and then spell a date.
        usual.append("number" if kind in TIMES and counts["number"] > max(2, counts[kind] / 20) else kind)
    return usual


def _header(
    sheet: Sheet, rows: dict[int, list[str]], above: list[int], lead: int, width: int
) -> tuple[int | None, list[str], list[int]]:
    """Return the header's line and names, and the lines under it that are rows with a faulty time."""
    candidates: list[tuple[int, list[str]]] = []
    for line in reversed(above[-6:]):
        row = rows[line]
        if sheet.layout == "space" and len(row) == width - 1:  # one name over a date and a time
            row = [row[0], "", *row[1:]]
        if len(row) < width or not any(cell for column, cell in enumerate(row) if column != lead):
            if candidates:
                break
            continue
        candidates.append((line, [row[0].lstrip("#% "), *row[1:]]))
    if not candidates:
        return None, [], []
    faulty = [line for line, row in candidates if _holds_values(row, lead)]
    worded = [(line, row) for line, row in candidates if line not in faulty] or candidates[:1]
    units = next((row for _, row in worded[:-1] if is_units_row(row, lead)), None)
    named = [(line, row) for line, row in worded if row is not units]
    line, names = next((pair for pair in named if all(pair[1][lead:width])), named[0])
    if _repeats(names, lead) or _only_statistics(names, lead):
        line, names = max([(line, names), *named], key=lambda pair: _different(pair[1], lead))
    return line, with_units(names, units) if units else names, [other for other in faulty if other > line]


def _holds_values(row: list[str], lead: int) -> bool:
    if after := row[lead + 1 :]:
        return all(_kind(cell) in ("number", "missing") for cell in after)
    return any(_kind(cell) == "number" for cell in row[:lead])


def _different(row: list[str], lead: int) -> int:
    return len({cell for column, cell in enumerate(row) if column != lead and _kind(cell) == "text"})


def _repeats(row: list[str], lead: int) -> bool:
    words = [cell for column, cell in enumerate(row) if column != lead and cell]
    return len(set(words)) < len(words)


def _only_statistics(row: list[str], lead: int) -> bool:
    words = {cell.casefold() for column, cell in enumerate(row) if column != lead and cell}
    return bool(words) and words <= _STATISTICS


def _names_too_few(row: list[str], lead: int) -> bool:
    """Whether this is the header of rows that bare decimal commas have made wider than it."""
    return _filled(row) > lead + 1 and bool(TIME_NAME.search(row[lead].casefold()))


def is_units_row(row: list[str], lead: int) -> bool:
    cells = [cell for column, cell in enumerate(row) if column != lead and not is_missing(cell)]
    if len(set(cells)) > 1 and _only_statistics(row, lead):
        return False
    return bool(cells) and 2 * sum(bool(find_unit(cell)) or cell[0] == "[" for cell in cells) >= len(cells)


def with_units(names: list[str], units: list[str]) -> list[str]:
    pairs = zip(names, [*units, *[""] * len(names)], strict=False)
    return [name if is_missing(unit) else f"{name} [{unit.strip('[]()')}]" for name, unit in pairs]
