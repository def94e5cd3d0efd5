"""One direction of a link over TCP: retransmission, order, giving up, reconnecting and resets.

A message's whole future is worked out as it is sent, from the faults that have started. That is a function of the
state before it, so when another fault starts, the messages that are still unacknowledged are simply played again.

Each direction of each link is a connection of its own, and all are open when the run starts. The timer is that of RFC
6298, as Linux runs it: the round trip, plus 200 ms or a little more. A message is then tried 2, 4, 8 and so on timeouts
after it was first sent, but at least every two minutes. The timer follows a change of the round trip at once.

Once it has given up, the sender tries to connect every `reconnect_s`. What it sends meanwhile is lost.
"""

from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from aggbench.simulators.ict.faults import CRASHED, DELIVERED
from aggbench.simulators.ict.links.path import Path
from aggbench.simulators.ict.mail import NEVER

# RFC 6298's timer as Linux has it: the round trip, plus four times its deviation but at least the floor, in ticks.
FLOOR_MS, CAP_MS, TICK_MS = 200, 120_000, 4
DEVIATION = 1 / 3  # the mean deviation of a round trip, as a share of the jitter each way


def timeout_ms(trip_ms: Any, jitter_ms: Any) -> Any:
    """Return the retransmission timer on a link with this least round trip and this jitter each way."""
    exact_ms = trip_ms + jitter_ms + np.maximum(FLOOR_MS, 4 * DEVIATION * jitter_ms)
    return TICK_MS * (np.ceil(exact_ms / TICK_MS).astype(np.int64) + 1)


@dataclass(slots=True)
class State:
    """Each array has an entry per connection, and is replaced rather than changed."""

    opened_ms: np.ndarray
    ready_ms: np.ndarray  # when its handshake is done
    closed_ms: np.ndarray  # when it is given up; NEVER if it is not
    cause: np.ndarray  # the fate of what is lost while it is closed
    retry_ms: np.ndarray  # the next try to connect, if it is closed
    free_ms: np.ndarray  # when the next message can leave
    stall_ms: np.ndarray  # from when the timer has run out, and nothing new is sent
    acked_ms: np.ndarray  # until when that lasts
    waited_ms: np.ndarray  # the longest that a message in this stall waits for its ack
    due_ms: np.ndarray  # the last arrival, before which no later message is handed over

    @classmethod
    def connected(cls, size: int) -> "State":
        zeros = np.zeros(size, dtype=np.int64)
        return cls(zeros, zeros, zeros + NEVER, zeros, zeros, zeros * 1.0, zeros + NEVER, zeros, zeros, zeros)


@dataclass(frozen=True, slots=True)
class Outcome:
    due_ms: np.ndarray  # when it arrives, or is lost
    fate: np.ndarray
    settled_ms: int  # no fault that starts after this changes anything


