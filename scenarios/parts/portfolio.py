"""A portfolio as a table of units: the user's own, or one generated to a size."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from aggbench.formats.errors import InputError, Problems, suggest
from aggbench.formats.grids import names_of
from aggbench.formats.runfile.facts import UnitTable
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.settings import Table
from aggbench.formats.tables import read_table
from aggbench.scenarios.parts.values import MAX_UNITS
from aggbench.simulators.ders.kinds import KINDS, PARAMETERS
from aggbench.simulators.ders.units import Units, fleet_name
from aggbench.simulators.ders.weather import Conditions
from aggbench.simulators.grid.model import GridModel
from aggbench.simulators.streams import stream

MIX = ("load", "battery", "heating", "ev", "battery", "pv", "load")
RESERVED = ("dso", "dispatch", "ict", "grid", "time_s")
POSITIVE = ("rated_kw", "capacity_kwh", "efficiency", "time_constant_s", "rise_c")
SHARES = ("soc", "min_soc", "max_soc", "efficiency")


class PortfolioSettings(Table):
    file: str | None = Field(None, examples=["portfolio.csv"])
    """Your own units, a row each: `name`, `aggregator`, `bus`, `kind`, `rated_kw`, and optional parameters."""
    read: ReadOptions = ReadOptions()


class Sites(NamedTuple):
    """Buses for generated units: each with its share of them, and the effect of a unit there."""

    buses: np.ndarray
    weights: np.ndarray
    effects: np.ndarray

    def draw(self, count: int, random: np.random.Generator) -> list[int]:
        weights = np.cumsum(self.weights)
        rows = np.searchsorted(weights, (np.arange(count) + 0.5) / count * weights[-1])
        return self.buses[random.permutation(rows)].tolist()


def load_sites(grid: GridModel) -> Sites:
    return Sites(grid.load_bus, np.maximum(grid.load_shape.real, 0), np.ones(len(grid.load_bus)))


def own_units(
    given: PortfolioSettings, problems: Problems, grid: GridModel | None, owner: str = ""
) -> UnitTable | None:
    """Return the user's units, with each `bus` as a row of the grid's bus table; None if there is no good file."""
    if given.file:
        with problems.under("portfolio.file"):
            return read_portfolio(Path(given.file), grid, given.read, owner)
    return None


def placed(units: UnitTable, grid: GridModel | None, problems: Problems) -> UnitTable:
    """Return generated units with a bus each, if there is a grid."""
    if grid is None or not units["name"]:
        return units
    if not grid.load_shape.any():
        problems.add("grid.file", "has no load to place units by; add one, or list the units in portfolio.file")
        return units
    return units | {"bus": load_sites(grid).draw(len(units["name"]), stream(0, "portfolio"))}


def by_aggregator(units: UnitTable, direction: str = "import") -> dict[str, dict[str, Any]]:
    """Return what each aggregator's settings say of its fleet."""
    fleets: dict[str, dict[str, Any]] = {}
    columns = {"units": units["name"], "kinds": units["kind"], "rated_kw": units["rated_kw"]}
    columns["effects"] = units.get("effect", [1.0] * len(units["name"]))
    for row, owner in enumerate(units["aggregator"]):
        if owner not in fleets:
            fleets[owner] = {"fleet": fleet_name(owner), "direction": direction, **{key: [] for key in columns}}
        for key, values in columns.items():
            fleets[owner][key].append(values[row])
    return fleets


def fleets_of(units: UnitTable) -> dict[str, list[str]]:
    """Return each fleet's address with its units' names."""
    fleets: dict[str, list[str]] = {}
    for name, aggregator in zip(units["name"], units["aggregator"], strict=True):
        fleets.setdefault(fleet_name(aggregator), []).append(name)
    return fleets


def at_rest(units: UnitTable, weather: Conditions) -> tuple[np.ndarray, np.ndarray]:
    """Return each unit's neutral power at the start, and the relief that it can give then."""
    resting = Units(units, 1000, weather)
    neutral_kw = resting.power_kw[0]
    return neutral_kw, resting.at_point(neutral_kw - resting.utmost_kw(resting.min_kw[0], resting.max_kw[0]))


def generate(
    flexibility_kw: Mapping[str, float], count: int, grid: GridModel, weather: Conditions, sites: Sites | None = None
) -> UnitTable:
    """Return `count` units that give each aggregator its flexibility, by default placed as the grid's load is."""
    units, owner = drawn_units(list(flexibility_kw), count, MIX, sites or load_sites(grid))
    scale = np.array(list(flexibility_kw.values())) / np.bincount(owner, at_rest(units, weather)[1])
    units["rated_kw"] = [float(f"{kw:.4g}") for kw in np.array(units["rated_kw"]) * scale[owner]]
    return units


