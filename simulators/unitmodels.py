"""The physics of each kind of unit, as arrays. Power is in kW, and consumption is positive.

States and powers have two rows: the units themselves, and their twins that are never activated.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

Envelope = tuple[Any, Any, Any]  # least, greatest and neutral power; each broadcasts to two rows


@dataclass(frozen=True, slots=True)
class Conditions:
    time_s: float
    outdoor_c: float
    sun: float  # kW/m2


class UnitModel:
    """`defaults` lists a kind's optional parameters. A default that is a tuple is so many hours at the rating."""

    defaults: ClassVar[dict[str, Any]] = {}

    def __init__(self, table: Mapping[str, np.ndarray], step_s: float) -> None:
        self.rated_kw = table["rated_kw"]
        self.step_s = step_s
        self.given = {}
        for name, default in self.defaults.items():
            fallback = default[0] * self.rated_kw if isinstance(default, tuple) else default
            values = table.get(name, np.full(len(self.rated_kw), np.nan))
            self.given[name] = np.where(np.isnan(values), fallback, values)
        # A unit eases off this long before an owner's limit, so that its own lag cannot carry it past.
        self.guard_s = np.maximum(step_s + 4 * self.given["response_s"], 60.0)
        self.state = np.full((2, len(self.rated_kw)), np.nan)

    def envelope(self, now: Conditions) -> Envelope:
        """Return what the owner allows in the coming step, and what the unit would draw by itself."""
        raise NotImplementedError

    def advance(self, mean_kw: np.ndarray, now: Conditions) -> None:
        """Move the state on by one step."""


class Load(UnitModel):
    """Draws its rating when neutral, and can shed all of it."""

    defaults: ClassVar = {"response_s": 0.5}

    def envelope(self, now: Conditions) -> Envelope:
        return 0.0, self.rated_kw, self.rated_kw


class Pv(UnitModel):
    """Feeds in what the sun gives, and can only be curtailed."""

    defaults: ClassVar = {"response_s": 0.3}

    def envelope(self, now: Conditions) -> Envelope:
        power_kw = self.rated_kw * -min(now.sun, 1.0)
        return power_kw, 0.0, power_kw


class Battery(UnitModel):
    """Idle when neutral. Its state is its charge, from 0 to 1."""

    defaults: ClassVar = {
        "response_s": 0.3,
        "capacity_kwh": (2.0,),
        "soc": 0.8,
        "min_soc": 0.2,
        "max_soc": 0.9,
        "efficiency": 0.95,
    }

    def __init__(self, table: Mapping[str, np.ndarray], step_s: float) -> None:
        super().__init__(table, step_s)
        self.state[:] = self.given["soc"]
        soc_per_kw_s = 1 / (3600 * self.given["capacity_kwh"])
        self.charge_rate = soc_per_kw_s * self.given["efficiency"]
        self.discharge_rate = soc_per_kw_s / self.given["efficiency"]

    def envelope(self, now: Conditions) -> Envelope:
        spare_kw = (self.state - self.given["min_soc"]) / (self.discharge_rate * self.guard_s)
        return -_within(spare_kw, self.rated_kw), self._room_kw(), 0.0

    def advance(self, mean_kw: np.ndarray, now: Conditions) -> None:
        self.state += mean_kw * np.where(mean_kw > 0, self.charge_rate, self.discharge_rate) * self.step_s

    def _room_kw(self) -> np.ndarray:
        return _within((self.given["max_soc"] - self.state) / (self.charge_rate * self.guard_s), self.rated_kw)


class Ev(Battery):
    """Charges at once when neutral. It may wait, as long as it can still be full when it leaves."""

    defaults: ClassVar = {
        "response_s": 1.5,
        "capacity_kwh": (8.0,),
        "soc": 0.3,
        "max_soc": 0.9,
        "efficiency": 0.95,
        "departure_s": 12 * 3600.0,
    }

    def envelope(self, now: Conditions) -> Envelope:
        left_s = self.given["departure_s"] - now.time_s
        most_kw = self._room_kw() * (left_s > 0)
        needed_kw_s = (self.given["max_soc"] - self.state) / self.charge_rate
        later_kw_s = self.rated_kw * np.maximum(left_s - 5 * self.guard_s, 0.0)  # the last of a charge tapers
        return _within((needed_kw_s - later_kw_s) / self.guard_s, most_kw), most_kw, most_kw


class Heating(UnitModel):
    """A one-state building under a proportional thermostat. Its state is the indoor temperature."""

    defaults: ClassVar = {
        "response_s": 1.0,
        "temperature_c": 22.0,
        "reference_c": 22.0,
        "min_c": 21.0,
        "max_c": 23.0,
        "time_constant_s": 20 * 3600.0,
        "rise_c": 30.0,  # above the outdoor temperature, in the end, at full power
        "sun_rise_c": 4.0,  # and from a sun of 1 kW/m2
    }
    THERMOSTAT_BAND_C = 2.0

    def __init__(self, table: Mapping[str, np.ndarray], step_s: float) -> None:
        super().__init__(table, step_s)
        self.state[:] = self.given["temperature_c"]
        self.kw_per_c = self.rated_kw / self.given["rise_c"]
        self.step_gain = -np.expm1(-step_s / self.given["time_constant_s"])
        self.guard_kw_per_c = self.kw_per_c / -np.expm1(-self.guard_s / self.given["time_constant_s"])

    def envelope(self, now: Conditions) -> Envelope:
        hold_kw = (self.state - self._unheated_c(now)) * self.kw_per_c
        least_kw = _within(hold_kw + (self.given["min_c"] - self.state) * self.guard_kw_per_c, self.rated_kw)
        most_kw = _within(hold_kw + (self.given["max_c"] - self.state) * self.guard_kw_per_c, self.rated_kw)
        wanted_kw = hold_kw + (self.given["reference_c"] - self.state) * (self.rated_kw / self.THERMOSTAT_BAND_C)
        return least_kw, most_kw, wanted_kw

    def advance(self, mean_kw: np.ndarray, now: Conditions) -> None:
        self.state += (self._unheated_c(now) + mean_kw / self.kw_per_c - self.state) * self.step_gain

    def _unheated_c(self, now: Conditions) -> np.ndarray:
        return now.outdoor_c + self.given["sun_rise_c"] * now.sun


def _within(power_kw: np.ndarray, most_kw: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(power_kw, 0.0), most_kw)


KINDS: dict[str, type[UnitModel]] = {"load": Load, "battery": Battery, "heating": Heating, "ev": Ev, "pv": Pv}
PARAMETERS = tuple(dict.fromkeys(name for kind in KINDS.values() for name in kind.defaults))
