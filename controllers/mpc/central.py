"""Model predictive control of buildings and EVs under a feeder's limits."""

from collections.abc import Mapping
from typing import Any, TypedDict, cast

import numpy as np

from aggbench.controllers.base import DAY_S, Actions, Context, Controller, Event, Message, next_multiple
from aggbench.controllers.mpc.feederqp import FeederQp, Outlook, Schedule, SolverError, shifted


class PlannedUnit(TypedDict):
    """An entry of a planner's `units`. `FeederQp` has its equation."""

    name: str
    rated_kw: float
    cooling_kw: float
    keep: float
    gain: float
    sun_rise_c: float
    trips: list[tuple[int, int, float]]  # the steps at which it leaves and returns, and the charge that it uses
    reference: float
    low: float
    high: float
    scale: float


class Forecast(TypedDict):
    step: int
    outdoor_c: np.ndarray
    sun: np.ndarray
    pv_kw: np.ndarray
    other_kw: np.ndarray


def room_kw(settings: Mapping[str, Any], forecast: Forecast) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most that all planned units may draw together, in each step of a forecast."""
    service, feeder, step_s = settings["service"], settings["feeder"], settings["step_ms"] / 1000
    since_s = ((forecast["step"] + np.arange(settings["steps"])) * step_s - service["start_s"]) % DAY_S
    capped = (since_s < service["duration_s"]) | (since_s + step_s > DAY_S)
    limit_kw = np.where(capped, min(service["cap_kw"], feeder["import_kw"]), feeder["import_kw"])
    fixed_kw = forecast["other_kw"] - forecast["pv_kw"]
    return -feeder["export_kw"] - fixed_kw, limit_kw - fixed_kw


def forecast_at(forecast: Forecast, step: int) -> Forecast:
    """Return a forecast as seen from a later step."""
    later = {
        key: shifted(np.asarray(values), step - forecast["step"]) for key, values in forecast.items() if key != "step"
    }
    return cast(Forecast, {"step": step, **later})


class Planner:
    """Keeps the state of some units and the last good plan for them."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        models, mpc = settings["units"], settings["mpc"]
        self.fleet, self.step_ms, self.steps = settings["fleet"], settings["step_ms"], settings["steps"]
        keys = ("keep", "gain", "cooling_kw", "reference", "low", "high", "scale", "rated_kw", "sun_rise_c")
        self.qp = FeederQp({key: np.array([model[key] for model in models]) for key in keys}, self.steps, mpc)
        trips = np.array([(unit, *trip) for unit, model in enumerate(models) for trip in model["trips"]])
        self.trips = trips.reshape(-1, 4)
        self.state = self.qp.units["reference"][:, 0].copy()
        self.state_step = np.full(len(models), -1)
        self.schedule: Schedule | None = None
        self.schedule_step = 0
        self._started_from = self.state

    def note(self, message: Message) -> None:
        """Take the state from a `telemetry` message. A fleet's units that are not planned come last."""
        states, step = message.body["state"], round(message.body["measured_ms"] / self.step_ms)
        units = np.arange(len(states)) if message.units is None else message.units
        states, units = states[units < len(self.state)], units[units < len(self.state)]
        fresh = self.state_step[units] <= step
        self.state[units[fresh]], self.state_step[units[fresh]] = states[fresh], step

    def plan(self, forecast: Forecast, low_kw: np.ndarray, high_kw: np.ndarray) -> list[Event]:
        """Plan from the forecast's step on. If the solver fails, keep the last plan and return an event."""
        step, units = forecast["step"], self.qp.units
        drift = (1 - units["keep"]) * (forecast["outdoor_c"] + units["sun_rise_c"] * forecast["sun"])
        most_kw, floor = units["rated_kw"] * np.ones(self.steps), units["low"] * np.ones(self.steps)
        near = (self.trips[:, 2] > step) & (self.trips[:, 1] < step + self.steps)
        for unit, leaves, returns, used in self.trips[near].tolist():
            most_kw[int(unit), max(int(leaves) - step, 0) : int(returns) - step] = 0
            # An EV that is not full a step before it leaves charges by itself, whatever the feeder's load.
            floor[int(unit), max(int(leaves) - step - 2, 0) : int(returns) - step - 1] = units["high"][int(unit)]
            if returns - step <= self.steps:
                drift[int(unit), int(returns) - step - 1] -= used
        state = self._state_at(step)
        try:
            outlook = Outlook(state[:, None], drift, most_kw, floor, low_kw, high_kw)
            self.schedule = self.qp.solve(outlook)
        except SolverError as error:
            return [Event("solver_failed", self.fleet, str(error))]
        self.schedule_step, self._started_from = step, state
        return []

    def setpoints(self, step: int, now_ms: int) -> list[Message]:
        """Return the plan's set-points for a step, unless no plan reaches that far. They hold through the next."""
        if self.schedule is None or (column := step - self.schedule_step) >= self.steps:
            return []
        body = {"power_kw": self.schedule.power_kw[:, column].copy(), "seq": now_ms, "lease_ms": self.step_ms}
        if self.qp.cools.any():
            body["cooling"] = self.schedule.cooling[:, column].copy()
        return [Message(self.fleet, "setpoint", body, np.arange(len(self.state)))]

    def _state_at(self, step: int) -> np.ndarray:
        """A unit that has not reported in this step is where the plan put it, off by as much as it last was."""
        if self.schedule is None or (self.state_step >= step).all():
            return self.state.copy()
        path = np.column_stack([self._started_from, self.schedule.state])
        then, now = (np.clip(at - self.schedule_step, 0, self.steps) for at in (self.state_step, step))
        error = np.where(self.state_step >= self.schedule_step, self.state - path[np.arange(len(path)), then], 0.0)
        return path[:, now] + error


class CentralMpc(Controller):
    """Solves one QP for all units in each step, once their reports and the forecast have had time to arrive."""

    passive = frozenset({"telemetry", "forecast"})

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.planner = Planner(context.settings)
        self.forecast: Forecast | None = None

    def on_start(self, now_ms: int) -> Actions:
        self.wake_ms = next_multiple(now_ms, self.planner.step_ms, self.context.settings["wait_ms"])
        return ()

    def on_message(self, now_ms: int, message: Message) -> Actions:
        if message.kind == "telemetry":
            self.planner.note(message)
        elif message.kind == "forecast" and (not self.forecast or message.body["step"] > self.forecast["step"]):
            self.forecast = cast(Forecast, message.body)
        return ()

    def on_timer(self, now_ms: int) -> Actions:
        self.wake_ms = next_multiple(now_ms, self.planner.step_ms, self.context.settings["wait_ms"])
        if self.forecast:
            forecast = forecast_at(self.forecast, now_ms // self.planner.step_ms)
            failure = self.planner.plan(forecast, *room_kw(self.context.settings, forecast))
            if not failure and self.planner.schedule:
                yield from slack_event(self.context.settings, self.planner.schedule.slack_kw[0])
            yield from failure
            yield from self.planner.setpoints(forecast["step"], now_ms)


def slack_event(settings: Mapping[str, Any], slack_kw: float) -> list[Event]:
    """A soft limit is always passed by a hair, so only slack beyond the contract's tolerance is news."""
    service = settings["service"]
    large = abs(slack_kw) > max(service["tolerance"], 0.01) * service["cap_kw"]
    return [Event("slack", "feeder", f"{slack_kw:.1f} kW")] if large else []
