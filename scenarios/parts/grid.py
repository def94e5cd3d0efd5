"""The grid and its base load: their settings, checked and made into the grid simulator's."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from aggbench.formats.errors import InputError, Problems
from aggbench.formats.runfile.facts import UnitTable
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.settings import Table
from aggbench.scenarios.parts.daily import household_shape
from aggbench.scenarios.parts.gridprofiles import read_grid_profiles
from aggbench.scenarios.parts.profiles import read_profile
from aggbench.scenarios.parts.values import Period, Share, Start
from aggbench.simulators.grid.baseload import LoadSetup
from aggbench.simulators.grid.model import GridModel
from aggbench.simulators.grid.profiles import Profiles
from aggbench.simulators.grid.setup import BuiltIn, GridSetup

if TYPE_CHECKING:
    from aggbench.scenarios.parts.settings import RunSettings


class GridSettings(Table):
    file: str | None = Field(None, examples=["grid.json"])
    """A pandapower grid, as JSON or Excel. By default, the CIGRE LV benchmark grid."""
    max_loading: float = Field(1, gt=0, le=100)
    """The share of its rating above which a line or transformer is overloaded."""
    min_vm_pu: float = Field(0.9, ge=0, le=2)
    """The lowest voltage allowed at any bus."""
    max_vm_pu: float = Field(1.1, gt=0, le=10)
    """The highest."""
    profiles: str | None = Field(None, examples=["profiles.csv"])
    """A table with a column per load or generator; or `embedded`, for those in a SimBench file."""
    read: ReadOptions = ReadOptions()


class OptionalGridSettings(GridSettings):
    file: str | None = Field(None, examples=["grid.json"])
    """A pandapower grid, as JSON or Excel. Without one there is no power flow, and loads are summed."""


class BaseloadSettings(Table):
    level_kw: float | None = Field(None, gt=0, le=1e9, examples=[650])
    """The base load at the start. By default, the grid's own load."""
    trend: float = Field(0.0, gt=-1, le=10)
    """Its change over the run, as a share of the level; may be negative."""
    variability: Share = 0.0
    """The standard deviation of its random part, over the mean."""
    correlation_s: Period = 60
    """How long its random part takes to forget."""
    spread: Share = 0.0
    """The like standard deviation for each of the grid's loads by itself."""
    file: str | None = Field(None, examples=["load.csv"])
    """A profile in place of the trend, scaled so that it starts at the level, and interpolated between rows."""
    column: str | int | None = Field(None, examples=["Load"])
    """The profile's column, by name or by number from 1."""
    start: Start = Field(None, examples=["2025-05-01 17:00"])
    """The time at which the run starts, in this profile and in `grid.profiles`. By default, their first row."""
    read: ReadOptions = ReadOptions()


def read_grid(settings: "RunSettings", problems: Problems, built_in: BuiltIn) -> GridModel | None:
    """Return the grid's model; None for a busbar, and for a file that has problems."""
    if settings.grid.min_vm_pu >= settings.grid.max_vm_pu:
        problems.add("grid.min_vm_pu", f"is not below max_vm_pu ({settings.grid.max_vm_pu:g}); lower it")
    with problems.under("grid.file"):
        return GridSetup(settings.grid.file, built_in).model()
    return None


