"""How a column was read, for the reader of a verdict."""

from dataclasses import dataclass

import pandas as pd

from aggbench.formats.series.timeseries import TimeSeries
from aggbench.verification.contracts.terms import Signal


@dataclass(frozen=True)
class Reading:
    column: str
    file: str
    unit: str | None  # before any conversion
    unit_from: str
    zone: str
    times: str  # what a time stands for
    rows: str


def reading_of(read: TimeSeries, used: TimeSeries, signal: Signal) -> Reading:
    """`read` is the column as the file has it, and `used` is the same in the contract's unit."""
    unit = read.unit or used.unit
    unit_from = f"from {read.stated.source}" if read.stated else "assumed"
    if signal.scale != 1:
        unit_from += f", scaled by {signal.scale:g}"
    chosen = f"where {where}" if (where := read.found.get("where")) else "all"
    rows = f"{chosen}: {len(read.values):,}, from {read.time(0)} to {read.time(-1)}"
    times = _times(read, used)
    if signal.shift_s:
        times += f", shifted by {signal.shift_s:g} s"
    return Reading(read.column, read.path.name, (unit and unit.name) or None, unit_from, _zone(read), times, rows)


def _zone(read: TimeSeries) -> str:
    index = read.values.index
    if not isinstance(index, pd.DatetimeIndex):
        return "none: times are seconds"
    if not read.zone_known:
        return "none stated"
    column = read.found.get("zone_column")
    return f"{index.tz}, from the column {column}" if column else str(index.tz)


def _times(read: TimeSeries, used: TimeSeries) -> str:
    if "total" in (read.energy, used.found.get("energy")):
        return "the moment of a register's reading"
    side = "the start of its step" if read.ends is None else "the end of its step"
    column = read.found.get("length_column")
    return f"{side}, whose length is from the column {column}" if column else side
