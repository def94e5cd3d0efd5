"""The grid simulator's settings."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from aggbench.formats.runfile.facts import UnitTable
from aggbench.simulators.grid.baseload import LoadSetup
from aggbench.simulators.grid.danishfeeder import danish_feeder
from aggbench.simulators.grid.model import GridModel, grid_model
from aggbench.simulators.grid.point import WatchSetup

BuiltIn = Literal["CIGRE LV", "Danish feeder", "busbar"]  # a busbar is the sum of its loads, with no power flow


@dataclass(frozen=True)
class MeterSetup:
    buses: dict[str, int]  # by the meter's name
    period_ms: int
    noise_pu: float


@dataclass(frozen=True)
class GridSetup:
    """Buses are rows of the grid's bus table."""

    file: str | Path | None = None
    built_in: BuiltIn = "CIGRE LV"  # where there is no file
    unit_buses: list[int] = field(default_factory=list)
    baseload: LoadSetup | None = None  # by default, the grid's own load
    meters: MeterSetup | None = None
    units: UnitTable = field(default_factory=dict)  # for someone else's grid, with the buses by name
    watch: WatchSetup | None = None  # by default the congestion point is the import

    def model(self) -> GridModel | None:
        if self.file:
            return grid_model(str(self.file))
        if self.built_in == "busbar":
            return None
        return grid_model(None, danish_feeder if self.built_in == "Danish feeder" else None)

    def load(self) -> LoadSetup:
        return self.baseload or LoadSetup([0.0], [model.load_kw if (model := self.model()) else 0.0])
