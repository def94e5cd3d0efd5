"""The grid simulator: the flow at the grid connection, voltages and loadings, each electrical step."""

import numpy as np

from aggbench.controllers import Message
from aggbench.controllers.base import next_multiple
from aggbench.simulators.base import Inputs, Simulator, only
from aggbench.simulators.grid.baseload import BaseLoad, LoadSpread
from aggbench.simulators.grid.setup import GridSetup, MeterSetup
from aggbench.simulators.grid.solvers import Busbar, Draw, GridDevice, Network, Solver
from aggbench.simulators.ict.mail import posted
from aggbench.simulators.lab.devices.monitor import Monitor
from aggbench.simulators.streams import stream


class VoltageMeters:
    """They report a few buses' voltages to the DSO."""

    def __init__(self, seed: int, settings: MeterSetup) -> None:
        self.settings, self.noise = settings, stream(seed, "meters")
        self.next_ms = 0

    def read(self, time_ms: int, vm_pu: np.ndarray) -> list[Message]:
        if time_ms < self.next_ms:
            return []
        self.next_ms = next_multiple(time_ms, self.settings.period_ms)
        read_pu = self.noise.normal(vm_pu[list(self.settings.buses.values())], self.settings.noise_pu)
        return [
            Message("dso", "measurement", {"measured_ms": time_ms, "vm_pu": pu}, None, name)
            for name, pu in zip(self.settings.buses, read_pu.tolist(), strict=True)
            if not np.isnan(pu)
        ]


class Grid(Simulator[GridSetup]):
    """It holds the `baseload` and a `solver`, and may have `meters`."""

    model = "Grid"
    Setup = GridSetup
    inputs = ("power_kw", "reactive_kvar", "neutral_kw", "inbox")
    values = ("grid_kw", "neutral_flow_kw", "vm_pu")
    posts = ("outbox",)

    solver: Solver | None = None  # the bench may give it someone else's

    def setup(self, settings: GridSetup) -> None:
        self.baseload = BaseLoad(self.seed, settings.load())
        self.solver = self.solver or self._own_solver(settings)
        self.meters = settings.meters and VoltageMeters(self.seed, settings.meters)
        self.idle_kw = np.zeros(len(settings.unit_buses))

    def advance(self, time_ms: int, inputs: Inputs) -> int:
        if self.timing.is_over(time_ms):
            return time_ms + 1
        assert self.solver
        row_ms = self.timing.row_ms(time_ms)
        base_kw, power_kw = self.baseload.at((row_ms or 0) / 1000), only(inputs, "power_kw", self.idle_kw)
        draw = Draw(base_kw, power_kw, only(inputs, "reactive_kvar"), only(inputs, "neutral_kw"))
        found = {"base_kw": base_kw, **self.solver.solve(time_ms, draw)}
        self.recorder.sample("grid", row_ms, **found)
        self.out = {name: found.get(name) for name in self.values}
        if self.meters:
            self.out["outbox"] = posted(time_ms, self.meters.read(time_ms, np.asarray(found["vm_pu"])))
        return self.timing.next_step(time_ms)

    def _own_solver(self, settings: GridSetup) -> Solver:
        if monitor := Monitor.of(self, grid=True):
            return GridDevice(monitor, len(settings.unit_buses))
        if (model := settings.model()) is None:
            return Busbar()
        share = settings.load().spread
        spread = LoadSpread(self.seed, share, model.load_shape, self.timing.step_ms / 1000) if share else None
        return Network(model, settings.unit_buses, spread, self.recorder)
