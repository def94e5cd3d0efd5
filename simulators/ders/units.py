"""All units of a run with their unit controllers, which guard the owners' limits and let set-points expire."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from aggbench.simulators.ders.kinds import KINDS, PARAMETERS, Battery, Heating, Pv
from aggbench.simulators.ders.trace import Trace
from aggbench.simulators.ders.weather import Conditions


class Powers(NamedTuple):
    """Each unit's power at one instant. The first three are NaN while its device is unheard."""

    power_kw: np.ndarray
    neutral_kw: np.ndarray
    relief_kw: np.ndarray
    drawn_kw: np.ndarray  # for the power flow, which needs a number
    mean_kw: np.ndarray  # likewise, over the step that has just ended


def fleet_name(aggregator: str) -> str:
    """Return the address of an aggregator's units."""
    return f"{aggregator}/units"


def selector(positions: Sequence[int] | np.ndarray) -> Any:
    """Return an index for these positions: a slice where they are in a row, which is faster."""
    array = np.asarray(positions, dtype=int)
    return slice(int(array[0]), int(array[-1]) + 1) if len(array) and (np.diff(array) == 1).all() else array


class Units:
    """`table` maps `kind`, `rated_kw` and any optional parameter to a list with an entry per unit.

    Each unit follows its target with a first-order lag, from the millisecond at which a set-point arrives.
    Row 0 of `power_kw` is the units, and row 1 their twins that are never activated.
    `power_kw` is the power at this instant, and `mean_kw` that over the step that has just ended.
    A unit's `effect` is the relief for each kW that it draws less: 1 unless the table says otherwise.
    If they are `traced`, `within_kw` is their relief at evenly spaced instants of the step that has just ended,
    and `overridden_kw` is how far a set-point kept each below the choice of its own controller as that step ended.
    """

    def __init__(
        self, table: Mapping[str, Sequence[Any]], step_ms: int, start: Conditions, traced: bool = False
    ) -> None:
        kinds = np.asarray(table["kind"])
        size = len(kinds)
        numbers = {name: np.array(table[name], dtype=float) for name in ("rated_kw", *PARAMETERS) if name in table}
        if "trips" in table:
            numbers["trips"] = np.fromiter(table["trips"], dtype=object, count=size)
        self.effect = np.array(table.get("effect", np.ones(size)), dtype=float)
        self._idle = (self.effect == 0).nonzero()[0]
        self.step_ms = step_ms
        self.models = []
        self.lag_ms = np.empty(size)
        for name, kind in KINDS.items():
            if (kinds == name).any():
                where = selector((kinds == name).nonzero()[0])
                model = kind({key: values[where] for key, values in numbers.items()}, step_ms / 1000)
                self.models.append((where, model))
                self.lag_ms[where] = np.maximum(model.given["response_s"] * 1000, 1e-6)
        # The models fill in their envelopes kind by kind, and one gather puts those in the units' order.
        self._positions = [np.arange(size)[where] for where, _ in self.models]
        self._envelopes = np.zeros((3, 2, size))
        self._place = np.zeros(size, dtype=int)
        self._parts = []
        end = 0
        for positions in self._positions:
            begin, end = end, end + len(positions)
            self._place[positions] = np.arange(begin, end)
            self._parts.append(tuple(self._envelopes[:, :, begin:end]))
        self._reversible = [(w, m) for w, m in self.models if isinstance(m, Heating) and m.reversible]
        self.inverter_kva = np.zeros(size)
        for where, model in self.models:
            if isinstance(model, Pv):
                self.inverter_kva[where] = model.given["inverter_kva"]
        self._decay = np.exp(-step_ms / self.lag_ms)
        self.setpoint_kw = np.full(size, np.nan)
        self.expiry_ms, self.seq = np.full((2, size), -np.inf)
        self.now_ms = 0
        self._trace = Trace(self.lag_ms, step_ms) if traced else None
        self.within_kw = self.overridden_kw = np.empty(0)
        self._plan(start)
        self.power_kw = self.mean_kw = self.target_kw.copy()
        self._coast()

    @property
    def state(self) -> np.ndarray:
        """Each unit's charge or temperature; NaN where it has neither."""
        state = np.empty(len(self.lag_ms))
        for where, model in self.models:
            state[where] = model.state[0]
        return state

    @property
    def powers(self) -> Powers:
        power_kw, neutral_kw = self.power_kw
        return Powers(power_kw, neutral_kw, neutral_kw - power_kw, power_kw, self.mean_kw[0])

    def at_point(self, less_kw: np.ndarray) -> np.ndarray:
        """Return each unit's relief if it draws so much less. Without an effect it is 0, even if it is unheard."""
        relief_kw = self.effect * less_kw
        relief_kw[self._idle] = 0.0
        return relief_kw

    def utmost_kw(self, min_kw: np.ndarray, max_kw: np.ndarray) -> np.ndarray:
        """Return the end of each unit's range at which it gives the most relief."""
        return np.where(self.effect < 0, max_kw, min_kw)

    @property
    def forbidden_kw(self) -> float:
        """How far the set-points that are in force as a step starts lie beyond the owners' limits, in all."""
        return float(abs(self._wanted_kw - self.target_kw[0]) @ self._commanded)

    @property
    def reactive_limit_kvar(self) -> np.ndarray:
        """The reactive power that each inverter has room for, either way."""
        return np.sqrt(np.maximum(self.inverter_kva**2 - self.power_kw[0] ** 2, 0.0))

    def disturb_buildings(self, random: np.random.Generator, deviation_c: float) -> None:
        """Move the temperatures at random. A building and its twin move alike, so none of it counts as delivery."""
        for _, model in self.models:
            if isinstance(model, Heating):
                model.state += random.normal(0, 1, len(model.rated_kw)) * deviation_c

    def set_charge(self, where: Any, soc: Any) -> None:
        """Put batteries' measured charge in the place of their models', and with it what their owners allow."""
        state = self.state
        state[where] = soc
        for own, model in self.models:
            if type(model) is Battery:
                model.state[0] = state[own]
                self.min_kw[:, own], self.max_kw[:, own], self.neutral_kw[:, own] = model.envelope(self._conditions)

    def choose_direction(self, where: Any, direction: Any, seq: float) -> None:
        """Before a set-point, ask buildings to heat (1), to cool (-1) or to choose (0), for the whole of this step."""
        for own, model in self._reversible:
            asked = np.zeros(len(self.seq))
            asked[own] = model.asked[0]
            asked[where] = np.where(self.seq[where] <= seq, direction, asked[where])
            if (asked[own] != model.asked[0]).any():
                model.asked[0] = asked[own]
                self.min_kw[:, own], self.max_kw[:, own], self.neutral_kw[:, own] = model.envelope(self._conditions)

    def command(self, where: Any, arrival_ms: Any, power_kw: Any, lease_ms: float, seq: float) -> None:
        """Take a set-point that arrived during this step. NaN is neutral; an older `seq` changes nothing."""
        fresh = self.seq[where] <= seq
        if np.count_nonzero(fresh) < len(fresh):
            where, power_kw = (
                np.arange(len(self.seq))[where][fresh],
                np.broadcast_to(power_kw, fresh.shape)[fresh],
            )
            arrival_ms = np.broadcast_to(arrival_ms, fresh.shape)[fresh]
        self.seq[where], self.setpoint_kw[where], self.expiry_ms[where] = seq, power_kw, arrival_ms + lease_ms
        wanted_kw = np.where(np.isnan(power_kw), self.neutral_kw[0, where], power_kw)
        target_kw = np.minimum(np.maximum(wanted_kw, self.min_kw[0, where]), self.max_kw[0, where])
        change_kw = target_kw - self.target_kw[0, where]
        self.target_kw[0, where] = target_kw
        # The lag is linear, so the response to this change adds to what was under way.
        left_ms = self.now_ms + self.step_ms - arrival_ms
        self._next_kw[0, where] -= change_kw * np.expm1(-left_ms / self.lag_ms[where])
        self._mean_target_kw[0, where] += change_kw * (left_ms / self.step_ms)
        if self._trace:
            self._trace.add(where, arrival_ms - self.now_ms, change_kw)

    def advance(self, now: Conditions) -> None:
        """Finish the step."""
        mean_kw = self.mean_kw = self._mean_target_kw - (self._next_kw - self.power_kw) * (self.lag_ms / self.step_ms)
        for positions, (_, model) in zip(self._positions, self.models, strict=True):
            model.advance(mean_kw.take(positions, axis=1), self._conditions)
        if self._trace:
            self.within_kw = (self.effect[:, None] * self._trace.less_kw).sum(axis=0)
            self.overridden_kw = np.clip(self.neutral_kw[0], self.min_kw[0], self.max_kw[0]) - self.target_kw[0]
        self.power_kw = self._next_kw
        self.now_ms += self.step_ms
        self._plan(now)
        self._coast()

    def _plan(self, now: Conditions) -> None:
        self._conditions = now
        for where, building in self._reversible:
            building.asked[0] *= self.expiry_ms[where] > self.now_ms
        for (least_kw, most_kw, neutral_kw), (_, model) in zip(self._parts, self.models, strict=True):
            least_kw[:], most_kw[:], neutral_kw[:] = model.envelope(now)
        self.min_kw, self.max_kw, self.neutral_kw = self._envelopes.take(self._place, axis=2)
        target_kw = self.neutral_kw.copy()
        self._commanded = (self.expiry_ms > self.now_ms) & ~np.isnan(self.setpoint_kw)
        np.copyto(target_kw[0], self.setpoint_kw, where=self._commanded)
        self._wanted_kw = target_kw[0]
        self.target_kw = np.minimum(np.maximum(target_kw, self.min_kw), self.max_kw)

    def _coast(self) -> None:
        self._next_kw = self.target_kw + (self.power_kw - self.target_kw) * self._decay
        self._mean_target_kw = self.target_kw.copy()
        if self._trace:
            self._trace.begin(self.power_kw, self.target_kw)
