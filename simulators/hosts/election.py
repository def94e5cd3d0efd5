"""The election simulator: the units' gateway nodes, and the wire between each node and its own unit."""

import gc
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np

from aggbench.controllers import Message
from aggbench.controllers.election.node import WIRE
from aggbench.simulators.base import only
from aggbench.simulators.hosts.controllers import NOTICE, Controllers
from aggbench.simulators.hosts.loading import load_controller
from aggbench.simulators.ict.mailbox import NEVER, Delivery

OBJECTS_PER_NODE = 100


class Election(Controllers):
    """Settings: the `members` from `plan_hierarchy`, `clock_error_ms`, and the `fleets` whose units are wired to them.

    Whatever passes between nodes crosses the ICT simulator. A node and its unit have one name and no network between
    them: `readings` is a DER simulator's outbox, and `commands` its inbox.
    """

    model = "Election"
    inputs = ("inbox", "readings")
    posts = ("outbox", "commands")

    def __init__(self) -> None:
        super().__init__()
        self._thresholds = gc.get_threshold()

    def finalize(self) -> None:
        gc.set_threshold(*self._thresholds)

    def setup(self, settings: Mapping[str, Any]) -> None:
        # Messages in flight are no garbage, and with 1,000 nodes searching them for it takes a third of the time.
        gc.set_threshold(max(self._thresholds[0], OBJECTS_PER_NODE * len(settings["members"])))
        load = cache(load_controller)
        members = {name: _with_classes(member, load) for name, member in settings["members"].items()}
        super().setup({**settings, "members": members})
        self._fleets = settings.get("fleets", {})
        self._places = {unit: (fleet, i) for fleet, units in self._fleets.items() for i, unit in enumerate(units)}
        self._commands: list[tuple[int, bool, Message]] = []  # when, whether it is no crash or restart, and what

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        inbox, logged = only(inputs, "inbox"), len(self.recorder.events)
        arrivals = inbox["messages"]
        self._commands += [(a[0], False, a[4]) for a in arrivals if a[1] == NOTICE and a[4].receiver in self._places]
        readings = self._readings(only(inputs, "readings", {"messages": ()})["messages"])
        outbox = self.host.work({**inbox, "messages": [*arrivals, *readings]})
        self._commands += [(sent_ms, True, m) for sent_ms, m in outbox["messages"] if m.receiver == WIRE]
        outbox["messages"] = [entry for entry in outbox["messages"] if entry[1].receiver != WIRE]
        outbox["roles"] = {
            node: (access, self.host.seats[node].context.settings["ids"][node], roles)
            for _, _, node, event, access, roles in self.recorder.events[logged:]
            if event == "role"
        }
        step_ms = self.timing.next_step(time_ms)
        if self._fleets:  # the next readings are work too
            outbox["wake_ms"] = min(step_ms, NEVER if outbox["wake_ms"] is None else outbox["wake_ms"])
        self.out["outbox"] = outbox
        if inbox["next_ms"] == step_ms:
            self.out["commands"], self._commands = {"messages": list(self._batches())}, []
        return inbox["next_ms"]

    def _readings(self, messages: list[tuple[int, Message]]) -> Iterator[Delivery]:
        """Split what each fleet reports into a message per unit."""
        for time_ms, message in messages:
            units = self._fleets[message.sender]
            columns = [np.broadcast_to(value, len(units)).tolist() for value in message.body.values()]
            for unit, *values in zip(units, *columns, strict=True):
                body = dict(zip(message.body, values, strict=True))
                yield time_ms, time_ms, WIRE + unit, 0, Message(unit, message.kind, body, None, WIRE)

    def _batches(self) -> Iterator[Delivery]:
        """Join the step's commands into arrays, as a fleet takes them, keeping each unit's in order."""
        batches: dict[tuple[str, ...], dict[int, tuple[int, dict[str, Any]]]] = {}
        commanded: set[str] = set()
        for number, (time_ms, command, message) in enumerate(sorted(self._commands, key=lambda entry: entry[:2])):
            if not command or message.sender in commanded:
                yield from _joined(batches, number)
                batches, commanded = {}, set()
            if command:
                fleet, position = self._places[message.sender]
                batches.setdefault((fleet, message.kind, *message.body), {})[position] = time_ms, message.body
                commanded.add(message.sender)
            else:
                yield time_ms, NOTICE, message.receiver, number, message
        yield from _joined(batches, len(self._commands))


def _joined(batches: Mapping[tuple[str, ...], Mapping[int, Any]], number: int) -> Iterator[Delivery]:
    first_ms = min((time_ms for batch in batches.values() for time_ms, _ in batch.values()), default=0)
    for count, ((fleet, kind, *keys), batch) in enumerate(batches.items()):
        body = {key: np.array([given[key] for _, given in batch.values()], dtype=float) for key in keys}
        body["due_ms"] = np.array([time_ms for time_ms, _ in batch.values()])
        yield first_ms, first_ms, WIRE, number + count - len(batches), Message(fleet, kind, body, np.array([*batch]))


def _with_classes(member: Mapping[str, Any], load: Any) -> Mapping[str, Any]:
    """Load a node's parts. If one is the user's, a failure is reported as that one's."""
    if "parts" not in member["settings"]:
        return member
    parts = {level: load(spec) for level, spec in member["settings"]["parts"].items()}
    guest = next((part for part in parts.values() if not part.__module__.startswith("aggbench.")), None)
    return {**member, "settings": {**member["settings"], "parts": parts}, "guest": guest}
