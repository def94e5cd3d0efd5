"""Which of a sheet's columns give a row's time, and whether that time starts or ends its interval.

Times end their intervals if they have a name such as `Hour Ending`, `Interval End` or `bis`; if days have a 24:00 and
no 00:00; or if they run from one step after a midnight up to a midnight, as from 00:15 to 00:00.

Of several time columns, a start is preferred to an end, and UTC to local time. The time of publishing and the bounds of
a query come last. If two are equally likely, the first is taken, with a warning.
"""

import re
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

from aggbench.formats.errors import InputError
from aggbench.formats.series.layouts.names import find_column
from aggbench.formats.series.quantities import folded, split_name, words_of
from aggbench.formats.series.readoptions import ReadOptions, cure
from aggbench.formats.series.sheets import Rows

TIMES = ("stamp", "date", "clock")
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
TIME_NAME = re.compile(
    r"(^|[^a-z])(t|ts|(date|sim|unix|run)?time(stamp)?|date|datum|zeit(stempel)?|tid|temps|elapsed|epoch|unix|utc"
    r"|s|secs?|seconds?|minutes?|hours?)($|[^a-z])"
)
_HOUR = re.compile(
    r"(delivery|trading|opr|operating)?(hour|hr)(ending|beginning|ofday)?|he|stunde|heure|hora|time|(uhr)?zeit|tid|hhmm"
)
_PERIOD = re.compile(
    r"(settlement|trading|delivery|opr|time)?(period|interval)(id|no|number)?|sp|isp|ptu|pte|periodo|quarter(hour)?"
)
_END = re.compile(
    r"\b((interval|period|time|hour|date)?(end|ending)(time|date|datetime)?|stop|to|until|bis|til|till|tot"
    r"|(perioden|intervall|zeit)?ende|end(zeit|zeitpunkt|datum)|eind(e|datum|tijd)?|slutt?(tid|tidspunkt|dato|datum)?"
    r"|fin|fine|fim|hasta|loppuaika|päättymisaika)\b|^he$"
)
_START = re.compile(r"start|begin|\b(from|von|ab|fra|van|début|debut|desde|inicio|início|inizio|alkuaika)\b")
# When a row was written, which is not the time that it is about.
_CLERICAL = re.compile(r"publi|creat|issue|insert|receiv|ingest|modif|updat|export|download|lastchanged|revis|\brun\b")


@dataclass(frozen=True)
class TimeColumns:
    """`kind` is one of TIMES, `number`, `calendar` (a column each from the year on), or a date with numbers: `hours`
    (and minutes), `intervals` (an hour, and its part) or `periods` (of the day).
    """

    kind: str
    columns: list[int]  # with a date, its time of day may follow
    milliseconds: int | None = None
    named_end: bool = False  # whether their names say that a time ends its interval
    named_start: bool = False
    until: int | None = None  # the column that ends each interval, where the time starts it
    rivals: tuple[int, ...] = ()  # other columns that could as well be the time

    @property
    def used(self) -> list[int]:
        return self.columns if self.milliseconds is None else [*self.columns, self.milliseconds]


def find_times(path: Path, names: list[str], usual: list[str], rows: Rows, options: ReadOptions) -> TimeColumns:
    """`usual` is each column's kind of cell in `rows`, which are the first of the data."""
    words = [words_of(name) for name in names]
    ranks = _ranks(words, usual, rows)
    times = _choose(path, names, words, usual, sorted(ranks, key=ranks.__getitem__), rows[0], options)
    lead = times.columns[0]
    repeats = len({tuple(_cell(row, c) for c in times.columns) for row in rows}) < len(rows)
    numbers = {c: folded(split_name(name)[0] or name) for c, name in enumerate(names) if usual[c] == "number"}
    midnights = times.kind == "stamp" and all(re.search(r"[ T]00:00(:00)?$", _cell(row, lead)) for row in rows)
    if (times.kind == "date" or midnights) and len(times.columns) == 1 and repeats:
        times = _with_numbers(times, numbers)
    if times.kind in TIMES:
        spellings = r"milli(second|sekunde)?[sn]?"
        if repeats:
            spellings += "|ms|msecs?"
        times = replace(times, milliseconds=next((c for c in numbers if re.fullmatch(spellings, numbers[c])), None))
    if options.time_column is None and times.kind == "stamp":
        alike = [c for c in ranks if ranks[c] == ranks.get(lead) and usual[c] == "stamp"]
        times = replace(times, rivals=tuple(c for c in alike if any(_cell(r, c) != _cell(r, lead) for r in rows)))
    said = " ".join(words[c] for c in times.columns)
    if times.kind in TIMES and not _is_end(said):
        times = replace(times, named_start=bool(_START.search(said)), until=_until(times, words, usual, ranks))
    return replace(times, named_end=_is_end(said) and not re.search(r"\d ?(-|to|bis) ?\d+:", _clock_text(rows, times)))


