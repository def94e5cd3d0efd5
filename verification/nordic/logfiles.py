"""Logs as files: in the TSOs' own format, or any time series with a power and a frequency."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from aggbench.formats.csvfile import write_csv
from aggbench.formats.errors import InputError
from aggbench.formats.series.quantities import folded, split_name, words_of
from aggbench.formats.series.reader import SeriesFile
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.series.timeseries import TimeSeries
from aggbench.formats.settings import Table
from aggbench.verification.nordic.log import Log
from aggbench.verification.nordic.rules import NOMINAL_HZ, PRODUCTS, Product

POWER, BASELINE, APPLIED, MEASURED = "InsAcPow", "CalcBaseline", "ApplFreqSig", "GridFreq"
NO_READING_HZ = 5.0  # so far from 50 Hz, a value is a logger's mark for none, such as 0
CAPACITIES = [f"Cap_{product.tag}" for product in PRODUCTS.values()]


class LogSettings(Table):
    power: str | int | None = None
    """The column of the power, by name or by number from 1. By default `InsAcPow`, in MW, or the only power."""
    frequency: str | int | None = None
    """The column of the applied frequency. By default `ApplFreqSig`, or the only frequency."""
    baseline: Literal[False] | str | int | None = None
    """The column of the power without the reserve, or false to use none. By default `CalcBaseline`, in MW, or the
    only one with "baseline" in its name."""
    scale: Literal[1, -1] = 1
    """-1 if the power and its baseline count consumption."""
    meter_lag_s: float = Field(0, ge=0, le=60)
    """The time constant of the frequency meter, if the test signal bypassed it."""
    read: ReadOptions = ReadOptions()


@dataclass(frozen=True)
class LogFile:
    log: Log
    capacity_kw: float | None  # if the file states it
    doubts: list[str]
    measured: bool  # its frequency is the measured one, and not the applied one


def read_log(path: Path, product: Product, settings: LogSettings) -> LogFile:
    """Rows that lack a value are left out, and so count as a gap."""
    file = SeriesFile(path, settings.read.model_copy(update={"unit": None}))
    columns = _Columns(file, settings.read.unit)
    frequency = settings.frequency or columns.named(APPLIED) or columns.only("frequency", _is_frequency)
    baseline = settings.baseline
    if baseline is None:
        baseline = columns.named(BASELINE) or columns.only("baseline", _is_baseline, needed=False)
    hz = file.series(frequency).as_written().to("Hz")
    power = columns.power(settings.power or columns.named(POWER) or columns.only("power", _is_power))
    used = [hz, power, columns.baseline(baseline, power)] if baseline else [hz, power]
    values = np.array([series.values.to_numpy(float) for series in used])
    values, time_s = values[:, (known := np.isfinite(values).all(axis=0))], hz.seconds[known]
    if len(time_s) < 2:
        raise InputError(path, "has no two rows with both a power and a frequency; check the columns")
    if abs((usual_hz := float(np.median(values[0]))) - NOMINAL_HZ) > 2:
        raise InputError(path, f"{hz.column} is about {usual_hz:g}, and no frequency near 50 Hz; set logs.frequency")
    doubts = [doubt for series in used for doubt in series.doubts]
    if (wild := abs(values[0] - NOMINAL_HZ) > NO_READING_HZ).any():
        first = f"{hz.column} is {values[0, wild][0]:g} at {time_s[wild][0]:.1f} s"
        doubts.append(f"{first}, which is no reading; such rows are left out ({wild.sum():,} in all)")
        values, time_s = values[:, ~wild], time_s[~wild]
    baseline_kw = settings.scale * values[2] if baseline else np.zeros(len(time_s))
    log = Log(str(path), time_s, values[0], settings.scale * values[1] - baseline_kw, baseline_kw)
    capacity_kw = None
    if stated := columns.named(f"Cap_{product.tag}"):
        with suppress(InputError):  # the rules let it be left empty, and noted in the test's report
            capacity_kw = float(columns.power(stated).values.max())
    return LogFile(log, capacity_kw or None, list(dict.fromkeys(doubts)), columns.is_named(hz.column, MEASURED))


def write_log(path: Path, log: Log) -> None:
    columns = {"time_s": log.time_s.round(4), "frequency_hz": log.hz.round(6), "power_kw": log.kw.round(6)}
    write_csv(path, pd.DataFrame(columns))


class _Columns:
    def __init__(self, file: SeriesFile, unit: str | None) -> None:
        self.file, self.unit = file, unit
        self.names = {column: file.name(column) for column in file.columns}

    @staticmethod
    def is_named(name: str, *headers: str) -> bool:
        """In a sine's log the TSOs' headers end in its period."""
        return re.sub(r"\d+s?$", "", folded(split_name(name)[0])) in map(folded, headers)

    def named(self, header: str) -> int | None:
        """Return the column with one of the TSOs' headers."""
        found = [column for column, name in self.names.items() if self.is_named(name, header)]
        if len(found) > 1:
            raise InputError(self.file.path, f"has {len(found)} columns of {header}; save each test as a file")
        return found[0] if found else None

    def only(self, key: str, fits: Callable[[str], bool], needed: bool = True) -> int | None:
        found = [column for column, name in self.names.items() if fits(name)]
        if len(found) > 1 or (needed and not found):
            choice = ", ".join(self.names[column] for column in (found or [*self.names])[:12])
            raise InputError(
                self.file.path, f"does not say which column is the {key}; set logs.{key} to one of {choice}"
            )
        return found[0] if found else None

    def power(self, column: str | int | None) -> TimeSeries:
        """Return it in kW. Under the TSOs' headers it is in MW, unless it says otherwise."""
        series = self.file.series(column, self.unit).as_written()
        if series.unit is None and self.is_named(series.column, POWER, BASELINE, *CAPACITIES):
            series = series.told("MW")
        if series.unit is None or series.unit.quantity != "power":
            raise InputError(self.file.path, f"{series.column} states no unit of power; set logs.read.unit, as to kW")
        return series.to("kW")

    def baseline(self, column: str | int, power: TimeSeries) -> TimeSeries:
        """One that is logged less often than the power would make the whole log seem too coarse."""
        series = self.power(column)
        if (known := series.values.count()) < 0.9 * (rows := power.values.count()):
            cure = "give it in every row, or set logs.baseline = false"
            raise InputError(self.file.path, f"{series.column} has a value in {known:,} of {rows:,} rows; {cure}")
        return series


def _quantity(name: str) -> str | None:
    unit = split_name(name)[1]
    return unit.quantity if unit else None


def _is_frequency(name: str) -> bool:
    return _quantity(name) == "frequency" or "freq" in name.casefold()


def _is_baseline(name: str) -> bool:
    return "baseline" in name.casefold()


def _is_power(name: str) -> bool:
    return not _is_baseline(name) and (_quantity(name) == "power" or "power" in words_of(name).split())
