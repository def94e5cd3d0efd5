"""Columns against time from any source: a text file, a workbook, a run file or a pandas table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError
from aggbench.formats.runfile.reader import RunFile, is_hdf5
from aggbench.formats.runfile.tables import WIDE, service_table
from aggbench.formats.series.layouts.names import find_column
from aggbench.formats.series.meaning.units import in_header
from aggbench.formats.series.reader import SeriesFile
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.series.timeseries import TimeSeries


class Source(Protocol):
    def series(self, column: str | int | None = None, unit: str | None = None) -> TimeSeries: ...


def open_source(data: Path | pd.DataFrame, options: ReadOptions, wanted: Sequence[str | int] = ()) -> Source:
    if isinstance(data, Path) and data.suffix != ".h5" and not is_hdf5(data):
        return SeriesFile(data, options, wanted)
    path = data if isinstance(data, Path) else Path("the table")
    if options.where or options.stamps == "end":
        raise InputError(path, "read.where and read.stamps are for files of time series; remove them")
    return RunSource(RunFile(data)) if isinstance(data, Path) else FrameSource(data, path)


class FrameSource:
    """Its time is its column `time_s`, or else its index."""

    def __init__(self, frame: pd.DataFrame, path: Path) -> None:
        frame = frame.set_index("time_s") if "time_s" in frame else frame
        if isinstance(frame.index, pd.TimedeltaIndex):
            frame = frame.set_axis(frame.index.total_seconds())
        timed = isinstance(frame.index, pd.DatetimeIndex) or pd.api.types.is_numeric_dtype(frame.index)
        if not timed or (isinstance(frame.index, pd.RangeIndex) and frame.index.name is None):
            raise InputError(path, "has no times; index it by timestamps or seconds, or add a column time_s")
        if not len(frame) or frame.index.hasnans or not frame.index.is_unique:
            raise InputError(path, "needs at least one row, and a time of its own for each")
        self._frame, self._path = frame.sort_index(), path

    def series(self, column: str | int | None = None, unit: str | None = None) -> TimeSeries:
        names = [str(name) for name in self._frame.columns]
        position = find_column(self._path, names, 1 if column is None else column)
        try:
            values = self._frame.iloc[:, position].astype(float).replace([np.inf, -np.inf], np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(self._path, f"{names[position]} holds more than numbers ({error})") from None
        zone_known = getattr(values.index, "tz", None) is not None
        return TimeSeries(self._path, names[position], values, in_header(names[position]), zone_known).told(unit)


class RunSource:
    """Its columns are those of the service table, `TABLE/COLUMN` of the wide tables, and the series by their path."""

    def __init__(self, run: RunFile) -> None:
        self._run, self._service = run, service_table(run).set_index("time_s")
        self._recorded: dict[str, tuple[str, int | None]] = {}
        for name in run.names:
            table = next((table for table, series in WIDE.items() if series == name), name)
            if columns := run.columns(name):
                self._recorded |= {f"{table}/{column}": (name, place) for place, column in enumerate(columns)}
            elif not name.endswith("/time_ms"):
                self._recorded[name] = name, None

    def series(self, column: str | int | None = None, unit: str | None = None) -> TimeSeries:
        run, names = self._run, [*self._service.columns, *self._recorded]
        if not isinstance(column, str):
            raise InputError(run.path, f"is a run file, whose columns go by name, such as {', '.join(names[:4])}")
        name = names[find_column(run.path, names, column)]
        recorded, place = self._recorded.get(name, (name, None))
        if name in self._recorded:
            samples, time_s = run.series(recorded, place), run.time_s(recorded.partition("/")[0])
            if samples.ndim > 1:
                raise InputError(run.path, f"{name} has several values at each time; choose another column")
            values = pd.Series(samples[: len(time_s)].astype(float), index=time_s[: len(samples)])
        else:
            values = self._service[name].astype(float)
        if values.isna().all():
            raise InputError(run.path, f"{name} has no values; choose another column")
        doubts = () if run.complete else (f"the run was cut short, and holds its first {run.simulated_s:g} s",)
        return TimeSeries(run.path, name, values, in_header(recorded.rpartition("/")[2]), doubts=doubts).told(unit)
