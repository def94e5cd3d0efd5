"""Someone else's mosaik simulator as the grid, the DSO or a controller. See docs/reference/simulators.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggbench.controllers import Controller, Event, Message
from aggbench.controllers.base import Actions
from aggbench.simulators.base import Inputs, Simulator, only
from aggbench.simulators.buyers.dso import Dso, DsoSetup
from aggbench.simulators.grid.setup import GridSetup
from aggbench.simulators.grid.solvers import Draw
from aggbench.simulators.ict.mail import arrivals, posted
from aggbench.simulators.lab.clock import WallClock
from aggbench.simulators.lab.remote.thirdparty import ThirdParty
from aggbench.simulators.recording import Recorder, Row


class Entity:
    """One entity of someone else's simulator, which is stepped at each electrical step."""

    def __init__(
        self, other: ThirdParty, clock: WallClock, model: str, inputs: list[str], outputs: list[str], settings: object
    ) -> None:
        self.other, self.clock, self.model = other, clock, model
        self.eid = other.create(model, inputs, outputs, settings)
        self.known = other.attributes(model)

    def takes(self, attribute: str) -> bool:
        return self.other.takes(self.model, attribute)

    def exchange(self, time_ms: int, inputs: Mapping[str, object], *outputs: str) -> Mapping[str, object]:
        """Only the attributes that it has declared are passed, though it may have declared `any_inputs`."""
        self.clock.wait(time_ms)
        given = {name: value for name, value in inputs.items() if self.takes(name) and value is not None}
        wanted = [name for name in outputs if name in self.known]
        return self.other.exchange(time_ms, {self.eid: given}, {self.eid: wanted})[self.eid]


class ThirdPartyGrid:
    """A solver for our grid simulator."""

    def __init__(self, other: ThirdParty, clock: WallClock, settings: GridSetup, recorder: Recorder) -> None:
        if settings.load().profiles or (settings.watch and settings.watch.point.watched):
            cure = "a watched branch and grid.profiles need aggbench's own grid; remove them, or the simulator"
            raise other.remote.error("gives only the flow at the grid connection", cure)
        self.entity, self.recorder = Entity(other, clock, "Grid", ["power_kw"], ["grid_kw"], settings), recorder

    def solve(self, time_ms: int, draw: Draw) -> Row:
        names = ("grid_kw", "neutral_flow_kw", "min_vm_pu")
        answer = self.entity.exchange(time_ms, draw._asdict(), *names)
        found = {name: self.entity.other.number(answer, name) for name in names}
        if "neutral_flow_kw" not in answer and draw.neutral_kw is not None:
            found["neutral_flow_kw"] = found["grid_kw"] + float(np.sum(draw.neutral_kw - draw.power_kw))
        if np.isnan(found["grid_kw"]):
            self.recorder.event(time_ms, "grid", "power_flow_failed")
        return {**found, "base_kw": draw.base_kw if self.entity.takes("base_kw") else np.nan}


class ThirdPartyDso(Simulator[DsoSetup]):
    """Takes the place of our DSO, and records what that would."""

    model, Setup, inputs, posts = Dso.model, DsoSetup, Dso.inputs, Dso.posts

    def __init__(self, other: ThirdParty, clock: WallClock) -> None:
        super().__init__()
        self.other, self.clock = other, clock
        self.requested_kw, self.up = 0.0, True

    def setup(self, settings: DsoSetup) -> None:
        self.entity = Entity(self.other, self.clock, self.model, [], ["outbox"], settings)

    def advance(self, time_ms: int, inputs: Inputs) -> int:
        inbox, messages = [], []
        for arrival in arrivals(inputs):
            if arrival.is_notice:
                self.up = arrival.message.kind == "restart"
            else:
                inbox.append(arrival.message)
        if self.up and time_ms < self.timing.end_ms:
            given = {name: only(inputs, name) for name in self.inputs} | {"inbox": inbox}
            messages = _messages(self.other, self.entity.exchange(time_ms, given, "outbox")["outbox"], "dso")
        for message in messages:
            if message.kind == "request":
                self.requested_kw = self.other.number(message.body, "kw")
        self.recorder.sample("service", time_ms, requested_kw=self.requested_kw)
        self.out["outbox"] = posted(time_ms, messages)
        return self.timing.next_step(time_ms)


def third_party_controller(other: ThirdParty, name: str, settings: Mapping[str, object]) -> type[Controller]:
    """Return a controller that passes each message and timer on as one step of the simulator."""
    eid = other.create("Controller", ["inbox"], ["outbox"], {**settings, "name": name})
    wanted = [attribute for attribute in ("outbox", "events") if attribute in other.attributes("Controller")]

    class RemoteController(Controller):
        def on_start(self, now_ms: int) -> Actions:
            return self._step(now_ms, [Message(name, "start")])

        def on_message(self, now_ms: int, message: Message) -> Actions:
            return self._step(now_ms, [message])

        def on_timer(self, now_ms: int) -> Actions:
            return self._step(now_ms, [])

        def _step(self, now_ms: int, inbox: list[Message]) -> Actions:
            time_ms = max(now_ms, 0)
            other.step(time_ms, {eid: {"inbox": inbox}}, time_ms)  # another message may come at any moment
            self.wake_ms = other.next_ms
            answer = other.get({eid: wanted})[eid]
            try:
                events = [
                    Event(e["event"], e.get("subject", ""), e.get("detail", "")) for e in answer.get("events") or ()
                ]
            except (KeyError, TypeError, AttributeError) as error:
                raise other.bad("events", error) from None
            return [*events, *_messages(other, answer["outbox"], name)]

    return RemoteController


def _messages(other: ThirdParty, outbox: Any, sender: str) -> list[Message]:
    try:
        return [
            Message(str(m["receiver"]), str(m["kind"]), dict(m.get("body") or {}), m.get("units"), sender)
            for m in outbox or ()
        ]
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise other.bad("outbox", error) from None
