"""The one reader for time series."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError
from aggbench.formats.series.layouts.layout import find_column, find_layout, series_score
from aggbench.formats.series.numerals import MAX_SHOWN, read_numbers
from aggbench.formats.series.quantities import Unit, split_name, unit_named
from aggbench.formats.series.readoptions import ReadOptions, cure
from aggbench.formats.series.sheets import open_sheet
from aggbench.formats.series.times.stamps import kind_of
from aggbench.formats.series.times.timeline import Timeline, read_timeline

MAX_SERIES_MB = 2000
_SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0)


@dataclass(frozen=True)
class TimeSeries:
    """One column of a file, in time order, NaN where a value is missing."""

    path: Path
    column: str
    values: pd.Series  # indexed by timestamps, or by seconds
    unit: Unit | None = None
    zone_known: bool = False  # timestamps may also carry a zone that only stands for their clock changes
    found: dict[str, object] = field(default_factory=dict)  # how the file was understood
    doubts: tuple[str, ...] = ()  # what was likely but not sure, for the caller to show

    @cached_property
    def seconds(self) -> np.ndarray:
        """Each row's time from the first."""
        index = self.values.index
        if isinstance(index, pd.DatetimeIndex):
            return (index.values - index.values[0]) / np.timedelta64(1, "s")
        return np.asarray(index - index[0], dtype=float)

    @cached_property
    def step_s(self) -> float:
        return usual_step_s(self.seconds)

    def since(self, start: str | float) -> "TimeSeries":
        """Return the rows from the one at `start` on. A time with no zone is in the file's."""
        index = self.values.index
        try:
            if isinstance(index, pd.DatetimeIndex):
                if not str(start)[:4].isdigit():
                    raise InputError(self.path, f"cannot start at {start}; write it year first, as 2025-05-01 17:00")
                moment = pd.Timestamp(str(start))
                times = index if moment.tz and self.zone_known else index.tz_localize(None)
                rows = np.flatnonzero(times == (moment if self.zone_known else moment.tz_localize(None)))
            else:
                rows = np.flatnonzero(np.isclose(index, float(start), rtol=0, atol=1e-6))
        except ValueError as error:
            if isinstance(error, InputError):
                raise
            rows = np.empty(0, int)
        if not len(rows):
            raise InputError(self.path, f"has no row at {start}; it runs from {self.time(0)} to {self.time(-1)}")
        return replace(self, values=self.values.iloc[rows[0] :])

    def time(self, row: int) -> str | float:
        moment = self.values.index[row]
        if isinstance(moment, pd.Timestamp):
            return (moment if self.zone_known else moment.tz_localize(None)).isoformat()
        return float(moment)

    def to(self, unit: str | Unit) -> "TimeSeries":
        """Return it in another unit. With none in its header, it is taken to be in that one already."""
        wanted = unit if isinstance(unit, Unit) else unit_named(unit)
        given, values, doubts = self.unit or wanted, self.values, self.doubts
        if (given.quantity, wanted.quantity) == ("energy", "power") and self.step_s:
            known = values.dropna()
            if len(known) > 2 and known.is_monotonic_increasing and known.iloc[-1] > known.iloc[0]:
                advice = f"give the energy of each step, or the power in {wanted.name}"
                raise InputError(
                    self.path, f"{self.column} only rises, as a meter's total in {given.name} does; {advice}"
                )
            doubts += (f"{self.column} is taken as the energy of each {self.step_s:g} s, and turned into mean power",)
            given = Unit(given.name, "power", given.scale * 3600 / self.step_s)
        if given.quantity != wanted.quantity:
            needed = f"{wanted.name} is needed; choose another column, or mend the unit in the header"
            raise InputError(self.path, f"{self.column} is in {given.name}, and {needed}")
        return replace(self, values=given.convert(values, wanted), unit=wanted, doubts=doubts)

    def summary(self) -> dict[str, object]:
        counts = {"rows": len(self.values), "first": self.time(0), "last": self.time(-1), "step_s": self.step_s}
        stats = {name: float(self.values.agg(name)) for name in ("min", "max", "mean")}
        uneven = int(np.count_nonzero(np.abs(np.diff(self.seconds) - self.step_s) > 1e-6))
        more = {"irregular_steps": uneven, "unit": self.unit and self.unit.name, **self.found}
        return {"column": self.column, **counts, "missing": int(self.values.isna().sum()), **stats, **more}