def plan_load(
    settings: "RunSettings",
    problems: Problems,
    grid: GridModel | None,
    usual_kw: float | None = None,
    days_s: np.ndarray | None = None,
) -> LoadSetup:
    """Return the base load. Its level is the user's, or else `usual_kw`, or else the grid's own load.

    With `days_s` it is the households' daily shape at those times, and the level is its peak.
    """
    base, own_kw = settings.baseload, grid.load_kw if grid else 0.0
    level_kw = base.level_kw or (own_kw if usual_kw is None else usual_kw)
    times_s, shape = np.array([0, settings.duration_s]), np.array([1, 1 + base.trend])
    if days_s is not None:
        times_s, shape = days_s, household_shape(days_s) * np.maximum(1 + base.trend * days_s / settings.duration_s, 0)
    if base.file:
        with problems.under("baseload.file"):
            until_s = times_s[-1]
            rows_s, kw = read_profile(
                base.file, base.column, settings.duration_s, base.start, options=base.read, until_s=until_s
            )
            if (scale := kw[0] if days_s is None else kw.max()) <= 0:
                at = "starts" if days_s is None else "peaks"
                raise InputError(base.file, f"{at} at {scale:g}, which cannot be scaled; choose another baseload.start")
            times_s, shape = rows_s, kw / scale
    varies = (base.file or base.trend or base.variability) and not settings.grid.profiles
    if grid and level_kw and not grid.load_shape.any():
        problems.add("baseload.level_kw", f"{grid.source}: has no load in service to carry the base load; add one")
    elif varies and level_kw <= 0 and usual_kw is None and (grid or not settings.grid.file):
        problems.add("baseload.level_kw", "is needed, since there is no load of a grid's own to go by; set it")
    if base.spread and grid is None and not settings.grid.file:
        problems.add("baseload.spread", "has no loads to act on; set grid.file")
    load = LoadSetup(times_s.tolist(), (level_kw * shape).tolist(), base.variability, base.correlation_s, base.spread)
    if settings.grid.profiles and days_s is not None:
        problems.add("grid.profiles", "is unknown to this study's forecasts; use baseload.file and weather.file")
    elif settings.grid.profiles and grid:
        with problems.under("grid.profiles"):
            load = _with_profiles(settings, grid, replace(load, kw=(max(own_kw, 0.0) * shape).tolist()))
    elif settings.grid.profiles and not settings.grid.file:
        problems.add("grid.profiles", "has no loads or generators to act on; set grid.file")
    return load


def _with_profiles(settings: "RunSettings", grid: GridModel, load: LoadSetup) -> LoadSetup:
    """A level scales every load, with a profile or without, so that together they start at it."""
    given, base = settings.grid, settings.baseload
    assert given.profiles
    if has_grid_device(settings):
        raise InputError(given.profiles, "cannot move the loads of a device that stands for the grid; remove one")
    profiles = read_grid_profiles(given.profiles, grid, base.start, settings.duration_s, given.read)
    if not base.level_kw:
        return replace(load, profiles=profiles)
    loads = len(grid.load_shape)
    if (start_kw := load.kw[0] + float(Profiles(grid, profiles).change_kva(0.0, load.kw[0]).real[:loads].sum())) <= 0:
        raise InputError(
            given.profiles, f"starts at {start_kw:g} kW of load, which cannot be scaled; drop the level_kw"
        )
    scale = base.level_kw / start_kw
    followers = [
        replace(f, kw=f.kw * scale, kvar=f.kvar * scale) if f.element < loads else f for f in profiles.followers
    ]
    return replace(load, kw=[kw * scale for kw in load.kw], profiles=replace(profiles, followers=followers))


def plan_grid(settings: "RunSettings", built_in: BuiltIn, units: UnitTable, load: LoadSetup) -> GridSetup:
    """Return the grid simulator's settings. Its `units` are also those for the run's facts."""
    model = GridSetup(settings.grid.file, built_in).model()
    buses = units.get("bus", [0] * len(units["name"]))
    named = units | {"bus": [model.buses[row] if model else "busbar" for row in buses]}
    return GridSetup(settings.grid.file, built_in, buses, load, units=named)


def wants_grid(settings: "RunSettings") -> bool:
    """Tell whether a study that needs no grid has been given one, a base load, or a device in its place."""
    return bool(settings.grid.file or settings.baseload.level_kw or has_grid_device(settings))


def has_grid_device(settings: "RunSettings") -> bool:
    return any((given.unit or name) == "grid" for name, given in settings.devices.items())
