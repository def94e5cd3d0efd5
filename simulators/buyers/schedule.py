"""Requests that are fixed beforehand."""

from bisect import bisect_right
from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """Each request is held until the next."""

    times_s: list[float]
    kw: list[float]

    def at(self, time_s: float) -> float:
        return self.kw[bisect_right(self.times_s, time_s) - 1]
