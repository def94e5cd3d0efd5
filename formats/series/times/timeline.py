"""The time of each of a sheet's rows: timestamps, with their zone where it is known, or seconds."""

import re
from dataclasses import dataclass, field, replace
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
from aggbench.formats.series.times.numbered import Numbered, NumberedClock
from aggbench.formats.series.times.stamps import DAY, NO_OFFSET, SECOND, Stamps, kind_of, read_days, read_stamps
from aggbench.formats.series.times.steps import usual_step_s
from aggbench.formats.series.times.zonecolumn import read_zone_column, zones_in_title
from aggbench.formats.series.times.zones import clock_rule, localize, named_zones

MAX_STRAY_LINES = 100_000
_EXCEL_1970 = 25569


@dataclass
class Timeline:
    """Rows in the file's order. A time that the clocks skipped is NaT."""

    lines: np.ndarray
    ends: bool  # whether the index holds the ends of intervals
    index: pd.Index = field(default_factory=lambda: pd.Index([]))
    zone_known: bool = False
    found: dict[str, str | int | None] = field(default_factory=dict)  # how the times were understood
    doubts: list[str] = field(default_factory=list)


def read_timeline(
    sheet: Sheet, layout: Layout, options: ReadOptions, lines: np.ndarray, column: int | None = None
) -> Timeline:
    """Times of day are on the date that names `column`, in a file with a column per day."""
    lead = layout.times.columns[0]
    ends = options.stamps == "end" if options.stamps else layout.times.named_end
    if layout.times.kind in ("number", "calendar"):
        read = np.zeros(len(lines), bool)
        for shape, rows, _ in sheet.shapes(lines, lead):
            read[rows] = is_number(shape)
        timeline = Timeline(lines[_data_rows(sheet, layout, lines, read)], ends)
        (_from_numbers if layout.times.kind == "number" else _from_calendar)(sheet, layout, options, timeline)
    else:
        stamps = read_stamps(sheet, lines, lead)
        rows = _data_rows(sheet, layout, lines, stamps.read & ((stamps.dates > 0) == (layout.times.kind != "clock")))
        timeline = Timeline(lines[rows], ends)
        _from_stamps(sheet, layout, options, timeline, stamps if rows.all() else stamps.keep(rows), column)
    timeline.found["lines_below"] = int(np.count_nonzero(lines > timeline.lines[-1]))
    if rivals := " or ".join(map(layout.label, layout.times.rivals)):
        timeline.doubts.append(f"the time is taken from {layout.label(lead)}; if it is {rivals}, {cure('time_column')}")
    return timeline


