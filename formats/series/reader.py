"""The one reader for time series."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError, SeveralColumns
from aggbench.formats.series.layouts.dayrows import unfold_days
from aggbench.formats.series.layouts.layout import find_layout, series_score
from aggbench.formats.series.layouts.names import find_column
from aggbench.formats.series.layouts.nem12 import unfold_nem12
from aggbench.formats.series.layouts.recipes import recipe_for
from aggbench.formats.series.meaning.gaps import drop_flagged, drop_sentinels
from aggbench.formats.series.meaning.labels import check_one_series, chosen_lines, conditions_of, is_identifier
from aggbench.formats.series.meaning.units import Origin, Stated, stated_unit, unused_factor
from aggbench.formats.series.numerals import MAX_SHOWN, Numbers, read_numbers
from aggbench.formats.series.quantities import unit_named
from aggbench.formats.series.readoptions import ReadOptions, cure
from aggbench.formats.series.sheets import open_sheet
from aggbench.formats.series.times.lengths import stated_lengths
from aggbench.formats.series.times.stamps import kind_of
from aggbench.formats.series.times.timeline import Timeline, read_timeline
from aggbench.formats.series.times.zonecolumn import zone_columns
from aggbench.formats.series.timeseries import TimeSeries

MAX_SERIES_MB = 2000


class SeriesFile:
    """A file of columns against time, read once for any number of them. `wanted` names help to choose a sheet."""

    def __init__(self, path: Path, options: ReadOptions | None = None, wanted: Sequence[str | int] = ()) -> None:
        self.path, options = path, options or ReadOptions()
        sheet = open_sheet(path, MAX_SERIES_MB, options, partial(series_score, wanted=wanted))
        self._unfolded = unfold_nem12(sheet) or unfold_days(sheet, options, wanted)
        if self._unfolded:
            sheet, options = self._unfolded.sheet, options.model_copy(update={"header_line": 1, "time_column": None})
        with self._own_lines():
            self._sheet, self._layout = sheet, find_layout(sheet, options)
        self._recipe = self._unfolded.recipe if self._unfolded else recipe_for(self._layout.names)
        self._options = self._recipe.applied(options) if self._recipe else options
        self._stamps_given = options.stamps is not None
        self._conditions = conditions_of(sheet, self._layout, options.where)
        self._timelines: dict[int | None, Timeline] = {}

    @property
    def columns(self) -> list[int]:
        """The columns of numbers, counted from 1. Those that only tell series apart are left out."""
        layout = self._layout
        labels = [*(condition.column for condition in self._conditions), *zone_columns(self._sheet, layout)]
        measures = [c for c in layout.value_columns if c not in labels and not is_identifier(layout.names[c])]
        return [column + 1 for column in measures or layout.value_columns]

    def name(self, column: int) -> str:
        """Return the name of one of `columns`."""
        return self._layout.label(column - 1)

    def series(self, column: str | int | None = None, unit: str | None = None) -> TimeSeries:
        """`unit` is the one that the column has, over what the file and the options say."""
        with self._own_lines():
            series = self._series(self._position(column), unit or self._options.unit)
        return replace(series, doubts=tuple(map(self._unfolded.retold, series.doubts))) if self._unfolded else series

    def _series(self, position: int, unit: str | None) -> TimeSeries:
        sheet, layout, options = self._sheet, self._layout, self._options
        name, timeline = layout.label(position), self._timeline(position)
        used = [position, *zone_columns(sheet, layout)]
        doubts = timeline.doubts + check_one_series(
            sheet, layout, timeline.lines, timeline.index, self._conditions, used
        )
        numbers = read_numbers(sheet, timeline.lines, position, name, options, layout.decimals)
        doubts += numbers.doubts + drop_sentinels(name, numbers.values)
        doubts += drop_flagged(sheet, layout, timeline.lines, numbers.values)
        doubts += filter(None, [factor := unused_factor(sheet, layout, timeline.lines, position)])
        if np.isnan(numbers.values).all():
            raise InputError(self.path, f"{name} has no values; choose another column")
        stated = stated_unit(sheet, layout, timeline.lines, position, numbers, overruled=unit is not None)
        energy = options.energy
        if self._recipe:
            doubts += self._recipe.doubts(options)
            energy = energy or ("total" if name in self._recipe.registers else None)
            if name in self._recipe.units:
                stated = Stated(unit_named(self._recipe.units[name]), Origin.RECIPE)
        values = self._in_order(name, timeline, numbers.values, doubts)
        found = self._found(timeline, numbers, len(values))
        series = TimeSeries(self.path, name, values, stated, timeline.zone_known, found, tuple(doubts), energy)
        series = replace(series, factor=factor).told(unit)
        is_energy = series.unit and series.unit.quantity == "energy"
        if is_energy and (lengths := stated_lengths(sheet, layout, timeline, position, values)):
            series = series.lasting(lengths.seconds.to_numpy(), timeline.ends)
            found["length_column"] = lengths.column
        if timeline.ends:
            series = series.from_ends()
            if not self._stamps_given:
                ending = f"{found['time_column']} is taken to name the end of each interval"
                series = series.doubted(f"{ending}; if wrong, {cure('stamps', 'start')}")
        return series

    def _timeline(self, position: int) -> Timeline:
        sheet, layout = self._sheet, self._layout
        is_day = layout.times.kind == "clock" and kind_of(layout.label(position)) in ("date", "stamp")
        day = position if is_day else None
        if day not in self._timelines:
            lines = chosen_lines(sheet, layout, self._conditions)
            self._timelines[day] = read_timeline(sheet, layout, self._options, lines, day)
        return self._timelines[day]

    def _found(self, timeline: Timeline, numbers: Numbers, rows: int) -> dict[str, object]:
        layout = self._layout

        def line_number(line: int) -> int:
            return (self._unfolded.lines[line] if self._unfolded else line) + 1

        return {
            "recipe": self._recipe and self._recipe.name,
            "where": " and ".join(self._options.where) or None,
            "time_column": " + ".join(map(layout.label, layout.times.used)),
            "stamps": "end" if timeline.ends else "start",
            **dict.fromkeys(("time_format", "date_order", "zone", "zone_column", "length_column")),
            "layout": self._sheet.layout,
            "decimal": numbers.decimal,
            "header_line": None if layout.header_line is None else line_number(layout.header_line),
            "first_line": line_number(int(timeline.lines[0])),
            **timeline.found,
            "dropped_rows": len(timeline.lines) - rows,
        }

    @contextmanager
    def _own_lines(self) -> Iterator[None]:
        """Have errors name the lines of the user's file, where that has been unfolded."""
        try:
            yield
        except InputError as error:
            if not self._unfolded:
                raise
            raise InputError(self.path, *map(self._unfolded.retold, error.problems)) from None

    def _position(self, column: str | int | None) -> int:
        layout = self._layout
        if column is None:
            if len(columns := self.columns) == 1:
                return columns[0] - 1
            names = ", ".join(layout.names[c - 1] or str(c) for c in columns[:12])
            raise SeveralColumns(self.path, names) if names else InputError(self.path, "has no numbers")
        position = find_column(self.path, layout.names, column)
        if position in layout.times.used:
            raise InputError(self.path, f"{layout.label(position)} is the time; columns count from 1, with the time")
        return position

    def _in_order(self, name: str, timeline: Timeline, numbers: np.ndarray, doubts: list[str]) -> pd.Series:
        """Sort the rows, and make one of those that have the same time."""
        values, lines = pd.Series(numbers, index=timeline.index, name=name, copy=False), timeline.lines
        if timeline.index.hasnans:
            skipped = timeline.index.isna()
            if (filled := skipped & ~np.isnan(numbers)).any():
                never = f"the clocks of {timeline.index.tz} skipped this time"
                raise InputError(self.path, f"line {lines[filled][0] + 1}: {never}; {cure('zone')} to the file's own")
            values, lines = values[~skipped], lines[~skipped]
        if values.index.is_monotonic_increasing and values.index.is_unique:
            return values
        groups = values.groupby(level=0)
        clashes = groups.max() > groups.min()
        if self._options.repeated in (None, "mean") and clashes.mean() > 0.5:
            self._check_one_table()
            doubts.append(f"{name} has several values at most times, which are averaged, so it may be several series")
        if self._options.repeated is None and clashes.any():
            advice = self._clash_advice(int(clashes.sum()), len(clashes), len(values))
            problems = [
                f"lines {' and '.join(str(line + 1) for line in lines[values.index == time][:3])}: "
                f"{name} has different values at {time}"
                for time in clashes.index[clashes][:MAX_SHOWN]
            ]
            raise InputError(self.path, *problems[:-1], f"{problems[-1]}; {advice}")
        return groups.agg(self._options.repeated or "first")

    def _check_one_table(self) -> None:
        """For rows whose times come again: under a header of their own, they are another series."""
        lead = self._layout.times.columns[0]
        lines = self._sheet.filled_lines(self._layout.first_line)
        codes, texts = self._sheet.texts(lines, lead)
        if (name := self._layout.names[lead]) and name in texts:
            again = f"line {lines[codes == texts.index(name)][0] + 1}: another table begins, with the same times"
            raise InputError(self.path, f"{again} and other values; save each table as a file of its own")

    def _clash_advice(self, clashes: int, times: int, rows: int) -> str:
        """Only where a few times clash is one of their values likely to be the right one."""
        if self._layout.times.kind == "date" and len(self._layout.times.columns) == 1:
            return f"no time of day was found; add a column of times such as 17:30, or {cure('time_column')}"
        if clashes > times / 2 and rows > 3:
            several = f"most times do, so if it holds several series, {cure('where')}"
            return f"{several}; only if all are readings of one, {cure('repeated')}"
        return f"mend them, {cure('zone')} if the clocks went back, or else {cure('repeated', 'first', 'last', 'mean')}"


def read_series(
    path: str | Path, column: str | int | None = None, unit: str | None = None, options: ReadOptions | None = None
) -> TimeSeries:
    """Read one column against time. With `unit`, another unit in the file is converted, or refused."""
    series = SeriesFile(Path(path), options, [] if column is None else [column]).series(column)
    return series if unit is None else series.to(unit)
