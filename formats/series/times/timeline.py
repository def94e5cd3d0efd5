"""The time of each of a sheet's rows: timestamps, with their zone where it is known, or seconds."""

import re
from dataclasses import dataclass, field
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError
from aggbench.formats.series.layouts.layout import Layout
from aggbench.formats.series.numerals import bad_cells, is_missing, is_number, read_numbers
from aggbench.formats.series.quantities import find_unit, split_name
from aggbench.formats.series.readoptions import ReadOptions, cure
from aggbench.formats.series.sheets import Sheet
from aggbench.formats.series.times.stamps import DAY, NO_OFFSET, SECOND, Stamps, kind_of, read_days, read_stamps
from aggbench.formats.series.times.zones import clock_rule, localize, named_zones

MAX_STRAY_LINES = 100_000
_EXCEL_1970 = 25569


@dataclass
class Timeline:
    """Rows in the file's order. A time that the clocks skipped is NaT."""

    lines: np.ndarray
    index: pd.Index = field(default_factory=lambda: pd.Index([]))
    zone_known: bool = False
    found: dict[str, str | int | None] = field(default_factory=dict)  # how the times were understood
    doubts: list[str] = field(default_factory=list)


def read_timeline(sheet: Sheet, layout: Layout, options: ReadOptions, column: int | None = None) -> Timeline:
    """Times of day are on the date that names `column`, in a file with a column per day."""
    lines, lead = sheet.filled_lines(layout.first_line), layout.time_columns[0]
    if layout.time_kind in ("number", "calendar"):
        read = np.zeros(len(lines), bool)
        for shape, rows, _ in sheet.shapes(lines, lead):
            read[rows] = is_number(shape)
        timeline = Timeline(lines[_data_rows(sheet, layout, lines, read)])
        (_from_numbers if layout.time_kind == "number" else _from_calendar)(sheet, layout, options, timeline)
    else:
        stamps = read_stamps(sheet, lines, lead)
        rows = _data_rows(sheet, layout, lines, stamps.read & ((stamps.dates > 0) == (layout.time_kind != "clock")))
        timeline = Timeline(lines[rows])
        _from_stamps(sheet, layout, options, timeline, stamps if rows.all() else stamps.keep(rows), column)
    timeline.found["lines_below"] = int(np.count_nonzero(lines > timeline.lines[-1]))
    return timeline


def _data_rows(sheet: Sheet, layout: Layout, lines: np.ndarray, read: np.ndarray) -> np.ndarray:
    """Pass over notes below the rows, and comments and repeated headers among them. Anything else is a fault."""
    lead, width = layout.time_columns[0], len(layout.names)
    whole = np.flatnonzero(read & (sheet.widths[lines] > 1))
    if not len(whole):
        raise InputError(sheet.path, f"has no times in {layout.label(lead)}; {cure('time_column')}")
    read[whole[-1] + 1 :] = False
    top = [sheet.row(line) for line in range(max(layout.first_line - 50, 0), layout.first_line)]
    faulty = []
    for count, row in enumerate(np.flatnonzero(~read)):
        cells = sheet.row(lines[row])
        if row > whole[-1]:  # a note, unless it is a last row whose time is mistyped
            stray = len(cells) >= width and re.match(r"\d\S*\d", cells[lead]) and any(map(is_number, cells[lead + 1 :]))
        else:
            stray = not all(map(is_missing, cells)) and cells not in top and not cells[0].startswith(("#", "//"))
        if stray:
            faulty.append(lines[row])
        if count > MAX_STRAY_LINES:
            raise InputError(sheet.path, f"has over {MAX_STRAY_LINES:,} lines with no time, such as {lines[row] + 1}")
    if faulty:
        advice = "write a time as in the other rows, or remove the line"
        raise InputError(sheet.path, *bad_cells(sheet, np.array(faulty), lead, "the time", advice))
    wide = lines[read & (sheet.widths[lines] > width)]
    for shape, rows, _ in sheet.shapes(wide, width):
        if is_number(shape):
            cells_given = f"has more cells than the {width} columns"
            raise InputError(sheet.path, f"line {wide[rows[0]] + 1}: {cells_given}; put decimal commas in quotes")
    return read


