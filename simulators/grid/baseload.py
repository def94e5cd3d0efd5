"""The grid's base load: a trend or a profile, times seeded random variation."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from aggbench.simulators.streams import stream


class BaseLoad:
    """Settings: `times_s` and `kw`, between which the expected load is interpolated; `variability`; `correlation_s`.

    The random part is log-normal with mean 1, so that the load stays positive even at 100 % variability.
    It starts at 1, and is drawn each second whatever the electrical step.
    """

    def __init__(self, seed: int, settings: Mapping[str, Any]) -> None:
        self._times_s, self._kw = np.array(settings["times_s"], float), np.array(settings["kw"], float)
        self._sigma = math.sqrt(math.log1p(settings.get("variability", 0.0) ** 2))
        self._memory = math.exp(-1 / settings.get("correlation_s", 60.0))
        self._random = stream(seed, "base load")
        self._second = 0
        self._normal = self._sigma / 2  # where the factor is exactly 1

    def expected_kw(self, time_s: float) -> float:
        return float(np.interp(time_s, self._times_s, self._kw))

    def at(self, time_s: float) -> float:
        """Return the load in kW. Times must not go back."""
        if self._sigma and (seconds := int(time_s) - self._second):
            self._second += seconds
            for draw in self._random.standard_normal(seconds).tolist():
                self._normal = self._memory * self._normal + math.sqrt(1 - self._memory**2) * draw
        return self.expected_kw(time_s) * math.exp(self._sigma * self._normal - self._sigma**2 / 2)
