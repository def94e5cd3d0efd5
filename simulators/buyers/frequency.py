"""The system frequency, with its meter."""

from dataclasses import dataclass

import numpy as np

from aggbench.controllers import Message
from aggbench.controllers.fcr import activation
from aggbench.simulators.base import Inputs, Simulator
from aggbench.simulators.ict.mail import posted


@dataclass(frozen=True)
class FrequencySetup:
    times_s: list[float]
    hz: list[float]  # interpolated between those times
    service: dict[str, float]  # the scenario's table
    readers: list[str]  # who is sent the meter's readings


class Frequency(Simulator[FrequencySetup]):
    model = "Frequency"
    Setup = FrequencySetup
    inputs = ("inbox",)
    values = ("frequency_hz",)
    posts = ("outbox",)

    def setup(self, settings: FrequencySetup) -> None:
        self.times_s, self.hz = np.array(settings.times_s, float), np.array(settings.hz, float)
        self.service, self.readers = settings.service, settings.readers

    def advance(self, time_ms: int, inputs: Inputs) -> int:
        hz = self.out["frequency_hz"] = float(np.interp(time_ms / 1000, self.times_s, self.hz))
        requested_kw = activation(hz, self.service) * self.service["bid_kw"]
        self.recorder.sample("service", time_ms, frequency_hz=hz, requested_kw=requested_kw)
        readings = [
            Message(name, "frequency", {"measured_ms": time_ms, "hz": hz}, None, "meter") for name in self.readers
        ]
        self.out["outbox"] = posted(time_ms, readings)
        return self.timing.next_step(time_ms)
