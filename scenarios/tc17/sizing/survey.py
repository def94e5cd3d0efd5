"""Power flows before the run: the grid at chosen moments, with or without the units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aggbench.formats.errors import InputError
from aggbench.formats.runfile.facts import UnitTable
from aggbench.scenarios.parts.portfolio import at_rest
from aggbench.simulators.ders.weather import Weather
from aggbench.simulators.grid.baseload import LoadSetup
from aggbench.simulators.grid.model import GridModel
from aggbench.simulators.grid.point import Point
from aggbench.simulators.grid.powerflow import PowerFlow
from aggbench.simulators.grid.profiles import Profiles
from aggbench.simulators.grid.reference import Flow

MAX_MOMENTS, MAX_SLOW_MOMENTS = 400, 24  # the second for a grid that needs runpp
LEAST_EFFECT = 0.05  # less than this comes through the voltage and the losses, and counts as none
NUDGE_KW_PER_KV2 = 2.0  # 0.3 kW at 400 V, and 800 kW at 20 kV
NUDGE_SHARE = 0.002  # and at most this much of the watched branch's rating, or of all that the grid draws and feeds in


class NoSolution(InputError):
    """The grid has collapsed under the load at the start."""


class Moments(NamedTuple):
    """A number each for the start, t2, the least flow from t2 on, and the greatest flow of the run."""

    start: float
    cut: float
    least: float
    most: float


class Response(NamedTuple):
    """For each of some buses, per kW drawn there: the rise of the flow at the point, and the fall of the voltage."""

    effect: np.ndarray
    sag_pu: np.ndarray


@dataclass(frozen=True)
class Survey:
    """The base load is the expected one, so the seed plays no part."""

    grid: GridModel
    load: LoadSetup
    weather: Weather
    point: Point
    units: UnitTable | None = None

    def flow(self, time_s: float, less_kw: np.ndarray | float = 0.0) -> Flow | None:
        """Return the power flow with each unit so far under its neutral power."""
        unit_kw = self.at_rest(time_s)[0] - less_kw
        return self._solver.solve(self.base_kw(time_s), unit_kw, change_kva=self._change_kva(time_s))

    def at_start(self, cure: str) -> Flow:
        if (flow := self.flow(0.0)) is None:
            load = f"{self.load_kw(0.0):,.0f} kW of base load and {self.at_rest(0.0)[0].sum():,.0f} kW of units"
            raise NoSolution(self.grid.source, f"has no power flow solution with {load}; {cure}")
        return flow

    def base_kw(self, time_s: float) -> float:
        return float(np.interp(time_s, self.load.times_s, self.load.kw))

    def load_kw(self, time_s: float) -> float:
        """Return what the grid's loads draw, with those that follow profiles."""
        change_kva = self._change_kva(time_s)
        own_kw = 0.0 if change_kva is None else float(change_kva.real[: len(self.grid.load_shape)].sum())
        return self.base_kw(time_s) + own_kw

    def at_rest(self, time_s: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each unit's neutral power and the relief that it can give, in the weather of that time."""
        if self.units and self.weather.times_s and time_s:
            return at_rest(self.units, self.weather.at(time_s))
        return self._resting

    def less_kw(self, time_s: float, shares: np.ndarray | float = 1.0) -> np.ndarray:
        """Return what each unit draws less for a kW of relief, which they share by flexibility times `shares`."""
        room_kw = np.maximum(self.at_rest(time_s)[1], 0.0) * shares
        effect = np.array((self.units or {}).get("effect", np.ones(len(room_kw))))
        return np.divide(room_kw, effect * room_kw.sum(), out=np.zeros(len(room_kw)), where=room_kw > 0)

    def needed_kw(self, time_s: float, margin: float) -> float | None:
        """Return what the DSO would ask for at that time; negative while the point has room."""
        if (neutral := self.flow(time_s)) is None:
            return None
        less_kw = self.less_kw(time_s)
        return self.point.needed_kw(
            neutral, lambda kw: self.flow(time_s, kw * less_kw) if less_kw.any() else None, margin
        )

    def times_s(self, cut_s: float, end_s: float) -> list[float]:
        """Return the times at which the flow may have an extreme, with the start and `cut_s`."""
        rows_s = np.array([0.0, cut_s, end_s, *(time_s for time_s in self.load.times_s if time_s < end_s)])
        chosen_s = [0.0, cut_s, end_s]
        for among_s in (rows_s, rows_s[rows_s >= cut_s]):
            loads_kw = np.interp(among_s, self.load.times_s, self.load.kw)
            chosen_s += among_s[[loads_kw.argmin(), loads_kw.argmax()]].tolist()
        own_s = np.array([*(self.load.profiles.times_s if self.load.profiles else ()), *(self.weather.times_s or ())])
        own_s = np.unique(own_s[own_s < end_s])
        every = -(-len(own_s) // (MAX_MOMENTS if self.grid.matrices else MAX_SLOW_MOMENTS))
        return sorted({*chosen_s, *own_s[:: max(every, 1)].tolist()})

    def respond(self, buses: Sequence[int]) -> Response:
        """Nudge each bus in turn, at the start and with the units neutral."""
        unique, place = np.unique(np.asarray(buses, dtype=int), return_inverse=True)
        own = self.units["bus"] if self.units else []
        solver = PowerFlow(self.grid, [*own, *unique], verify=False, watched=self.point.watched)
        unit_kw, change_kva = np.append(self.at_rest(0.0)[0], np.zeros(len(unique))), self._change_kva(0.0)
        size_kva = self.point.rated_kva or abs(self.grid.element_kva).sum() + self.load_kw(0.0) + 1
        nudges_kw = np.minimum(NUDGE_KW_PER_KV2 * self.grid.net.bus.vn_kv.to_numpy() ** 2, NUDGE_SHARE * size_kva)
        before = solver.solve(self.base_kw(0.0), unit_kw, change_kva=change_kva)
        effect, sag_pu = np.zeros(len(unique)), np.full(len(unique), np.inf)
        for number, bus in enumerate(unique):
            for nudge_kw in (nudges_kw[bus], -nudges_kw[bus]):  # a grid on the edge of collapse bears only one of them
                unit_kw[len(own) + number] = nudge_kw
                after = solver.solve(self.base_kw(0.0), unit_kw, change_kva=change_kva)
                unit_kw[len(own) + number] = 0.0
                if before and after:
                    effect[number] = (self.point.flow_kw(after) - self.point.flow_kw(before)) / nudge_kw
                    sag_pu[number] = np.nanmax(abs(after.vm_pu - before.vm_pu)) / abs(nudge_kw)
                    break
        return Response(np.where(abs(effect) < LEAST_EFFECT, 0.0, effect.round(3))[place], sag_pu[place])

    def _change_kva(self, time_s: float) -> np.ndarray | None:
        return self._profiles.change_kva(time_s, self.base_kw(time_s)) if self._profiles else None

    @cached_property
    def _profiles(self) -> Profiles | None:
        return Profiles(self.grid, self.load.profiles) if self.load.profiles else None

    @cached_property
    def _resting(self) -> tuple[np.ndarray, np.ndarray]:
        return at_rest(self.units, self.weather.at(0.0)) if self.units else (np.zeros(0), np.zeros(0))

    @cached_property
    def _solver(self) -> PowerFlow:
        return PowerFlow(self.grid, self.units["bus"] if self.units else [], verify=False, watched=self.point.watched)
