"""The buyer's end of the link to an elected aggregator: one address that always leads to the SC in office."""

from collections.abc import Iterator

from aggbench.controllers.base import Actions, Context, Controller, Event, Message
from aggbench.controllers.election.bully import Timers
from aggbench.controllers.election.lossy import ECHO, PROBE, Links, unwrapped
from aggbench.controllers.election.timely import is_late, stamped


class AccessPoint(Controller):
    """Passes messages to and from the SC with the newest term, and refuses any other.

    It decides nothing and elects nobody. Settings: the `nodes`, their `timers`, and `repeat`: the kinds of
    message whose latest is sent again to a new SC.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.nodes = context.settings["nodes"]
        timers = Timers(**context.settings.get("timers", {}))
        self.late_ms = timers.late_ms
        self.links = Links(self.nodes, context.name, context.store, timers.reliable)
        self.host: str | None = None
        self.latest: dict[tuple[str, str], Message] = {}

    def on_message(self, now_ms: int, message: Message) -> Actions:
        return self.links.send(self._pass_on(now_ms, message)) if self.links.admits(message) else ()

    def _pass_on(self, now_ms: int, message: Message) -> Iterator[Message | Event]:
        if message.sender not in self.nodes:
            if message.kind in self.context.settings["repeat"]:
                self.latest[message.sender, message.kind] = message
            if self.host is not None:
                yield self._inward(message)
            return
        if message.kind == PROBE:
            yield Message(message.sender, ECHO, {"seq": message.body["seq"]})
            return
        if is_late(now_ms, message, self.late_ms):
            return
        body, store = unwrapped(message), self.context.store
        receiver, term = (None, body["seq"]) if message.kind == "sc-claim" else body.pop("via")
        if term < store.get("term", 0):
            yield stamped(now_ms, Message(message.sender, "sc-refuse", {"seq": store["term"], "scope": ""}))
            return
        if term > store.get("term", 0) or self.host is None:
            store["term"], self.host = term, message.sender
            yield Event("host", message.sender)
            yield from map(self._inward, self.latest.values())
        if receiver is None:
            yield self._inward(Message("", "linked", sender=self.context.name))
        else:
            yield Message(receiver, message.kind, body)

    def _inward(self, message: Message) -> Message:
        return Message(self.host or "", message.kind, {**message.body, "via": ("buyer", message.sender)})
