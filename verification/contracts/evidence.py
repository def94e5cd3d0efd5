"""A service's columns, from whichever files, in one unit and at the measurement's times."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError, Problems
from aggbench.formats.series.quantities import Unit, unit_named
from aggbench.formats.series.reader import TimeSeries
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.series.sources import Source, open_source
from aggbench.verification.contracts import alignment
from aggbench.verification.contracts.periods import Clock
from aggbench.verification.contracts.terms import Contract, Service, Signal
from aggbench.verification.indices import FloatArray

PLAUSIBLE = 0.1  # of the nominal frequency
_HOW = {"hold": "each value held until the next", "linear": "interpolated", "mean": "averaged over each measured step"}


@dataclass
class Evidence:
    """`values` has each signal at the measured times; a constant is a single number."""

    clock: Clock
    time_s: FloatArray
    lengths_s: FloatArray
    unit: str | None
    values: dict[str, FloatArray] = field(default_factory=dict)
    own_times: dict[str, tuple[FloatArray, FloatArray, FloatArray]] = field(default_factory=dict)  # of held columns
    sources: dict[str, str] = field(default_factory=dict)  # where each column came from, and how it was aligned
    warnings: list[str] = field(default_factory=list)


class Files:
    """The data and the other files that a contract names, each read once. `folder` is the contract's."""

    def __init__(self, contract: Contract, data: Path | pd.DataFrame, folder: Path) -> None:
        self._folder, self._zone = folder, contract.zone
        self._columns: dict[object, TimeSeries] = {}
        signals = [signal for service in contract.services.values() for signal in service.signals().values()]
        self._wanted = [signal.column for signal in signals if signal.column is not None]
        self._sources: dict[tuple[str | None, str], Source] = {
            (None, ""): open_source(data, contract.read, self._wanted)
        }

    def evidence(self, service: Service, place: str, problems: Problems) -> Evidence | None:
        """Return None once what is wrong has been added to `problems`."""
        signals, before = service.signals(), len(problems.found)
        columns: dict[str, TimeSeries] = {}
        for key, signal in signals.items():
            if signal.value is None:
                with problems.under(f"{place}.{key}" + ".file" * bool(signal.file)):
                    columns[key] = self._series(signal)
        if len(problems.found) > before:
            return None
        measured, unit = columns["measured"], _common_unit(service, columns)
        clock = self._clock(measured)
        time_s = clock.seconds(measured.values.index)
        evidence = Evidence(
            clock, time_s, alignment.row_lengths_s(time_s, service.measured.max_gap_s), unit.name if unit else None
        )
        evidence.values = {key: np.array(signal.value) for key, signal in signals.items() if key not in columns}
        stated = any(series.unit for key, series in columns.items() if key not in ("frequency", "active"))
        for key, series in columns.items():
            with problems.under(f"{place}.{key}"):
                if key == "frequency":
                    series = _in_hertz(series, service.nominal_hz)
                elif key != "active" and unit:
                    if stated and not series.unit:
                        series = _doubted(series, f"{series.column} states no unit, and is taken to be in {unit.name}")
                    if key.startswith("tolerance") and series.unit:  # a difference of 1 K is one of 1 C
                        series = replace(series, unit=replace(series.unit, offset=unit.offset))
                    series = series.to(unit)
                evidence.warnings += [f"{series.path}: {doubt}" for doubt in series.doubts]
                _add(evidence, key, series, signals[key], measured)
        number = service.reference.value if service.reference else None
        if isinstance(service.measured.column, int) and number in range(2, 100):
            evidence.warnings.append(f'{place}.reference: {number:g} is a constant; for a column, write "{number:g}"')
        return None if len(problems.found) > before else evidence

    def _series(self, signal: Signal) -> TimeSeries:
        key = signal.file, repr(signal.read) if signal.file else ""
        if signal.file and key not in self._sources:
            path = self._folder / Path(signal.file).expanduser()
            self._sources[key] = open_source(path, signal.read or ReadOptions(), self._wanted)
        if (series := self._columns.get((key, signal.column))) is None:
            series = self._columns[key, signal.column] = self._sources[key].series(signal.column)
        if signal.unit:
            if series.unit and series.unit != unit_named(signal.unit):
                said = f"{series.column} is in {series.unit.name} by its header, and in {signal.unit} by the contract"
                raise InputError(series.path, f"{said}; remove this column's unit, or mend the header")
            series = replace(series, unit=unit_named(signal.unit))
        if signal.shift_s:
            index = series.values.index
            shift = pd.Timedelta(seconds=signal.shift_s) if isinstance(index, pd.DatetimeIndex) else signal.shift_s
            series = replace(series, values=series.values.set_axis(index + shift))
        return series if signal.scale == 1 else replace(series, values=series.values * signal.scale)

    def _clock(self, measured: TimeSeries) -> Clock:
        if not isinstance(origin := measured.values.index[0], pd.Timestamp):
            return Clock(None)
        shown = origin.tz_convert(ZoneInfo(self._zone)) if self._zone and measured.zone_known else origin
        return Clock(shown, measured.zone_known)


