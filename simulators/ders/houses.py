"""Heated houses under a day's weather, with process noise, of which only some can be reached; and their history."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from aggbench.controllers import Message
from aggbench.simulators.ders.kinds import Conditions, Heating
from aggbench.simulators.ders.simulator import Ders
from aggbench.simulators.streams import stream

HISTORY_STEP_S = 900
DAYLIGHT_H = 8
WARMEST_H = 15


def weather_at(weather: Mapping[str, float], time_s: float) -> Conditions:
    """A winter's day: a sine of temperature, and half a sine of sun around noon."""
    hour = (weather["start_h"] + time_s / 3600) % 24
    outdoor_c = weather["outdoor_c"] + weather["swing_c"] * math.cos((hour - WARMEST_H) * math.pi / 12)
    daylight = math.cos((hour - 12) * math.pi / DAYLIGHT_H) if abs(hour - 12) < DAYLIGHT_H / 2 else 0.0
    return Conditions(time_s, outdoor_c, weather["sun"] * daylight)


def simulate_history(
    units: Mapping[str, Any], weather: Mapping[str, float], noise: float, days: float, seed: int
) -> dict[str, Any]:
    """Return what the houses logged before the run. Row i's power and weather act until row i + 1."""
    columns = {key: np.array(units[key], float) for key in ("rated_kw", *Heating.defaults) if key in units}
    houses = Heating(columns, HISTORY_STEP_S)
    rows = round(days * 86400 / HISTORY_STEP_S)
    shape = (rows, len(houses.rated_kw))
    shocks_c = stream(seed, "history", "noise").normal(0, 1, shape) * math.sqrt(noise * HISTORY_STEP_S / 3600)
    # Under a steady thermostat, power follows from temperature and weather, and no fit could tell them apart.
    habits_kw = stream(seed, "history", "habits").uniform(-0.5, 0.5, shape) * houses.rated_kw
    conditions = [weather_at(weather, (row - rows) * HISTORY_STEP_S) for row in range(rows)]
    temperature_c, power_kw = np.empty((2, *shape))
    for row, now in enumerate(conditions):
        temperature_c[row] = houses.state[0]
        power_kw[row] = np.minimum(np.maximum(houses.envelope(now)[2][0] + habits_kw[row], 0), houses.rated_kw)
        houses.advance(power_kw[row], now)
        houses.state += shocks_c[row]
    return {
        "step_s": HISTORY_STEP_S,
        "outdoor_c": [now.outdoor_c for now in conditions],
        "sun": [now.sun for now in conditions],
        "temperature_c": temperature_c.tolist(),
        "power_kw": power_kw.tolist(),
    }


class Houses(Ders):
    """One fleet. Further settings: `noise` (K2 per hour), and `available` (the houses' positions).

    A house and its twin get the same noise, so that none of it counts as delivery.
    """

    def setup(self, settings: Mapping[str, Any]) -> None:
        super().setup(settings)
        self.size = len(settings["units"]["name"])
        self.available = np.array(settings["available"], dtype=int)
        self.away = np.setdiff1d(np.arange(self.size), self.available)
        self.deviation_c = math.sqrt(settings["noise"] * self.timing.step_ms / 3.6e6)
        self.random = stream(self.seed, "houses", "noise")

    def conditions(self, time_ms: int) -> Conditions:
        return weather_at(self.weather, time_ms / 1000)

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        if 0 < time_ms < self.timing.end_ms:
            ((_, houses),) = self.units.models
            houses.state += self.random.normal(0, 1, self.size) * self.deviation_c
        return super().advance(time_ms, inputs)

    def _take(self, due_ms: int, sent_ms: int, message: Message) -> None:
        self.units.seq[self.away] = np.inf  # to these houses every set-point is stale
        super()._take(due_ms, sent_ms, message)

    def _telemetry(self, time_ms: int, state: np.ndarray) -> list[tuple[int, Message]]:
        now, reports = self.conditions(time_ms), super()._telemetry(time_ms, state)
        for _, report in reports:
            report.body = {k: v[self.available] if isinstance(v, np.ndarray) else v for k, v in report.body.items()}
            report.body.update(outdoor_c=now.outdoor_c, sun=now.sun)
            report.units = self.available.copy()
        return reports if len(self.available) else []
