"""Seeded days for the long studies: weather, and EVs' trips. A run starts at midnight.

A shorter run sees the same days as the start of a longer one.
"""

import numpy as np
from pydantic import Field
from scipy.signal import lfilter

from aggbench.controllers.base import DAY_S
from aggbench.formats.settings import Table
from aggbench.scenarios.parts.portfolio import UnitTable
from aggbench.scenarios.parts.settings import Share
from aggbench.simulators.streams import stream

USUAL_COVER = 0.25
Trip = tuple[float, float, float]  # when it leaves and returns, in seconds, and the kWh that it uses


class DaysSettings(Table):
    outdoor_c: float = Field(9, ge=-60, le=60)
    """The mean outdoor temperature."""
    swing_c: float = Field(4, ge=0, le=30)
    """How far it rises above that at 15:00, and falls below at 03:00."""
    sun: float = Field(0.9, ge=0, le=1.5)
    """The irradiance under a clear sky at noon, in kW/m2."""
    daylight_h: float = Field(14, ge=1, le=24)
    """The time from sunrise to sunset."""
    clouds: Share = 0.6
    """The share of the sun that the thickest clouds take."""


def wander(random: np.random.Generator, length: int, correlation_steps: float) -> np.ndarray:
    """Return a standard normal series that takes so many steps to forget."""
    memory = np.exp(-1 / correlation_steps)
    draws = random.standard_normal(length)
    draws[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], draws)


def weather(settings: DaysSettings, seed: int, steps: int, step_s: float) -> dict[str, np.ndarray]:
    """Return `outdoor_c` and `sun` for each step."""
    hours = (np.arange(steps) + 0.5) * step_s / 3600 % 24
    fronts, gusts, warmth = (
        wander(stream(seed, "weather", purpose), steps, correlation_s / step_s)
        for purpose, correlation_s in (("fronts", 6 * 3600), ("clouds", 600), ("warmth", DAY_S))
    )
    cover = np.clip(USUAL_COVER + 0.35 * fronts + 0.25 * gusts, 0, 1)
    return {
        "outdoor_c": settings.outdoor_c + settings.swing_c * np.cos((hours - 15) * np.pi / 12) + warmth,
        "sun": _sun(settings, hours, cover),
    }


def expected_sun(settings: DaysSettings, time_s: np.ndarray) -> np.ndarray:
    """Return a forecast that knows the season, and not the day's clouds."""
    return _sun(settings, time_s / 3600 % 24, USUAL_COVER)


def _sun(settings: DaysSettings, hours: np.ndarray, cover: np.ndarray | float) -> np.ndarray:
    clear = np.cos(np.pi * np.minimum(abs(hours - 12) / settings.daylight_h, 0.5)).round(12) ** 1.5
    return settings.sun * clear * (1 - settings.clouds * cover)


def add_commutes(units: UnitTable, seed: int, until_s: float, step_s: float) -> None:
    """Give the table a column of `trips`, which is empty for all but the EVs."""
    units["trips"] = [
        _commutes(seed, name, capacity_kwh, until_s, step_s) if kind == "ev" else []
        for name, kind, capacity_kwh in zip(units["name"], units["kind"], units["capacity_kwh"], strict=True)
    ]


def _commutes(seed: int, name: str, capacity_kwh: float, until_s: float, step_s: float) -> list[Trip]:
    """Return an EV's trips: out between 06:00 and 08:00, back between 16:00 and 18:00, with 20 to 45 % used."""
    days = int(until_s // DAY_S) + 2
    leaves, returns, used = stream(seed, "trips", name).random((days, 3)).T
    leaves_s, returns_s = (
        np.round((np.arange(days) * DAY_S + (hour + 2 * share) * 3600) / step_s) * step_s
        for hour, share in ((6, leaves), (16, returns))
    )
    return list(zip(leaves_s.tolist(), returns_s.tolist(), ((0.2 + 0.25 * used) * capacity_kwh).tolist(), strict=True))


def household_shape(time_s: np.ndarray) -> np.ndarray:
    """Return households' expected load as a share of its peak: low at night, a rise at 07:30, the peak at 18:30."""
    hours = time_s / 3600 % 24
    return np.interp(hours, [0, 3, 5.5, 7.5, 10, 15, 18.5, 21, 24], [0.35, 0.25, 0.27, 0.6, 0.45, 0.48, 1, 0.75, 0.35])
