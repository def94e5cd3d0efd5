"""The communication network: each message's delay and fate, and the faults that change them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aggbench.controllers import Message
from aggbench.formats.errors import RunError, suggest
from aggbench.formats.runfile.facts import FaultFacts
from aggbench.simulators.ict.faults import DELIVERED, LOST, Fault, Fleets, member
from aggbench.simulators.ict.links.channel import Channel
from aggbench.simulators.ict.links.path import Path
from aggbench.simulators.ict.links.settings import LinkSetup
from aggbench.simulators.ict.messagelog import Flight, MessageLog
from aggbench.simulators.streams import draw_pair, stream_key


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
    processing_us: int = 0
    keepalive_ms: dict[str, int] = field(default_factory=dict)  # of entities that close a stuck connection themselves


@dataclass(slots=True)
class Link:
    """One direction of a link. On a fleet's link the three settings may be arrays."""

    latency_ms: Any
    jitter_ms: Any
    loss: Any
    key: int
    fleet: str | None
    generator: Any = None
    channel: Channel | None = None  # if it is not plain
    sent: int = 0


class Network:
    """A datagram is lost if its link is down at any time in its flight."""

    def __init__(self, seed: int, names: Sequence[str], fleets: Fleets, settings: IctSetup, end_ms: int) -> None:
        self._seed, self._setups, self._end_ms = seed, [settings.usual, *settings.links], end_ms
        self.fleets, self._keepalive_ms = fleets, settings.keepalive_ms
        self._names = dict.fromkeys(names)
        self._links: dict[tuple[str, str], Link] = {}
        self._sent: Counter[str] = Counter()
        self._active: list[Fault] = []
        self._started: list[Fault] = []
        self._channels: dict[tuple[str, str], Channel] = {}
        self.log = MessageLog(names, fleets, settings.count_units)
        self.least_latency_ms = min(link.latency_ms for link in self._setups)
        self.is_plain = all(link.is_plain for link in self._setups)

    def send(self, sent_ms: int, message: Message) -> Flight:
        link = self._links.get((message.sender, message.receiver)) or self._add_link(sent_ms, message)
        self._sent[message.sender] += 1
        number = self._sent[message.sender]
        if link.channel:
            flight = self._send_through(sent_ms, number, message, link, link.channel)
        elif link.fleet is None:
            flight = self._send_one(sent_ms, number, message, link)
        else:
            flight = self._send_each(sent_ms, number, message, link)
        for fault in self._active:
            self._take_down(fault, flight)
        self.log.pending.append(flight)
        return flight

    def start(self, fault: Fault) -> set[Flight]:
        """Start a fault, and return the flights whose times it may have changed.

        All that was sent before it, and nothing later, has been given to `send`.
        """
        self._active.append(fault)
        self._started.append(fault)
        for flight in self.log.pending:
            if flight.last_ms >= fault.at_ms:
                self._take_down(fault, flight)
        return {flight for ends, channel in self._channels.items() for flight in self._start_on(fault, *ends, channel)}

    def end(self, fault: Fault) -> None:
        self._active = [active for active in self._active if active is not fault]

    def probe(self, now_ms: int, sender: str, receiver: str) -> tuple[Any, Any]:
        """Return the longest delay of a message that was sent now, and its chance of being lost. Nothing is sent."""
        message = Message(receiver, "probe", sender=sender)
        link = self._links.get((sender, receiver)) or self._add_link(0, message)
        if link.channel:
            return link.channel.probe(now_ms)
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

    def _send_through(self, sent_ms: int, number: int, message: Message, link: Link, channel: Channel) -> Flight:
        if link.fleet is None:
            link.sent += 1
            jitter, chance = np.array(draw_pair(link.key, link.sent)).reshape(2, 1)
        else:
            _check_arrays(sent_ms, message, size := len(self.fleets[link.fleet]))
            jitter, chance = link.generator.random((2, size))
        flight = Flight(sent_ms, number, message, sent_ms, DELIVERED, sent_ms, link.fleet)
        channel.send(flight, jitter, chance)
        return flight

    def _start_on(self, fault: Fault, sender: str, receiver: str, channel: Channel) -> list[Flight]:
        out, back = fault.hits(sender, receiver, self.fleets), fault.hits(receiver, sender, self.fleets)
        return channel.start(fault, out, back)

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
        if hit is False or flight.by_tcp is True:
            return
        if flight.fleet is None:
            flight.fate = flight.fate or (fault.fate if flight.due_ms >= fault.at_ms else DELIVERED)
            return
        hit = (hit if hit is True else flight.own(hit)) & np.logical_not(flight.by_tcp)
        flight.fate[hit & (flight.due_ms >= fault.at_ms) & (flight.fate == DELIVERED)] = fault.fate

    def _add_link(self, sent_ms: int, message: Message) -> Link:
        sender, receiver = message.sender, message.receiver
        if receiver not in self._names:
            problem = f"{sender} sent `{message.kind}` to the unknown {receiver!r} at {sent_ms / 1000:.3f} s"
            raise RunError(f"{problem}; {suggest(str(receiver), self._names)}")
        which: Any = 0  # the link's place in the setups, or each unit's
        for number, special in enumerate(self._setups[1:], 1):
            one, other = ([name] for name in special.between)
            hit = member(one, sender, self.fleets) & member(other, receiver, self.fleets)
            hit = hit | member(other, sender, self.fleets) & member(one, receiver, self.fleets)
            if hit is not False:
                which = number if hit is True else np.where(hit, number, which)
        values = [[getattr(setup, key) for setup in self._setups] for key in ("latency_ms", "jitter_ms", "loss")]
        latency_ms, jitter_ms, loss = (v[which] if isinstance(which, int) else np.take(v, which) for v in values)
        key = stream_key(self._seed, "link", sender, receiver)
        fleet = sender if sender in self.fleets else receiver if receiver in self.fleets else None
        link = Link(latency_ms, jitter_ms, loss, key, fleet, fleet and np.random.default_rng(key))
        if not (self.is_plain or all(self._setups[number].is_plain for number in np.unique(which))):
            size = len(self.fleets[fleet]) if fleet else 1
            link.channel = self._add_channel(sender, receiver, np.broadcast_to(which, size))
        self._links[sender, receiver] = link
        return link

    def _add_channel(self, sender: str, receiver: str, which: np.ndarray) -> Channel:
        spell_key = stream_key(self._seed, "spells", *sorted((sender, receiver)))
        own_ms = [self._keepalive_ms[end] for end in (sender, receiver) if end in self._keepalive_ms]
        setups = [replace(setup, give_up_ms=min([setup.give_up_ms, *own_ms])) for setup in self._setups]
        out, back = (
            Path(setups, which, stream_key(self._seed, way, sender, receiver), spell_key) for way in ("packets", "acks")
        )
        channel = self._channels[sender, receiver] = Channel(out, back, self._end_ms)
        for fault in self._started:
            self._start_on(fault, sender, receiver, channel)
        return channel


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
