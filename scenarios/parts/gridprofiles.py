"""`grid.profiles`: a profile for each of the grid's own loads and generators, from a table or a SimBench file."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError, Problems, suggest
from aggbench.formats.grids import labels, names_of
from aggbench.formats.series.quantities import folded, split_name
from aggbench.formats.series.reader import SeriesFile
from aggbench.formats.series.readoptions import ReadOptions, cure
from aggbench.formats.series.timeseries import TimeSeries
from aggbench.scenarios.parts.profiles import covering
from aggbench.simulators.grid.model import GridModel
from aggbench.simulators.grid.profiles import Follower, ProfileSetup
from aggbench.simulators.grid.reference import ELEMENT_SIGNS

EMBEDDED = "embedded"
PLANTS = ("renewables", "powerplants")
SIMBENCH_TABLES = {"load": ("load",), "storage": ("storage",), "sgen": PLANTS, "gen": PLANTS}
SIMBENCH_TIME, SIMBENCH_ZONE = "%d.%m.%Y %H:%M", "Europe/Berlin"
LOG = logging.getLogger("aggbench")


@dataclass(frozen=True)
class Element:
    number: int  # among the model's elements
    kind: str
    index: int
    name: str
    label: str
    movable: bool  # it is in service and supplied, and no slack


class Gathered:
    """Series as they cover the run, and who follows each. Series 0 is a constant 1."""

    def __init__(self, start: str | float | None, duration_s: float) -> None:
        self.start, self.duration_s = start, duration_s
        self.rows = [(np.zeros(1), np.ones(1))]
        self.followers: dict[int, Follower] = {}

    def add(self, series: TimeSeries) -> int:
        try:
            series = series if self.start is None else series.since(self.start)
        except InputError as error:
            raise InputError(error.source, f"{error.problems[0]}; set baseload.start to one of its rows") from None
        self.rows.append(covering(series, self.duration_s))
        return len(self.rows) - 1

    def setup(self) -> ProfileSetup:
        times_s = np.unique(np.concatenate([times_s for times_s, _ in self.rows]))
        series = [np.interp(times_s, *rows).tolist() for rows in self.rows]
        return ProfileSetup(times_s.tolist(), series, list(self.followers.values()))


def read_grid_profiles(
    given: str, grid: GridModel, start: str | float | None, duration_s: float, options: ReadOptions
) -> ProfileSetup:
    gathered = Gathered(start, duration_s)
    if given == EMBEDDED:
        _read_embedded(grid, gathered)
    else:
        _read_table(Path(given), grid, gathered, options)
    return gathered.setup()


def _elements(grid: GridModel) -> Iterator[Element]:
    number = 0
    for kind in ELEMENT_SIGNS:
        table = grid.net[kind]
        slack = table.slack.astype(bool) if kind == "gen" else np.zeros(len(table), dtype=bool)
        for index, name, label, is_slack in zip(table.index, names_of(table), labels(table, kind), slack, strict=True):
            yield Element(number, kind, index, name, label, grid.element_on[number] and not is_slack)
            number += 1


def _read_embedded(grid: GridModel, gathered: Gathered) -> None:
    """Each element names a series of shares of its saved power. A load has one for either power."""
    tables, places = grid.net.get("profiles"), dict[tuple[str, str], int]()
    none = InputError(grid.source, "carries no profiles; use a SimBench grid, or name a table of your own")
    if not isinstance(tables, dict):
        raise none
    times: dict[str, pd.DatetimeIndex] = {}

    def place(element: Element, column: str) -> int:
        held = [name for name in SIMBENCH_TABLES[element.kind] if column in getattr(tables.get(name), "columns", ())]
        if not held:
            lacking = f"{element.label} follows the profile {column}, which the file lacks"
            raise InputError(grid.source, f"{lacking}; save the grid again as simbench.get_simbench_net gives it")
        if (key := (name := held[0], column)) not in places:
            if name not in times:
                times[name] = _simbench_times(tables[name], grid.source)
            values = pd.Series(pd.to_numeric(tables[name][column], errors="coerce").to_numpy(float), times[name])
            places[key] = gathered.add(TimeSeries(Path(str(grid.source)), column, values))
        return places[key]

    for element in _elements(grid):
        table = grid.net[element.kind]
        profile = table.profile[element.index] if "profile" in table else None
        if element.movable and isinstance(profile, str) and profile:
            kva, is_load = complex(grid.element_kva[element.number]), element.kind == "load"
            active = place(element, f"{profile}_pload" if is_load else profile)
            reactive = place(element, f"{profile}_qload") if is_load else 0
            gathered.followers[element.number] = Follower(element.number, kva.real, active, kva.imag, reactive)
    if not gathered.followers:
        raise none


def _simbench_times(table: pd.DataFrame, source: object) -> pd.DatetimeIndex:
    """They are German clock times, so an hour is missing in March and comes twice in October."""
    try:
        times = pd.DatetimeIndex(pd.to_datetime(table["time"], format=SIMBENCH_TIME))
        if len(np.unique(np.diff(times))) > 1:
            times = times.tz_localize(SIMBENCH_ZONE, ambiguous="infer")
        if len(times) and times.is_monotonic_increasing and times.is_unique:
            return times
    except Exception:  # pandas' errors about clock changes have no common class
        pass
    raise InputError(source, "has profiles without rising times such as 31.12.2016 23:45 in a column `time`; mend them")


def _read_table(path: Path, grid: GridModel, gathered: Gathered, options: ReadOptions) -> None:
    file, problems, elements = SeriesFile(path, options), Problems(path), list(_elements(grid))
    named: dict[str, set[Element]] = {}
    for element in elements:
        for form in (element.name, f"{element.kind} {element.index}", f"{element.kind} index {element.index}"):
            named.setdefault(folded(form), set()).add(element)
    taken: dict[tuple[int, bool], str] = {}
    doubts, reactive = dict[str, None](), list[tuple[Element, int]]()
    for column in file.columns:
        try:
            series = file.series(column)
            element = _element_of(series, named, elements)
            quantity = series.unit.quantity if series.unit else "power"
            is_reactive, sign = quantity == "reactive power", ELEMENT_SIGNS[element.kind]
            if (first := taken.setdefault((element.number, is_reactive), series.column)) is not series.column:
                raise InputError(path, f"{first} and {series.column} are both for {element.label}; keep one")
            if is_reactive and element.kind == "gen":
                raise InputError(path, f"{series.column}: that generator's voltage decides its kvar; remove the column")
            if series.unit is None:
                doubts[f"columns that state no unit are taken to be in kW; if wrong, {cure('unit')}"] = None
            series = series.to("kvar" if is_reactive else "pu" if quantity == "share" else "kW")
            doubts |= dict.fromkeys(series.doubts)
            number, saved_kva = gathered.add(series), complex(grid.element_kva[element.number])
            if is_reactive:
                reactive.append((element, number))
                continue
            if quantity == "share" and not saved_kva:
                raise InputError(path, f"{series.column} gives shares of a power that is saved as 0; give it in kW")
            kva = saved_kva if quantity == "share" else sign * _per_kw(grid, element)
            gathered.followers[element.number] = Follower(element.number, kva.real, number, kva.imag, number)
        except InputError as error:
            problems.found += error.problems
    for element, number in reactive:
        if follower := gathered.followers.get(element.number):
            gathered.followers[element.number] = replace(follower, kvar=ELEMENT_SIGNS[element.kind], kvar_series=number)
        elif not problems:  # or that column may be one that could not be read
            problems.add(taken[element.number, True], "has no column of active power beside it; add one")
    if not file.columns:
        problems.found.append("has no columns of numbers; give one for each load or generator that is to move")
    problems.raise_any()
    for doubt in doubts:
        LOG.warning("%s: %s", path, doubt.replace("set read.", "set grid.read.").partition(" (or --")[0])


def _element_of(series: TimeSeries, named: dict[str, set[Element]], elements: list[Element]) -> Element:
    """A column is named as its element, or as `sgen 3`; either may be followed by a unit."""
    column = series.column
    for text in (column, split_name(column)[0]):
        found = named.get(folded(text), set()) if text.strip() else set()
        exact = {element for element in found if element.name == text.strip()}
        if len(found := exact if exact and not text.islower() else found) > 1:
            some = sorted(found, key=lambda element: element.number)[:4]
            choice = " or ".join(f"'{element.kind} index {element.index}'" for element in some)
            raise InputError(series.path, f"{column} could be several of the grid's elements; name it {choice}")
        for element in found:
            if not element.movable:
                why = "is out of service, cut off, or the grid connection"
                raise InputError(series.path, f"{column}: {element.label} {why}; remove the column")
            return element
    near = suggest(split_name(column)[0], [element.label for element in elements])
    raise InputError(
        series.path, f"{column} is no load, generator or storage of the grid; remove the column, or rename it: {near}"
    )


def _per_kw(grid: GridModel, element: Element) -> complex:
    """Return the kVA for each kW, at the saved power factor."""
    saved = grid.net[element.kind].loc[element.index]
    return complex(1, saved.q_mvar / saved.p_mw if element.kind != "gen" and saved.p_mw else 0.0)
