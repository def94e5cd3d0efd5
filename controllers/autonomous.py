"""What each PV inverter and EV does by itself, from its own voltage. Arrays have an entry per unit.

The difference `dU` of the two averages is positive in a sag. The constants are the keys of `[autonomous]`.

    fast = (1 - alpha)*fast + alpha*U        slow = (1 - beta)*slow + beta*U
    dU = slow - fast                         sigma^2 = (1 - beta)*sigma^2 + beta*dU^2

An inverter outside its dead band feeds in `c_pv * dU / sigma` of its rating as reactive power, which the paper calls
the slope. This comes on top of any set-point, as far as the active power leaves room.

An EV's willingness is the time that it needs to charge, over the time until it leaves. It charges when that exceeds
`c_ev * dU / (sigma * P_available)` plus its random number. `P_available` is the rating of the zone's connected EVs,
which they are taken to know without a message. An order overrides all this, except at a willingness of 1.

The paper swaps the words for the two averages.
"""

from collections.abc import Mapping

import numpy as np


class VoltageTracker:
    """Two moving averages of the voltage, and the spread of their difference. `tuning` is the `autonomous` table."""

    def __init__(self, voltage_pu: np.ndarray, tuning: Mapping[str, float]) -> None:
        self.tuning = tuning
        self.fast, self.slow = voltage_pu.copy(), voltage_pu.copy()
        self.variance = np.zeros(len(voltage_pu))

    def update(self, voltage_pu: np.ndarray) -> None:
        alpha, beta = self.tuning["alpha"], self.tuning["beta"]
        self.fast += alpha * (voltage_pu - self.fast)
        self.slow += beta * (voltage_pu - self.slow)
        self.variance += beta * ((self.slow - self.fast) ** 2 - self.variance)

    def sag(self) -> np.ndarray:
        """Return dU / sigma, which is positive when the voltage is lower than usual."""
        return (self.slow - self.fast) / np.maximum(np.sqrt(self.variance), self.tuning["sigma_floor_pu"])

    def droop(self) -> np.ndarray:
        """Return the reactive power that an inverter absorbs, as a share of its rating."""
        tuning = self.tuning
        outside = abs(self.slow - self.fast) > tuning["dead_band"] * (tuning["max_pu"] - tuning["min_pu"])
        return -tuning["c_pv"] * self.sag() * outside


def wants_to_charge(
    willingness: np.ndarray, sag: np.ndarray, available: np.ndarray, c_ev: float, dither: np.ndarray
) -> np.ndarray:
    """Tell which EVs charge. `available` is P_available, and `dither` the small random number."""
    return (willingness >= 1) | (willingness > c_ev * sag / np.maximum(available, 1e-9) + dither)


class Chargers:
    """The EVs' own choices. Each draws its random number as it plugs in, and keeps a choice for about `hold_s`.

    Charging lowers the willingness and the voltage, and waiting raises both. So without the hold, an EV that has
    reached its threshold would switch at every step. Holds differ in length, or EVs would stay in step with each other.
    """

    def __init__(self, count: int, tuning: Mapping[str, float], random: np.random.Generator) -> None:
        self.tuning, self.random = tuning, random
        self.charging = np.zeros(count, dtype=bool)
        self._dither = tuning["random"] * random.random(count)
        self._held_until_s = np.full(count, -np.inf)

    def choose(self, now_s: float, willingness: np.ndarray, sag: np.ndarray, available: np.ndarray) -> None:
        """Update `charging`. The willingness is NaN for an EV that is away."""
        tuning, away = self.tuning, np.isnan(willingness)
        self._dither[away] = tuning["random"] * self.random.random(away.sum())
        wanted = wants_to_charge(willingness, sag, available, tuning["c_ev"], self._dither)
        switches = (wanted != self.charging) & ((now_s >= self._held_until_s) | (willingness >= 1) | away)
        self.charging = self.charging ^ switches
        self._held_until_s[switches] = now_s + tuning["hold_s"] * self.random.uniform(0.5, 1.5, switches.sum())
