"""One direction of a link that is more than a latency and a loss: it has TCP, spells, a rate or a trace.

A message counts as 60 bytes of headers, plus 8 bytes for each number, plus its kind, keys and texts with 3 bytes more
for each. A datagram is lost if the queue is full, whereas TCP waits.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aggbench.simulators.ict.faults import DELIVERED, LOST, Fault, Match
from aggbench.simulators.ict.links.path import Path
from aggbench.simulators.ict.links.tcp import Outcome, State, Tcp
from aggbench.simulators.ict.mail import NEVER
from aggbench.simulators.ict.messagelog import Flight

HEADER_BYTES, NUMBER_BYTES = 60, 8


class Unsettled(NamedTuple):
    """A message over TCP whose fate a new fault could still change, and all that is needed to play it again."""

    flight: Flight
    before: State
    jitter_ms: np.ndarray
    settled_ms: int


class Channel:
    """It fills in each flight's `due_ms` and `fate`. `end_ms` is the run's end."""

    def __init__(self, out: Path, back: Path, end_ms: int) -> None:
        self._out, self._back, self._end_ms = out, back, end_ms
        self._byte_ms = out.setting("byte_ms")
        self._has_rate, self._queue_ms = self._byte_ms.any(), out.setting("queue_bytes") * self._byte_ms
        self._free_ms = np.zeros(out.size)  # when the datagrams in the queue will have left
        self._is_tcp = out.setting("tcp")
        self._any_tcp, self._all_tcp = bool(self._is_tcp.any()), bool(self._is_tcp.all())
        self._tcp, self._state = Tcp(out, back), State.connected(out.size)
        self._unsettled: deque[Unsettled] = deque()
        self._quiet = self._all_tcp and out.is_flawless  # no packet can be lost, and nothing waits
        self._no_loss, self._most_ms = np.zeros(out.size, dtype=np.int8), int((out.least_ms + out.jitter_ms).max())

    def send(self, flight: Flight, jitter: np.ndarray, chance: np.ndarray) -> None:
        """`jitter` and `chance` are uniform draws, one for each unit."""
        jitter_ms = (jitter * (self._out.jitter_ms + 1)).astype(np.int64)
        if not self._any_tcp:
            flight.settle(*self._datagram(flight, jitter_ms, chance))
            return
        if flight.fleet == flight.message.sender:  # units' reports are read together, once the last is in
            jitter_ms = np.minimum(self._out.jitter_ms, jitter_ms.max())
        while self._unsettled and self._unsettled[0].settled_ms < flight.sent_ms:
            self._unsettled.popleft()
        outcome = self._play(flight, jitter_ms)
        due_ms, fate, flight.by_tcp = outcome.due_ms, outcome.fate, True
        if not self._all_tcp:
            other_ms, other_fate = self._datagram(flight, jitter_ms, chance)
            due_ms, fate = np.where(self._is_tcp, due_ms, other_ms), np.where(self._is_tcp, fate, other_fate)
            flight.by_tcp = flight.own(self._is_tcp)
        flight.settle(due_ms, fate)

    def start(self, fault: Fault, out: Match, back: Match) -> list[Flight]:
        """Take in a fault, with whom it hits each way, and return the flights that it may have changed."""
        for path, hit in ((self._out, out), (self._back, back)):
            if hit is not False:
                path.faults.append((fault, hit))
        if out is False and back is False:
            return []
        self._quiet, unsettled, self._unsettled = False, self._unsettled, deque()
        self._state = unsettled[0].before if unsettled else self._state
        for flight, _, jitter_ms, _ in unsettled:
            outcome = self._play(flight, jitter_ms)
            flight.resettle(outcome.due_ms, outcome.fate, fault.at_ms)
        return [each.flight for each in unsettled]

    def probe(self, now_ms: int) -> tuple[Any, Any]:
        """Return the longest delay, and the chance of loss. A queue is the sender's own doing, and is left out."""
        if self._quiet:
            return self._out.least_ms + self._out.jitter_ms, 0.0
        delay_ms, loss = self._out.probe(now_ms)
        return delay_ms + (self._is_tcp * self._tcp.wait_ms(self._state, now_ms) if self._any_tcp else 0), loss

    def _datagram(self, flight: Flight, jitter_ms: np.ndarray, chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        full = self._free_ms - flight.sent_ms > self._queue_ms + 1e-9
        free_ms = np.maximum(self._free_ms, flight.sent_ms) + self._wire_ms(flight)
        self._free_ms = np.where(self._sending(flight) & ~full, free_ms, self._free_ms)
        leaves_ms = np.where(full, flight.sent_ms, np.ceil(free_ms)).astype(np.int64)
        due_ms = leaves_ms + self._out.latency_ms(leaves_ms) + jitter_ms
        return due_ms, np.where(full, LOST, self._out.fate(leaves_ms, due_ms, chance)).astype(np.int8)

    def _play(self, flight: Flight, jitter_ms: np.ndarray) -> Outcome:
        before, sent_ms = self._state, flight.sent_ms
        if self._quiet and flight.message.units is None:
            due_ms = np.maximum(self._out.least_ms + jitter_ms + sent_ms, before.due_ms)
            self._state = replace(before, due_ms=due_ms)
            outcome = Outcome(due_ms, self._no_loss.copy(), sent_ms + 2 * self._most_ms)
        else:
            sending = self._sending(flight) & self._is_tcp
            self._state, outcome = self._tcp.send(before, sent_ms, sending, jitter_ms, self._wire_ms(flight))
            outcome.fate[outcome.due_ms >= self._end_ms] = DELIVERED  # so the log has it as still on its way
            self._quiet = self._has_calmed(sent_ms)
        self._unsettled.append(Unsettled(flight, before, jitter_ms, outcome.settled_ms))
        return outcome

    def _has_calmed(self, now_ms: int) -> bool:
        state, faults = self._state, [fault for path in (self._out, self._back) for fault, _ in path.faults]
        if not (self._all_tcp and self._out.is_flawless) or any(fault.end_ms > now_ms for fault in faults):
            return False
        is_open = np.minimum(state.closed_ms, self._out.next_crash_ms(state.opened_ms, NEVER)) == NEVER
        busy_ms = np.maximum(np.maximum(state.free_ms, state.acked_ms), state.due_ms - self._most_ms)
        return bool((is_open & (busy_ms <= now_ms)).all())

    def _sending(self, flight: Flight) -> np.ndarray:
        sending = np.zeros(self._out.size, dtype=bool)
        sending[slice(None) if flight.fleet is None or flight.message.units is None else flight.message.units] = True
        return sending

    def _wire_ms(self, flight: Flight) -> np.ndarray:
        return self._byte_ms * size_bytes(flight) if self._has_rate else self._byte_ms


def size_bytes(flight: Flight) -> int:
    """Return about what it takes as JSON in one packet. On a fleet's link, that is each unit's."""
    message, per_unit = flight.message, flight.fleet is not None
    body = {key: 0 if per_unit and isinstance(value, np.ndarray) else value for key, value in message.body.items()}
    return HEADER_BYTES + len(message.kind) + _bytes(body)


def _bytes(value: object) -> int:
    if isinstance(value, Mapping):
        return sum(_bytes(str(key)) + _bytes(each) for key, each in value.items())
    if isinstance(value, list | tuple | np.ndarray):
        return sum(map(_bytes, value))
    return len(value.encode(errors="replace")) + 3 if isinstance(value, str) else NUMBER_BYTES