def usual_step_s(seconds: np.ndarray) -> float:
    """Return the most common step, or the median where jitter leaves none common."""
    steps = np.diff(seconds).round(6)
    if not len(steps) or (steps == steps[0]).all():
        return float(steps[0]) if len(steps) else 0.0
    sizes, counts = np.unique(steps, return_counts=True)
    return float(sizes[counts.argmax()] if counts.max() > 0.3 * len(steps) else np.median(steps))


class SeriesFile:
    """A file of columns against time, read once for any number of them. `wanted` names help to choose a sheet."""

    def __init__(self, path: Path, options: ReadOptions | None = None, wanted: Sequence[str | int] = ()) -> None:
        self.path, self._options = path, options or ReadOptions()
        self._sheet = open_sheet(path, MAX_SERIES_MB, self._options, partial(series_score, wanted=wanted))
        self._layout = find_layout(self._sheet, self._options)
        self._timelines: dict[int | None, Timeline] = {}

    @property
    def columns(self) -> list[int]:
        """The columns of numbers, counted from 1."""
        return [column + 1 for column in self._layout.value_columns]

    def series(self, column: str | int | None = None) -> TimeSeries:
        sheet, layout = self._sheet, self._layout
        position = self._position(column)
        name = layout.label(position)
        day = position if layout.time_kind == "clock" and kind_of(name) in ("date", "stamp") else None
        if day not in self._timelines:
            self._timelines[day] = read_timeline(sheet, layout, self._options, day)
        timeline = self._timelines[day]
        numbers = read_numbers(sheet, timeline.lines, position, name, self._options, layout.decimals)
        doubts = [*timeline.doubts, *numbers.doubts, *_drop_sentinels(name, numbers.values)]
        values = self._in_order(name, timeline, numbers.values)
        if values.isna().all():
            raise InputError(self.path, f"{name} has no values; choose another column")
        found = {
            "time_column": " + ".join(map(layout.label, layout.time_columns)),
            **dict.fromkeys(("time_format", "date_order", "zone")),
            "layout": sheet.layout,
            "decimal": numbers.decimal,
            "header_line": None if layout.header_line is None else layout.header_line + 1,
            "first_line": int(timeline.lines[0]) + 1,
            **timeline.found,
            "dropped_rows": len(timeline.lines) - len(values),
        }
        unit = numbers.unit or split_name(layout.names[position])[1]
        return TimeSeries(self.path, name, values, unit, timeline.zone_known, found, tuple(doubts))

    def _position(self, column: str | int | None) -> int:
        layout = self._layout
        if column is None:
            if len(layout.value_columns) == 1:
                return layout.value_columns[0]
            names = ", ".join(layout.names[c] or str(c + 1) for c in layout.value_columns[:12])
            raise InputError(self.path, f"has several columns; name one of {names}" if names else "has no numbers")
        position = find_column(self.path, layout.names, column)
        if position in layout.time_columns:
            raise InputError(self.path, f"{layout.label(position)} is the time; columns count from 1, with the time")
        return position

    def _in_order(self, name: str, timeline: Timeline, numbers: np.ndarray) -> pd.Series:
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
        if self._options.repeated is None and (clashes := groups.max() > groups.min()).any():
            advice = (
                f"mend them, {cure('zone')} if the clocks went back, or {cure('repeated', 'first', 'last', 'mean')}"
            )
            if self._layout.time_kind == "date" and len(self._layout.time_columns) == 1:
                advice = f"no time of day was found; add a column of times such as 17:30, or {cure('repeated')}"
            problems = [
                f"lines {' and '.join(str(line + 1) for line in lines[values.index == time][:3])}: "
                f"{name} has different values at {time}"
                for time in clashes.index[clashes][:MAX_SHOWN]
            ]
            raise InputError(self.path, *problems[:-1], f"{problems[-1]}; {advice}")
        return groups.agg(self._options.repeated or "first")


def _drop_sentinels(name: str, values: np.ndarray) -> list[str]:
    """Loggers write -9999 for a missing value. It is one only where the real values are nowhere near."""
    marked = np.isin(values, _SENTINELS)
    if not marked.any() or np.nanmin(values[~marked], initial=0) < values[marked].max() / 5:
        return []
    doubt = f"{name}: {values[marked][0]:g} is read as a missing value, in {np.count_nonzero(marked):,} rows"
    values[marked] = np.nan
    return [doubt]


def read_series(
    path: str | Path, column: str | int | None = None, unit: str | None = None, options: ReadOptions | None = None
) -> TimeSeries:
    """Read one column against time. With `unit`, another unit in the header is converted, or refused."""
    series = SeriesFile(Path(path), options, [] if column is None else [column]).series(column)
    return series if unit is None else series.to(unit)
