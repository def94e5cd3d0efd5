"""A contract's `shift_s`, `scale` and `unit` beside what the file says, so that nothing is corrected twice.

- The column's `unit` goes before the file's.
- With times that end their intervals, `shift_s` alone counts. With `stamps = "end"`, a shift other than minus one step
  is added.
- A `scale` that is the conversion, such as 1000, counts alone if the file's unit stands outside the column's name and
  cells, or is energy under `fcr` or `powermax`. With a unit in the name or the cells, both count.
- Any other `scale` but 1 or -1 is refused beside a unit from another column, a title or a recipe, until the column has
  a `unit`.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from aggbench.formats.errors import InputError
from aggbench.formats.series.meaning.units import APART, Origin, Stated
from aggbench.formats.series.quantities import Unit, unit_named
from aggbench.formats.series.readoptions import ReadOptions, cure
from aggbench.formats.series.timeseries import TimeSeries
from aggbench.verification.contracts.terms import Service, Signal

OF_POWER = ("fcr", "powermax")  # kinds whose numbers are power, whatever the meter counts


def shifted(series: TimeSeries, signal: Signal, options: ReadOptions) -> TimeSeries:
    if not signal.shift_s:
        return series
    if series.ends is None:
        return series.shifted(signal.shift_s)
    both = f"the times of {series.column} end their intervals (stamps), and shift_s is {signal.shift_s:g}"
    if options.stamps == "end" and not math.isclose(signal.shift_s, -series.step_s):
        return series.shifted(signal.shift_s).doubted(f"{both}: both are applied")
    series = replace(series, doubts=tuple(doubt for doubt in series.doubts if cure("stamps") not in doubt))
    stands = "shift_s stands, and they are not moved to the starts as well"
    if not math.isclose(signal.shift_s, -series.step_s):
        stands += f"; for both, {cure('stamps', 'end')}"
    return series.as_written().shifted(signal.shift_s).doubted(f"{both}: {stands}")


def common_unit(service: Service, columns: Mapping[str, TimeSeries]) -> Unit | None:
    """Return the contract's unit, or the measurement's, or that of any column that states one."""
    if service.unit:
        return unit_named(service.unit)
    signals = service.signals()
    for key, series in columns.items():
        if key in ("frequency", "active") or not series.stated:
            continue
        if series.stated.origin in APART and abs(signals[key].scale) != 1:
            continue
        unit = series.stated.unit
        if unit.quantity == "energy" and service.kind in OF_POWER:
            return unit_named(unit.name.removesuffix("h"))
        return unit
    return None


def converted(series: TimeSeries, signal: Signal, unit: Unit | None, for_kind: bool = False) -> TimeSeries:
    """Return the column scaled and in `unit`. `for_kind` says that no key asks for power, only the service's kind."""
    stated = series.stated
    if series.factor and (unit is None or unit.quantity in ("power", "energy")):
        if "scale" not in signal.model_fields_set:
            raise InputError(series.path, series.factor)
        series = replace(series, doubts=tuple(doubt for doubt in series.doubts if doubt != series.factor))
    if stated is None:
        taken = unit.name if unit else "that of the contract's numbers"
        series = series.doubted(f"{series.column} states no unit, and is taken to be in {taken}")
        return _scaled(series.to(unit or unit_named("")), signal)
    if abs(signal.scale) == 1 and unit and stated.unit.offset == unit.offset:
        return _scaled(series.to(unit), signal)
    both = f"{series.column} is in {stated.unit.name} by {stated.source}, and has scale = {signal.scale:g}"
    factor = _factor(series, stated, unit) if unit else None
    same = factor is not None and factor != 1 and math.isclose(abs(signal.scale), factor, rel_tol=0.01)
    by_kind = for_kind and stated.unit.quantity == "energy"
    by_hand = stated.origin in (*APART, Origin.UNITS_ROW) or (by_kind and stated.origin != Origin.USER)
    if unit is None or (same and by_hand and series.energy != "total"):
        if series.energy == "total":
            series = series.to(stated.unit)
        series = replace(series, stated=replace(stated, unit=unit) if unit else None)
        return _scaled(series, signal).doubted(f"{both}: the scale stands, and the unit is not converted as well")
    if factor not in (None, 1) and stated.origin in APART and abs(signal.scale) != 1:
        settle = f"{cure('unit')} to the unit that it has once it is scaled"
        raise InputError(series.path, f"{both}, which may or may not convert it to {unit.name}; {settle}")
    if same:
        series = series.doubted(f"{both}: both are applied; if the scale is to convert it to {unit.name}, remove it")
    if stated.unit.offset != unit.offset:  # the scale is of the number as written, such as tenths of a degree
        return _scaled(series, signal).to(unit)
    return _scaled(series.to(unit), signal)


def _factor(series: TimeSeries, stated: Stated, unit: Unit) -> float | None:
    if (stated.unit.quantity, unit.quantity) == ("energy", "power") and series.step_s:
        return stated.unit.scale / unit.scale * 3600 / series.step_s
    return stated.unit.scale / unit.scale if stated.unit.quantity == unit.quantity else None


def _scaled(series: TimeSeries, signal: Signal) -> TimeSeries:
    return series if signal.scale == 1 else replace(series, values=series.values * signal.scale)