class Tcp:
    """The sender's connections over the path `out`, whose acknowledgements come by `back`."""

    def __init__(self, out: Path, back: Path) -> None:
        self._out, self._back = out, back
        self._give_up_ms, self._reconnect_ms = out.setting("give_up_ms"), out.setting("reconnect_ms")

    def send(
        self, before: State, sent_ms: int, sending: np.ndarray, jitter_ms: np.ndarray, wire_ms: np.ndarray
    ) -> tuple[State, Outcome]:
        """Send a message, which takes `wire_ms` to put on the link, over the connections that `sending` marks."""
        state, closed_ms, cause = self._connected(before, sent_ms, sending)
        start_ms = np.maximum(state.free_ms, sent_ms)
        start_ms = np.where(start_ms >= state.stall_ms, np.maximum(start_ms, state.acked_ms), start_ms)
        leaves_ms = np.ceil(start_ms + wire_ms).astype(np.int64)
        trip_ms = self._out.latency_ms(leaves_ms) + self._back.latency_ms(leaves_ms)
        timer_ms, last_ms = timeout_ms(trip_ms, self._out.jitter_ms), leaves_ms + self._give_up_ms
        sending = sending & (sent_ms < closed_ms)
        due_ms, acked_ms, lost = self._tries(
            sending, leaves_ms, timer_ms, np.minimum(last_ms, closed_ms), jitter_ms, state.acked_ms
        )
        gives_up = sending & (last_ms <= acked_ms) & (last_ms < closed_ms)
        closed_ms, cause = np.where(gives_up, last_ms, closed_ms), np.where(gives_up, lost, cause)
        due_ms, acked_ms = np.minimum(np.maximum(due_ms, state.due_ms), closed_ms), np.minimum(acked_ms, closed_ms)

        stalls = sending & (acked_ms > leaves_ms + 2 * timer_ms)
        stall_ms = np.where(state.acked_ms > start_ms, state.stall_ms, NEVER)
        waited_ms = np.where(state.acked_ms > sent_ms, state.waited_ms, 0)
        after = replace(
            state,
            closed_ms=np.where(gives_up, last_ms, state.closed_ms),
            cause=np.where(gives_up, lost, state.cause),
            free_ms=np.where(sending, start_ms + wire_ms, state.free_ms),
            stall_ms=np.where(stalls, np.minimum(stall_ms, leaves_ms + 2 * timer_ms), state.stall_ms),
            acked_ms=np.where(stalls, np.maximum(acked_ms, state.acked_ms), state.acked_ms),
            waited_ms=np.where(stalls, np.maximum(waited_ms, acked_ms - sent_ms), state.waited_ms),
            due_ms=np.where(sending, due_ms, state.due_ms),
        )
        fate = np.where(sending & (due_ms < closed_ms), DELIVERED, cause).astype(np.int8)
        settled_ms = int(np.maximum(due_ms, acked_ms).max(initial=sent_ms, where=sending))
        # Even a loss takes the least latency, so that nothing ever falls within the round in which it is sent.
        return after, Outcome(np.maximum(due_ms * sending, sent_ms + self._out.least_ms), fate, settled_ms)

    def wait_ms(self, state: State, now_ms: int) -> np.ndarray:
        """Return how long messages are held up. All of a stall counts for as long as it lasts.

        With no stall they may still wait behind one that was sent while the path was slower, or behind a handshake.
        """
        state, closed_ms, _ = self._connected(state, now_ms, np.ones(self._out.size, dtype=bool))
        leaves_ms = np.ceil(np.maximum(state.free_ms, now_ms)).astype(np.int64)
        behind_ms = np.maximum(state.due_ms - leaves_ms - self._out.latency_ms(leaves_ms) - self._out.jitter_ms, 0)
        behind_ms = np.where(now_ms < state.ready_ms, state.ready_ms - state.opened_ms, behind_ms)
        return np.where(closed_ms <= now_ms, NEVER // 4, np.where(now_ms < state.acked_ms, state.waited_ms, behind_ms))

    def _tries(
        self,
        sending: np.ndarray,
        at_ms: np.ndarray,
        timer_ms: np.ndarray,
        until_ms: np.ndarray,
        jitter_ms: np.ndarray,
        earlier_ms: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return when it first arrives, when it is acknowledged, and what became of the last try that failed.

        Linux first probes for the loss, and so doubles its timer only after the second try. A message behind one
        that is stuck until `earlier_ms` has no timer of its own before then.
        """
        due_ms = acked_ms = np.full(len(sending), NEVER)
        lost = np.full(len(sending), CRASHED)
        for number in count():
            if not (sending := sending & (at_ms < until_ms)).any():
                break
            there_ms, back_ms, arrives, fate = self._exchange(at_ms, jitter_ms)
            due_ms = np.where(sending & arrives, np.minimum(due_ms, there_ms), due_ms)
            acked_ms = np.where(sending & (fate == DELIVERED), back_ms, acked_ms)
            sending = sending & (fate != DELIVERED)
            lost = np.where(sending, fate, lost)
            pause_ms = np.minimum(timer_ms << min(max(number - 1, 0), 10), CAP_MS)
            at_ms = np.maximum(at_ms + pause_ms, earlier_ms)
        return due_ms, acked_ms, lost

    def _exchange(
        self, at_ms: np.ndarray, jitter_ms: np.ndarray | int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return when a packet and its answer are due, whether it arrives, and the fate of the two together."""
        out, back = self._out, self._back
        there_ms = at_ms + out.latency_ms(at_ms) + jitter_ms
        back_ms = there_ms + back.latency_ms(there_ms)
        fate = out.fate(at_ms, there_ms, out.chance(at_ms))
        arrives = fate == DELIVERED
        return there_ms, back_ms, arrives, np.where(arrives, back.fate(there_ms, back_ms, back.chance(at_ms)), fate)

    def _connected(self, state: State, now_ms: int, wanted: np.ndarray) -> tuple[State, np.ndarray, np.ndarray]:
        """Make the tries to connect that are due. Return the state, and when and why its connections will close."""
        while True:
            crash_ms = self._out.next_crash_ms(state.opened_ms, NEVER)
            closed_ms = np.minimum(state.closed_ms, crash_ms)
            cause = np.where(crash_ms <= state.closed_ms, CRASHED, state.cause)
            at_ms = np.maximum(closed_ms, state.retry_ms)
            if not (tries := wanted & (at_ms <= now_ms)).any():
                return state, closed_ms, cause
            at_ms = np.where(tries, at_ms, now_ms)
            _, back_ms, _, fate = self._exchange(at_ms, 0)
            opens, fails = tries & (fate == DELIVERED), tries & (fate != DELIVERED)
            state = State(
                opened_ms=np.where(opens, at_ms, state.opened_ms),
                ready_ms=np.where(opens, back_ms, state.ready_ms),
                closed_ms=np.where(opens, NEVER, np.where(fails, closed_ms, state.closed_ms)),
                cause=np.where(fails, fate, state.cause),
                retry_ms=np.where(fails, self._next_try_ms(at_ms), state.retry_ms),
                free_ms=np.where(opens, back_ms, state.free_ms),
                stall_ms=np.where(opens, NEVER, state.stall_ms),
                acked_ms=np.where(opens, 0, state.acked_ms),
                waited_ms=state.waited_ms,
                due_ms=np.where(opens, 0, state.due_ms),
            )

    def _next_try_ms(self, at_ms: np.ndarray) -> np.ndarray:
        """An end that restarts connects at once. Otherwise tries are evenly spaced, and the hopeless ones skipped."""
        restart_ms, every_ms = self._out.down_until_ms(at_ms, "crash"), self._reconnect_ms
        down_ms = np.maximum(self._out.down_until_ms(at_ms), self._back.down_until_ms(at_ms)) - at_ms
        return np.where(restart_ms > at_ms, restart_ms, at_ms + np.maximum(-(-down_ms // every_ms), 1) * every_ms)
