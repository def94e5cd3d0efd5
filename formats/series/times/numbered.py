"""Times of day that are written as numbers: an hour, an hour and its part, or a settlement period.

Settlement periods count from 1 at local midnight. Their length follows from how many a day has, and a day of 23 or 25
hours needs a zone. Numbered hours count from 1 if their name says "ending", if they run from 1 to 24, or if they stand
beside an interval.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError
from aggbench.formats.series.layouts.layout import Layout
from aggbench.formats.series.numerals import bad_cells, read_numbers
from aggbench.formats.series.readoptions import ReadOptions, cure
from aggbench.formats.series.sheets import Sheet
from aggbench.formats.series.times.stamps import DAY, SECOND

_PERIODS_A_DAY = (24, 48, 96, 144, 288)
_SUNDAY = 3  # of days since 1970, modulo 7
_AS_CLOCK = "write the time of day as 17:30"


@dataclass(frozen=True)
class Numbered:
    """Each row's time from midnight."""

    clock_ns: np.ndarray
    counted: bool = False  # intervals were counted, and these are their starts
    elapsed: bool = False  # the count runs on through a clock change, so these are no times on the clock
    needs_zone: bool = False  # and there seems to be such a day
    doubt: str | None = None


class NumberedClock:
    """`days` are the dates of the rows on `lines`."""

    def __init__(self, sheet: Sheet, layout: Layout, options: ReadOptions, lines: np.ndarray, days: np.ndarray) -> None:
        self._sheet, self._layout, self._options, self._lines, self._days = sheet, layout, options, lines, days

    def read(self) -> Numbered:
        kind, (_, column, *more) = self._layout.times.kind, self._layout.times.columns
        if kind == "periods":
            return self._periods(column)
        if kind == "intervals":
            return self._intervals(column, more[0])
        return self._hours(column, more[0] if more else None)

    def _hours(self, column: int, minute_column: int | None) -> Numbered:
        """17, 1730 or 17.30, or 17 and 30 in two columns."""
        hours, name = self._numbers(column), self._layout.label(column)
        shapes = {shape.strip() for shape, _, _ in self._sheet.shapes(self._lines, column)}
        if shapes & {"111", "1111"}:
            return Numbered(self._clock_ns(column, *np.divmod(hours, 100)))
        if shapes <= {"1.11", "11.11"}:
            return Numbered(self._clock_ns(column, *np.divmod(np.round(hours * 100), 100)))
        if minute_column is not None:
            minutes = self._numbers(minute_column)
            if not self._named_ending(column) or self._options.stamps == "start":
                return Numbered(self._clock_ns(column, hours, minutes))
            return Numbered(self._clock_ns(column, hours - 1, minutes), True, doubt=self._from_one(column))
        by_file = self._named_ending(column) or (hours.min() >= 1 and hours.max() >= 24)
        if self._options.stamps == "start" or not (by_file or self._options.stamps == "end"):
            unsure = f"{name} has no hour 0 or 24, and is read as the hour that starts; if it counts from 1, "
            doubt = unsure + cure("stamps", "end") if hours.min() >= 1 and not self._options.stamps else None
            return Numbered(self._clock_ns(column, hours, 0.0), doubt=doubt)
        if hours.min() == 0 and not by_file:  # the hour that ends at 0 is of the day before
            return Numbered(self._clock_ns(column, hours, 0.0))
        if self._has_odd_day(hours, 24):
            return self._periods(column)
        return Numbered(self._clock_ns(column, hours - 1, 0.0), True, doubt=self._from_one(column))

    def _intervals(self, hour_column: int, column: int) -> Numbered:
        hours, parts = self._numbers(hour_column), self._counts(column)
        count = int(parts.max())
        if count > 12:  # they are the day's, and the hour adds nothing
            return self._periods(column)
        if count not in (1, 2, 4, 6, 12):
            raise self._unknown_length(column, count)
        from_one = hours.min() >= 1 and self._options.stamps != "start"
        clock_ns = self._clock_ns(hour_column, hours - from_one, (parts - 1) * 60 / count)
        return Numbered(clock_ns, True, doubt=self._from_one(hour_column) if from_one else None)

    def _periods(self, column: int) -> Numbered:
        periods, name = self._counts(column), self._layout.label(column)
        last = int(periods.max())
        # A day that the clocks change on is an hour shorter or longer.
        count = next((count for count in _PERIODS_A_DAY if abs(last - count) in (0, count // 24)), None)
        whole_day = len(np.unique(self._days)) > 1
        if not whole_day and last <= 50 and re.search("settlement|^sp$", name, re.IGNORECASE):
            count = 48
        elif count is None or not (whole_day or periods.min() == 1):
            raise self._unknown_length(column, last)
        doubt = f"{name} is read as periods of {1440 // count} min, the first from midnight"
        clock_ns = (periods.astype(np.int64) - 1) * (DAY // count)
        return Numbered(clock_ns, True, True, self._has_odd_day(periods, count), doubt)

    def _has_odd_day(self, periods: np.ndarray, count: int) -> bool:
        """Whether a day runs an hour too long, or a Sunday ends an hour early."""
        last = pd.Series(periods).groupby(self._days).max()
        short = last[(last == count - count // 24) & (last.index % 7 == _SUNDAY)]
        return bool(last.max() > count or np.isin(short.index + 1, last.index).any())

    def _numbers(self, column: int) -> np.ndarray:
        codes, texts = self._sheet.texts(self._lines, column)
        if all(re.fullmatch(r"[0-9]{1,4}[AB]?", text, re.IGNORECASE) for text in texts):  # autumn has 3A and 3B
            return np.array([float(text.rstrip("ABab")) for text in texts])[codes]
        return read_numbers(self._sheet, self._lines, column, self._layout.label(column), self._options, set()).values

    def _counts(self, column: int) -> np.ndarray:
        counts = self._numbers(column)
        self._check(column, (counts >= 1) & (counts <= 1500) & (counts % 1 == 0), f"count from 1, or {_AS_CLOCK}")
        return counts

    def _clock_ns(self, column: int, hours: np.ndarray, minutes: np.ndarray | float) -> np.ndarray:
        sound = (hours % 1 == 0) & (hours >= 0) & (minutes >= 0) & (minutes < 60) & (hours * 60 + minutes <= 24 * 60)
        self._check(column, sound, _AS_CLOCK)
        return np.round((hours * 60 + minutes) * 60).astype(np.int64) * SECOND

    def _check(self, column: int, sound: np.ndarray, advice: str) -> None:
        if not sound.all():
            problems = bad_cells(self._sheet, self._lines[~sound], column, self._layout.label(column), advice)
            raise InputError(self._sheet.path, *problems)

    def _named_ending(self, column: int) -> bool:
        return bool(re.search(r"ending|^he$", self._layout.label(column), re.IGNORECASE))

    def _from_one(self, column: int) -> str:
        return f"{self._layout.label(column)} counts from 1, so hour 1 is taken to start at midnight"

    def _unknown_length(self, column: int, last: int) -> InputError:
        unknown = f"{self._layout.label(column)} runs up to {last}, which does not tell how long each is"
        return InputError(self._sheet.path, f"{unknown}; export whole days, or {_AS_CLOCK}")
