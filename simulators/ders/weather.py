"""The weather that the units feel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, slots=True)
class Conditions:
    time_s: float
    outdoor_c: float
    sun: float  # kW/m2


@dataclass(frozen=True)
class Weather:
    """Two numbers, or two lists that are interpolated between `times_s`; without those, an entry per step."""

    outdoor_c: float | list[float]
    sun: float | list[float]
    times_s: list[float] | None = None

    def at(self, time_s: float) -> Conditions:
        if not isinstance(self.outdoor_c, list) and not isinstance(self.sun, list):
            return Conditions(time_s, self.outdoor_c, self.sun)
        return Conditions(time_s, *map(float, self.series(time_s)))

    def series(self, at_s: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the outdoor temperature and the sun at some times."""
        times_s, outdoor_c, sun = self._arrays
        return np.interp(at_s, times_s, outdoor_c), np.interp(at_s, times_s, sun)

    def timed(self, step_s: float) -> "Weather":
        """Return it with the times of its entries filled in."""
        if self.times_s or not isinstance(self.sun, list):
            return self
        return Weather(self.outdoor_c, self.sun, (np.arange(len(self.sun)) * step_s).round(3).tolist())

    @cached_property
    def _arrays(self) -> list[np.ndarray]:
        return [np.array(values, dtype=float, ndmin=1) for values in (self.times_s or 0, self.outdoor_c, self.sun)]
