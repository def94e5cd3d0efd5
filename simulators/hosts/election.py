"""The election simulator: the units' gateway nodes, and the wire between each node and its own unit."""

import gc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from aggbench.controllers import Message
from aggbench.controllers.election.node import WIRE
from aggbench.controllers.messages import AGGREGATOR, LC, SC
from aggbench.simulators.base import Inputs, Simulator, only
from aggbench.simulators.hosts.controllers import Host, Member
from aggbench.simulators.hosts.guests import checked, is_ours
from aggbench.simulators.hosts.loading import load_controller
from aggbench.simulators.ict.mail import NOTICE, Arrival, Arrivals, Inbox, Post

OBJECTS_PER_NODE = 100
ROLES = {"aggregator": AGGREGATOR, "lc": LC, "sc": SC}  # of the parts that a scenario lets the user give
Batches = dict[tuple[str, ...], dict[int, Post]]  # by fleet, kind and keys; then by the unit's position


@dataclass(frozen=True)
class ElectionSetup:
    members: dict[str, Member]  # from `plan_hierarchy`
    fleets: dict[str, list[str]] = field(default_factory=dict)  # those whose units are wired to the nodes


class Command(NamedTuple):
    """What a node has put on its wire; or else the notice of its crash or restart."""

    time_ms: int
    sent: bool
    message: Message


class Election(Simulator[ElectionSetup]):
    """Whatever passes between nodes crosses the ICT simulator.

    A node and its unit have one name and no network between them: `readings` is a DER simulator's outbox, and
    `commands` its inbox.
    """

    model = "Election"
    Setup = ElectionSetup
    inputs = ("inbox", "readings")
    posts = ("outbox", "commands")

    def __init__(self) -> None:
        super().__init__()
        self._thresholds = gc.get_threshold()

    def finalize(self) -> None:
        gc.set_threshold(*self._thresholds)
        if host := getattr(self, "host", None):
            host.close()

    def setup(self, settings: ElectionSetup) -> None:
        # Messages in flight are no garbage, and with 1,000 nodes searching them for it takes a third of the time.
        gc.set_threshold(max(self._thresholds[0], OBJECTS_PER_NODE * len(settings.members)))
        load = cache(_part)
        members = {name: _with_classes(member, load) for name, member in settings.members.items()}
        self.host = Host(
            self.seed, members, self.timing.clock_error_ms, self.recorder, self.timing.controller_timeout_s
        )
        self._fleets = settings.fleets
        self._places = {unit: (fleet, i) for fleet, units in self._fleets.items() for i, unit in enumerate(units)}
        self._commands: list[Command] = []

    def advance(self, time_ms: int, inputs: Inputs) -> int:
        inbox: Inbox = only(inputs, "inbox")
        logged = len(self.recorder.events)
        notices = (a for a in inbox["messages"] if a.sent_ms == NOTICE and a.message.receiver in self._places)
        self._commands += [Command(notice.due_ms, False, notice.message) for notice in notices]
        readings = self._readings(only(inputs, "readings", {"messages": ()})["messages"])
        outbox = self.host.work({**inbox, "messages": [*inbox["messages"], *readings]})
        self._commands += [Command(sent_ms, True, m) for sent_ms, m in outbox["messages"] if m.receiver == WIRE]
        outbox["messages"] = [(sent_ms, m) for sent_ms, m in outbox["messages"] if m.receiver != WIRE]
        outbox["roles"] = {
            node: (access, self.host.seats[node].context.settings["ids"][node], roles)
            for _, _, node, event, access, roles in self.recorder.events[logged:]
            if event == "role"
        }
        step_ms = self.timing.next_step(time_ms)
        if self._fleets:  # the next readings are work too
            outbox["wake_ms"] = min(step_ms, outbox["wake_ms"])
        self.out["outbox"] = outbox
        if inbox["next_ms"] == step_ms:
            self.out["commands"], self._commands = Arrivals(messages=list(self._batches())), []
        return inbox["next_ms"]

    def _readings(self, reports: list[Post]) -> Iterator[Arrival]:
        """Split what each fleet reports into a message per unit."""
        for time_ms, report in reports:
            fleet = self._fleets[report.sender]
            units = fleet if report.units is None else [fleet[position] for position in report.units]
            columns = [np.broadcast_to(value, len(units)).tolist() for value in report.body.values()]
            for unit, *values in zip(units, *columns, strict=True):
                body = dict(zip(report.body, values, strict=True))
                yield Arrival(time_ms, time_ms, WIRE + unit, 0, Message(unit, report.kind, body, None, WIRE))

    def _batches(self) -> Iterator[Arrival]:
        """Join the step's commands into arrays, as a fleet takes them, keeping each unit's in order."""
        batches: Batches = {}
        commanded: set[str] = set()
        for number, (time_ms, sent, message) in enumerate(sorted(self._commands, key=lambda c: (c.time_ms, c.sent))):
            if not sent or message.sender in commanded:
                yield from _joined(batches, number)
                batches, commanded = {}, set()
            if sent:
                fleet, position = self._places[message.sender]
                batches.setdefault((fleet, message.kind, *message.body), {})[position] = time_ms, message
                commanded.add(message.sender)
            else:
                yield Arrival(time_ms, NOTICE, message.receiver, number, message)
        yield from _joined(batches, len(self._commands))


def _joined(batches: Batches, number: int) -> Iterator[Arrival]:
    first_ms = min((time_ms for batch in batches.values() for time_ms, _ in batch.values()), default=0)
    for count, ((fleet, kind, *keys), batch) in enumerate(batches.items(), number - len(batches)):
        body = {key: np.array([given.body[key] for _, given in batch.values()], dtype=float) for key in keys}
        body["due_ms"] = np.array([time_ms for time_ms, _ in batch.values()])
        yield Arrival(first_ms, first_ms, WIRE, count, Message(fleet, kind, body, np.array([*batch])))


def _part(level: str, spec: str) -> tuple[Any, Any]:
    """Return the class to run, and the user's own if it is that."""
    kind = load_controller(spec)
    return (kind, None) if is_ours(kind) or level not in ROLES else (checked(kind, ROLES[level]), kind)


def _with_classes(member: Member, load: Callable[[str, str], tuple[Any, Any]]) -> Member:
    """Load a node's parts. If one is the user's, a failure is reported as that one's."""
    if "parts" not in member.settings:
        return member
    loaded = {level: load(level, spec) for level, spec in member.settings["parts"].items()}
    parts = {level: kind for level, (kind, _) in loaded.items()}
    guest = next(filter(None, (own for _, own in loaded.values())), None)
    return Member(member.controller, {**member.settings, "parts": parts}, guest=guest)
