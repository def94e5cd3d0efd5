"""The settings of the FCR study."""

from typing import Literal

from pydantic import Field

from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.settings import Table
from aggbench.scenarios.parts.grid import OptionalGridSettings
from aggbench.scenarios.parts.portfolio import PortfolioSettings
from aggbench.scenarios.parts.require import RequireSettings
from aggbench.scenarios.parts.settings import ControllerSettings, RunSettings
from aggbench.scenarios.parts.values import MAX_UNITS, Moment, Period, Share, Start


class FrequencySettings(Table):
    signal: Literal["step", "random"] = "step"
    """The built-in frequency: a `step` down and one up in every 15 minutes, or a seeded `random` one."""
    step_hz: float = Field(0.2, ge=0, le=5)
    """The size of the steps."""
    deviation_hz: float = Field(0.05, ge=0, le=1)
    """The standard deviation of the random frequency."""
    file: str | None = Field(None, examples=["frequency.csv"])
    """A recording in Hz, in place of the built-in frequency. It is interpolated between rows."""
    column: str | int | None = Field(None, examples=["Frequency"])
    """The recording's column, by name or by number from 1."""
    start: Start = Field(None, examples=["2019-08-09 15:50"])
    """The time of the recording's row at which the run starts. By default, its first row."""
    read: ReadOptions = ReadOptions()
    measured_at: Literal["aggregator", "unit"] = "aggregator"
    """Who measures it: the `aggregator`, which sends set-points, or each `unit`, which follows a droop."""


class FcrPortfolioSettings(PortfolioSettings):
    batteries: int = Field(12, ge=0, le=MAX_UNITS // 2)
    """How many batteries to generate."""
    battery_kw: float = Field(10, gt=0, le=1e6)
    """Each battery's rating."""
    battery_kwh: float = Field(20, gt=0, le=1e7)
    """Each battery's capacity. Its owner keeps it between 0.2 and 0.9 of this."""
    soc: Share = 0.55
    """The batteries' charge at the start. At 0.2 they have nothing to give."""
    loads: int = Field(8, ge=0, le=MAX_UNITS // 2)
    """How many loads to generate. They can shed, and cannot draw more."""
    load_kw: float = Field(5, gt=0, le=1e6)
    """Each load's rating."""
    file: str | None = Field(None, examples=["portfolio.csv"])
    """Your own units, as for TC17, all of one aggregator. Without a grid they need no buses."""


class AggregatorSettings(ControllerSettings):
    lease_s: Period | None = Field(None, examples=[10])
    """How long an order holds, and a silent unit is counted on. By default 10 steps, and at least 10 s."""
    controller: str = "aggbench.controllers.fcr:FcrAggregator"
    """The aggregator: `file.py:Class` or `module:Class`. This code is run."""


class ServiceSettings(Table):
    bid_kw: float = Field(100, gt=0, le=1e9)
    """The reserve that was sold, up and down."""
    nominal_hz: float = Field(50, gt=0)
    """The frequency at which nothing is due."""
    dead_band_hz: float = Field(0.02, ge=0)
    """The deviation up to which nothing is due."""
    full_hz: float = Field(0.2, gt=0)
    """The deviation at which the whole bid is due."""
    response_s: float = Field(30, ge=0, le=3600)
    """The time allowed for the full response."""
    tolerance: float = Field(0.01, gt=0, le=1)
    """The margin around the acceptable responses, as a share of the bid."""
    start_s: Moment = 10
    """When the service begins to count. Before it, the aggregator gets to know its units."""


class FcrRequirements(RequireSettings):
    skip: list[Literal["runs", "follows", "owners"]] = Field([], examples=[["follows"]])
    """Requirements that do not apply, of `runs`, `follows` and `owners`."""
    max_ndc: int = Field(0, ge=0)
    """How many steps may lie outside what the contract accepts."""


class FcrSettings(RunSettings):
    require: FcrRequirements = FcrRequirements()
    frequency: FrequencySettings = FrequencySettings()
    portfolio: FcrPortfolioSettings = FcrPortfolioSettings()
    grid: OptionalGridSettings = OptionalGridSettings()
    aggregator: AggregatorSettings = AggregatorSettings()
    service: ServiceSettings = ServiceSettings()