def drawn_units(aggregators: list[str], count: int, mix: Sequence[str], sites: Sites) -> tuple[UnitTable, np.ndarray]:
    """Return units of about 1 kW, and the number of each one's aggregator.

    The draws do not depend on the run's seed: replicates test the same portfolio.
    """
    sizes = [count // len(aggregators) + (i < count % len(aggregators)) for i in range(len(aggregators))]
    kinds = [mix[i % len(mix)] for size in sizes for i in range(size)]
    random = stream(0, "portfolio")
    units: UnitTable = {
        "name": [f"{kind}-{number}" for number, kind in enumerate(kinds, 1)],
        "aggregator": [name for name, size in zip(aggregators, sizes, strict=True) for _ in range(size)],
        "bus": sites.draw(count, random),
        "kind": kinds,
        "rated_kw": random.uniform(0.7, 1.3, count).tolist(),
    }
    return units, np.repeat(np.arange(len(aggregators)), sizes)


def read_portfolio(
    path: Path, grid: GridModel | None, options: ReadOptions | None = None, owner: str = ""
) -> UnitTable:
    """Read and check the user's units. Without a grid they need no buses, and with one `owner` no aggregators."""
    required = ("name", *([] if owner else ["aggregator"]), *(["bus"] if grid else []), "kind", "rated_kw")
    table = read_table(path, required, (*PARAMETERS, *([] if grid else ["bus"])), ("rated_kw", *PARAMETERS), options)
    for doubt in table.attrs["doubts"]:
        logging.getLogger("aggbench").warning("%s: %s", path, doubt)
    if not 0 < len(table) <= MAX_UNITS:
        raise InputError(path, f"has {len(table):,} units; give from 1 to {MAX_UNITS:,}, a row each")
    table["kind"], table["aggregator"] = table["kind"].str.casefold(), owner or table["aggregator"]
    table["aggregator"] = _one_spelling(path, table["aggregator"].tolist())
    problems = Problems(path)
    reserved = dict.fromkeys(RESERVED, "the bench itself")
    reserved |= {fleet_name(name): f"the units of {name!r} together" for name in table["aggregator"].unique()}
    taken = dict.fromkeys(table["aggregator"], "an aggregator") | reserved
    buses = bus_rows(grid) if grid else {}
    rows = []
    for line, unit in zip(table.index, table.to_dict("records"), strict=True):
        found = _unit_problems(unit, taken, reserved)
        taken.setdefault(unit["name"], f"line {line}")
        row, problem = find_bus(unit["bus"], buses, grid) if grid else (0, "")
        rows.append(row)
        for text in filter(None, [*found, problem]):
            problems.add(f"line {line}", text)
    problems.raise_any()
    return {name: table[name].tolist() for name in table.columns} | {"bus": rows}


def _one_spelling(path: Path, aggregators: list[str]) -> list[str]:
    """Join names that differ only in case or spacing, under the commonest spelling; of equals, the last."""
    counts = Counter(aggregators)
    keys = {name: " ".join(name.casefold().split()) for name in counts}
    usual = {keys[name]: name for name in sorted(counts, key=counts.__getitem__)}
    for name, key in keys.items():
        if name != usual[key]:
            logging.getLogger("aggbench").warning(
                "%s: the aggregators %r and %r differ only in case or spacing, and are taken as one, %r; "
                "if they are two, rename one",
                *(path, name, usual[key], usual[key]),
            )
    return [usual[keys[name]] for name in aggregators]


def _unit_problems(unit: Mapping[Any, Any], taken: Mapping[str, str], reserved: Mapping[str, str]) -> list[str]:
    """`taken` and `reserved` say who has each name that a unit, and an aggregator, may not have."""
    found = [f"{key} is empty; fill it in" for key in ("name", "aggregator") if not unit[key]]
    if unit["name"] and unit["name"] in taken:
        found.append(f"the name {unit['name']!r} is taken by {taken[unit['name']]}; give each unit its own")
    if (owner := unit["aggregator"]) in reserved:
        found.append(f"the aggregator's name {owner!r} is taken by {reserved[owner]}; rename it")
    if unit["kind"] not in KINDS:
        return [*found, f"kind {unit['kind']!r} is unknown; {suggest(unit['kind'], KINDS)}"]
    defaults = KINDS[unit["kind"]].defaults
    given = {key: unit[key] for key in defaults if not np.isnan(unit.get(key, np.nan))} | {"rated_kw": unit["rated_kw"]}
    for key, value in given.items():
        if not np.isfinite(value) or (key in POSITIVE and value <= 0) or (key.endswith("_s") and value < 0):
            found.append(f"{key} is {'empty' if np.isnan(value) else f'{value:g}'}; give a positive number")
        elif key in ("cooling_kw", "inverter_kva") and value < 0:
            found.append(f"{key} is {value:g}; give 0 or more")
        elif key in SHARES and not 0 <= value <= 1:
            found.append(f"{key} is {value:g}; give a share from 0 to 1")
    values = defaults | given
    for low, high in (("min_soc", "max_soc"), ("min_c", "max_c")):
        if low in values and values[low] > values[high]:
            found.append(f"{low} ({values[low]:g}) is above {high} ({values[high]:g}); swap them")
    return found


def bus_rows(grid: GridModel) -> dict[str, set[int]]:
    rows: dict[str, set[int]] = {}
    for row, (index, name) in enumerate(names_of(grid.net.bus).items()):
        for key in filter(None, (str(index), name.casefold(), grid.buses[row].casefold())):
            rows.setdefault(key, set()).add(row)
    return rows


def find_bus(text: str, buses: Mapping[str, set[int]], grid: GridModel) -> tuple[int, str]:
    if text.casefold().startswith("index "):
        rows: Sequence[int] = [row for row, index in enumerate(grid.net.bus.index) if str(index) == text[6:].strip()]
    else:
        rows = sorted(buses.get(text.casefold()) or buses.get(text.removesuffix(".0"), set()))
    if not rows:
        return 0, f"bus {text!r} is not in the grid; {suggest(text, grid.buses)}"
    if len(rows) > 1:
        choice = " or ".join(f"'index {grid.net.bus.index[row]}'" for row in rows[:4])
        return 0, f"bus {text!r} could be several; write {choice}"
    if not grid.supplied[rows[0]]:
        return rows[0], f"bus {text!r} is cut off from the grid connection; choose another"
    return rows[0], ""
