"""The settings of ERIGrid test case 17."""

from typing import Any, Literal

from pydantic import Field

from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.settings import Table
from aggbench.scenarios.parts.device_settings import DeviceSettings
from aggbench.scenarios.parts.settings import MAX_UNITS, Moment, Period, RunSettings, Share, Start


class GridSettings(Table):
    file: str | None = Field(None, examples=["grid.json"])
    """A pandapower grid, as JSON or Excel. By default, the CIGRE LV benchmark grid."""
    limit_kw: float | None = Field(None, gt=0, examples=[750])
    """The most that the grid may import. By default it is set so that the run starts in overload."""


class BaseloadSettings(Table):
    level_kw: float | None = Field(None, gt=0, le=1e9, examples=[650])
    """The base load at the start. By default, the grid's own load."""
    trend: float = Field(0.1, gt=-1, le=10)
    """Its change over the run, as a share of the level; may be negative."""
    variability: Share = 0.005
    """The standard deviation of its random part, over the mean."""
    correlation_s: Period = 60
    """How long its random part takes to forget."""
    file: str | None = Field(None, examples=["load.csv"])
    """A profile in place of the trend, scaled so that it starts at the level, and interpolated between rows."""
    column: str | int | None = Field(None, examples=["Load"])
    """The profile's column, by name or by number from 1."""
    start: Start = Field(None, examples=["2025-05-01 17:00"])
    """The time of the profile's row at which the run starts. By default, its first row."""
    read: ReadOptions = ReadOptions()


class WeatherSettings(Table):
    outdoor_c: float = Field(5, ge=-60, le=60)
    """The outdoor temperature, for heating."""
    sun: float = Field(0.5, ge=0, le=1.5)
    """The irradiance in kW/m2, for PV and heating."""


class PortfolioSettings(Table):
    aggregators: int = Field(3, ge=2, le=1000)
    """How many aggregators to generate."""
    units: int = Field(60, ge=2, le=MAX_UNITS)
    """How many units to generate, sized to the grid and the demand."""
    file: str | None = Field(None, examples=["portfolio.csv"])
    """Your own units, a row each: `name`, `aggregator`, `bus`, `kind`, `rated_kw`, and optional parameters."""
    read: ReadOptions = ReadOptions()


class DsoSettings(Table):
    start_s: Moment = 60
    """t1: when the DSO starts to ask for relief."""
    period_s: Period = 10
    """The request period."""
    meter_period_s: Period = 1
    """How often it sends the dispatch unit a reading of the settlement meter."""
    margin: Share = 0.02
    """How far below the limit it aims, as a share of the limit."""
    file: str | None = Field(None, examples=["requests.csv"])
    """Requests in kW to play back, each held until the next row, in place of congestion detection."""
    column: str | int | None = Field(None, examples=["request_kw"])
    """The requests' column, by name or by number from 1."""
    read: ReadOptions = ReadOptions()


class Offer(Table):
    aggregator: str
    volume_kw: float = Field(gt=0)
    price: float


class DispatchSettings(Table):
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
    options: dict[str, Any] = Field(default_factory=dict)
    """Any keys, for your own dispatch unit."""

    def resolved(self) -> dict[str, Any]:
        timeout_s = 4.5 * self.heartbeat_s if self.timeout_s is None else self.timeout_s
        pause_s = 3 * self.heartbeat_s if self.phi_pause_s is None else self.phi_pause_s
        return self.model_dump() | {"timeout_s": timeout_s, "phi_pause_s": pause_s}


class AggregatorSettings(Table):
    lease_s: Period = 10
    """How long a unit keeps a set-point that is not renewed."""
    telemetry_s: Period = 1
    """How often units report, and set-points are renewed. Units report at most once per electrical step."""
    controller: str = "aggbench.controllers.aggregator:Aggregator"
    """The aggregator: `file.py:Class` or `module:Class`. This code is run."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Any keys, for your own aggregator."""


class ServiceSettings(Table):
    response_s: Moment = 8
    """The time allowed to follow a request: the band spans the requests of this long ago until now."""
    hold_s: Period = 30
    """How long delivery must stay in the band, while the fault bites, to count as restored."""
    tolerance: Share = 0.05
    """The band's margin, as a share of the request."""
    min_tolerance_kw: float = Field(1, gt=0)
    """The least margin."""


class Tc17Settings(RunSettings):
    grid: GridSettings = GridSettings()
    baseload: BaseloadSettings = BaseloadSettings()
    weather: WeatherSettings = WeatherSettings()
    portfolio: PortfolioSettings = PortfolioSettings()
    dso: DsoSettings = DsoSettings()
    dispatch: DispatchSettings = DispatchSettings()
    aggregator: AggregatorSettings = AggregatorSettings()
    service: ServiceSettings = ServiceSettings()
    devices: dict[str, DeviceSettings] = Field(default_factory=dict)

    def speed(self) -> float | None:
        return super().speed() or (1.0 if any(d.protocol != "mosaik" for d in self.devices.values()) else None)