def _data_rows(sheet: Sheet, layout: Layout, lines: np.ndarray, read: np.ndarray) -> np.ndarray:
    """Pass over notes below the rows, and comments and repeated headers among them. Anything else is a fault."""
    lead, width = layout.times.columns[0], len(layout.names)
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
    lines, (lead, *more) = timeline.lines, layout.times.columns
    clocks, clock_column = stamps, lead
    is_numbered = layout.times.kind in ("hours", "intervals", "periods")
    if more and not is_numbered and not stamps.clock_ns.any():
        clocks, clock_column = read_stamps(sheet, lines, more[0]), more[0]
    if (bad := ~clocks.read | (clocks.clock_ns < 0) | (np.abs(clocks.offset_min) > 18 * 60)).any():
        raise InputError(sheet.path, *bad_cells(sheet, lines[bad], clock_column, "the time", "no clock shows that"))
    if not options.stamps and layout.times.kind != "clock" and clocks.clock_ns.max() == DAY and clocks.clock_ns.all():
        timeline.ends = True  # days that run up to 24:00 and have no 00:00
    if layout.times.milliseconds is not None:
        clocks.clock_ns += _milliseconds_ns(sheet, layout, options, lines, layout.times.milliseconds)
    header = " ".join(layout.names[c] for c in layout.times.columns)
    order = options.date_order or _order_in(header)
    if layout.times.kind == "clock":
        turns = np.cumsum(np.diff(clocks.clock_ns, prepend=clocks.clock_ns[0]) < -DAY // 2)  # past midnight
        if turns[-1] > 3650 or (turns[-1] and (np.diff(clocks.clock_ns + turns * DAY) < 0).any()):
            raise InputError(sheet.path, "has times of day out of order and no dates; sort the rows, or add dates")
        if column is None:
            timeline.index = pd.Index((clocks.clock_ns + turns * DAY) / SECOND)
            timeline.found["time_format"] = "seconds since midnight"
            return
        days = turns + _day_in_header(sheet, layout, order, timeline, column)
    else:
        daily = (is_numbered or bool(clocks.clock_ns.any())) and len(pd.unique(stamps.dates)) < len(lines)
        days, timeline.found["date_order"] = read_days(sheet, lines, lead, stamps, order, timeline.doubts, daily)
    zones = _stated_zones(sheet, layout, options, timeline, clocks, header)
    if is_numbered:
        numbered = NumberedClock(sheet, layout, options, lines, days).read()
        timeline.doubts += filter(None, [numbered.doubt])
        timeline.ends &= not numbered.counted
        clocks.clock_ns = numbered.clock_ns
        if numbered.elapsed and (zones or numbered.needs_zone):
            return _set_elapsed(sheet, layout, timeline, days, numbered, zones)
    local_ns = days * DAY + clocks.clock_ns
    if not (options.stamps or is_numbered or layout.times.named_start or layout.times.until is not None):
        timeline.ends |= _ends_whole_days(local_ns)
    _set_zoned(sheet, layout, options, timeline, local_ns, clocks, zones)


def _ends_whole_days(local_ns: np.ndarray) -> bool:
    """Whether a meter's times run from one step after a midnight up to a midnight, as from 00:15 to 00:00."""
    first = local_ns.min()
    step = first % DAY
    if step / (60 * SECOND) not in (5, 10, 15, 30, 60) or local_ns.max() % DAY:
        return False
    return bool(local_ns[local_ns > first].min() == first + step)


def _stated_zones(
    sheet: Sheet, layout: Layout, options: ReadOptions, timeline: Timeline, clocks: Stamps, header: str
) -> list[tzinfo]:
    """Return what the zone may be, and give `clocks` the offsets that a column of zones states."""
    zones: list[tzinfo] = [ZoneInfo(options.zone)] if options.zone else named_zones(header)
    unstated = not named_zones(header) and (clocks.offset_min == NO_OFFSET).all()
    if unstated and (stated := read_zone_column(sheet, layout, options, timeline.lines)):
        timeline.found["zone_column"] = layout.label(stated.column)
        if stated.offset_min is not None:
            clocks.offset_min = stated.offset_min
        return zones or stated.zones
    if unstated and not zones:
        return zones_in_title(sheet, layout, timeline.doubts)
    return zones


def _set_counted(
    sheet: Sheet, layout: Layout, options: ReadOptions, timeline: Timeline, local_ns: np.ndarray, header: str
) -> None:
    """Set times that were written as numbers, and so have no zone in them."""
    clocks = Stamps.blank(len(local_ns))
    zones = _stated_zones(sheet, layout, options, timeline, clocks, header)
    _set_zoned(sheet, layout, options, timeline, local_ns, clocks, zones)


def _set_zoned(
    sheet: Sheet,
    layout: Layout,
    options: ReadOptions,
    timeline: Timeline,
    local_ns: np.ndarray,
    clocks: Stamps,
    zones: list[tzinfo],
) -> None:
    """A row's own offset from UTC counts before any of `zones`."""
    stated = clocks.offset_min != NO_OFFSET
    if stated.all():
        _set_utc(timeline, local_ns - clocks.offset_min.astype(np.int64) * 60 * SECOND, options, clocks.offset_min[0])
        return
    if not zones and (stated.any() or clocks.unknown_zones):
        unknown = min(clocks.unknown_zones, default=None)
        odd = f"the zone {unknown} is not known" if unknown else "only some rows state a zone"
        raise InputError(sheet.path, f"line {timeline.lines[stated.argmin()] + 1}: {odd}; {cure('zone')}")
    _set_local(sheet, layout, timeline, local_ns, zones)
    zone = timeline.index.tz
    if zone and (stated.any() or clocks.fold.any()):
        utc_ns = np.where(stated, local_ns - clocks.offset_min.astype(np.int64) * 60 * SECOND, timeline.index.asi8)
        marked = clocks.fold > 0
        twice = pd.DatetimeIndex(local_ns[marked].view("M8[ns]"))
        utc_ns[marked] = twice.tz_localize(zone, ambiguous=clocks.fold[marked] == 1, nonexistent="NaT").asi8
        timeline.index = pd.DatetimeIndex(utc_ns.view("M8[ns]"), tz=UTC).tz_convert(zone)


def _set_elapsed(
    sheet: Sheet, layout: Layout, timeline: Timeline, days: np.ndarray, numbered: Numbered, zones: list[tzinfo]
) -> None:
    """Periods count on from local midnight, whatever the clocks do."""
    column = layout.times.columns[-1]
    name = layout.label(column)
    if not zones:
        raise InputError(
            sheet.path, f"{name} counts a day of 23 or 25 hours, as when the clocks change; {cure('zone')}"
        )
    midnight, following = (
        pd.DatetimeIndex((day * DAY).view("M8[ns]")).tz_localize(
            zones[0], ambiguous=np.ones(len(day), bool), nonexistent="shift_forward"
        )
        for day in (days, days + 1)
    )
    timeline.index = midnight + numbered.clock_ns.view("m8[ns]")
    timeline.zone_known, timeline.found["zone"] = True, str(zones[0])
    if (late := timeline.index >= following).any():
        advice = f"that day is shorter in {zones[0]}; {cure('zone')} to the file's own"
        raise InputError(sheet.path, *bad_cells(sheet, timeline.lines[late], column, name, advice))


def _milliseconds_ns(sheet: Sheet, layout: Layout, options: ReadOptions, lines: np.ndarray, column: int) -> np.ndarray:
    name = layout.label(column)
    milliseconds = read_numbers(sheet, lines, column, name, options, layout.decimals).values
    if (bad := ~((milliseconds >= 0) & (milliseconds < 1000))).any():
        advice = f"as part of the time it runs from 0 to 999; mend it, or {cure('time_column')} if it is the time"
        raise InputError(sheet.path, *bad_cells(sheet, lines[bad], column, name, advice))
    return np.round(milliseconds * 1e6).astype(np.int64)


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
    lead = layout.times.columns[0]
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
        stay_apart = len(np.unique(seconds.round())) == len(np.unique(values))
        whole = stay_apart and np.abs(seconds - seconds.round()).max() < 0.45
        local_ns = np.round(seconds.round(0 if whole else 3) * 1000).astype(np.int64) * 10**6
        return _set_counted(sheet, layout, options, timeline, local_ns, name)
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
        for c in layout.times.columns
    }
    table = pd.DataFrame(parts)
    within_year = table.drop(columns="year")
    sound = table.year.between(1700, 2200) & ((within_year >= 0) & (within_year <= 60)).all(axis=1)
    times = pd.to_datetime(table.where(sound), errors="coerce")
    if times.hasnans:
        raise InputError(sheet.path, f"line {timeline.lines[times.isna()][0] + 1}: there is no such date; mend it")
    local_ns = times.to_numpy("M8[ns]").view(np.int64)
    _set_counted(sheet, layout, options, timeline, local_ns, "")


