"""The physics of each kind of unit, as arrays. Power is in kW, and consumption is positive.

States and powers have two rows: the units themselves, and their twins that are never activated.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from aggbench.simulators.ders.weather import Conditions

Envelope = tuple[Any, Any, Any]  # least, greatest and neutral power; each broadcasts to two rows


class UnitModel:
    """`defaults` lists a kind's optional parameters. A default that is a tuple is so many times the rating."""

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
    """Feeds in what the sun gives, and can only be curtailed. What is left of its inverter can give reactive power."""

    defaults: ClassVar = {"response_s": 0.3, "inverter_kva": (1.0,)}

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
    """Charges at once when neutral. It may wait, as long as it can still be full when it leaves.

    The table's `trips` may list each EV's journeys as (leaves_s, returns_s, kwh), in order. Without them
    it leaves for good at `departure_s`.
    """

    defaults: ClassVar = {
        "response_s": 1.5,
        "capacity_kwh": (8.0,),
        "soc": 0.3,
        "max_soc": 0.9,
        "efficiency": 0.95,
        "departure_s": 12 * 3600.0,
    }

    def __init__(self, table: Mapping[str, np.ndarray], step_s: float) -> None:
        super().__init__(table, step_s)
        size = len(self.rated_kw)
        self.leaves_s, self.returns_s, self.trip_kwh = self.given["departure_s"].copy(), *np.full((2, size), np.inf)
        self._trips = [iter(trips) for trips in table.get("trips", ())]
        for unit in range(len(self._trips)):
            self._next_trip(unit)
        self._look_ahead()

    def envelope(self, now: Conditions) -> Envelope:
        if now.time_s < self._unhurried_until_s:
            most_kw = self._room_kw()
            return 0.0, most_kw, most_kw
        left_s = np.maximum(self.leaves_s - now.time_s, 0.0)
        needed_kw_s = (self.given["max_soc"] - self.state) / self.charge_rate
        # The last of a charge tapers, but ever less as the departure nears, so that it never costs a full battery.
        taper_s = np.minimum(np.maximum(left_s / 5, self.step_s), self.guard_s)
        most_kw = _within(needed_kw_s / taper_s, self.rated_kw * np.minimum(left_s / self.step_s, 1.0))
        later_kw_s = self.rated_kw * np.maximum(left_s - self.step_s - self.guard_s, 0.0)
        return _within((needed_kw_s - later_kw_s) / self.step_s, most_kw), most_kw, most_kw

    def advance(self, mean_kw: np.ndarray, now: Conditions) -> None:
        super().advance(mean_kw, now)
        while self._next_return_s <= now.time_s + self.step_s:
            for unit in (self.returns_s <= now.time_s + self.step_s).nonzero()[0]:
                used = self.trip_kwh[unit] / self.given["capacity_kwh"][unit]
                self.state[:, unit] = np.maximum(self.state[:, unit] - used, 0.0)
                self._next_trip(unit)
            self._look_ahead()

    def time_share(self, time_s: float) -> np.ndarray:
        """Return the time that each EV needs to charge, over the time until it leaves; NaN while it is away."""
        needed_s = np.maximum(self.given["max_soc"] - self.state[0], 0.0) / (self.charge_rate * self.rated_kw)
        return needed_s / np.where(self.leaves_s > time_s, self.leaves_s - time_s, np.nan)

    def _next_trip(self, unit: int) -> None:
        self.leaves_s[unit], self.returns_s[unit], self.trip_kwh[unit] = next(self._trips[unit], (np.inf, np.inf, 0))

    def _look_ahead(self) -> None:
        longest_s = (self.given["max_soc"] - self.state.min(axis=0)) / (self.charge_rate * self.rated_kw)
        self._unhurried_until_s = float((self.leaves_s - np.maximum(longest_s, 0.0) - 5 * self.guard_s).min())
        self._next_return_s = float(self.returns_s.min())


