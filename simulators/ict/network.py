"""The communication network: each message's delay and fate, and the faults that change them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aggbench.controllers import Message
from aggbench.formats.errors import RunError, suggest
from aggbench.formats.runfile.facts import FaultFacts
from aggbench.simulators.ict.faults import DELIVERED, LOST, Fault, Fleets, member
from aggbench.simulators.ict.messagelog import Flight, MessageLog
from aggbench.simulators.streams import draw_pair, stream_key


@dataclass(frozen=True)
class LinkSetup:
    latency_ms: int
    jitter_ms: int
    loss: float
    between: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Watched:
    """The links from `one` to each of `others`, which may be a fleet. With no others: whether `one` is up."""

    one: str
    others: list[str] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)  # of each far end; by default equal


@dataclass(frozen=True)
class ReachSetup:
    """A link works while a message and its answer take less than `within_ms`, and it loses no more than `most_loss`."""

    links: dict[str, Watched]
    within_ms: int
    most_loss: float


@dataclass(frozen=True)
class IctSetup:
    usual: LinkSetup
    links: list[LinkSetup] = field(default_factory=list)  # those that differ; a later one goes before an earlier
    faults: list[FaultFacts] = field(default_factory=list)
    lockstep: bool = False
    count_units: bool = False
    reach: ReachSetup | None = None


@dataclass(slots=True)
class Link:
    """One direction of a link. On a fleet's link the three settings may be arrays."""

    latency_ms: Any
    jitter_ms: Any
    loss: Any
    key: int
    fleet: str | None
    generator: Any = None
    sent: int = 0


class Network:
    """A message is lost if its link is down at any time in its flight."""

    def __init__(self, seed: int, names: Sequence[str], fleets: Fleets, settings: IctSetup) -> None:
        self._seed, self._settings = seed, settings
        self.fleets = fleets
        self._names = dict.fromkeys(names)
        self._links: dict[tuple[str, str], Link] = {}
        self._sent: Counter[str] = Counter()
        self._active: list[Fault] = []
        self.log = MessageLog(names, fleets, settings.count_units)
        self.least_latency_ms = min(link.latency_ms for link in (settings.usual, *settings.links))

    def send(self, sent_ms: int, message: Message) -> Flight:
        link = self._links.get((message.sender, message.receiver)) or self._add_link(sent_ms, message)
        self._sent[message.sender] += 1
        number = self._sent[message.sender]
        if link.fleet is None:
            flight = self._send_one(sent_ms, number, message, link)
        else:
            flight = self._send_each(sent_ms, number, message, link)
        for fault in self._active:
            self._take_down(fault, flight)
        self.log.pending.append(flight)
        return flight

    def start(self, fault: Fault) -> None:
        """Start a fault. All that was sent before it, and nothing later, has been given to `send`."""
        self._active.append(fault)
        for flight in self.log.pending:
            if flight.last_ms >= fault.at_ms:
                self._take_down(fault, flight)

    def end(self, fault: Fault) -> None:
        self._active = [active for active in self._active if active is not fault]

    def probe(self, sender: str, receiver: str) -> tuple[Any, Any]:
        """Return the longest delay of a message that was sent now, and its chance of being lost. Nothing is sent."""
        message = Message(receiver, "probe", sender=sender)
        link = self._links.get((sender, receiver)) or self._add_link(0, message)
        delay_ms, loss = self._degraded(message, link.latency_ms + link.jitter_ms, link.loss)
        for fault in self._active:
            if fault.fate is not None:
                loss = np.where(fault.hits(sender, receiver, self.fleets), 1.0, loss)
        return delay_ms, loss

    def is_down(self, name: str) -> bool:
        return any(fault.kind == "crash" and name in fault.targets for fault in self._active)

    def _send_one(self, sent_ms: int, number: int, message: Message, link: Link) -> Flight:
        link.sent += 1
        jitter, chance = draw_pair(link.key, link.sent)
        delay_ms, loss = self._degraded(message, link.latency_ms, link.loss)
        due_ms = sent_ms + delay_ms + int(jitter * (link.jitter_ms + 1))
        return Flight(sent_ms, number, message, due_ms, LOST if chance < loss else DELIVERED, due_ms)

    def _send_each(self, sent_ms: int, number: int, message: Message, link: Link) -> Flight:
        size = len(self.fleets[link.fleet or ""])
        _check_arrays(sent_ms, message, size)
        jitter, chance = link.generator.random((2, size))
        delay_ms, loss = self._degraded(message, link.latency_ms, link.loss)
        due_ms = (jitter * (link.jitter_ms + 1)).astype(np.int64) + (sent_ms + delay_ms)
        fate = (chance < loss).view(np.int8)
        if message.units is not None:
            due_ms, fate = due_ms[message.units], fate[message.units]
        return Flight(sent_ms, number, message, due_ms, fate, int(due_ms.max(initial=sent_ms)), link.fleet)

    def _degraded(self, message: Message, delay_ms: Any, loss: Any) -> tuple[Any, Any]:
        for fault in self._active:
            if fault.fate is None:
                hit = fault.hits(message.sender, message.receiver, self.fleets)
                delay_ms = delay_ms + hit * fault.delay_ms
                loss = loss + (1 - loss) * hit * fault.loss
        return delay_ms, loss

    def _take_down(self, fault: Fault, flight: Flight) -> None:
        message = flight.message
        hit = fault.fate is not None and fault.hits(message.sender, message.receiver, self.fleets)
        if hit is False:
            return
        if flight.fleet is None:
            flight.fate = flight.fate or fault.fate
            return
        if hit is not True and message.units is not None:
            hit = hit[message.units]
        flight.fate[hit & (flight.due_ms >= fault.at_ms) & (flight.fate == DELIVERED)] = fault.fate

    def _add_link(self, sent_ms: int, message: Message) -> Link:
        sender, receiver = message.sender, message.receiver
        if receiver not in self._names:
            problem = f"{sender} sent `{message.kind}` to the unknown {receiver!r} at {sent_ms / 1000:.3f} s"
            raise RunError(f"{problem}; {suggest(str(receiver), self._names)}")
        values = {key: getattr(self._settings.usual, key) for key in ("latency_ms", "jitter_ms", "loss")}
        for special in self._settings.links:
            one, other = ([name] for name in special.between)
            hit = member(one, sender, self.fleets) & member(other, receiver, self.fleets)
            hit = hit | member(other, sender, self.fleets) & member(one, receiver, self.fleets)
            if hit is not False:
                own = vars(special)
                values = {k: own[k] if hit is True else np.where(hit, own[k], v) for k, v in values.items()}
        key = stream_key(self._seed, "link", sender, receiver)
        fleet = sender if sender in self.fleets else receiver if receiver in self.fleets else None
        link = Link(**values, key=key, fleet=fleet, generator=fleet and np.random.default_rng(key))
        self._links[sender, receiver] = link
        return link


def _check_arrays(sent_ms: int, message: Message, size: int) -> None:
    """Make arrays of the lists in a fleet's message, and see that each has an entry per unit."""
    try:
        if message.units is not None:
            message.units = np.arange(size)[message.units]
            size = len(message.units)
        for key, value in message.body.items():
            if isinstance(value, list | tuple):
                value = message.body[key] = np.array(value, dtype=float)
            if isinstance(value, np.ndarray) and value.shape != (size,):
                raise ValueError(f"{key} has {value.size} entries for {size} units")
    except (ValueError, IndexError, TypeError) as error:
        raise RunError(f"{message.sender} sent a bad `{message.kind}` at {sent_ms / 1000:.3f} s: {error}") from None
