"""Finding a time series in a sheet: its header, its first row and its time columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache
from itertools import takewhile
from pathlib import Path

from aggbench.formats.errors import InputError
from aggbench.formats.series.numerals import decimal_marks, is_missing, is_number
from aggbench.formats.series.quantities import find_unit, folded, split_name
from aggbench.formats.series.readoptions import ReadOptions, cure
from aggbench.formats.series.sheets import HEAD_LINES, Rows, Sheet
from aggbench.formats.series.times.stamps import kind_of

TIMES = ("stamp", "date", "clock")
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
MAX_COLUMNS = 20_000
_SAMPLED_COLUMNS = 40
_TIME_NAME = re.compile(
    r"(^|[^a-z])(t|ts|(date|sim|unix|run)?time(stamp)?|date|datum|zeit(stempel)?|tid|temps|elapsed|epoch|unix|utc"
    r"|s|secs?|seconds?|minutes?|hours?)($|[^a-z])"
)
_HOUR_NAME = re.compile(r"(hour|hr)(ending|beginning|ofday)?|he|stunde|heure|hora|time|(uhr)?zeit|tid|hhmm")
_END_NAME = re.compile(r"(^|[^a-z])(end|ending|to|until|bis|ende|til|fin)($|[^a-z])")


@dataclass(frozen=True)
class Layout:
    """Lines and columns count from 0."""

    header_line: int | None
    first_line: int
    names: list[str]  # "" where a column has none
    time_kind: (
        str  # one of TIMES, `number`, `hours` (a date and numbers) or `calendar` (a column each from the year on)
    )
    time_columns: list[int]  # with a date, its time of day may follow
    value_columns: list[int]  # those that hold numbers in the first rows
    decimals: set[str]  # the decimal marks seen there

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
    named = any(_matches(cells, name) for name in wanted if isinstance(name, str) and not name.isdecimal())
    return (lines**0.1 + 1e-6 * sum(counts)) * (4 if named and lines else 1)


def find_column(path: Path | str, names: Sequence[str], asked: str | int) -> int:
    """Return the column with this name, in any case and with or without its unit, or with this number from 1."""
    found = _matches(names, asked) if isinstance(asked, str) else []
    number = re.fullmatch(r"(?:column )?([0-9]{1,9})", str(asked).strip())
    if not found and number and 1 <= int(number[1]) <= len(names):
        return int(number[1]) - 1
    if len(found) == 1:
        return found[0]
    if found:
        choice = " or ".join(f"{column + 1} for {names[column]}" for column in found[:6])
        raise InputError(path, f"{asked} could be several columns; give its full name or its number: {choice}")
    if not any(names):
        raise InputError(path, f"no column {asked}, since no line names the columns; give a number, 1 to {len(names)}")
    spellings = {folded(form): name for name in names if name for form in (name, split_name(name)[0])}
    word = folded(str(asked))
    near = get_close_matches(word, spellings, n=4, cutoff=0.6) + [key for key in spellings if word and word in key]
    if nearest := list(dict.fromkeys(spellings[key] for key in near))[:3]:
        raise InputError(path, f"no column {asked}; did you mean {' or '.join(nearest)}?")
    listed = [name for name in names if name]
    raise InputError(path, f"no column {asked}; choose from {', '.join(listed[:12])}{', ...' * (len(listed) > 12)}")


def _matches(names: Sequence[str], asked: str) -> list[int]:
    word = folded(asked)
    for fits in (
        lambda name: name == asked,
        lambda name: folded(name) == word,
        lambda name: word in (folded(re.sub(r"\[.*?\]|\(.*?\)", "", name)), folded(re.split(r"(?<=[\])])", name)[0])),
        lambda name: folded(re.sub(r"[\[\]()]", "", name)) == re.sub(r"[\[\]()]", "", word),
        lambda name: folded(split_name(name)[0]) == word,
    ):
        if found := [column for column, name in enumerate(names) if name and len(name) < 300 and fits(name)]:
            return found
    return []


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
        raise InputError(sheet.path, f"has no rows of a time and a number in its first {HEAD_LINES} lines")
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
        if start and above and is_units_row(rows[above[0]], lead):
            names = with_units(names, rows[above[0]])
    count = _filled(names) if names else max(_filled(rows[line]) for line in data if line >= first)
    names = [*names, *[""] * max(count, width)][: max(count, width)]
    usual = [*usual, *["number"] * len(names)][: len(names)]
    kind, times = _time_columns(sheet, names, usual, rows[first], options)
    if kind == "date" and len(times) == 1 and len({tuple(rows[line][times[0] :][:1]) for line in data}) < len(data):
        times += _hour_columns(names, usual)
        kind = "hours" if len(times) > 1 else kind
    values = [c for c, found in enumerate(usual) if found in ("number", "missing") and c not in times]
    cells = (
        cell
        for line in data
        if line >= first
        for c, cell in enumerate(rows[line][:_SAMPLED_COLUMNS])
        if c in values or kind == "number"
    )
    return Layout(header, first, names, kind, times, values, decimal_marks(cells))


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
    for line in reversed(above[-4:]):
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
    faulty = [line for line, row in candidates if all(_kind(c) in ("number", "missing") for c in row[lead + 1 :])]
    worded = [(line, row) for line, row in candidates if line not in faulty] or candidates[:1]
    units = next((row for _, row in worded[:-1] if is_units_row(row, lead)), None)
    named = [(line, row) for line, row in worded if row is not units]
    line, names = next((pair for pair in named if all(pair[1][lead:width])), named[0])
    return line, with_units(names, units) if units else names, [other for other in faulty if other > line]


def _names_too_few(row: list[str], lead: int) -> bool:
    """Whether this is the header of rows that bare decimal commas have made wider than it."""
    return _filled(row) > lead + 1 and bool(_TIME_NAME.search(row[lead].casefold()))


def is_units_row(row: list[str], lead: int) -> bool:
    cells = [cell for column, cell in enumerate(row) if column != lead and not is_missing(cell)]
    return bool(cells) and 2 * sum(bool(find_unit(cell)) or cell[0] == "[" for cell in cells) >= len(cells)


def with_units(names: list[str], units: list[str]) -> list[str]:
    pairs = zip(names, [*units, *[""] * len(names)], strict=False)
    return [name if is_missing(unit) else f"{name} [{unit.strip('[]()')}]" for name, unit in pairs]


def _time_columns(
    sheet: Sheet, names: list[str], usual: list[str], row: list[str], options: ReadOptions
) -> tuple[str, list[int]]:
    words = [re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold() for name in names]
    times = sorted((c for c, kind in enumerate(usual) if kind in TIMES), key=lambda c: bool(_END_NAME.search(words[c])))
    # Where a file gives both, UTC has no repeated hour.
    times.sort(
        key=lambda c: (
            usual[c] == "clock",
            not (usual[c] == "stamp" and "utc" in words[c] and not _END_NAME.search(words[c])),
        )
    )
    numbers = [c for c, kind in enumerate(usual) if kind == "number"]
    named = [c for c in numbers if _TIME_NAME.search(words[c])]
    if options.time_column is not None:
        lead = find_column(sheet.path, names, options.time_column)
    elif times and not (named and named[0] < min(times) and _is_epoch(row, named[0])):
        lead = times[0]
    elif set(CALENDAR[:3]) <= set(words):
        return "calendar", [words.index(part) for part in takewhile(words.__contains__, CALENDAR)]
    elif found := named or [c for c in numbers if _is_epoch(row, c)] or [c for c in numbers[:1] if not any(names)]:
        lead = found[0]
    else:
        advice = f"name the column of seconds time_s, or {cure('time_column')}"
        raise InputError(sheet.path, f"has no column of times: none holds dates, and no name says so; {advice}")
    clocks = [c for c in times if usual[c] == "clock"]
    if usual[lead] == "clock" and (dates := [c for c in times if usual[c] != "clock"]):
        lead, clocks = dates[0], [lead]
    if usual[lead] in ("date", "stamp") and clocks:
        return usual[lead], [lead, clocks[0]]
    return usual[lead] if usual[lead] in TIMES else "number", [lead]


def _hour_columns(names: list[str], usual: list[str]) -> list[int]:
    """Return the columns of numbers that give the hour, and perhaps the minute, of a date with several rows."""
    words = {c: folded(split_name(name)[0]) for c, name in enumerate(names) if usual[c] == "number"}
    hours = [c for c, word in words.items() if _HOUR_NAME.fullmatch(word)][:1]
    return hours and hours + [c for c, word in words.items() if word in ("minute", "min")][:1]


def _is_epoch(row: list[str], column: int) -> bool:
    return column < len(row) and bool(re.fullmatch(r"1\d{9}(\d{3}){0,3}([.,]\d*)?", row[column]))
