"""Holding a device's measured power against its safe set-point. What this cannot confirm is not called safe."""

import math
from collections.abc import Sequence

from aggbench.formats.signals import WireError
from aggbench.simulators.lab.devices.spec import UDP, DeviceSpec

HOLD_S = 1.0  # of simulated time
HOLD_READINGS = 3
LOSSES = 0.25  # how far a grid's import may miss a change in its load, as a share of that change


class Unconfirmed(WireError):
    """The measured power does not show the safe set-point, and sending it again will not help."""


class Trail:
    """What a device was sent and what it did, as far as that is evidence at the end."""

    def __init__(self, spec: DeviceSpec) -> None:
        self.spec = spec
        self.sent_kw = self.measured_kw = math.nan  # the last of each; for a grid, the sum of what it was sent
        self.sent_away = 0  # how many set-points were clearly not the safe one
        self._least_kw, self._most_kw = math.inf, -math.inf

    def sent(self, values_kw: Sequence[float]) -> None:
        self.sent_kw = sum(values_kw)
        self.sent_away += abs(self.sent_kw - self.spec.safe_kw) > 2 * self.spec.safe_tolerance_kw

    def measured(self, power_kw: float) -> None:
        self.measured_kw = power_kw
        self._least_kw, self._most_kw = min(self._least_kw, power_kw), max(self._most_kw, power_kw)

    @property
    def moved(self) -> bool:
        return self._most_kw - self._least_kw > self.spec.safe_tolerance_kw


class Hold:
    """It is `met` once the newest readings, over a stretch of time, have all been within a band."""

    def __init__(self, low: float, high: float, hold_s: float, unit: str = "kW") -> None:
        self.low, self.high, self.hold_s, self.unit = low, high, hold_s, unit
        self.restart()

    @property
    def is_begun(self) -> bool:
        """Whether the newest reading was within the band."""
        return self._count > 0

    @property
    def is_blank(self) -> bool:
        return math.isnan(self._last)

    def restart(self) -> None:
        self.met, self._last, self._count, self._since_s = False, math.nan, 0, 0.0

    def add(self, value: float, now_s: float) -> None:
        self._last = value
        self._count = self._count + 1 if self.low <= value <= self.high else 0
        if self._count == 1:
            self._since_s = now_s
        self.met = self._count >= HOLD_READINGS and now_s - self._since_s >= self.hold_s

    def failure(self, trouble: str = "") -> Unconfirmed:
        if self.is_blank:
            return Unconfirmed(trouble or "gave no reading after its safe set-point")
        if self._count:
            return Unconfirmed(f"gave too few readings at its safe set-point; {trouble or 'raise settle_s'}")
        band = f"{self.low:.4g} to {self.high:.4g} {self.unit}"
        cure = "if it is only slow or coarse, raise settle_s or safe_tolerance_kw"
        return Unconfirmed(f"measures {self._last:.4g} {self.unit}, and safe is {band}; {cure}")


def safe_hold(trail: Trail, limit: bool, read_back: bool, hold_s: float) -> Hold:
    """Return what the power must show. Call it before the safe set-point is sent.

    A set-point that is a `limit` is met by any power between it and zero. Without a `read_back`, such a power shows
    that the limit arrived only if the limit before would have forbidden it.
    """
    spec = trail.spec
    safe_kw, slack_kw = spec.safe_kw, spec.safe_tolerance_kw
    if spec.unit == "grid":
        return _grid_hold(trail, read_back, hold_s)
    low_kw, high_kw = safe_kw - slack_kw, safe_kw + slack_kw
    if limit and read_back:
        low_kw, high_kw = min(low_kw, -slack_kw), max(high_kw, slack_kw)
    elif limit and safe_kw < trail.sent_kw <= 0:
        high_kw = max(high_kw, trail.sent_kw - slack_kw)
    elif limit and safe_kw > trail.sent_kw >= 0:
        low_kw = min(low_kw, trail.sent_kw + slack_kw)
    return Hold(low_kw, high_kw, hold_s)


def require_response(trail: Trail) -> None:
    """Without a read-back, a device that has stood at its safe power throughout may never have heard us."""
    if trail.sent_away > HOLD_READINGS and not trail.moved:
        raise Unconfirmed(f"never followed a set-point, so they may not reach it; {_cure(trail.spec)}")


def _grid_hold(trail: Trail, read_back: bool, hold_s: float) -> Hold:
    """A grid's import is not its set-point, but has to change as the loads that it is sent do."""
    spec = trail.spec
    change_kw = spec.safe_kw * spec.values - trail.sent_kw
    if abs(change_kw) > 4 * spec.safe_tolerance_kw:
        slack_kw = max(2 * spec.safe_tolerance_kw, LOSSES * abs(change_kw))
        return Hold(trail.measured_kw + change_kw - slack_kw, trail.measured_kw + change_kw + slack_kw, hold_s)
    if not read_back:
        raise Unconfirmed(f"was sent its safe set-point, which is too small a change to measure; {_cure(spec)}")
    return Hold(-math.inf, math.inf, hold_s)


def _cure(spec: DeviceSpec) -> str:
    return "check port, or have it send them back (echo)" if spec.protocol in UDP else "check setpoint.address"
