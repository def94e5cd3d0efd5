"""The settings that every study takes. A study's own add to these tables, and may change their defaults."""

from collections.abc import Iterator
from typing import Any

from pydantic import Field

from aggbench.controllers.base import to_ms
from aggbench.formats.errors import Problems
from aggbench.formats.settings import Table
from aggbench.scenarios.parts.grid import BaseloadSettings, GridSettings
from aggbench.scenarios.parts.lab.device_settings import DeviceSettings
from aggbench.scenarios.parts.lab.places import PlaceSettings, RealtimeSettings
from aggbench.scenarios.parts.network import FaultSettings, IctSettings, unused_link_keys
from aggbench.scenarios.parts.portfolio import PortfolioSettings
from aggbench.scenarios.parts.require import RequireSettings
from aggbench.scenarios.parts.values import Period, Step
from aggbench.scenarios.parts.weather import WeatherSettings
from aggbench.simulators.base import Timing
from aggbench.simulators.hosts.loading import check_controller

MAX_STEPS = 10_000_000
ROWS_PER_FLUSH = 60


class ControllerSettings(Table):
    controller: str | None = Field(None, examples=["mine.py:Mine"])
    """Your own in place of ours: `file.py:Class` or `module:Class`. This code is run."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Any keys, for your own controller."""


class RunSettings(Table):
    duration_s: Period = 900
    """The run's length in simulated time."""
    step_s: Step = 1
    """The electrical step."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Decides every random draw."""
    controller_timeout_s: float = Field(60, ge=0.01, le=86400)
    """The time on the wall clock that one call of your controller may take."""
    require: RequireSettings = RequireSettings()
    grid: GridSettings = GridSettings()
    baseload: BaseloadSettings = BaseloadSettings()
    weather: WeatherSettings = WeatherSettings()
    portfolio: PortfolioSettings = PortfolioSettings()
    aggregator: ControllerSettings = ControllerSettings()
    ict: IctSettings = IctSettings()
    faults: dict[str, FaultSettings] = Field(default_factory=dict)
    realtime: RealtimeSettings = RealtimeSettings()
    simulators: dict[str, PlaceSettings] = Field(default_factory=dict)
    devices: dict[str, DeviceSettings] = Field(default_factory=dict)

    def speed(self) -> float | None:
        """Return the multiple of real time that the run is held to, if any."""
        real = [
            *(d.protocol != "mosaik" for d in self.devices.values()),
            *(p.on_wall for p in self.simulators.values()),
        ]
        return self.realtime.speed or (1.0 if any(real) else None)

    def timing(self) -> Timing:
        step_ms = to_ms(self.step_s)
        end_ms, error_ms = to_ms(self.duration_s), round(self.ict.clock_error_ms)
        return Timing(end_ms, step_ms, ROWS_PER_FLUSH * step_ms, error_ms, self.controller_timeout_s)


def check_common(settings: RunSettings, problems: Problems) -> None:
    """Check what needs no study to make sense of. A run past the limits is refused before anything is planned."""
    if settings.step_s > settings.duration_s:
        problems.add("step_s", f"{settings.step_s:g} is longer than the run (duration_s = {settings.duration_s:g})")
    if settings.duration_s / settings.step_s > MAX_STEPS:
        problems.add("duration_s", f"gives over {MAX_STEPS:,} steps, which is the limit; shorten it or raise step_s")
        problems.raise_any()
    for name, place in settings.simulators.items():
        told = any(found.startswith(f"simulators.{name}.c") for found in problems.found)
        if (place.cmd is None) == (place.connect is None) and not told and not place.is_product:
            problems.add(f"simulators.{name}", "needs either cmd or connect; give one of them")
    for key, table in settings:
        if getattr(table, "file", "") is None:  # a table that could name a file, and does not
            for option in ("column", "outdoor_column", "sun_column", "sun_unit"):
                if getattr(table, option, None) is not None:
                    problems.add(f"{key}.{option}", f"has no file to be read from; set {key}.file")
        if isinstance(table, ControllerSettings) and table.controller:
            with problems.under(f"{key}.controller"):
                check_controller(table.controller, settings.controller_timeout_s)


def unused_keys(settings: RunSettings, has_power_flow: bool) -> Iterator[str]:
    """Yield the keys that were set and can have no effect, with the reason. They are warned of, and not refused."""
    yield from unused_link_keys(settings.ict)
    if settings.portfolio.file:
        for key in sorted(settings.portfolio.model_fields_set - {"file", "read", "availability"}):
            yield f"portfolio.{key}: is for generated units, and has no effect on those of portfolio.file"
    if not has_power_flow:
        for key in sorted(settings.grid.model_fields_set & {"max_loading", "min_vm_pu", "max_vm_pu"}):
            yield f"grid.{key}: has no effect without a power flow; set grid.file"
