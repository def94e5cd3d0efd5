"""The time that an entity takes for each message, one after another.

An aggregator takes it for each unit's report. The log's `delivered_s` is the time at which the receiver had got through
the message.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from aggbench.simulators.ict.faults import CRASHED, DELIVERED, Fault, Fleets, member
from aggbench.simulators.ict.mail import Arrival
from aggbench.simulators.ict.mailbox import Mailbox, Part, some_of
from aggbench.simulators.ict.messagelog import Flight


class Taken(NamedTuple):
    """What has arrived of a flight: those of its `entries`, which wait as a flight of their own."""

    flight: Flight
    entries: np.ndarray
    waiting: Flight


class Desk(Mailbox):
    """A mailbox whose messages are handed over only once their receiver has got through them.

    It must know all that arrives before a time, so no simulator may be asked to work beyond the round's window.
    """

    def __init__(self, clocked: bool, processing_us: int, fleets: Fleets) -> None:
        super().__init__(clocked)
        self._processing_us, self._fleets = processing_us, fleets
        self._done = Mailbox(clocked)
        self._busy_us: defaultdict[str, int] = defaultdict(int)
        self._units_busy_us = {fleet: np.zeros(len(units), dtype=np.int64) for fleet, units in fleets.items()}
        self._taken: list[Taken] = []

    def next_work_ms(self) -> int:
        return min(super().next_work_ms(), self._done.next_arrival_ms())

    def collect(self, until_ms: int) -> list[Arrival]:
        self._take(until_ms)
        self._taken = [taken for taken in self._taken if taken.waiting.last_ms >= until_ms]
        return self._done.collect(until_ms)

    def before(self, fault: Fault) -> None:
        """What has arrived is safe from a cut, but a crash takes all that its target has not got through."""
        self._take(fault.at_ms)
        if fault.kind != "crash":
            return
        for flight, entries, waiting in self._taken:
            hit = member(fault.targets, flight.message.receiver, self._fleets)
            lost = (waiting.own(hit) if isinstance(hit, np.ndarray) else hit) & (waiting.due_ms >= fault.at_ms)
            if flight.fleet is not None:
                waiting.fate[lost] = flight.fate[entries[lost]] = CRASHED
            elif lost:
                waiting.fate = flight.fate = CRASHED
        for name in fault.targets:
            self._busy_us.pop(name, None)
        for fleet, busy_us in self._units_busy_us.items():
            busy_us[np.broadcast_to(member(fault.targets, fleet, self._fleets), len(busy_us))] = 0

    def _take(self, until_ms: int) -> None:
        to_fleets: defaultdict[str, list[Part]] = defaultdict(list)
        for part in sorted(self.arrived(until_ms), key=lambda part: (part.at_ms, *_sending(part))):
            flight, receiver = part.flight, part.flight.message.receiver
            if flight.fleet == receiver:
                to_fleets[receiver].append(part)
            elif flight.fleet is not None:
                if len(entries := part.delivered()):
                    self._wait_each(part, entries, np.full(len(entries), self._queue(part, len(entries))))
            elif flight.fate == DELIVERED:
                flight.handled_ms = flight.last_ms = done_ms = self._queue(part, 1)
                waiting = Flight(flight.sent_ms, next(self._tie), flight.message, done_ms, DELIVERED, done_ms)
                self._wait(part, np.empty(0), waiting)
        for fleet, parts in to_fleets.items():
            self._take_at_units(sorted(parts, key=_sending), self._units_busy_us[fleet])

    def _take_at_units(self, parts: list[Part], busy_us: np.ndarray) -> None:
        """Each unit takes its messages in the order in which they reached it."""
        units = np.arange(len(busy_us))
        times_ms = np.full((len(parts), len(units)), -1)
        own = [(entries := part.delivered(), part.flight.own(units)[entries]) for part in parts]
        for row, part, (entries, reached) in zip(times_ms, parts, own, strict=True):
            row[reached] = part.flight.due_ms[entries]
        for rows in times_ms.argsort(axis=0, kind="stable"):
            reached = units[times_ms[rows, units] >= 0]
            where = rows[reached], reached
            busy_us[reached] = np.maximum(busy_us[reached], 1000 * times_ms[where]) + self._processing_us
            times_ms[where] = -(-busy_us[reached] // 1000)
        for row, part, (entries, reached) in zip(times_ms, parts, own, strict=True):
            if len(entries):
                self._wait_each(part, entries, row[reached])

    def _queue(self, part: Part, count: int) -> int:
        """Return when the receiver will have got through so many more."""
        receiver = part.flight.message.receiver
        self._busy_us[receiver] = max(self._busy_us[receiver], 1000 * part.at_ms) + count * self._processing_us
        return -(-self._busy_us[receiver] // 1000)

    def _wait_each(self, part: Part, entries: np.ndarray, done_ms: np.ndarray) -> None:
        flight, last_ms, fate = part.flight, int(done_ms.max()), np.zeros(len(entries), dtype=np.int8)
        if flight.handled_ms is None:
            flight.handled_ms = np.zeros_like(flight.due_ms)
        flight.handled_ms[entries], flight.last_ms = done_ms, max(flight.last_ms, last_ms)
        message = flight.message if len(entries) == len(flight.fate) else some_of(flight.message, entries)
        waiting = Flight(flight.sent_ms, next(self._tie), message, done_ms, fate, last_ms, flight.fleet)
        self._wait(part, entries, waiting)

    def _wait(self, part: Part, entries: np.ndarray, waiting: Flight) -> None:
        self._taken.append(Taken(part.flight, entries, waiting))
        self._done.post(waiting, part.passive)


def _sending(part: Part) -> tuple[int, str, int]:
    return part.flight.sent_ms, part.flight.message.sender, part.flight.number