def _common_unit(service: Service, columns: dict[str, TimeSeries]) -> Unit | None:
    """Return the contract's unit, or the measurement's, or that of any column that states one."""
    if service.unit:
        return unit_named(service.unit)
    return next((s.unit for key, s in columns.items() if s.unit and key not in ("frequency", "active")), None)


def _doubted(series: TimeSeries, doubt: str) -> TimeSeries:
    return replace(series, doubts=(*series.doubts, doubt))


def _in_hertz(series: TimeSeries, nominal_hz: float) -> TimeSeries:
    stated, series = series.unit, series.to("Hz")
    reach_hz = PLAUSIBLE * nominal_hz
    if stated and series.values.abs().max() < reach_hz:
        series = replace(series, values=series.values + nominal_hz)
        return _doubted(series, f"{series.column} is taken as the deviation from {nominal_hz:g} Hz")
    wild = (series.values - nominal_hz).abs() > reach_hz
    if 2 * wild.sum() > series.values.count():
        advice = 'state its unit, as in { column = "f", unit = "mHz" }, or set nominal_hz'
        raise InputError(
            series.path, f"{series.column} is about {series.values.median():g}, not {nominal_hz:g} Hz; {advice}"
        )
    if wild.any():
        doubt = f"{series.column} is over {reach_hz:g} Hz from nominal in {wild.sum():,} rows, which count as gaps"
        return _doubted(replace(series, values=series.values.mask(wild)), doubt)
    return series


def _add(evidence: Evidence, key: str, series: TimeSeries, signal: Signal, measured: TimeSeries) -> None:
    values, source = series.values.to_numpy(float), f"{series.column} in {series.path.name}"
    if key == "measured":
        evidence.values[key], evidence.sources[key] = values, f"{source}, every {measured.step_s:g} s"
        return
    _check_clocks(series, measured)
    if series.values.index.equals(measured.values.index):
        evidence.values[key], evidence.sources[key] = values, f"{source}, at the measured times"
        return
    time_s = evidence.clock.seconds(series.values.index)
    lengths_s = alignment.row_lengths_s(time_s, signal.max_gap_s)
    if signal.max_gap_s == np.inf:  # a log of changes, whose last entry stands for good
        lengths_s[-1] = max(evidence.time_s[-1] + evidence.lengths_s[-1] - time_s[-1], lengths_s[-1])
    if time_s[0] >= evidence.time_s[-1] + evidence.lengths_s[-1] or time_s[-1] + lengths_s[-1] <= evidence.time_s[0]:
        spans = (f"{one.column} runs from {one.time(0)} to {one.time(-1)}" for one in (series, measured))
        raise InputError(series.path, f"has no overlap in time with {measured.path.name}: {', and '.join(spans)}")
    if signal.align == "mean":
        evidence.values[key] = alignment.mean_over(time_s, values, lengths_s, evidence.time_s, evidence.lengths_s)
    elif signal.align == "linear":
        evidence.values[key] = alignment.interpolate(time_s, values, lengths_s, evidence.time_s)
    else:
        evidence.values[key] = alignment.hold(time_s, values, lengths_s, evidence.time_s)
        evidence.own_times[key] = time_s, values, lengths_s
    evidence.sources[key] = f"{source}, every {series.step_s:g} s, {_HOW[signal.align]}"


def _check_clocks(series: TimeSeries, measured: TimeSeries) -> None:
    """An hour's error would pass for bad delivery, so two files' clocks must be known to agree."""
    indexes = [one.values.index for one in (series, measured)]
    dated = [isinstance(index, pd.DatetimeIndex) for index in indexes]
    if dated[0] != dated[1]:
        kinds = ["timestamps" if flag else "seconds" for flag in dated]
        raise InputError(series.path, f"has {kinds[0]}, and {measured.path.name} has {kinds[1]}; use one kind of time")
    zones = {str(getattr(index, "tz", None)) for index in indexes}
    if series.zone_known != measured.zone_known or (len(zones) > 1 and not measured.zone_known):
        cure = "set read.zone (or --zone)" if series.zone_known else 'add read = { zone = "..." } beside its file'
        unknown = measured if series.zone_known else series
        raise InputError(
            unknown.path, f"its times state no zone, so they cannot be matched with the other file's; {cure}"
        )
