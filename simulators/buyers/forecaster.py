"""A feeder as the sum of its loads, for studies that need no voltages; and the forecasts for it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggbench.controllers import Message
from aggbench.simulators.base import Part, only
from aggbench.simulators.ders.simulator import Ders
from aggbench.simulators.streams import stream


class MeteredUnits(Ders):
    """Also gives `metered_kw`: all units' mean power over the step that has just ended."""

    values = (*Ders.values, "metered_kw")  # type: ignore[assignment]

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        next_ms = super().advance(time_ms, inputs)
        self.out["metered_kw"] = float(self.units.mean_kw[0].sum())
        return next_ms


class Feeder(Part):
    """Records the load of the step that has just ended, and sends the `reader` a noisy forecast.

    Settings: `series`, with `outdoor_c`, `sun`, `pv_kw` and `other_kw` for each step; `steps` ahead; `alpha`.
    """

    model = "Feeder"
    inputs = ("inbox", "metered_kw")
    posts = ("outbox",)

    def setup(self, settings: Mapping[str, Any]) -> None:
        self.series = {key: np.array(values) for key, values in settings["series"].items()}
        self.steps, self.alpha, self.reader = settings["steps"], settings["alpha"], settings["reader"]
        self.random = stream(self.seed, "forecast")

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        step = time_ms // self.timing.step_ms
        base_kw = self.series["other_kw"][max(step - 1, 0)]
        self.recorder.sample("grid", time_ms, grid_kw=base_kw + only(inputs, "metered_kw"), base_kw=base_kw)
        forecast = {key: values[step : step + self.steps].copy() for key, values in self.series.items()}
        for key, least in (("outdoor_c", -np.inf), ("sun", 0), ("pv_kw", 0)):
            forecast[key] = np.maximum(self.random.normal(forecast[key], self.alpha * abs(forecast[key]) ** 0.5), least)
        message = Message(self.reader, "forecast", {"step": step, **forecast}, None, "forecaster")
        self.out["outbox"] = {"messages": [(time_ms, message)]}
        return self.timing.next_step(time_ms)
