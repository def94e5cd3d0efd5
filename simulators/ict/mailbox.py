"""The messages that wait for one simulator."""

from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import count
from typing import Any

import numpy as np

from aggbench.controllers import Message
from aggbench.simulators.ict.faults import DELIVERED
from aggbench.simulators.ict.mail import Arrival
from aggbench.simulators.ict.messagelog import Flight


@dataclass
class Mailbox:
    """A `clocked` simulator steps only at electrical steps; any other takes part in every round."""

    clocked: bool
    wake_ms: int = 0  # when it next has work of its own
    _waking: list[Any] = field(default_factory=list)
    _passive: list[Any] = field(default_factory=list)
    _tie: count = field(default_factory=count)

    def next_work_ms(self) -> int:
        return min(self.wake_ms, self._waking[0][0]) if self._waking else self.wake_ms

    def post(self, flight: Flight, passive: bool) -> None:
        queue = self._passive if passive or self.clocked else self._waking
        if flight.fleet is None:
            if flight.fate == DELIVERED:
                heappush(queue, (flight.due_ms, next(self._tie), flight, None))
        elif flight.fleet == flight.message.receiver:
            heappush(queue, (flight.sent_ms, next(self._tie), flight, None))
        else:
            for due_ms, part in _batches(flight):
                heappush(queue, (due_ms, next(self._tie), flight, part))

    def collect(self, until_ms: int) -> list[Arrival]:
        """Hand over what arrives before `until_ms`."""
        deliveries = []
        for queue in (self._waking, self._passive):
            while queue and queue[0][0] < until_ms:
                due_ms, _, flight, part = heappop(queue)
                message = flight.message
                if flight.fleet == message.receiver:
                    if flight.last_ms >= until_ms:  # the rest is still on its way
                        arrived = flight.due_ms < until_ms
                        rest = ~arrived if part is None else part & ~arrived
                        heappush(queue, (int(flight.due_ms[rest].min()), next(self._tie), flight, rest))
                        part = arrived if part is None else part & arrived
                    message = _surviving(flight, part, {"due_ms": flight.due_ms})
                elif flight.fleet is not None:
                    message = _surviving(flight, part, {})
                elif flight.fate != DELIVERED:
                    continue
                if message is not None:
                    deliveries.append(Arrival(due_ms, flight.sent_ms, message.sender, flight.number, message))
        return deliveries


def _batches(flight: Flight) -> list[tuple[int, np.ndarray | None]]:
    """Units' reports are read together, once the last is in; those over a second behind come by themselves."""
    if flight.last_ms - flight.sent_ms < 1000:
        return [(flight.last_ms, None)]
    seconds = (flight.due_ms - flight.due_ms.min()) // 1000
    return [(int(flight.due_ms[seconds == second].max()), seconds == second) for second in np.unique(seconds)]


def _surviving(flight: Flight, part: np.ndarray | None, extra: dict[str, np.ndarray]) -> Message | None:
    message = flight.message
    body = message.body | extra
    if part is None and not np.count_nonzero(flight.fate):
        return Message(message.receiver, message.kind, body, message.units, message.sender)
    kept = (flight.fate == DELIVERED if part is None else part & (flight.fate == DELIVERED)).nonzero()[0]
    if not len(kept):
        return None
    body = {key: value[kept] if isinstance(value, np.ndarray) else value for key, value in body.items()}
    units = kept if message.units is None else message.units[kept]
    return Message(message.receiver, message.kind, body, units, message.sender)
