"""The settings of ERIGrid test case 17."""

from typing import Any, Literal

from pydantic import Field

from aggbench.formats.settings import Table
from aggbench.scenarios.parts.grid import BaseloadSettings, GridSettings
from aggbench.scenarios.parts.portfolio import PortfolioSettings
from aggbench.scenarios.parts.profiles import PlaybackSettings
from aggbench.scenarios.parts.require import ReliefRequirements
from aggbench.scenarios.parts.settings import ControllerSettings, RunSettings
from aggbench.scenarios.parts.values import Moment, Period, Share
from aggbench.scenarios.tc17.cases import HuntSettings, SuiteSettings


class LimitedGridSettings(GridSettings):
    watch: str = "import"
    """The congestion point: `import`, `export`, a line or transformer by name or as `line 7`, or the `worst` one."""
    direction: Literal["forward", "reverse"] | None = Field(None, examples=["reverse"])
    """A branch's congested direction; `forward` is from its `from_bus` or `hv_bus`. By default, that of its peak."""
    limit_kw: float | None = Field(None, gt=0, examples=[750])
    """The most that the grid may import or export, whichever is watched. By default the run starts over it."""


class RisingLoadSettings(BaseloadSettings):
    trend: float = Field(0.1, gt=-1, le=10)
    """Its change over the run, as a share of the level; may be negative."""
    sudden: Share = 0.0
    """The share of that change which comes at once, as the first fault strikes. A steady flow gets a higher request."""
    variability: Share = 0.005
    """The standard deviation of its random part, over the mean."""


class Tc17PortfolioSettings(PortfolioSettings):
    aggregators: int = Field(3, ge=2, le=1000)
    """How many aggregators to generate."""
    units: int = Field(60, ge=2, le=1_000_000)
    """How many units to generate, sized to the grid and the demand."""
    added_kw: float | None = Field(None, ge=0, le=1e9, examples=[0])
    """What they add, when neutral, to a watched branch's flow or the export. By default, enough for an overload."""
    placement: int | None = Field(None, ge=0, le=100, examples=[0])
    """Where they stand: 0 is among all customers, and each step up is firmer. By default, the first without harm."""


class DsoSettings(PlaybackSettings):
    start_s: Moment = 60
    """t1: when the DSO starts to ask for relief."""
    period_s: Period = 10
    """The request period."""
    meter_period_s: Period = 1
    """How often it sends the dispatch unit a reading of the settlement meter."""
    margin: Share = 0.02
    """How far below the limit it aims, as a share of the limit."""


class Offer(Table):
    aggregator: str
    volume_kw: float = Field(gt=0)
    price: float


class DispatchSettings(ControllerSettings):
    recovery: bool = False
    """Whether it detects a silent aggregator and covers for it: false in TS1, true in TS2."""
    detector: Literal["timeout", "phi"] = "timeout"
    """A fixed heartbeat `timeout`, or `phi` accrual."""
    heartbeat_s: float = Field(1, ge=0.01, le=3600)
    """The period of the aggregators' heartbeats."""
    timeout_s: Period | None = Field(None, examples=[4.5])
    """How long it waits for a heartbeat (`timeout` detector) or an ack (both). By default 4.5 heartbeats."""
    phi_threshold: float = Field(8, ge=0.5, le=100)
    """The phi at which an aggregator is unresponsive."""
    phi_pause_s: Moment | None = Field(None, examples=[3])
    """The pause that the `phi` detector allows on top of the usual gap. By default 3 heartbeats."""
    permanent_after_s: Period = 30
    """The silence after which a fault is permanent."""
    hold_off_s: Moment = 30
    """How long an aggregator that was struck from the list must answer steadily before it returns."""
    offers: list[Offer] | None = Field(
        None, min_length=1, examples=[[{"aggregator": "aggregator-1", "volume_kw": 50, "price": 10}]]
    )
    """The merit-order list. By default it is generated; with a portfolio file, one offer per aggregator."""
    controller: str = "aggbench.controllers.dispatch:MeritOrderDispatch"
    """The dispatch unit under test: `file.py:Class` or `module:Class`. This code is run."""

    def resolved(self) -> dict[str, Any]:
        timeout_s = 4.5 * self.heartbeat_s if self.timeout_s is None else self.timeout_s
        pause_s = 3 * self.heartbeat_s if self.phi_pause_s is None else self.phi_pause_s
        return self.model_dump() | {"timeout_s": timeout_s, "phi_pause_s": pause_s}


class AggregatorSettings(ControllerSettings):
    lease_s: Period = 10
    """How long a unit keeps a set-point that is not renewed."""
    telemetry_s: Period = 1
    """How often units report, and set-points are renewed. Units report at most once per electrical step."""
    controller: str = "aggbench.controllers.aggregator:Aggregator"
    """The aggregator: `file.py:Class` or `module:Class`. This code is run."""


class ServiceSettings(Table):
    response_s: Moment = 8
    """The time allowed to follow a request: the band spans the requests of this long ago until now."""
    hold_s: Period = 30
    """How long delivery must stay in the band, while the fault bites, to count as restored."""
    tolerance: Share = 0.05
    """The band's margin, as a share of the request."""
    min_tolerance_kw: float = Field(1, gt=0)
    """The least margin."""


class Tc17Requirements(ReliefRequirements):
    skip: list[Literal["runs", "recovers", "rides_through", "honest", "calm", "merit_order", "detects", "owners"]] = (
        Field([], examples=[["detects"]])
    )
    """Requirements that do not apply, such as `detects` for a product that tells nobody of its alarms."""
    recover_s: Period | None = Field(None, examples=[60])
    """How soon after all faults delivery must be in the band to stay. By default `dispatch.hold_off_s` + 30."""
    detection_s: Period | None = Field(None, examples=[9])
    """The silence of an aggregator within which it must be named. By default twice `dispatch.timeout_s`."""
    false_alarms: int = Field(0, ge=0)
    """How many alarms about an aggregator that was answering in time are accepted."""
    cost_ratio: float = Field(1.1, ge=1)
    """The most that the activations may cost, over the cheapest for the same volume."""


class Tc17Settings(RunSettings):
    require: Tc17Requirements = Tc17Requirements()
    grid: LimitedGridSettings = LimitedGridSettings()
    baseload: RisingLoadSettings = RisingLoadSettings()
    portfolio: Tc17PortfolioSettings = Tc17PortfolioSettings()
    dso: DsoSettings = DsoSettings()
    dispatch: DispatchSettings = DispatchSettings()
    aggregator: AggregatorSettings = AggregatorSettings()
    service: ServiceSettings = ServiceSettings()
    suite: SuiteSettings = SuiteSettings()
    hunt: HuntSettings = HuntSettings()
