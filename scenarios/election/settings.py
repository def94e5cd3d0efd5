"""The settings of the election study."""

from typing import Annotated, Literal

from pydantic import Field

from aggbench.scenarios.parts.elections.hierarchy import ElectingSettings
from aggbench.scenarios.parts.elections.membership import MAX_NODES, HierarchySettings
from aggbench.scenarios.parts.portfolio import PortfolioSettings
from aggbench.scenarios.parts.profiles import PlaybackSettings
from aggbench.scenarios.parts.require import ReliefRequirements
from aggbench.scenarios.parts.settings import ControllerSettings
from aggbench.scenarios.parts.values import Moment, Period
from aggbench.scenarios.tc17.cases import HuntSettings
from aggbench.scenarios.tc17.settings import ServiceSettings


class ElectionTable(HierarchySettings):
    nodes: int = Field(12, ge=1, le=MAX_NODES)
    """How many nodes to generate, each with one unit. They are `node-1` and up, and that number is the id."""
    published: bool = False
    """Whether the report sets the run's times beside those published for SYSLAB."""


class NodeSettings(PortfolioSettings):
    flexibility_kw: float = Field(100, gt=0, le=1e7)
    """The relief that the generated units can give together."""
    file: str | None = Field(None, examples=["nodes.csv"])
    """Your own units, a row each: `name`, `bus`, `kind`, `rated_kw`, and optionally `id`, `group` and parameters."""


class DsoSettings(PlaybackSettings):
    start_s: Moment = 5
    """When the DSO starts to ask for relief."""
    period_s: Period = 5
    """The request period."""
    shares: list[Annotated[float, Field(ge=0, le=10)]] = Field([0.5, 0.65, 0.4], min_length=1)
    """What it asks for, as shares of the units' flexibility at the start. They are taken in turn, over and over."""
    hold_s: float = Field(60, ge=1)
    """How long each share lasts."""


class AggregatorSettings(ControllerSettings):
    controller: str | None = Field(None, examples=["examples/my_aggregator.py:MyAggregator"])
    """An aggregator as for TC17, which the SC then hosts, with each group as one unit. This code is run."""
    lease_s: Period = 10
    """How long a unit keeps a set-point that is not renewed. Units report, and it is renewed, each electrical step."""


class ElectionRequirements(ReliefRequirements):
    skip: list[Literal["runs", "elects", "recovers", "rides_through", "calm", "owners"]] = Field(
        [], examples=[["calm"]]
    )
    """Requirements that do not apply, of `runs`, `elects`, `recovers`, `rides_through`, `calm` and `owners`."""
    takeover_s: Period | None = Field(None, examples=[10])
    """How soon after the start, or a fault, the nodes must agree. By default five times the sum of the timers."""
    recover_s: Period = 30
    """How soon after all faults are over delivery must be in the band to stay."""
    false_elections: int = Field(0, ge=0)
    """How many terms of office may be doubted while the leader is up and no link is cut."""


class ElectionSettings(ElectingSettings):
    require: ElectionRequirements = ElectionRequirements()
    election: ElectionTable = ElectionTable()
    portfolio: NodeSettings = NodeSettings()
    dso: DsoSettings = DsoSettings()
    aggregator: AggregatorSettings = AggregatorSettings()
    service: ServiceSettings = ServiceSettings()
    hunt: HuntSettings = HuntSettings()
