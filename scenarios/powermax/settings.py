"""The settings of the PowerMax study."""

from typing import Any, Literal

from pydantic import Field

from aggbench.controllers.base import DAY_S
from aggbench.formats.settings import Table
from aggbench.scenarios.parts.daily import DaysSettings
from aggbench.scenarios.parts.settings import Moment, Period, RunSettings, Share


class FeederSettings(Table):
    import_kw: float = Field(140, ge=0, le=1e7)
    """The most that plans may let the feeder draw, outside PowerMax's hours."""
    export_kw: float = Field(10, ge=0, le=1e7)
    """The most that plans may let it feed in."""
    household_kw: float = Field(0.9, ge=0, le=1000)
    """Each building's other load, on average at the evening peak."""


class PortfolioSettings(Table):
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
    comfort_weight: float = Field(100, ge=0, le=1e6)
    """The cost of leaving an owner's band, over that of the same distance from the reference."""
    cap_weight: float = Field(10, gt=0, le=1e6)
    """The cost of 1 kW beyond a limit for a step, over that of a building 1 C from its reference."""
    max_iterations: int = Field(400, ge=1, le=10_000_000)
    """The most iterations for each of the two solvers. If both give up, the last good plan is kept."""
    settle_kw: float = Field(0.25, gt=0)
    """Distributed: the plans have settled after a pass in which none moved by more than this."""
    max_passes: int = Field(5, ge=1, le=1000)
    """Distributed: the most passes through the agents in one step."""


class AggregatorSettings(Table):
    controller: str | None = Field(None, examples=["my_mpc.py:MyMpc"])
    """In place of our central MPC, or of the blackboard: `file.py:Class` or `module:Class`. This code is run."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Any keys, for your own controller."""


class AgentSettings(Table):
    controller: str = "aggbench.controllers.blackboard:Agent"
    """Distributed: each unit's agent, as `file.py:Class` or `module:Class`. This code is run."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Any keys, for your own agent."""


class PowermaxSettings(RunSettings):
    feeder: FeederSettings = FeederSettings()
    portfolio: PortfolioSettings = PortfolioSettings()
    weather: DaysSettings = DaysSettings()
    forecast: ForecastSettings = ForecastSettings()
    service: ServiceSettings = ServiceSettings()
    mpc: MpcSettings = MpcSettings()
    aggregator: AggregatorSettings = AggregatorSettings()
    agent: AgentSettings = AgentSettings()
