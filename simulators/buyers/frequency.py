"""The system frequency with its meter, and units that can follow it by themselves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggbench.controllers import Message
from aggbench.controllers.fcr import activation
from aggbench.simulators.base import Part, only
from aggbench.simulators.ders.localunits import LocalUnits


class Frequency(Part):
    """Settings: `times_s` and `hz`, between which it interpolates; the `service`; and the meter's `readers`."""

    model = "Frequency"
    inputs = ("inbox",)
    values = ("frequency_hz",)
    posts = ("outbox",)

    def setup(self, settings: Mapping[str, Any]) -> None:
        self.times_s, self.hz = np.array(settings["times_s"], float), np.array(settings["hz"], float)
        self.service, self.readers = settings["service"], settings["readers"]

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        hz = self.out["frequency_hz"] = float(np.interp(time_ms / 1000, self.times_s, self.hz))
        requested_kw = activation(hz, self.service) * self.service["bid_kw"]
        self.recorder.sample("service", time_ms, frequency_hz=hz, requested_kw=requested_kw)
        readings = [
            Message(name, "frequency", {"measured_ms": time_ms, "hz": hz}, None, "meter") for name in self.readers
        ]
        self.out["outbox"] = {"messages": [(time_ms, reading) for reading in readings]}
        return self.timing.next_step(time_ms)


class DroopUnits(LocalUnits):
    """A unit that holds a `droop` measures the frequency at each step, and gives its share of what is due."""

    inputs = ("inbox", "frequency_hz")  # type: ignore[assignment]
    order_kind = "droop"
    order_keys = ("up_kw", "down_kw")

    def setup(self, settings: Mapping[str, Any]) -> None:
        super().setup(settings)
        self.service = settings["service"]

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        next_ms = super().advance(time_ms, inputs)
        due = activation(only(inputs, "frequency_hz"), self.service)
        share_kw = self.orders(time_ms)[0 if due > 0 else 1]
        if len(where := (~np.isnan(share_kw)).nonzero()[0]):
            power_kw = self.units.power_kw[1, where] - due * share_kw[where]
            self.units.command(where, time_ms, power_kw, self.timing.step_ms, time_ms)
        return next_ms
