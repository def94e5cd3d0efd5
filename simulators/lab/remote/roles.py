"""Someone else's mosaik simulator as the grid, the DSO or a controller. docs/simulators.md gives each role."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggbench.controllers import Controller, Event, Message
from aggbench.controllers.base import Actions
from aggbench.simulators.base import Part, only
from aggbench.simulators.grid.baseload import BaseLoad
from aggbench.simulators.lab.clock import WallClock
from aggbench.simulators.lab.remote.thirdparty import Stepper


class Foreign(Part):
    """Takes the place of one of our parts, and records what that would. It is stepped at each electrical step."""

    needed: tuple[str, ...]

    def __init__(self, stepper: Stepper, clock: WallClock) -> None:
        super().__init__()
        self.stepper, self.clock = stepper, clock

    def setup(self, settings: Mapping[str, Any]) -> None:
        self.eid = self.stepper.create(self.model, self.needed, settings)
        self.known = self.stepper.attributes(self.model)

    def exchange(self, time_ms: int, inputs: Mapping[str, Any], *outputs: str) -> Mapping[str, Any]:
        """Only the attributes that it has declared are passed, either way."""
        self.clock.wait(time_ms)
        given = {name: value for name, value in inputs.items() if name in self.known and value is not None}
        wanted = [name for name in outputs if name in self.known]
        return self.stepper.exchange(time_ms, {self.eid: given}, {self.eid: wanted})[self.eid]


class ForeignGrid(Foreign):
    model = "Grid"
    inputs = ("power_kw", "reactive_kvar", "neutral_kw")
    values = ("grid_kw", "neutral_flow_kw")
    needed = ("power_kw", "grid_kw")

    def setup(self, settings: Mapping[str, Any]) -> None:
        super().setup(settings)
        self.baseload = BaseLoad(self.seed, settings["baseload"]) if "base_kw" in self.known else None

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        if time_ms < self.timing.end_ms:
            given = {name: only(inputs, name) for name in self.inputs}
            base_kw = self.baseload.at(time_ms / 1000) if self.baseload else np.nan
            names = (*self.values, "min_vm_pu")
            answer = self.exchange(time_ms, given | {"base_kw": base_kw}, *names)
            found = {name: self.stepper.number(answer, name) for name in names}
            if "neutral_flow_kw" not in answer and given["neutral_kw"] is not None:
                found["neutral_flow_kw"] = found["grid_kw"] + float(np.sum(given["neutral_kw"] - given["power_kw"]))
            if np.isnan(found["grid_kw"]):
                self.recorder.event(time_ms, "grid", "power_flow_failed")
            self._flows = {name: found[name] for name in self.values}
            self.recorder.sample("grid", time_ms, **found, base_kw=base_kw)
        self.out.update(self._flows)
        return self.timing.next_step(time_ms)


class ForeignDso(Foreign):
    model = "Dso"
    inputs = ("inbox", "neutral_flow_kw", "delivered_kw")
    posts = ("outbox",)
    needed = ("outbox",)
    requested_kw, up = 0.0, True

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        inbox, messages = [], []
        for _, sent_ms, _, _, message in sorted(only(inputs, "inbox")["messages"]):
            if sent_ms < 0:
                self.up = message.kind == "restart"
            else:
                inbox.append(message)
        if self.up and time_ms < self.timing.end_ms:
            given = {name: only(inputs, name) for name in self.inputs} | {"inbox": inbox}
            messages = _messages(self.stepper, self.exchange(time_ms, given, "outbox")["outbox"], "dso")
        for message in messages:
            if message.kind == "request":
                self.requested_kw = self.stepper.number(message.body, "kw")
        self.recorder.sample("service", time_ms, requested_kw=self.requested_kw)
        self.out["outbox"] = {"messages": [(time_ms, message) for message in messages]}
        return self.timing.next_step(time_ms)


def foreign_controller(stepper: Stepper, name: str, settings: Mapping[str, Any]) -> type[Controller]:
    """Return a controller that passes each message and timer on as one step of the simulator."""
    eid = stepper.create("Controller", ("inbox", "outbox"), {**settings, "name": name})
    wanted = [attribute for attribute in ("outbox", "events") if attribute in stepper.attributes("Controller")]

    class RemoteController(Controller):
        def on_start(self, now_ms: int) -> Actions:
            return self._step(now_ms, [Message(name, "start")])

        def on_message(self, now_ms: int, message: Message) -> Actions:
            return self._step(now_ms, [message])

        def on_timer(self, now_ms: int) -> Actions:
            return self._step(now_ms, [])

        def _step(self, now_ms: int, inbox: list[Message]) -> Actions:
            stepper.step(max(now_ms, 0), {eid: {"inbox": inbox}})
            self.wake_ms = stepper.next_ms
            answer = stepper.get({eid: wanted})[eid]
            try:
                events = [
                    Event(e["event"], e.get("subject", ""), e.get("detail", "")) for e in answer.get("events") or ()
                ]
            except (KeyError, TypeError, AttributeError) as error:
                raise stepper.bad("events", error) from None
            return [*events, *_messages(stepper, answer["outbox"], name)]

    return RemoteController


def _messages(stepper: Stepper, outbox: Any, sender: str) -> list[Message]:
    try:
        return [
            Message(str(m["receiver"]), str(m["kind"]), dict(m.get("body") or {}), m.get("units"), sender)
            for m in outbox or ()
        ]
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise stepper.bad("outbox", error) from None
