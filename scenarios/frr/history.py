"""The houses' winter day, and what they logged before the run."""

import math
from typing import TypedDict

import numpy as np

from aggbench.formats.runfile.facts import UnitTable
from aggbench.scenarios.frr.settings import DaySettings
from aggbench.scenarios.parts.weather import plain_day
from aggbench.simulators.ders.kinds import Heating
from aggbench.simulators.ders.weather import Weather
from aggbench.simulators.streams import stream

HISTORY_STEP_S = 900
DAYLIGHT_H = 8


class History(TypedDict):
    """Row i's power and weather act until row i + 1."""

    step_s: int
    outdoor_c: list[float]
    sun: list[float]
    temperature_c: list[list[float]]
    power_kw: list[list[float]]


def winter_day(day: DaySettings, times_s: np.ndarray) -> Weather:
    outdoor_c, height = plain_day(day.outdoor_c, day.swing_c, DAYLIGHT_H, (day.start_h + times_s / 3600) % 24)
    return Weather(outdoor_c.tolist(), (day.sun * height).tolist(), times_s.tolist())


def simulate_history(units: UnitTable, day: DaySettings, noise: float, days: float, seed: int) -> History:
    columns = {key: np.array(units[key], float) for key in ("rated_kw", *Heating.defaults) if key in units}
    houses = Heating(columns, HISTORY_STEP_S)
    rows = round(days * 86400 / HISTORY_STEP_S)
    shape = (rows, len(houses.rated_kw))
    shocks_c = stream(seed, "history", "noise").normal(0, 1, shape) * math.sqrt(noise * HISTORY_STEP_S / 3600)
    # Under a steady thermostat, power follows from temperature and weather, and no fit could tell them apart.
    habits_kw = stream(seed, "history", "habits").uniform(-0.5, 0.5, shape) * houses.rated_kw
    times_s = np.arange(-rows, 0) * float(HISTORY_STEP_S)
    conditions = list(map(winter_day(day, times_s).at, times_s))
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