def _until(times: TimeColumns, words: list[str], usual: list[str], ranks: dict[int, tuple[bool, ...]]) -> int | None:
    """The end is written as the start is, on the same clock, and is no bound of the whole file."""
    start = times.columns[-1]
    for column, (_, coarse, clerical, _, is_end) in ranks.items():
        alike = usual[column] == usual[start] != "date" and _in_utc(words[column]) == _in_utc(words[start])
        if is_end and alike and not coarse and not clerical:
            return column
    return None


def _in_utc(words: str) -> bool:
    return bool(re.search("utc|gmt", words))


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _clock_text(rows: Rows, times: TimeColumns) -> str:
    """Return the first time of day, if it is written with no date and so may be a whole interval: `00:00-00:15`."""
    cell = _cell(rows[0], times.columns[-1])
    return cell if re.match(r"\d\d?:", cell) else ""


def _is_end(words: str) -> bool:
    return bool(_END.search(words)) and not _START.search(words)


def _ranks(words: list[str], usual: list[str], rows: Rows) -> dict[int, tuple[bool, ...]]:
    """Return a rank for each column of times. The least is the likeliest to be the rows' own."""
    different = {c: len({_cell(row, c) for row in rows}) for c, kind in enumerate(usual) if kind in TIMES}
    clerical = {c: bool(_CLERICAL.search(words[c])) for c in different}
    most = max((count for c, count in different.items() if usual[c] != "clock" and not clerical[c]), default=0)
    has_start = any(_START.search(words[c]) for c in different)
    ranks: dict[int, tuple[bool, ...]] = {}
    for c, count in different.items():
        coarse = 2 * count <= most and not (usual[c] == "date" and "clock" in usual)
        # Where a file gives both, UTC has no repeated hour.
        utc = usual[c] == "stamp" and _in_utc(words[c]) and not (_is_end(words[c]) and has_start)
        ranks[c] = (usual[c] == "clock", coarse, clerical[c], not utc, _is_end(words[c]))
    return ranks


def _choose(
    path: Path,
    names: list[str],
    words: list[str],
    usual: list[str],
    times: list[int],
    row: list[str],
    options: ReadOptions,
) -> TimeColumns:
    numbers = [c for c, kind in enumerate(usual) if kind == "number"]
    # With no header, the first numbers are the time, unless what stands before them is a time in an unknown form.
    unnamed = [c for c in numbers[:1] if not any(names) and not any(re.match(r"\d{4}", cell) for cell in row[:c])]
    named = [c for c in numbers if TIME_NAME.search(words[c])]
    if options.time_column is not None:
        lead = find_column(path, names, options.time_column)
    elif times and not (named and named[0] < min(times) and _is_epoch(row, named[0])):
        lead = times[0]
    elif set(CALENDAR[:3]) <= set(words):
        return TimeColumns("calendar", [words.index(part) for part in takewhile(words.__contains__, CALENDAR)])
    elif found := named or [c for c in numbers if _is_epoch(row, c)] or unnamed:
        lead = found[0]
    else:
        advice = f"name the column of seconds time_s, or {cure('time_column')}"
        if not any(names):
            advice = f"write them as 2025-05-01 17:30, or if they are seconds, {cure('time_column')}"
        raise InputError(path, f"has no column of times: none holds dates, and no name says so; {advice}")
    clocks = [c for c in times if usual[c] == "clock"]
    clocks.sort(key=lambda c: _is_end(words[c]) != _is_end(words[lead]))  # the time of day that goes with the date
    if usual[lead] == "clock" and (dates := [c for c in times if usual[c] != "clock"]):
        dates.sort(key=lambda c: _is_end(words[c]) != _is_end(words[lead]))
        lead, clocks = dates[0], [lead]
    if usual[lead] in ("date", "stamp") and clocks:
        return TimeColumns(usual[lead], [lead, clocks[0]])
    return TimeColumns(usual[lead] if usual[lead] in TIMES else "number", [lead])


def _with_numbers(date: TimeColumns, numbers: dict[int, str]) -> TimeColumns:
    """Add the columns of numbers that give the time of day, to a date that has several rows."""
    hours = [c for c, word in numbers.items() if _HOUR.fullmatch(word)][:1]
    minutes = [c for c, word in numbers.items() if word in ("minute", "min")][:1]
    periods = [c for c, word in numbers.items() if _PERIOD.fullmatch(word)][:1]
    if hours and periods and not minutes:
        return TimeColumns("intervals", date.columns + hours + periods)
    if hours:
        return TimeColumns("hours", date.columns + hours + minutes)
    return TimeColumns("periods", date.columns + periods) if periods else date


def _is_epoch(row: list[str], column: int) -> bool:
    return bool(re.fullmatch(r"1\d{9}(\d{3}){0,3}([.,]\d*)?", _cell(row, column)))