def _from_stamps(
    sheet: Sheet, layout: Layout, options: ReadOptions, timeline: Timeline, stamps: Stamps, column: int | None
) -> None:
    lines, (lead, *more) = timeline.lines, layout.time_columns
    clocks, clock_column = stamps, lead
    if layout.time_kind == "hours":
        stamps.clock_ns = _numbered_hours(sheet, layout, options, timeline)
    elif more and not stamps.clock_ns.any():
        clocks, clock_column = read_stamps(sheet, lines, more[0]), more[0]
    if (bad := ~clocks.read | (clocks.clock_ns < 0) | (np.abs(clocks.offset_min) > 18 * 60)).any():
        raise InputError(sheet.path, *bad_cells(sheet, lines[bad], clock_column, "the time", "no clock shows that"))
    header = " ".join(layout.names[c] for c in layout.time_columns)
    order = options.date_order or _order_in(header)
    if layout.time_kind == "clock":
        turns = np.cumsum(np.diff(clocks.clock_ns, prepend=clocks.clock_ns[0]) < -DAY // 2)  # past midnight
        if turns[-1] > 3650 or (turns[-1] and (np.diff(clocks.clock_ns + turns * DAY) < 0).any()):
            raise InputError(sheet.path, "has times of day out of order and no dates; sort the rows, or add dates")
        if column is None:
            timeline.index = pd.Index((clocks.clock_ns + turns * DAY) / SECOND)
            timeline.found["time_format"] = "seconds since midnight"
            return
        days = turns + _day_in_header(sheet, layout, order, timeline, column)
    else:
        daily = bool(clocks.clock_ns.any()) and len(pd.unique(stamps.dates)) < len(lines)
        days, timeline.found["date_order"] = read_days(sheet, lines, lead, stamps, order, timeline.doubts, daily)
    local_ns = days * DAY + clocks.clock_ns
    stated = clocks.offset_min != NO_OFFSET
    zones = _zones(options, header)
    if stated.all():
        _set_utc(timeline, local_ns - clocks.offset_min.astype(np.int64) * 60 * SECOND, options, clocks.offset_min[0])
    elif not zones and (stated.any() or clocks.unknown_zones):
        odd = (
            f"the zone {min(clocks.unknown_zones)} is not known"
            if clocks.unknown_zones
            else "only some rows state a zone"
        )
        raise InputError(sheet.path, f"line {lines[stated.argmin()] + 1}: {odd}; {cure('zone')}")
    else:
        _set_local(sheet, layout, timeline, local_ns, zones)
        if stated.any():
            utc_ns = local_ns - clocks.offset_min.astype(np.int64) * 60 * SECOND
            merged = np.where(stated, utc_ns, timeline.index.asi8).view("M8[ns]")
            timeline.index = pd.DatetimeIndex(merged, tz=UTC).tz_convert(timeline.index.tz)


def _numbered_hours(sheet: Sheet, layout: Layout, options: ReadOptions, timeline: Timeline) -> np.ndarray:
    """Return the times of day that are written as numbers: 17, 1730 or 17.30, or 17 and 30 in two columns."""
    lines, (_, column, *more) = timeline.lines, layout.time_columns
    name = layout.label(column)
    hours, *minutes = (read_numbers(sheet, lines, c, layout.label(c), options, set()).values for c in (column, *more))
    shapes = {shape.strip() for shape, _, _ in sheet.shapes(lines, column)}
    if shapes <= {"1.11", "11.11"} or shapes & {"111", "1111"}:
        hours, minute = np.divmod(hours if shapes & {"111", "1111"} else np.round(hours * 100), 100)
    else:
        minute = minutes[0] if minutes else np.zeros(len(lines))
        if re.search(r"ending|^he$", name, re.IGNORECASE) or (hours.min() >= 1 and hours.max() >= 24 and not minutes):
            timeline.doubts.append(f"{name} counts from 1, so hour 1 is taken to start at midnight")
            hours = hours - 1
    sound = (hours % 1 == 0) & (hours >= 0) & (minute >= 0) & (minute < 60) & (hours * 60 + minute <= 24 * 60)
    if not sound.all():
        raise InputError(sheet.path, *bad_cells(sheet, lines[~sound], column, name, "write the time of day as 17:30"))
    return np.round((hours * 60 + minute) * 60).astype(np.int64) * SECOND


def _zones(options: ReadOptions, header: str) -> list[tzinfo]:
    return [ZoneInfo(options.zone)] if options.zone else named_zones(header)


def _order_in(header: str) -> str | None:
    found = re.search(r"\b(dd|tt|mm)[-/.](dd|tt|mm)[-/.](yy|jj|aa)", header, re.IGNORECASE)
    return None if found is None else "mdy" if found[1].lower() == "mm" else "dmy"


def _day_in_header(sheet: Sheet, layout: Layout, order: str | None, timeline: Timeline, column: int) -> int:
    dated = [c for c, name in enumerate(layout.names) if kind_of(name) in ("date", "stamp")]
    names = Sheet(sheet.path, "\n".join(layout.names[c] for c in dated).encode(), "\x1f", sheet.layout)
    lines, doubts = np.arange(len(dated)), list[str]()
    in_header = f"line {(layout.header_line or 0) + 1}:"
    try:
        days, timeline.found["date_order"] = read_days(
            names, lines, 0, read_stamps(names, lines, 0), order, doubts, True
        )
    except InputError as error:
        raise InputError(sheet.path, *(re.sub(r"^line \d+:", in_header, text) for text in error.problems)) from None
    timeline.doubts += [re.sub(r"^line \d+:", in_header, text) for text in doubts]
    return int(days[dated.index(column)])


def _from_numbers(sheet: Sheet, layout: Layout, options: ReadOptions, timeline: Timeline) -> None:
    lead = layout.time_columns[0]
    name = layout.label(lead)
    numbers = read_numbers(
        sheet, timeline.lines, lead, name, options.model_copy(update={"missing": []}), layout.decimals
    )
    timeline.doubts += numbers.doubts
    values = numbers.values
    unit = numbers.unit or split_name(name)[1] or find_unit(re.split(r"[\s_/]", name)[-1])
    unit = unit if unit and unit.quantity == "time" else None
    for per_second in (1, 1e3, 1e6, 1e9):
        if values.min() >= 3e8 * per_second and values.max() < 5e9 * per_second:
            timeline.found["time_format"] = "time since 1970"
            return _set_utc(timeline, np.round(values * (1e6 / per_second)).astype(np.int64) * 1000, options, 0)
    if not unit and values.min() > 30_000 and values.max() < 70_000 and _counts_days(name, values):
        timeline.found["time_format"] = "spreadsheet days"
        seconds = (values - _EXCEL_1970) * 86400
        whole = np.abs(seconds - seconds.round()).max() < 0.45 and len(np.unique(seconds.round())) == len(
            np.unique(values)
        )
        local_ns = np.round(seconds.round(0 if whole else 3) * 1000).astype(np.int64) * 10**6
        return _set_local(sheet, layout, timeline, local_ns, _zones(options, name))
    seconds = unit.convert(values, find_unit("s") or unit) if unit else values
    if (far := np.abs(seconds) > 3e9).any():
        raise InputError(sheet.path, *bad_cells(sheet, timeline.lines[far], lead, name, "that is no number of seconds"))
    timeline.index = pd.Index(seconds)
    timeline.found["time_format"] = f"a count of {unit.name}" if unit else "seconds"


def _counts_days(name: str, values: np.ndarray) -> bool:
    """Seconds would step by whole milliseconds, and a spreadsheet's days do not."""
    return bool(re.search("dat[eu]", name, re.IGNORECASE)) or (
        np.median(np.abs(np.diff(values, prepend=values[0]))) < 0.05
        and np.abs(values * 1000 - np.round(values * 1000)).max() > 0.01
        and np.abs(values * 86400 - np.round(values * 86400)).max() < 0.05
    )


def _from_calendar(sheet: Sheet, layout: Layout, options: ReadOptions, timeline: Timeline) -> None:
    parts = {
        layout.names[c].casefold(): read_numbers(sheet, timeline.lines, c, layout.label(c), options, set()).values
        for c in layout.time_columns
    }
    table = pd.DataFrame(parts)
    sound = table.year.between(1700, 2200) & ((table >= 0) & (table.drop(columns="year") <= 60).assign(year=True)).all(
        axis=1
    )
    times = pd.to_datetime(table.where(sound), errors="coerce")
    if times.hasnans:
        raise InputError(sheet.path, f"line {timeline.lines[times.isna()][0] + 1}: there is no such date; mend it")
    local_ns = times.to_numpy("M8[ns]").view(np.int64)
    _set_local(sheet, layout, timeline, local_ns, _zones(options, ""))


def _set_utc(timeline: Timeline, utc_ns: np.ndarray, options: ReadOptions, offset_min: int) -> None:
    shown: tzinfo = ZoneInfo(options.zone) if options.zone else timezone(timedelta(minutes=int(offset_min)))
    timeline.index = pd.DatetimeIndex(utc_ns.view("M8[ns]"), tz=UTC).tz_convert(shown)
    timeline.zone_known, timeline.found["zone"] = True, str(shown)


def _set_local(sheet: Sheet, layout: Layout, timeline: Timeline, local_ns: np.ndarray, zones: list[tzinfo]) -> None:
    for zone in zones:
        timeline.index, timeline.zone_known, timeline.found["zone"] = localize(local_ns, zone), True, str(zone)
        skipped = map(sheet.row, timeline.lines[timeline.index.isna()][:100])
        if not any(is_number(cell) for row in skipped for c, cell in enumerate(row) if c in layout.value_columns):
            return
    if zones:
        return
    if rule := clock_rule(local_ns):
        timeline.index = localize(local_ns, rule)
        timeline.doubts.append(
            f"an hour is skipped or repeated, and read as a clock change like {rule}'s; {cure('zone')}"
        )
    else:
        timeline.index = pd.DatetimeIndex(local_ns.view("M8[ns]"))
