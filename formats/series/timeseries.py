"""One column against time, and the same in another unit."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError
from aggbench.formats.series.meaning.energy import Energy, check_no_register, energy_kind, register_steps
from aggbench.formats.series.meaning.units import Origin, Stated
from aggbench.formats.series.quantities import Unit, unit_named
from aggbench.formats.series.readoptions import cure
from aggbench.formats.series.times.steps import (
    EPSILON_S,
    interval_lengths_s,
    lengths_before_s,
    moved,
    row_lengths_s,
    seconds_of,
    usual_step_s,
)

_KWH = f"{cure('unit')}, such as kWh"


@dataclass(frozen=True)
class TimeSeries:
    """One column of a file, in time order, NaN where a value is missing."""

    path: Path
    column: str
    values: pd.Series  # indexed by timestamps, or by seconds
    stated: Stated | None = None
    zone_known: bool = False  # timestamps may also carry a zone that only stands for their clock changes
    found: dict[str, object] = field(default_factory=dict)  # how the file was understood
    doubts: tuple[str, ...] = ()  # what was likely but not sure, for the caller to show
    energy: Energy | None = None  # where it is known
    ends: pd.Index | None = None  # the times as written, if they end the intervals that the index starts
    lengths_s: np.ndarray | None = None  # of each row's interval, where the file states them
    factor: str | None = None  # the doubt about a multiplier that the file holds

    @property
    def unit(self) -> Unit | None:
        return self.stated.unit if self.stated else None

    @cached_property
    def seconds(self) -> np.ndarray:
        """Each row's time from the first."""
        return seconds_of(self.values.index)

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
        ends = None if self.ends is None else self.ends[rows[0] :]
        lengths_s = None if self.lengths_s is None else self.lengths_s[rows[0] :]
        return replace(self, values=self.values.iloc[rows[0] :], ends=ends, lengths_s=lengths_s)

    def time(self, row: int) -> str | float:
        moment = self.values.index[row]
        if isinstance(moment, pd.Timestamp):
            return (moment if self.zone_known else moment.tz_localize(None)).isoformat()
        return float(moment)

    def doubted(self, *doubts: str) -> "TimeSeries":
        return replace(self, doubts=(*self.doubts, *doubts))

    def lasting(self, stated_s: np.ndarray, ends: bool) -> "TimeSeries":
        """Return it with the lengths that the file states, and without the empty rows inside another's interval."""
        time_s, way = (-self.seconds[::-1], -1) if ends else (self.seconds, 1)
        stated_s, empty = stated_s[::way], self.values.isna().to_numpy()[::way]
        keep = ~empty | (time_s + EPSILON_S >= np.maximum.accumulate(np.nan_to_num(time_s + stated_s, nan=-np.inf)))
        lengths_s = np.where(np.isnan(stated_s[keep]), interval_lengths_s(time_s[keep]), stated_s[keep])
        return replace(self, values=self.values[keep[::way]], lengths_s=lengths_s[::way])

    def standing_s(self, max_gap_s: float | None = None) -> np.ndarray:
        """Return how long each row stands. A `max_gap_s` counts before the lengths that the file states."""
        if self.lengths_s is None or max_gap_s is not None:
            return row_lengths_s(self.seconds, max_gap_s)
        steps_s = np.append(np.diff(self.seconds), np.inf)
        return np.where(self.lengths_s > 0.98 * steps_s, steps_s, self.lengths_s)

    def from_ends(self) -> "TimeSeries":
        """Return it with each time, which ends an interval, moved to that interval's start."""
        if len(self.values) < 2:
            raise InputError(self.path, "has one row, whose time ends an interval of unknown length; add rows")
        lengths_s = lengths_before_s(self.seconds) if self.lengths_s is None else self.lengths_s
        lengths_s = np.minimum(lengths_s, np.diff(self.seconds, prepend=-np.inf))
        starts = moved(self.values.index, -lengths_s)
        return replace(self, values=self.values.set_axis(starts), ends=self.values.index)

    def as_written(self) -> "TimeSeries":
        return self if self.ends is None else replace(self, values=self.values.set_axis(self.ends), ends=None)

    def shifted(self, by_s: float) -> "TimeSeries":
        ends = None if self.ends is None else moved(self.ends, by_s)
        return replace(self, values=self.values.set_axis(moved(self.values.index, by_s)), ends=ends)

    def told(self, unit: str | None) -> "TimeSeries":
        """Return it with the unit that the user says it has, over what the file seems to say."""
        if unit is None:
            return self
        told, file = unit_named(unit), self.stated
        series = replace(self, stated=Stated(told, Origin.USER))
        if file is None or file.unit == told:
            return series
        if file.mixed:
            raise InputError(self.path, f"{self.column} has several units, by {file.source}; remove the unit {unit}")
        return series.doubted(f"{self.column} is in {file.unit.name} by {file.source}, but unit = {unit!r} stands")

    def to(self, unit: str | Unit) -> "TimeSeries":
        """Return it in another unit. With none stated, it is taken to be in that one already."""
        wanted = unit if isinstance(unit, Unit) else unit_named(unit)
        series, stated = self, self.stated or Stated(wanted, Origin.USER)
        given = stated.unit
        if self.energy == "total" and (self.unit is None or given.quantity != "energy"):
            raise InputError(self.path, f"{self.column} is to be a running total, and has no unit of energy; {_KWH}")
        if self.energy == "step" and self.unit is None:
            raise InputError(self.path, f"{self.column} is to be energy, and states no unit; {_KWH}")
        if self.unit is None and wanted.quantity == "power":
            series = self.doubted(*check_no_register(self.path, self.column, self.seconds, self.values.to_numpy(float)))
        if (given.quantity, wanted.quantity) == ("energy", "power") and self.step_s:
            series, given = self._mean_power(), Unit(given.name, "power", given.scale)
        elif self.energy == "total":
            series = self._register_steps()[0]
        if given.quantity != wanted.quantity:
            said = f"{self.column} is in {given.name}, and {wanted.name} is needed"
            raise InputError(
                self.path, f"{said}; choose another column, or if {stated.source} is wrong, {cure('unit')}"
            )
        values = given.convert(series.values, wanted)
        return replace(series, values=values, stated=replace(stated, unit=wanted), energy=None)

    def _mean_power(self) -> "TimeSeries":
        """Return the energy per hour."""
        values = self.values.to_numpy(float)
        kind, doubts = (self.energy, []) if self.energy else energy_kind(self.path, self.column, self.seconds, values)
        if kind == "total":
            series, lengths_s = self._register_steps()
            taken = "a running total, and its rise in each step"
        else:
            series, lengths_s = self, self._intervals_s()
            shortest, longest = lengths_s.min(), lengths_s.max()
            each = f"{shortest:g} s" if shortest == longest else f"step, of {shortest:g} to {longest:g} s"
            taken = f"the energy of each {each}, and"
            unsure = self.energy is None and self.lengths_s is None and len(self.values) > 2
            if unsure and self.values.min() == self.values.max() > 0:
                series = self.doubted(f"{self.column} never changes; if it is a register, {cure('energy', 'total')}")
        series = replace(series, values=series.values * (3600 / lengths_s), found={**self.found, "energy": kind})
        return series.doubted(*doubts, f"{self.column} is taken as {taken} turned into mean power")

    def _intervals_s(self) -> np.ndarray:
        if self.lengths_s is not None:
            return self.lengths_s
        if self.ends is None:
            return interval_lengths_s(self.seconds)
        lengths = self.ends - self.values.index
        return np.asarray(lengths.total_seconds() if isinstance(lengths, pd.TimedeltaIndex) else lengths, dtype=float)

    def _register_steps(self) -> tuple["TimeSeries", np.ndarray]:
        """Return each step's energy and its length. A reading is of the very moment that is written beside it."""
        readings = self.as_written()
        steps = register_steps(self.path, self.column, readings.seconds, readings.values.to_numpy(float))
        if np.isnan(steps.energy).all():
            raise InputError(self.path, f"{self.column} has no two readings in a row to take the difference of")
        values = pd.Series(steps.energy, index=readings.values.index[:-1], name=self.column)
        return replace(readings, values=values, lengths_s=None).doubted(*steps.doubts), np.diff(readings.seconds)

    def summary(self) -> dict[str, object]:
        counts = {"rows": len(self.values), "first": self.time(0), "last": self.time(-1), "step_s": self.step_s}
        stats = {name: float(self.values.agg(name)) for name in ("min", "max", "mean")}
        uneven = int(np.count_nonzero(np.abs(np.diff(self.seconds) - self.step_s) > 1e-6))
        more: dict[str, object] = {"irregular_steps": uneven, "unit": self.unit and self.unit.name}
        more |= {"unit_from": self.stated and self.stated.source, "energy": self.energy, **self.found}
        return {"column": self.column, **counts, "missing": int(self.values.isna().sum()), **stats, **more}
