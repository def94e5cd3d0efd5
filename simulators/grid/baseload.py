"""The grid's base load: a trend or a profile, times seeded random variation."""

import math
from dataclasses import dataclass

import numpy as np

from aggbench.simulators.grid.profiles import ProfileSetup
from aggbench.simulators.streams import stream

SPREAD_CORRELATION_S = 1200


@dataclass(frozen=True)
class LoadSetup:
    times_s: list[float]
    kw: list[float]  # the expected load, interpolated between those times
    variability: float = 0.0
    correlation_s: float = 60.0
    spread: float = 0.0  # how much each of the grid's loads varies by itself
    profiles: ProfileSetup | None = None  # of the loads and generators that have their own


class BaseLoad:
    """The random part is log-normal with mean 1, so that the load stays positive even at 100 % variability.

    It starts at 1, and is drawn each second whatever the electrical step.
    """

    def __init__(self, seed: int, settings: LoadSetup) -> None:
        self._times_s, self._kw = np.array(settings.times_s, float), np.array(settings.kw, float)
        self._sigma = math.sqrt(math.log1p(settings.variability**2))
        self._memory = math.exp(-1 / settings.correlation_s)
        self._random = stream(seed, "base load")
        self._second = 0
        self._normal = self._sigma / 2  # where the factor is exactly 1
        self.factor = 1.0  # the random part, at the time last asked for

    def expected_kw(self, time_s: float) -> float:
        return float(np.interp(time_s, self._times_s, self._kw))

    def at(self, time_s: float) -> float:
        """Return the load in kW. Times must not go back."""
        if self._sigma and (seconds := int(time_s) - self._second):
            self._second += seconds
            for draw in self._random.standard_normal(seconds).tolist():
                self._normal = self._memory * self._normal + math.sqrt(1 - self._memory**2) * draw
        self.factor = math.exp(self._sigma * self._normal - self._sigma**2 / 2)
        return self.expected_kw(time_s) * self.factor


class LoadSpread:
    """Each load's departure from its share of the base load. The departures' active powers add up to nothing."""

    def __init__(self, seed: int, spread: float, loads: int, step_s: float) -> None:
        self._spread = spread
        self._random = stream(seed, "each load")
        self._memory = np.exp(-step_s / SPREAD_CORRELATION_S)
        self._normal = self._random.standard_normal(loads)

    def next_kva(self, load_kva: np.ndarray) -> np.ndarray:
        draws = self._random.standard_normal(len(load_kva))
        self._normal = self._memory * self._normal + (1 - self._memory**2) ** 0.5 * draws
        factor = np.exp(self._spread * self._normal)
        if load_kva.real.any():
            factor /= np.average(factor, weights=abs(load_kva.real))
        return load_kva * (factor - 1)