def _set_utc(timeline: Timeline, utc_ns: np.ndarray, options: ReadOptions, offset_min: int) -> None:
    shown: tzinfo = ZoneInfo(options.zone) if options.zone else timezone(timedelta(minutes=int(offset_min)))
    timeline.index = pd.DatetimeIndex(utc_ns.view("M8[ns]"), tz=UTC).tz_convert(shown)
    timeline.zone_known, timeline.found["zone"] = True, str(shown)


def _set_local(sheet: Sheet, layout: Layout, timeline: Timeline, local_ns: np.ndarray, zones: list[tzinfo]) -> None:
    """Some write an interval's end as the clock showed it then, and some as its start plus its length.

    The two differ at a clock change, where the right one leaves the steps even.
    """
    by_start = replace(timeline, found=dict(timeline.found), doubts=list(timeline.doubts))
    _localize(sheet, layout, timeline, local_ns, zones)
    if not timeline.ends or not (flaws := _flaws(timeline.index)):
        return
    step_ns = round(usual_step_s(np.unique(local_ns - local_ns[0]) / SECOND) * SECOND)
    _localize(sheet, layout, by_start, local_ns - step_ns, zones)
    if _flaws(by_start.index) < flaws:
        timeline.index = by_start.index + pd.Timedelta(step_ns)
        timeline.found, timeline.doubts = by_start.found, by_start.doubts


def _flaws(index: pd.DatetimeIndex) -> int:
    """Count the times that never were, and the changes of step."""
    return int(index.isna().sum() + np.count_nonzero(np.diff(np.sort(index.dropna().asi8), 2)))


def _localize(sheet: Sheet, layout: Layout, timeline: Timeline, local_ns: np.ndarray, zones: list[tzinfo]) -> None:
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
