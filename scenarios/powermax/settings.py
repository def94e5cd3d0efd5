"""The settings of the PowerMax study."""

from dataclasses import replace
from typing import Literal

from pydantic import Field

from aggbench.controllers.base import DAY_S
from aggbench.formats.settings import Table
from aggbench.scenarios.parts.grid import BaseloadSettings, OptionalGridSettings
from aggbench.scenarios.parts.portfolio import PortfolioSettings
from aggbench.scenarios.parts.require import RequireSettings
from aggbench.scenarios.parts.settings import ControllerSettings, RunSettings
from aggbench.scenarios.parts.values import Moment, Period, Share
from aggbench.scenarios.parts.weather import DaysSettings
from aggbench.simulators.base import Timing


class FeederSettings(Table):
    import_kw: float = Field(140, ge=0, le=1e7)
    """The most that plans may let the feeder draw, outside PowerMax's hours."""
    export_kw: float = Field(10, ge=0, le=1e7)
    """The most that plans may let it feed in."""
    household_kw: float = Field(0.9, ge=0, le=1000)
    """Each building's other load, on average at the evening peak."""


class HouseholdSettings(BaseloadSettings):
    level_kw: float | None = Field(None, gt=0, le=1e9, examples=[36])
    """The households' other load at its peak. By default, `feeder.household_kw` for each building."""
    variability: Share = 0.05
    """The standard deviation of its random part, over the mean."""
    correlation_s: Period = 1800
    """How long its random part takes to forget."""
    file: str | None = Field(None, examples=["load.csv"])
    """A profile in place of the households' daily shape, scaled so that its peak is the level."""


class PowermaxPortfolioSettings(PortfolioSettings):
    file: str | None = Field(None, examples=["portfolio.csv"])
    """Your own units, as for TC17, with no `aggregator`. Heating and EVs are planned, and the rest forecast."""
    buildings: int = Field(40, ge=0, le=1000)
    """Buildings with 10 kW of heating and 5 kW of cooling."""
    large_evs: int = Field(20, ge=0, le=500)
    """EVs of 25 kWh and 11 kW."""
    small_evs: int = Field(10, ge=0, le=500)
    """EVs of 14 kWh and 3.3 kW."""
    pvs: int = Field(5, ge=0, le=1000)
    """PV systems of 6 kW. They are forecast, and not controlled."""
    loss_kw_per_c: float = Field(0.1, ge=0.001, le=10)
    """A building's heat loss. Each one's lies within 20 % of this."""
    time_constant_s: float = Field(40 * 3600, ge=7200, le=1e7)
    """A building's thermal time constant. Each one's lies within 20 % of this."""
    window_m2: float | None = Field(None, ge=0, le=1000, examples=[5])
    """The area through which the sun heats a building. By default, a sun of 1 kW/m2 warms it by 4 C in the end."""


class ForecastSettings(Table):
    alpha: float = Field(0.1, ge=0, le=10)
    """Forecasts of PV, sun and temperature have Gaussian noise of deviation `alpha * sqrt(|value|)`."""


class ServiceSettings(Table):
    cap_kw: float = Field(90, gt=0, le=1e7)
    """The cap on the feeder's load."""
    start_s: float = Field(16.5 * 3600, ge=0, lt=DAY_S)
    """When the cap begins each day, after midnight."""
    duration_s: float = Field(4 * 3600, gt=0, le=DAY_S)
    """How long it holds each day."""
    dead_start_s: Moment = 900
    """The time at its start in which nothing counts."""
    tolerance: Share = 0.05
    """The load above the cap that is still within the contract, as a share of the cap."""
    max_ndc: int = Field(4, ge=0)
    """How many steps past the tolerance the contract allows in all."""


class MpcSettings(Table):
    scheme: Literal["none", "central", "distributed"] = "central"
    """Who plans: nobody, the aggregator for all units, or each unit's agent in turn."""
    horizon_s: Period = 23 * 3600
    """How far a plan looks ahead, rounded down to whole steps."""
    model_error: float = Field(0, ge=0, le=0.9)
    """Planners have each building's heat loss, heat capacity and gain from the sun wrong, by up to this share."""
    comfort_weight: float = Field(100, ge=0, le=1e6)
    """The cost of leaving an owner's band, over that of the same distance from the reference."""
    cap_weight: float = Field(10, gt=0, le=1e6)
    """The cost of 1 kW beyond a limit for a step, over that of a building 1 C from its reference."""
    max_iterations: int = Field(400, ge=1, le=10_000_000)
    """The most iterations of the solver for one plan. If it gives up, the last good plan is kept."""
    settle_kw: float = Field(0.25, gt=0)
    """Distributed: the plans have settled after a pass in which none moved by more than this."""
    max_passes: int = Field(5, ge=1, le=1000)
    """Distributed: the most passes through the agents in one step."""


class AggregatorSettings(ControllerSettings):
    controller: str | None = Field(None, examples=["my_mpc.py:MyMpc"])
    """In place of our central MPC, or of the blackboard: `file.py:Class` or `module:Class`. This code is run."""


class AgentSettings(ControllerSettings):
    controller: str = "aggbench.controllers.blackboard:Agent"
    """Distributed: each unit's agent, as `file.py:Class` or `module:Class`. This code is run."""


class PowermaxRequirements(RequireSettings):
    skip: list[Literal["runs", "cap", "feeder", "comfort", "owners"]] = Field([], examples=[["feeder"]])
    """Requirements that do not apply, of `runs`, `cap`, `feeder`, `comfort` and `owners`."""
    eta_owners: float = Field(0.25, ge=0, le=1)
    """The most that the metric `eta_owners` may be."""


class PowermaxSettings(RunSettings):
    require: PowermaxRequirements = PowermaxRequirements()
    feeder: FeederSettings = FeederSettings()
    grid: OptionalGridSettings = OptionalGridSettings()
    baseload: HouseholdSettings = HouseholdSettings()
    portfolio: PowermaxPortfolioSettings = PowermaxPortfolioSettings()
    weather: DaysSettings = DaysSettings()
    forecast: ForecastSettings = ForecastSettings()
    service: ServiceSettings = ServiceSettings()
    mpc: MpcSettings = MpcSettings()
    aggregator: AggregatorSettings = AggregatorSettings()
    agent: AgentSettings = AgentSettings()

    def timing(self) -> Timing:
        return replace(super().timing(), measured_at_end=True)
