"""What a device was sent and what it did, as evidence of whether its set-points reach it."""

import math
import time
from collections.abc import Sequence

from aggbench.simulators.lab.devices.spec import DeviceSpec

STEPS = 3  # set-points in a row, over which a power that makes no way has missed
READINGS = 3  # in a row, at which it has arrived
GRACE_S = 1.0


class Trail:
    """A power that comes to a new set-point from elsewhere, within `settle_s`, is a hit.

    One that stays away from its set-point, or leaves it, is a miss. One that was there already shows nothing.
    """

    def __init__(self, spec: DeviceSpec) -> None:
        self.spec = spec
        self.sent_kw = self.measured_kw = math.nan  # the last of each; for a grid, the sum of what it was sent
        self.sent_away = 0  # how many set-points were clearly not the safe one
        self.hits = self.misses = 0
        self._last_was_hit = self._pardonable = False
        self._aim_kw = math.nan  # the last set-point that was clearly a new one
        self._awaited_until_s = -math.inf
        self._least_gap_kw = math.inf
        self._stuck = self._there = 0

    @property
    def follows(self) -> bool:
        """A power that goes its own way may hit once by chance, but then it has missed too."""
        return self._last_was_hit and self.hits > self.misses

    def sent(self, values_kw: Sequence[float], patience_s: float | None = None) -> None:
        clear_kw = 2 * self.spec.safe_tolerance_kw
        self._judge_progress(clear_kw)
        self.sent_kw = sum(values_kw)
        self.sent_away += abs(self.sent_kw - self.spec.safe_kw) > clear_kw
        if abs(self.sent_kw - self._aim_kw) <= clear_kw:
            return
        self._aim_kw, self._least_gap_kw, self._there, self._pardonable = self.sent_kw, self._gap_kw(), 0, False
        self._stuck = self._stuck if self._stuck < STEPS else 0
        self._awaited_until_s = -math.inf
        if abs(self.measured_kw - self.sent_kw) > clear_kw:
            self._awaited_until_s = time.perf_counter() + (patience_s or self.spec.settle_s + GRACE_S)

    def sent_safe(self) -> None:
        """How long the last set-point may take is for the link to say."""
        self.sent([self.spec.safe_kw] * self.spec.values, math.inf)

    def measured(self, power_kw: float) -> None:
        self.measured_kw = power_kw
        self._there = self._there + 1 if abs(power_kw - self.sent_kw) <= self.spec.safe_tolerance_kw else 0
        if self._there >= READINGS and time.perf_counter() <= self._awaited_until_s:
            self.hits, self.misses = self.hits + 1, self.misses - self._pardonable  # it was only slow to start
            self._last_was_hit, self._pardonable, self._awaited_until_s = True, False, -math.inf

    def _judge_progress(self, clear_kw: float) -> None:
        if math.isnan(gap_kw := self._gap_kw()):
            return
        self._stuck = 0 if gap_kw <= clear_kw or gap_kw < self._least_gap_kw else self._stuck + 1
        self._least_gap_kw = min(self._least_gap_kw, gap_kw)
        if self._stuck == STEPS:
            self.misses, self._last_was_hit, self._pardonable = self.misses + 1, False, True

    def _gap_kw(self) -> float:
        """Return how far the power is from what its set-point allows."""
        within = self.spec.limit_only and min(self.sent_kw, 0) <= self.measured_kw <= max(self.sent_kw, 0)
        return 0.0 if within else abs(self.measured_kw - self.sent_kw)
