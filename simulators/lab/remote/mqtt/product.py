"""One product: its process, what is sent to it, and what comes from it.

No process outlives the run, even if the bench is killed; outside Linux, that holds only within its process group.

A payload may have 1 MB plus 100 bytes for each unit. In one second a product may send 1,000 messages plus 10 for each
unit, and on top of those its answers to messages that a link held up.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from typing import Any

from aggbench.controllers import Event, Message
from aggbench.formats.errors import RunError
from aggbench.simulators.lab.processes import Keeper, Stopped
from aggbench.simulators.lab.remote.connection import command_words
from aggbench.simulators.lab.remote.mqtt.client import Client, Packet
from aggbench.simulators.lab.remote.mqtt.mapping import Mapping
from aggbench.simulators.lab.remote.mqtt.payloads import Unreadable, actions_in, decode, encode, envelope
from aggbench.simulators.lab.remote.mqtt.spec import EMBEDDED, Heard, ProductSpec

MAX_BYTES, BYTES_PER_UNIT = 1_000_000, 100
MAX_PER_S, PER_UNIT_AND_S = 1000, 10
BACKLOG_S = 30.0  # in which it may answer what a link had held up
MAX_STALE, QUOTED, SHOWN = 10, 120, 4


class Product:
    """Every failure is a RunError that names either the product or its broker.

    `packets` have arrived and are not yet read. `news` is set whenever there is more to look at.
    """

    def __init__(self, spec: ProductSpec, news: threading.Event, stop: threading.Event) -> None:
        self.spec, self.news, self._stop = spec, news, stop
        self.client, self.mapping = Client(spec, self._receive, news, stop), Mapping(spec)
        self.packets: deque[Packet] = deque()
        self.stale: list[str] = []  # topics on which a message was retained from before the run
        self.misleading: list[str] = []  # likewise, of the topics that the product listens to
        self.time_ms: int | None = None
        self._for_backlog, self._backlog_s = 0, 0.0
        self._most_bytes = MAX_BYTES + BYTES_PER_UNIT * len(spec.units)
        self._out, self._start = spec.topic("out"), spec.topic("in")
        self.topics = list(dict.fromkeys([self._out, *(route.filter for route in spec.outward)]))
        self._listened = [route.filter for route in spec.inward.values() if route.kind != "start"]
        self._keeper, self._published = Keeper(), set[str]()
        self._counted, self._counting_since_s = 0, 0.0
        self._misdeed = ("", "")

    @property
    def most_per_s(self) -> int:
        return MAX_PER_S + PER_UNIT_AND_S * len(self.spec.units) + self._backlog_allowance()

    def allow_for_backlog(self) -> None:
        """A link has held a message up. A product that answers each of a burst is not flooding."""
        self._for_backlog = self._backlog_allowance() + PER_UNIT_AND_S * len(self.spec.peers)
        self._backlog_s = time.perf_counter()

    def open(self) -> None:
        """On a broker of its own, a check listens to everything."""
        overhears = self.spec.heard is not None and self.spec.broker.host == EMBEDDED
        self.client.open(["#"] if overhears else _without_overlaps(self.topics))
        if self._listened and self.spec.broker.host != EMBEDDED:
            self.client.glance(self._listened)
        if "start" in self.spec.inward:
            self._start = self.spec.inward["start"].topic
        self._clear_start()

    def launch(self) -> None:
        """Start its command, if it has one."""
        if self.spec.cmd:
            where = {"addr": self.client.address, "host": self.client.host, "port": str(self.client.port)}
            try:
                self._keeper.start(command_words(self.spec.cmd, **where), self.spec.folder)
            except (OSError, ValueError) as error:
                raise self.error(f"cannot be started ({error})", f"check simulators.{self.spec.name}.cmd") from None

    def kill(self) -> None:
        self._keeper.kill()
        self.mapping.forget()

    def send(self, time_ms: int, message: Message, age_s: float = 0.0, **more: object) -> None:
        if not self.spec.wall:
            self._counted = 0
        if message.kind in self.spec.inward:
            payloads = list(self.mapping.inward(time_ms, message, age_s))
        else:
            payloads = [(self.spec.topic("in"), {**envelope(time_ms, message), **more})]
        for topic, payload in payloads:
            self._published.add(topic)
            self.client.publish(topic, encode(payload), retain=message.kind == "start")

    def read(self, packet: Packet, unwrap: Callable[[Any], Any] = lambda payload: payload) -> list[Message | Event]:
        """Return what a packet means. `unwrap` finds the messages in a payload on the bench's own topic."""
        actions: list[Message | Event] = []
        try:
            payload = decode(packet.payload)
            if packet.topic == self._out:
                actions = actions_in(unwrap(payload))
            else:
                actions = self.mapping.outward(self.time_ms or 0, packet.topic, payload)
        except Unreadable as error:
            problem, _, cure = str(error).partition("; ")
            self._note(packet, f"nothing: it {problem}")
            raise self.error(f"sent {self._quote(packet)!r} on {packet.topic}, which {problem},", cure) from None
        if self.spec.heard is not None:
            for action in actions:
                self._note(packet, _meaning(action), action)
            if not actions and packet.topic != self._out:
                self._note(packet, "nothing")
        return [self._without_password(action) for action in actions]

    def check(self) -> None:
        """Raise what has gone wrong meanwhile."""
        if self._stop.is_set():
            raise Stopped
        if self._misdeed[0]:
            raise self._error(*self._misdeed)
        self.client.check(self._when())
        if how := self._keeper.ending():
            cure = f"see its own log, and simulators.{self.spec.name}.cmd. It was started in {self.spec.folder}"
            raise self.error(how, cure)

    def error(self, problem: str, cure: str) -> RunError:
        """Return the product's failure, once the broker is seen not to be the cause."""
        self.client.flush()
        return self._error(problem, cure)

    def cautions(self) -> Iterator[str]:
        name = self.spec.name
        for topic in self.stale:
            cure = "have the product publish without retain, and clear that with an empty retained message"
            yield f"{name}: the broker had kept a message from before this run on {topic}, which is ignored; {cure}"
        for topic in self.misleading:
            kept = f"the broker had kept a message from before this run on {topic}, which the product may act on"
            yield f"{name}: {kept}; clear it with an empty retained message"
        if self.spec.broker.password_env and not self.spec.broker.tls and not is_loopback(self.client.host):
            yield f"{name}: the password crosses the network unencrypted; set simulators.{name}.tls = true"

    def close(self) -> None:
        with closing(self.client):
            self._keeper.close()
            if self._published and not self.client.trouble:
                with suppress(RunError, Stopped):
                    self._clear_start()

    def _backlog_allowance(self) -> int:
        return self._for_backlog if time.perf_counter() < self._backlog_s + BACKLOG_S else 0

    def _clear_start(self) -> None:
        """This sends an empty payload, which is spared a product that may be listening."""
        if self.spec.cmd and self.spec.broker.host != EMBEDDED:
            self.client.publish(self._start, "", retain=True)

    def _error(self, problem: str, cure: str) -> RunError:
        who = f"simulator {self.spec.name} ({self.spec.cmd or 'over MQTT at ' + self.client.address})"
        return RunError(f"{who} " + self.client.hide(f"{problem}{self._when()}; {cure}"))

    def _when(self) -> str:
        return "" if self.time_ms is None else f" at {max(self.time_ms, 0) / 1000:.3f} s of simulated time"

    def _receive(self, packet: Packet) -> None:
        """In the client's thread. After a misdeed nothing more is kept, so that a flood cannot fill the memory."""
        if self._misdeed[0] or packet.topic in self._published:
            return
        if packet.topic != self._out and not self.mapping.routes(packet.topic):
            if packet.retained and any(overlap(packet.topic.split("/"), each.split("/")) for each in self._listened):
                self.misleading = list(dict.fromkeys([*self.misleading, packet.topic]))[:MAX_STALE]
                return
            self._note(packet, "nothing: no map has this topic")
            return
        if packet.retained:
            if len(self.stale) < MAX_STALE:
                self.stale.append(packet.topic)
            return
        if packet.at_s > self._counting_since_s + 1:
            self._counted, self._counting_since_s = 0, packet.at_s
        self._counted += 1
        if (size := len(packet.payload)) > self._most_bytes:
            self._misdeed = f"sent {size:,} bytes on {packet.topic}", f"a payload may have {self._most_bytes:,}"
        elif self._counted > self.most_per_s:
            self._misdeed = self.flood(packet.topic)
        elif packet.payload:  # an empty one only clears what was retained
            self.packets.append(packet)

    def flood(self, topic: str) -> tuple[str, str]:
        return f"flooded {topic} with over {self.most_per_s:,} messages in a second", "look for a loop in it"

    def _note(self, packet: Packet, meaning: str, action: Message | Event | None = None) -> None:
        if self.spec.heard is not None and len(self.spec.heard) < 100 * MAX_PER_S:
            self.spec.heard.append(
                Heard(self.client.hide(packet.topic), self._quote(packet), self.client.hide(meaning), action)
            )

    def _quote(self, packet: Packet) -> str:
        text = self.client.hide(packet.payload[: 100 * QUOTED].decode(errors="replace"))
        return text if len(text) <= QUOTED else text[:QUOTED] + "..."

    def _without_password(self, action: Message | Event) -> Message | Event:
        hide = self.client.hide
        if isinstance(action, Event):
            return Event(action.event, action.subject, hide(action.detail))
        action.body = {key: hide(value) if isinstance(value, str) else value for key, value in action.body.items()}
        return action


