"""A run's devices, with all that it takes to emulate them."""

from dataclasses import dataclass, field

from aggbench.simulators.ders.weather import Weather
from aggbench.simulators.grid.setup import GridSetup
from aggbench.simulators.lab.devices.spec import DeviceSpec


@dataclass(frozen=True)
class Hardware:
    devices: list[DeviceSpec]
    speed: float
    step_s: float
    seed: int
    weather: Weather
    grid: GridSetup | None = None  # if a device stands for it
    neutral_kw: list[float] = field(default_factory=list)  # and then each unit's power at the start
