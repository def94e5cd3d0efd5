"""The grid simulator: the flow at the grid connection, voltages and loadings, each electrical step."""

from functools import reduce

import numpy as np

from aggbench.controllers import Message
from aggbench.controllers.base import next_multiple
from aggbench.formats.errors import RunError
from aggbench.simulators.base import Inputs, Simulator
from aggbench.simulators.grid.baseload import BaseLoad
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
    values = ("grid_kw", "neutral_flow_kw", "needed_kw", "vm_pu")
    posts = ("outbox",)

    solver: Solver | None = None  # the bench may give it someone else's

    def setup(self, settings: GridSetup) -> None:
        self.baseload = BaseLoad(self.seed, settings.load())
        self.solver = self.solver or self._own_solver(settings)
        self.meters = settings.meters and VoltageMeters(self.seed, settings.meters)
        self.idle_kw = np.zeros(len(settings.unit_buses))
        self.negates = bool(settings.watch) and not isinstance(self.solver, Network)  # others know only the import

    def advance(self, time_ms: int, inputs: Inputs) -> int:
        if self.timing.is_over(time_ms):
            return time_ms + 1
        assert self.solver
        row_ms = self.timing.row_ms(time_ms)
        draw = self._draw(self.baseload.at((row_ms or 0) / 1000), inputs)
        found = {"base_kw": draw.base_kw, **self.solver.solve(time_ms, draw)}
        if self.negates:
            found |= {"flow_kw": -found["grid_kw"], "neutral_flow_kw": -found["neutral_flow_kw"]}
        self.recorder.sample("grid", row_ms, **found)
        self.out = {name: found.get(name) for name in self.values}
        if self.meters:
            self.out["outbox"] = posted(time_ms, self.meters.read(time_ms, np.asarray(found["vm_pu"])))
        return self.timing.next_step(time_ms)

    def _draw(self, base_kw: float, inputs: Inputs) -> Draw:
        """Several sources add up. One that gives no `neutral_kw` is never activated, and so counts as it is."""
        powers, neutrals = self._by_source(inputs, "power_kw"), self._by_source(inputs, "neutral_kw")
        kvar = _total(self._by_source(inputs, "reactive_kvar"))
        if len(powers) > 1 and neutrals:
            if strays := neutrals.keys() - powers.keys():
                raise RunError(f"{min(strays)} gives {self.sid} neutral_kw and no power_kw; connect both")
            neutrals = powers | neutrals
        power_kw = _total(powers)
        return Draw(base_kw, self.idle_kw if power_kw is None else power_kw, kvar, _total(neutrals))

    def _by_source(self, inputs: Inputs, attribute: str) -> dict[str, np.ndarray]:
        given = inputs.get(attribute, {})
        arrays = {source: np.asarray(kw, dtype=float).ravel() for source, kw in given.items() if kw is not None}
        for source, array in arrays.items():
            if len(array) != len(self.idle_kw) and (len(arrays) > 1 or isinstance(self.solver, Network)):
                got = (
                    f"{source} gives {self.sid} {len(array)} values of {attribute}, for {len(self.idle_kw)} unit_buses"
                )
                raise RunError(f"{got}; sources add up, so each gives a value for every unit, 0 for those of others")
        return arrays

    def _own_solver(self, settings: GridSetup) -> Solver:
        if monitor := Monitor.of(self, grid=True):
            return GridDevice(monitor, len(settings.unit_buses))
        if (model := settings.model()) is None:
            return Busbar()
        return Network(model, settings, self.baseload, self.seed, self.timing, self.recorder)


def _total(by_source: dict[str, np.ndarray]) -> np.ndarray | None:
    return reduce(np.add, (by_source[source] for source in sorted(by_source))) if by_source else None
