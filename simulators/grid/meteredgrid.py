"""The grid of the voltage study: each load varies by itself, and meters report a few voltages."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggbench.controllers import Message
from aggbench.controllers.base import next_multiple
from aggbench.simulators.base import only
from aggbench.simulators.grid.danishfeeder import danish_feeder
from aggbench.simulators.grid.model import GridModel, grid_model
from aggbench.simulators.grid.simulator import Grid
from aggbench.simulators.streams import stream

CORRELATION_S = 1200


class MeteredGrid(Grid):
    """Further settings: `meters` (each one's bus), their `period_ms` and `noise_pu`, and the loads' `spread`."""

    inputs = (*Grid.inputs, "inbox")  # type: ignore[assignment]
    posts = ("outbox",)

    @staticmethod
    def load(file: str | None) -> GridModel:
        return grid_model(file, danish_feeder)

    def setup(self, settings: Mapping[str, Any]) -> None:
        model = self.load(settings["file"])
        # Each load's departure from its share of the base load enters the power flow like a unit.
        super().setup({**settings, "unit_buses": [*settings["unit_buses"], *model.load_bus]})
        self.settings, self.shape = settings, model.load_shape
        self.loads, self.noise = stream(self.seed, "each load"), stream(self.seed, "meters")
        self.memory = np.exp(-self.timing.step_ms / 1000 / CORRELATION_S)
        self.normal = self.loads.standard_normal(len(self.shape))
        self.next_reading_ms = 0

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        self.normal = self.memory * self.normal + (1 - self.memory**2) ** 0.5 * self.loads.standard_normal(
            len(self.shape)
        )
        factor = np.exp(self.settings["spread"] * self.normal)
        factor /= np.average(factor, weights=abs(self.shape.real))
        own_kva = self.baseload.at(time_ms / 1000) * self.shape * (factor - 1)
        drawn = {
            "power_kw": {"": np.concatenate([only(inputs, "power_kw"), own_kva.real])},
            "reactive_kvar": {"": np.concatenate([only(inputs, "reactive_kvar"), own_kva.imag])},
        }
        next_ms = super().advance(time_ms, drawn)
        self.out["outbox"] = {"messages": self._readings(time_ms)}
        return next_ms

    def _readings(self, time_ms: int) -> list[tuple[int, Message]]:
        if time_ms < self.next_reading_ms:
            return []
        self.next_reading_ms = next_multiple(time_ms, self.settings["period_ms"])
        meters = self.settings["meters"]
        read_pu = self.noise.normal(self.out["vm_pu"][list(meters.values())], self.settings["noise_pu"])
        return [
            (time_ms, Message("dso", "measurement", {"measured_ms": time_ms, "vm_pu": vm_pu}, None, name))
            for name, vm_pu in zip(meters, read_pu.tolist(), strict=True)
            if not np.isnan(vm_pu)
        ]