class Heating(UnitModel):
    """A one-state building under a proportional thermostat. Its state is the indoor temperature.

    With `cooling_kw` it can also cool, which draws power too. It chooses between the two by itself, unless
    `asked` is 1 (heat) or -1 (cool).
    """

    defaults: ClassVar = {
        "response_s": 1.0,
        "temperature_c": 22.0,
        "reference_c": 22.0,
        "min_c": 21.0,
        "max_c": 23.0,
        "time_constant_s": 20 * 3600.0,
        "rise_c": 30.0,  # above the outdoor temperature, in the end, at full power
        "sun_rise_c": 4.0,  # and from a sun of 1 kW/m2
        "cooling_kw": 0.0,
    }
    THERMOSTAT_BAND_C = 2.0

    def __init__(self, table: Mapping[str, np.ndarray], step_s: float) -> None:
        super().__init__(table, step_s)
        self.state[:] = self.given["temperature_c"]
        self.kw_per_c = self.rated_kw / self.given["rise_c"]
        self.step_gain = -np.expm1(-step_s / self.given["time_constant_s"])
        self.guard_kw_per_c = self.kw_per_c / -np.expm1(-self.guard_s / self.given["time_constant_s"])
        self.reversible = bool(self.given["cooling_kw"].any())
        self.asked = np.zeros(self.state.shape)
        self.direction = np.ones(self.state.shape)

    def envelope(self, now: Conditions) -> Envelope:
        hold_kw = (self.state - self._unheated_c(now)) * self.kw_per_c
        least_kw = hold_kw + (self.given["min_c"] - self.state) * self.guard_kw_per_c
        most_kw = hold_kw + (self.given["max_c"] - self.state) * self.guard_kw_per_c
        wanted_kw = hold_kw + (self.given["reference_c"] - self.state) * (self.rated_kw / self.THERMOSTAT_BAND_C)
        if not self.reversible:
            return _within(least_kw, self.rated_kw), _within(most_kw, self.rated_kw), wanted_kw
        cools = np.where(self.asked == 0, wanted_kw < 0, self.asked < 0)
        cools = (cools | (most_kw < 0)) & (least_kw <= 0)  # the owner's limits come first
        self.direction = np.where(cools, -1.0, 1.0)
        rated_kw = np.where(cools, self.given["cooling_kw"], self.rated_kw)
        least_kw, most_kw = np.where(cools, -most_kw, least_kw), np.where(cools, -least_kw, most_kw)
        return _within(least_kw, rated_kw), _within(most_kw, rated_kw), self.direction * wanted_kw

    def advance(self, mean_kw: np.ndarray, now: Conditions) -> None:
        if self.reversible:
            mean_kw = self.direction * mean_kw
        self.state += (self._unheated_c(now) + mean_kw / self.kw_per_c - self.state) * self.step_gain

    def _unheated_c(self, now: Conditions) -> np.ndarray:
        return now.outdoor_c + self.given["sun_rise_c"] * now.sun


def _within(power_kw: np.ndarray, most_kw: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(power_kw, 0.0), most_kw)


KINDS: dict[str, type[UnitModel]] = {"load": Load, "battery": Battery, "heating": Heating, "ev": Ev, "pv": Pv}
PARAMETERS = tuple(dict.fromkeys(name for kind in KINDS.values() for name in kind.defaults))


def filled(units: Mapping[str, Sequence[Any]], key: str, kind: str) -> list[Any]:
    """Return a portfolio's column with the default in each of its gaps, for the units of one kind."""
    default, column = KINDS[kind].defaults[key], list(units.get(key, [None] * len(units["kind"])))
    for unit, (its, rated_kw, value) in enumerate(zip(units["kind"], units["rated_kw"], column, strict=True)):
        if its == kind and (value is None or np.isnan(value)):
            column[unit] = default[0] * rated_kw if isinstance(default, tuple) else default
    return column