def _meaning(action: Message | Event) -> str:
    if isinstance(action, Event):
        return f"the event {action.event} of {action.subject}".removesuffix(" of ")
    powers = [f"{key} = {_shown(value)}" for key, value in action.body.items() if key.endswith(("kw", "lease_ms"))]
    return f"{action.kind} to {action.receiver}: {', '.join(powers)}".removesuffix(": ")


def _shown(value: object) -> str:
    if isinstance(value, list):
        return " ".join(map(_figure, value[:SHOWN])) + (" ..." if len(value) > SHOWN else "")
    return _figure(value)


def _figure(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, int | float) else "null" if value is None else "?"


def _without_overlaps(filters: list[str]) -> list[str]:
    """Join filters that share a topic, since a broker may send a message once for each that it matches."""
    kept: list[list[str]] = []
    for levels in (topic.split("/") for topic in filters):
        while other := next((other for other in kept if overlap(levels, other)), None):
            kept.remove(other)
            levels = [one if one == another else "+" for one, another in zip(levels, other, strict=True)]
        kept.append(levels)
    return ["/".join(levels) for levels in kept]


def overlap(one: list[str], other: list[str]) -> bool:
    """Tell whether two filters, given as their levels, match any topic in common."""
    return len(one) == len(other) and all("+" in pair or pair[0] == pair[1] for pair in zip(one, other, strict=True))


def is_loopback(host: str) -> bool:
    return host in ("localhost", "::1") or host.startswith("127.")
