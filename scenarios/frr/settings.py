"""The settings of the FRR case."""

from dataclasses import replace
from typing import Literal

from pydantic import Field

from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.settings import Table
from aggbench.scenarios.parts.grid import OptionalGridSettings
from aggbench.scenarios.parts.portfolio import PortfolioSettings
from aggbench.scenarios.parts.require import RequireSettings
from aggbench.scenarios.parts.settings import ControllerSettings, RunSettings
from aggbench.scenarios.parts.values import Moment, Period, Share, Step
from aggbench.scenarios.parts.weather import WeatherSettings
from aggbench.simulators.base import Timing

MAX_HOUSES = 5000


class HousePortfolioSettings(PortfolioSettings):
    units: int = Field(100, ge=1, le=MAX_HOUSES)
    """How many houses to generate."""
    availability: Share = 1.0
    """The share of houses that the aggregator can reach. The rest follow their thermostats and send nothing."""
    file: str | None = Field(None, examples=["houses.csv"])
    """Your own houses, as a portfolio file with one aggregator and the kind `heating`. Only a grid needs `bus`."""


class HouseSettings(Table):
    noise: float = Field(0.0, ge=0, le=100)
    """The variance that process noise adds to a house's temperature in each `noise_time_s`, in K2."""
    noise_time_s: float = Field(3600, ge=1, le=86400)
    """The noise's time base: a shorter one means more noise. At `step_s`, each step adds the whole variance."""
    guard_c: float = Field(0, ge=0, le=50)
    """How far outside its comfort band a house follows set-points, before its own controller overrides them."""
    rated_kw: float = Field(6, gt=0, le=1e6)
    """A generated house's heater. The houses differ by up to 20 % either way."""
    rise_c: float = Field(40, gt=0, le=200)
    """How far above the outdoor temperature its heater can hold a generated house."""
    time_constant_s: Period = 40 * 3600
    """A generated house's thermal time constant. The houses differ by up to 25 % either way."""
    comfort_tolerance_c: float = Field(0.5, gt=0)
    """How far outside its comfort band (21 to 23 C, if generated) an owner accepts."""
    history_days: float = Field(2, ge=0.25, le=14)
    """The length of the logs that the aggregator is given, in steps of 15 min."""

    @property
    def hourly_noise(self) -> float:
        """The variance that the noise adds in an hour."""
        return self.noise * (3600 / self.noise_time_s)


class DaySettings(WeatherSettings):
    outdoor_c: float = Field(0, ge=-60, le=60)
    """The day's mean outdoor temperature."""
    swing_c: float = Field(3, ge=0, le=30)
    """How far above the mean it is at 15:00, and below it at 03:00."""
    sun: float = Field(0.3, ge=0, le=1.5)
    """The irradiance at noon, in kW/m2."""
    start_h: float = Field(8, ge=0, le=24)
    """The hour of the day at which the run starts."""


class ReserveSettings(Table):
    volume_kw: float = Field(250, gt=0, le=1e9)
    """The reserve sold: up-regulation, which is less consumption."""
    start_s: Moment = 300
    """When it is activated."""
    duration_s: Period = 3600
    """For how long."""
    signal: Literal["step", "ramp", "continuous"] = "step"
    """A `step` to the volume, a `ramp` up to it over the activation, or a `continuous` random signal below it."""
    file: str | None = Field(None, examples=["signal.csv"])
    """Requests in kW to play back from the run's start, each held until the next row, in place of all the above."""
    column: str | int | None = Field(None, examples=["request_kw"])
    """The requests' column, by name or by number from 1."""
    read: ReadOptions = ReadOptions()
    tolerance: Share = 0.05
    """The error that the buyer accepts, as a share of the request."""
    min_tolerance_kw: float = Field(1, gt=0)
    """The least such error."""


class FrrAggregatorSettings(ControllerSettings):
    controller: str = "aggbench.controllers.frr:FrrAggregator"
    """The aggregator under test: `file.py:Class` or `module:Class`. This code is run."""
    lease_s: Period | None = Field(None, examples=[180])
    """How long a house keeps a set-point that is not renewed. By default three steps."""


class FrrRequirements(RequireSettings):
    skip: list[Literal["runs", "follows", "releases", "rebound", "owners"]] = Field([], examples=[["follows"]])
    """Requirements that do not apply, of `runs`, `follows`, `releases`, `rebound` and `owners`."""
    max_ndc: int = Field(0, ge=0)
    """How many steps may lie outside what the contract accepts."""
    unasked_s: float = Field(120, ge=0)
    """For how long in each pause between requests the houses may deliver, or be driven above their thermostats."""


class FrrSettings(RunSettings):
    duration_s: Period = 4200
    """The run's length in simulated time."""
    step_s: Step = 60
    """The step: houses report, and the aggregator decides, once in each."""
    require: FrrRequirements = FrrRequirements()
    portfolio: HousePortfolioSettings = HousePortfolioSettings()
    grid: OptionalGridSettings = OptionalGridSettings()
    houses: HouseSettings = HouseSettings()
    weather: DaySettings = DaySettings()
    service: ReserveSettings = ReserveSettings()
    aggregator: FrrAggregatorSettings = FrrAggregatorSettings()

    def timing(self) -> Timing:
        """A run is short and is made thousands of times, so one write to its file will usually do."""
        timing = super().timing()
        return replace(timing, flush_ms=2 * timing.flush_ms, measured_at_end=True)
