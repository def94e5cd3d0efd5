"""The congestion point: the flow there, and the relief that would bring it to its limit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from aggbench.controllers.base import next_multiple
from aggbench.simulators.grid.model import GridModel
from aggbench.simulators.grid.powerflow import PowerFlow, Powers
from aggbench.simulators.grid.reference import BranchEnd, Flow
from aggbench.simulators.recording import Row

MAX_TRIALS = 12
CLOSE = 1e-4  # of the limit
IDLE_LOADING = 0.05  # under this, a branch's current says little of what it could carry


@dataclass(frozen=True)
class Point:
    """The grid connection, or one end of a branch. `sign` is 1 for power into the grid or that end, and -1 for out."""

    sign: int = 1
    limit: float = math.inf  # in kW for the connection, and as a share of its rating for a branch
    branch: int | None = None
    end: int = 0
    rated_kva: float = 0.0

    @property
    def watched(self) -> BranchEnd | None:
        return None if self.branch is None else BranchEnd(self.branch, self.end)

    def flow_kw(self, flow: Flow) -> float:
        return self.sign * (flow.import_kw if self.branch is None else flow.watched_kva.real)

    def limit_kw(self, flow: Flow, margin: float = 0.0) -> float:
        """Return the flow at which it would be a margin under its limit, were voltage and reactive power to stay."""
        if self.branch is None:
            return self.limit - margin * abs(self.limit)
        loaded = flow.watched_loading > IDLE_LOADING
        full_kva = abs(flow.watched_kva) / flow.watched_loading if loaded else self.rated_kva
        return math.sqrt(max((full_kva * self.limit * (1 - margin)) ** 2 - flow.watched_kva.imag**2, 0.0))

    def needed_kw(self, neutral: Flow, relieved: Callable[[float], Flow | None], margin: float) -> float:
        """Return the relief that leaves it a margin under its limit; if it is under, minus the room that it has.

        Voltage, reactive power and losses move with the relief, so each estimate is tried in the power flow.
        """
        limit_kw = self.limit_kw(neutral, margin)
        needed_kw = self.flow_kw(neutral) - limit_kw
        for _ in range(MAX_TRIALS):
            if not needed_kw > 0 or (flow := relieved(needed_kw)) is None:
                break
            needed_kw += (left_kw := self.flow_kw(flow) - self.limit_kw(flow, margin))
            if abs(left_kw) <= CLOSE * max(limit_kw, self.rated_kva):
                break
        return needed_kw


@dataclass(frozen=True)
class WatchSetup:
    point: Point
    margin: float
    less_kw: list[float]  # what each unit draws less, for each kW of relief that all give together
    start_ms: int  # the times at which the DSO asks
    period_ms: int


class Watch:
    """Reads the point at each step. What is needed there is worked out anew whenever the DSO is to ask."""

    def __init__(self, model: GridModel, settings: WatchSetup, unit_buses: Sequence[int]) -> None:
        self.settings, self.point, self.less_kw = settings, settings.point, np.array(settings.less_kw)
        self.trial = PowerFlow(model, unit_buses, verify=False, watched=self.point.watched)
        self.next_ms, self.aim_kw = 0, math.nan

    def read(self, time_ms: int, flow: Flow, neutral: Flow, powers: Powers) -> Row:
        """`neutral` is the solution for `powers`, in which no unit is activated."""
        settings, neutral_flow_kw = self.settings, self.point.flow_kw(neutral)
        if time_ms >= self.next_ms and not math.isnan(neutral_flow_kw):
            self.next_ms = max(next_multiple(time_ms, settings.period_ms, settings.start_ms), settings.start_ms)

            def relieved(kw: float) -> Flow | None:
                unit_kw = powers.unit_kw - kw * self.less_kw
                flow = self.trial.solve(powers.base_kw, unit_kw, None, False, powers.change_kva)
                return flow if self.less_kw.any() else None

            self.aim_kw = neutral_flow_kw - self.point.needed_kw(neutral, relieved, settings.margin)
        found: Row = {"flow_kw": self.point.flow_kw(flow), "neutral_flow_kw": neutral_flow_kw}
        found["needed_kw"] = neutral_flow_kw - self.aim_kw
        if self.point.watched:
            found["neutral_loading"] = neutral.watched_loading
        return found
