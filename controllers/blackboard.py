"""Distributed MPC: each unit's agent in turn reads a blackboard, plans within what is left, and posts its plan.

Passes repeat until no plan moves by more than `settle_kw`, for at most `max_passes` or a tenth of the step. Then all
are told to `commit`. An agent that does not answer is logged as `passed_over`. Those who missed their turn come first
in the next step. If the blackboard is lost, agents follow their last plans to the end of the horizon.
"""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from aggbench.controllers.base import Actions, Context, Controller, Event, Message, next_multiple
from aggbench.controllers.mpc.central import Forecast, Planner, forecast_at, room_kw, slack_event
from aggbench.controllers.mpc.feederqp import shifted

DEADLINE = 0.1  # of a step, after which agents act on the plans that they have


def deadline_ms(settings: Mapping[str, Any]) -> int:
    """Return how far into a step the negotiation may go on."""
    return settings["wait_ms"] + int(DEADLINE * settings["step_ms"])


class Blackboard(Controller):
    """Holds the posted plans and gives out the turns. It plans nothing, and knows nothing of the units.

    An agent that does not answer in time is passed over, and its last plan stands.
    """

    passive = frozenset({"telemetry", "forecast"})

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.settings = settings = context.settings
        self.agents: list[str] = settings["agents"]
        self.rows = {name: row for row, name in enumerate(self.agents)}
        self.plans_kw = np.zeros((len(self.agents), settings["steps"]))
        self.forecast: Forecast | None = None
        self.step = self.passes = 0
        self.waiting: list[str] = []  # the rest of this pass; the last has the turn
        self.next_first = 0
        self.moved_kw = 0.0

    def on_start(self, now_ms: int) -> Actions:
        self._rest(now_ms)
        return ()

    def on_message(self, now_ms: int, message: Message) -> Actions:
        body = message.body
        if message.kind == "forecast" and (not self.forecast or body["step"] > self.forecast["step"]):
            self.forecast = cast(Forecast, body)
        elif message.kind == "plan" and body["step"] == self.step:
            row = self.rows[message.sender]
            if body["power_kw"] is not None:
                change_kw = body["power_kw"] - self.plans_kw[row]
                self.moved_kw = max(self.moved_kw, abs(change_kw).max())
                self.plans_kw[row] = body["power_kw"]
            if self.waiting and message.sender == self.waiting[-1]:
                yield from self._move_on(now_ms)

    def on_timer(self, now_ms: int) -> Actions:
        if self.waiting:
            yield Event("passed_over", self.waiting[-1])
            yield from self._move_on(now_ms)
        elif self.forecast:
            step = now_ms // self.settings["step_ms"]
            self.plans_kw, self.step, self.passes = shifted(self.plans_kw, step - self.step), step, 0
            self.outlook = forecast_at(self.forecast, step)
            self.low_kw, self.high_kw = room_kw(self.settings, self.outlook)
            self._new_pass()
            yield self._turn(now_ms)
        else:
            self._rest(now_ms)

    def _new_pass(self) -> None:
        self.waiting = (self.agents[self.next_first :] + self.agents[: self.next_first])[::-1]
        self.passes, self.moved_kw = self.passes + 1, 0.0

    def _move_on(self, now_ms: int) -> Actions:
        self.waiting.pop()
        settled = not self.waiting and self.moved_kw <= self.settings["mpc"]["settle_kw"]
        late = now_ms - self.step * self.settings["step_ms"] >= deadline_ms(self.settings)
        if late or settled or (not self.waiting and self.passes >= self.settings["mpc"]["max_passes"]):
            yield from self._close(now_ms, settled)
            return
        if not self.waiting:
            self._new_pass()
        yield self._turn(now_ms)

    def _turn(self, now_ms: int) -> Message:
        self.wake_ms = now_ms + self.settings["wait_ms"]
        others_kw = self.plans_kw.sum(axis=0) - self.plans_kw[self.rows[self.waiting[-1]]]
        left = {"low_kw": self.low_kw - others_kw, "high_kw": self.high_kw - others_kw}
        return Message(self.waiting[-1], "turn", {**self.outlook, **left})

    def _close(self, now_ms: int, settled: bool) -> Actions:
        if self.waiting:  # on a slow network, those who missed their turn come first next time
            self.next_first = self.rows[self.waiting[-1]]
        self.waiting = []
        self._rest(now_ms)
        total_kw = self.plans_kw[:, 0].sum()
        yield Event("settled" if settled else "unsettled", "", f"after pass {self.passes}")
        yield from slack_event(self.settings, total_kw - np.clip(total_kw, self.low_kw[0], self.high_kw[0]))
        yield from (Message(agent, "commit", {"step": self.step}) for agent in self.agents)

    def _rest(self, now_ms: int) -> None:
        self.wake_ms = next_multiple(now_ms, self.settings["step_ms"], self.settings["wait_ms"])


class Agent(Controller):
    """Plans for one unit. It acts when told to `commit`, or else at the deadline, on its last good plan."""

    passive = frozenset({"telemetry"})

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.planner = Planner(context.settings)
        self.latest_ms = deadline_ms(context.settings) + context.settings["wait_ms"]

    def on_start(self, now_ms: int) -> Actions:
        self.wake_ms = next_multiple(now_ms, self.planner.step_ms, self.latest_ms)
        return ()

    def on_message(self, now_ms: int, message: Message) -> Actions:
        body, planner = message.body, self.planner
        if message.kind == "telemetry":
            planner.note(message)
        elif body["step"] != now_ms // planner.step_ms:
            return
        elif message.kind == "turn":
            failure = planner.plan(cast(Forecast, body), body["low_kw"], body["high_kw"])
            plan_kw = None if failure or not planner.schedule else planner.schedule.power_kw[0].copy()
            yield from failure
            yield Message(message.sender, "plan", {"step": body["step"], "power_kw": plan_kw})
        elif message.kind == "commit":
            yield from self.on_timer(now_ms)

    def on_timer(self, now_ms: int) -> Actions:
        step = now_ms // self.planner.step_ms
        self.wake_ms = max((step + 1) * self.planner.step_ms + self.latest_ms, now_ms + 1)
        return self.planner.setpoints(step, now_ms)
