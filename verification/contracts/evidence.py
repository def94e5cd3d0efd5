"""A service's columns, from whichever files, in one unit and at the measurement's times."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError, Problems
from aggbench.formats.series.meaning.units import APART
from aggbench.formats.series.quantities import Unit, unit_named
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.series.sources import Source, open_source
from aggbench.formats.series.timeseries import TimeSeries
from aggbench.verification.contracts import alignment
from aggbench.verification.contracts.corrections import OF_POWER, common_unit, converted, shifted
from aggbench.verification.contracts.periods import Clock
from aggbench.verification.contracts.readings import Reading, reading_of
from aggbench.verification.contracts.terms import Contract, Service, Signal
from aggbench.verification.indices import FloatArray

PLAUSIBLE = 0.1  # of the nominal frequency
_OF_ONE_COLUMN = {"unit": None, "energy": None}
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
    readings: dict[str, Reading] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Files:
    """The data and the other files that a contract names, each read once. `folder` is the contract's."""

    def __init__(self, contract: Contract, data: Path | pd.DataFrame, folder: Path) -> None:
        self._folder, self._zone, self._data, self._read = folder, contract.zone, data, contract.read
        self._columns: dict[object, TimeSeries] = {}
        signals = [signal for service in contract.services.values() for signal in service.signals().values()]
        self._wanted = [signal.column for signal in signals if signal.column is not None]
        self._sources: dict[tuple[str | None, str], Source] = {}
        if not all(signal.read or signal.file for signal in signals if signal.value is None):
            self._source(None, contract.read)  # its faults are the data's own, and no service's

    def evidence(self, service: Service, place: str, problems: Problems) -> Evidence | None:
        """Return None once what is wrong has been added to `problems`."""
        signals, before = service.signals(), len(problems.found)
        columns: dict[str, TimeSeries] = {}
        for key, signal in signals.items():
            if signal.value is None:
                where = f"{place}.{key}.file" if signal.file else f"{place}.{key}"
                with problems.under(where), _own_cures(key, signal, place):
                    columns[key] = self._series(key, signal)
        if len(problems.found) > before:
            return None
        unit = common_unit(service, columns)
        ready: dict[str, TimeSeries] = {}
        for key, series in columns.items():
            with problems.under(f"{place}.{key}"), _own_cures(key, signals[key], place):
                ready[key] = _in_unit(key, series, service, unit)
        if len(problems.found) > before:
            return None
        measured = ready["measured"]
        clock = self._clock(measured)
        time_s = clock.seconds(measured.values.index)
        evidence = Evidence(clock, time_s, measured.standing_s(service.measured.max_gap_s), unit.name if unit else None)
        evidence.values = {key: np.array(signal.value) for key, signal in signals.items() if key not in columns}
        for key, series in ready.items():
            with problems.under(f"{place}.{key}"):
                evidence.warnings += [f"{series.path}: {doubt}" for doubt in series.doubts]
                evidence.readings[key] = reading_of(columns[key], series, signals[key])
                _add(evidence, key, series, signals[key], measured)
        number = service.reference.value if service.reference else None
        if isinstance(service.measured.column, int) and number in range(2, 100):
            evidence.warnings.append(f'{place}.reference: {number:g} is a constant; for a column, write "{number:g}"')
        return None if len(problems.found) > before else evidence

    def _series(self, key: str, signal: Signal) -> TimeSeries:
        options = self._options(key, signal)
        source, unit = self._source(signal.file, options), signal.unit or options.unit
        if (series := self._columns.get((source, signal.column, unit))) is None:
            series = self._columns[source, signal.column, unit] = source.series(signal.column, unit)
        if options.energy and (key not in ("frequency", "active")):
            series = replace(series, energy=options.energy)
        return shifted(series, signal, options)

    def _options(self, key: str, signal: Signal) -> ReadOptions:
        """The contract's own `unit` and `energy` speak of one column, which is the measured one."""
        own = signal.read or ReadOptions()
        if signal.file:
            return own
        shared = self._read if key == "measured" else self._read.model_copy(update=_OF_ONE_COLUMN)
        return shared.model_copy(update={name: getattr(own, name) for name in own.model_fields_set})

    def _source(self, file: str | None, options: ReadOptions) -> Source:
        options = options.model_copy(update=_OF_ONE_COLUMN)
        if (key := (file, repr(options))) not in self._sources:
            data = self._folder / Path(file).expanduser() if file else self._data
            self._sources[key] = open_source(data, options, self._wanted)
        return self._sources[key]

    def _clock(self, measured: TimeSeries) -> Clock:
        if not isinstance(origin := measured.values.index[0], pd.Timestamp):
            return Clock(None)
        shown = origin.tz_convert(ZoneInfo(self._zone)) if self._zone and measured.zone_known else origin
        return Clock(shown, measured.zone_known)


@contextmanager
def _own_cures(key: str, signal: Signal, place: str) -> Iterator[None]:
    """Name a column's own keys in place of the flags that would not reach it."""
    try:
        yield
    except InputError as error:
        if key == "measured" and not signal.file:
            raise
        flag = re.compile(r"set read\.(unit|energy) \(or --\w+\)")
        problems = [flag.sub(lambda found: f"set {place}.{key}.read.{found[1]}", text) for text in error.problems]
        raise InputError(error.source, *problems) from None


def _in_unit(key: str, series: TimeSeries, service: Service, unit: Unit | None) -> TimeSeries:
    signal = service.signals()[key]
    if key == "active":
        return replace(series, values=series.values * signal.scale)
    if key == "frequency":
        if series.stated and series.stated.origin in APART and series.stated.unit.quantity != "frequency":
            series = replace(series, stated=None)  # that unit speaks of the power beside it
        stated = series.unit is not None
        return _in_hertz(converted(series, signal, unit_named("Hz")), service.nominal_hz, stated)
    if key.startswith("tolerance") and series.stated and unit:  # a difference of 1 K is one of 1 C
        difference = replace(series.stated.unit, offset=unit.offset)
        series = replace(series, stated=replace(series.stated, unit=difference))
    return converted(series, signal, unit, for_kind=service.unit is None and service.kind in OF_POWER)


def _in_hertz(series: TimeSeries, nominal_hz: float, stated: bool) -> TimeSeries:
    reach_hz = PLAUSIBLE * nominal_hz
    if stated and series.values.abs().max() < reach_hz:
        series = replace(series, values=series.values + nominal_hz)
        return series.doubted(f"{series.column} is taken as the deviation from {nominal_hz:g} Hz")
    wild = (series.values - nominal_hz).abs() > reach_hz
    if 2 * wild.sum() > series.values.count():
        advice = 'state its unit, as in { column = "f", unit = "mHz" }, or set nominal_hz'
        raise InputError(
            series.path, f"{series.column} is about {series.values.median():g}, not {nominal_hz:g} Hz; {advice}"
        )
    if wild.any():
        doubt = f"{series.column} is over {reach_hz:g} Hz from nominal in {wild.sum():,} rows, which count as gaps"
        return replace(series, values=series.values.mask(wild)).doubted(doubt)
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
    lengths_s = series.standing_s(signal.max_gap_s)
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
