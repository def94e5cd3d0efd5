"""The settings of the voltage control study."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag

from aggbench.formats.settings import Table
from aggbench.scenarios.parts.elections.hierarchy import ElectingSettings, ElectionTimers
from aggbench.scenarios.parts.grid import BaseloadSettings, GridSettings
from aggbench.scenarios.parts.portfolio import PortfolioSettings
from aggbench.scenarios.parts.require import RequireSettings
from aggbench.scenarios.parts.settings import ControllerSettings
from aggbench.scenarios.parts.values import MAX_UNITS, Period, Share
from aggbench.scenarios.parts.weather import DaysSettings

MAX_ZONES = 50


class FeederSettings(GridSettings):
    file: str | None = Field(None, examples=["grid.json"])
    """A pandapower grid, as JSON or Excel. By default, a feeder like the published one."""


class ZoneSettings(Table):
    buses: list[str | int] = Field(min_length=1)
    """Its buses, by name or index."""
    meter: str | int | None = None
    """The one among them whose voltage the DSO measures."""


Zones = Annotated[
    Annotated[int, Field(ge=1, le=MAX_ZONES), Tag("count")]
    | Annotated[list[ZoneSettings], Field(min_length=1, max_length=MAX_ZONES), Tag("list")],
    Discriminator(lambda value: "list" if isinstance(value, list) else "count"),
]


class HouseholdSettings(BaseloadSettings):
    level_kw: float | None = Field(None, gt=0, le=1e9, examples=[1500])
    """The households' load at the evening peak. By default, the grid's own load."""
    variability: Share = 0.04
    """The standard deviation of the random part of their sum, over its mean."""
    spread: Share = 0.25
    """The same, for each load by itself."""
    correlation_s: Period = 1800
    """How long the random part of their sum takes to forget."""
    file: str | None = Field(None, examples=["load.csv"])
    """A profile in place of the households' daily shape, scaled so that its peak is the level."""


class VoltagePortfolioSettings(PortfolioSettings):
    file: str | None = Field(None, examples=["portfolio.csv"])
    """Your own units, as for TC17, with no `aggregator`. Each is in its bus's zone, and PV and EVs are controlled."""
    pvs: int = Field(160, ge=1, le=MAX_UNITS // 2)
    """How many PV systems to place as the load is. Each zone gets at least one."""
    pv_share: float = Field(1.0, gt=0, le=10)
    """Their rating in all, over the peak load."""
    inverter_ratio: float = Field(1.1, ge=1, le=10)
    """An inverter's kVA over its PV's kW."""
    evs: int = Field(160, ge=1, le=MAX_UNITS // 2)
    """How many EVs to place likewise. A battery holds 5.5 hours of charging."""
    ev_share: float = Field(0.75, gt=0, le=10)
    """Their rating in all, over the peak load."""


class AutonomousSettings(Table):
    alpha: float = Field(0.2, gt=0, le=1)
    """The weight of each step's voltage in the fast average."""
    beta: float = Field(0.001, gt=0, le=1)
    """Its weight in the slow average, and in sigma. It must be far below alpha."""
    sigma_floor_pu: float = Field(0.005, gt=0, le=1)
    """The least that sigma is taken to be."""
    dead_band: Share = 0.01
    """K: the inverters' dead band, as a share of the range from `min_pu` to `max_pu`."""
    min_pu: float = Field(0.9, gt=0)
    """U_min: the lowest voltage allowed."""
    max_pu: float = Field(1.1, gt=0)
    """U_max: the highest voltage allowed."""
    c_pv: float = Field(0.2, ge=0, le=100)
    """The share of its rating that an inverter gives for a sag of one sigma."""
    c_ev: float = Field(0.3, ge=0, le=1000)
    """How strongly a sag holds EVs back. P_available counts as 1 when it is a mean zone's whole EV rating."""
    random: Share = 0.2
    """The EVs' random term is uniform from 0 to this. Each draws it as it plugs in."""
    hold_s: float = Field(1800, ge=0, le=86400)
    """An EV keeps its own choice to charge or to wait for 0.5 to 1.5 times this, unless it must charge."""


class ControlSettings(Table):
    scheme: Literal["none", "autonomous", "hybrid"] = "hybrid"
    """No control, the units' own controllers alone, or those under the DSO and the aggregator."""
    period_s: Period = 600
    """How often the hierarchy runs: a whole number of steps."""
    leaders: Literal["fixed", "elected"] = "fixed"
    """Whether the LCs and the SC are `fixed`, or `elected` among each zone's gateways."""
    gateways: int = Field(3, ge=1, le=50)
    """With elected leaders: how many nodes of each zone can stand."""


class DsoSettings(ControllerSettings):
    noise_pu: float = Field(0.001, ge=0, le=0.1)
    """The standard deviation of a meter's error."""
    max_iterations: int = Field(100, ge=1, le=1_000_000)
    """The QP's solver gives up after this many iterations, and the last good request is repeated."""
    controller: str = "aggbench.controllers.voltagedso:VoltageDso"
    """The DSO: `file.py:Class` or `module:Class`. This code is run."""


class AggregatorSettings(ControllerSettings):
    kw_price: float = Field(10, gt=0, le=1e6)
    """The cost of moving all EVs by their whole rating, where a deviation of 0.01 pu costs 1. Both count squared."""
    kvar_price: float = Field(5, gt=0, le=1e6)
    """The same, for a kvar from the inverters for each kW of their PV."""
    lease_s: Period | None = Field(None, examples=[900])
    """How long an order holds, and a silent unit is counted on. By default, one and a half periods."""
    controller: str = "aggbench.controllers.voltagezones:Supervisor"
    """The SC: `file.py:Class` or `module:Class`. This code is run."""


class LcSettings(Table):
    controller: str = "aggbench.controllers.voltagezones:ZoneController"
    """Each zone's LC: `file.py:Class` or `module:Class`. This code is run."""


class ServiceSettings(Table):
    reference_pu: float = Field(1.0, ge=0.8, le=1.2)
    """The voltage that the DSO aims for, and from which deviation is measured."""
    band_pu: float = Field(0.01, gt=0, le=0.5)
    """`share_in_band` counts the time within this of the reference."""


class VoltageRequirements(RequireSettings):
    outage_s: Period = 600
    """Under hybrid control, the longest that a zone may go without orders before that is a caution."""
    skip: list[Literal["runs", "voltage", "helps", "owners"]] = Field([], examples=[["voltage"]])
    """Requirements that do not apply, of `runs`, `voltage`, `helps` and `owners`."""
    harm_pu: float = Field(0.001, ge=0, le=1)
    """How much the hierarchy may add to the RMS deviation at the zones' meters."""


class VoltageSettings(ElectingSettings):
    zones: Zones | None = Field(None, examples=[5])
    """How many to draw from electrical distances, by default five; or a list of tables with `buses` and `meter`."""
    require: VoltageRequirements = VoltageRequirements()
    grid: FeederSettings = FeederSettings()
    baseload: HouseholdSettings = HouseholdSettings()
    weather: DaysSettings = DaysSettings()
    portfolio: VoltagePortfolioSettings = VoltagePortfolioSettings()
    autonomous: AutonomousSettings = AutonomousSettings()
    control: ControlSettings = ControlSettings()
    dso: DsoSettings = DsoSettings()
    aggregator: AggregatorSettings = AggregatorSettings()
    lc: LcSettings = LcSettings()
    election: ElectionTimers = ElectionTimers()
    service: ServiceSettings = ServiceSettings()
