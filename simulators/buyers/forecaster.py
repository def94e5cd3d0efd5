"""Noisy forecasts of the weather and of a feeder's load, for a planner."""

from dataclasses import dataclass

import numpy as np

from aggbench.controllers import Message
from aggbench.simulators.base import Inputs, Simulator
from aggbench.simulators.ict.mail import posted
from aggbench.simulators.streams import stream


@dataclass(frozen=True)
class ForecastSetup:
    series: dict[str, list[float]]  # `outdoor_c`, `sun`, `pv_kw` and `other_kw` as they will be, for each step
    steps: int  # how far ahead
    alpha: float
    reader: str


class Forecaster(Simulator[ForecastSetup]):
    model = "Forecaster"
    Setup = ForecastSetup
    inputs = ("inbox",)
    posts = ("outbox",)

    def setup(self, settings: ForecastSetup) -> None:
        self.settings = settings
        self.series = {key: np.array(values) for key, values in settings.series.items()}
        self.random = stream(self.seed, "forecast")

    def advance(self, time_ms: int, inputs: Inputs) -> int:
        step, alpha = time_ms // self.timing.step_ms, self.settings.alpha
        forecast = {key: values[step : step + self.settings.steps].copy() for key, values in self.series.items()}
        for key, least in (("outdoor_c", -np.inf), ("sun", 0), ("pv_kw", 0)):
            forecast[key] = np.maximum(self.random.normal(forecast[key], alpha * abs(forecast[key]) ** 0.5), least)
        message = Message(self.settings.reader, "forecast", {"step": step, **forecast}, None, "forecaster")
        self.out["outbox"] = posted(time_ms, [message])
        return self.timing.next_step(time_ms)
