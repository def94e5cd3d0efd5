"""The length of each row's interval, where the file states it: as a duration, or by its end.

`inspect` names that column as `length_column`, and a row of energy then covers exactly that length. Otherwise the
length is the step to the next row, and fewer than five longer steps in a row count as gaps. Rows of power always stand
until the next row, whatever length they state.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError
from aggbench.formats.series.layouts.layout import Layout
from aggbench.formats.series.numerals import is_missing
from aggbench.formats.series.quantities import Unit, find_unit, split_name, words_of
from aggbench.formats.series.readoptions import cure
from aggbench.formats.series.sheets import Sheet, sheet_of
from aggbench.formats.series.times.stamps import DAY, NO_OFFSET, SECOND, read_days, read_stamps
from aggbench.formats.series.times.steps import seconds_of
from aggbench.formats.series.times.timeline import Timeline

_DURATION = re.compile(
    r"((interval|period|read|reading) ?)?duration|(interval|period) ?length|(time )?resolution( code)?|intervall?"
    r"|granularity|dauer|auflösung|resoluutio|opløsning|oppløsning|upplösning|resolutie|pas|durée"
)
_ISO = re.compile(r"P(?:(\d{1,4})D)?(?:T(?:(\d{1,4})H)?(?:(\d{1,4})M)?(?:(\d{1,6})S)?)?")
_CLOCK = re.compile(r"()(\d\d?):(\d\d)(?::(\d\d))?")
_SPAN = re.compile(r"(.*\d:\d\d.*?)(?: - | to | bis |(?<=^\d\d:\d\d)-)(.*\d:\d\d.*)")
_AMOUNT = re.compile(r"(\d{1,9}(?:\.\d{1,9})?) ?([a-z]*)", re.IGNORECASE)


@dataclass(frozen=True)
class Lengths:
    seconds: pd.Series  # at the times of the values, NaN where the file does not tell
    column: str


def is_duration(name: str) -> bool:
    return bool(_DURATION.fullmatch(words_of(split_name(name)[0]).removesuffix(" min").removesuffix(" minutes")))


def stated_lengths(sheet: Sheet, layout: Layout, timeline: Timeline, column: int, values: pd.Series) -> Lengths | None:
    """`values` are those of `column`, in time order."""
    times = values.dropna().index
    if len(times) < 2:
        return None
    steps_s = np.diff(seconds_of(times))
    room_s = np.insert(steps_s, 0, np.inf) if timeline.ends else np.append(steps_s, np.inf)
    durations = [
        c for c, name in enumerate(layout.names) if is_duration(name) and c not in (*layout.times.used, column)
    ]
    order = str(timeline.found.get("date_order") or "dmy")
    if durations:
        follows = durations[0] > min(layout.value_columns, default=0)
        source = min(durations, key=lambda c: ((c > column) != follows, abs(c - column)))
        by_line = _durations_s(sheet, layout, timeline.lines, source, float(np.median(steps_s)))
    elif layout.times.until is not None and not timeline.ends:
        source = layout.times.until
        by_line = _between_s(sheet, timeline.lines, layout.times.columns[-1], source, order)
    elif _SPAN.fullmatch(sheet.cell(timeline.lines[0], source := layout.times.columns[-1])):
        codes, texts = sheet.texts(timeline.lines, source)
        spans = (_SPAN.fullmatch(text) for text in texts)
        halves = sheet_of(sheet.path, (list(span.groups()) if span else ["", ""] for span in spans), sheet.layout)
        by_line = _between_s(halves, np.arange(len(texts)), 0, 1, order)[codes]
    else:
        return None
    lengths_s = pd.Series(by_line, timeline.index).groupby(level=0).first().reindex(times)
    # An interval that reaches past the next row is one across a clock change.
    overlaps = lengths_s > 1.02 * room_s
    if durations and overlaps.mean() > 0.5:
        overlap = f"{layout.label(source)} is {lengths_s.median():g} s, and the rows are {np.median(steps_s):g} s apart"
        raise InputError(sheet.path, f"{overlap}; if they are of several series, {cure('where')}, or else mend it")
    lengths_s = lengths_s.where((lengths_s > 0) & ~overlaps)
    if lengths_s.count() <= len(times) / 2:
        return None
    return Lengths(lengths_s.reindex(values.index), layout.label(source))


def _durations_s(sheet: Sheet, layout: Layout, lines: np.ndarray, column: int, step_s: float) -> np.ndarray:
    """A bare number is in the unit of the header, or else in the one that makes it the step between rows."""
    codes, texts = sheet.texts(lines, column)
    name = layout.label(column)
    unit = split_name(name)[1] or find_unit(words_of(name).split()[-1])
    lengths_s = np.array([_seconds(text, unit) for text in texts])[codes]
    if not np.isnan(lengths_s).all():
        return lengths_s
    bare = np.array([_seconds(text, find_unit("s")) for text in texts])[codes]
    if np.isnan(bare).all():
        return bare
    for unit_s in (1, 60, 3600):
        if np.mean(np.abs(bare * unit_s - step_s) < 0.02 * step_s) > 0.3:
            return bare * unit_s
    if re.search("interval|resol", name, re.IGNORECASE) and len(texts) != 1:  # it counts the rows
        return lengths_s
    example = next(text for text in texts if not is_missing(text))
    unsure = f"{name} is {example[:20]}, and the rows are {step_s:g} s apart"
    raise InputError(sheet.path, f"{unsure}; give its unit in the header, as in {name} [min]")


def _seconds(text: str, unit: Unit | None) -> float:
    """`PT15M`, `00:15:00`, `15 min`, or a number of `unit`."""
    if found := _ISO.fullmatch(text) or _CLOCK.fullmatch(text):
        return float(np.dot([int(part or 0) for part in found.groups()], (86400, 3600, 60, 1)))
    if found := _AMOUNT.fullmatch(text):
        unit = find_unit(found[2]) if found[2] else unit
        if unit and unit.quantity == "time":
            return float(found[1]) * unit.scale
    return np.nan


def _between_s(sheet: Sheet, lines: np.ndarray, start_column: int, column: int, order: str) -> np.ndarray:
    start, end = read_stamps(sheet, lines, start_column), read_stamps(sheet, lines, column)
    lengths_ns = (end.clock_ns - start.clock_ns) % DAY
    if start.dates.all() and end.dates.all():
        first, last = (
            read_days(sheet, lines, c, stamps, order, [], False)[0]
            for c, stamps in ((start_column, start), (column, end))
        )
        lengths_ns = (last - first) * DAY + end.clock_ns - start.clock_ns
    elif len(pd.unique(start.clock_ns)) == 1:  # rows of a day or more, whose times of day tell nothing
        return np.full(len(lines), np.nan)
    zoned = (start.offset_min != NO_OFFSET) & (end.offset_min != NO_OFFSET)
    lengths_s = lengths_ns / SECOND - 60 * np.where(zoned, end.offset_min.astype(float) - start.offset_min, 0)
    for short_s, whole_s in ((0.001, 1), (1, 60), (60, 300)):  # some end at 10:14:59.999, 10:14:59 or 10:14
        if np.mean(np.round(lengths_s + short_s, 3) % whole_s == 0) > 0.9:
            lengths_s = np.round(lengths_s + short_s, 3)
    return np.where(end.read & (end.clock_ns >= 0), lengths_s, np.nan)
