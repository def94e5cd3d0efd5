"""What a node does about its link over TCP, where loss shows as stalls: it bears the short ones, or else keeps apart.

Nothing is sent twice. A copy would wait behind its original, and be one more packet at which the link can stall.

    CLEAR    messages come in time
    SLOW     one was held up, so the node measures its link against the access point
    APART    the link stalls too often. The node deals only with those that are apart too, as in a partition

An election's message that is over 0.2 s late makes a node SLOW, and it sends two probes each `check_ms`. A probe is
*held up* if it takes 0.2 s longer than its neighbours, or longer than `check_timeout_ms`, so a steady delay is no
stall. With at most 30 % of the last 40 held up the node is CLEAR, and with 70 % (at least 16) APART. Half (at least 4)
are enough if it is taking office, since its own link may have caused the election. It then says farewell to its leaders
and followers, which need not wait for its silence. As in `lossy`, hearing from a node that is apart also starts the
measuring, and one that gets no echoes summons its peers.

A check and its answer count for the whole of `check_timeout_ms`. But once 30 messages in a row have come in time, a
node allows only a round trip and 1.1 s. After a late one, it takes 120 in a row.

A node reopens a connection that has been stuck for `election.keepalive_s`. Left to TCP's back-off, links would return
one by one, and two leaders that reach all others but not each other would take the office in turns.

After a fault, a group may have several LCs until its links are back. The verdict excuses a node until its last stuck
message has arrived, but the metrics do not.
"""

import math
from collections.abc import Collection, MutableMapping
from itertools import accumulate

from aggbench.controllers.base import Event, Message, next_multiple
from aggbench.controllers.election.bully import Outcome, Timers
from aggbench.controllers.election.lossy import APART, CLEAR, ECHO, PROBE, SLOW, Links
from aggbench.controllers.election.timely import is_late

FAREWELL = "farewell"  # what a node that goes apart, or comes back, tells its leaders and followers
PROBES_PER_CHECK = 2  # so the probes' link carries about as much as one between a leader and a follower
RESENT_MS = 200  # the least that it takes TCP to send a packet again
THRICE_RESENT_MS = 1100  # a little more than it takes to send it again three times
# The timely messages in a row that show the links sound, at first and after a late one.
FIRST_TRUST, NEW_TRUST = 30, 120
PROBES = 40  # so many are judged together
# Shares of the probes that are held up. That is about a quarter at 10 % loss, and three quarters at 30 %.
CLEAR_UP_TO, UNFIT_FROM, APART_FROM = 0.3, 0.5, 0.7
FEWEST_UNFIT, FEWEST_APART = 4, 16  # the held-up probes that it takes besides


class StallingLinks(Links):
    """A node's end, which sends probes while its link is not clear."""

    def __init__(
        self, peers: Collection[str], access: str, store: MutableMapping[str, dict[str, int]], timers: Timers
    ) -> None:
        super().__init__(peers, access, store, reliable=True)
        self.timers, self._period_ms = timers, max(timers.check_ms // PROBES_PER_CHECK, 1)
        self.wake_ms: int | None = None
        self._trips_ms: dict[int, float] = {}  # of the latest probes, by when each was sent; infinite with no echo
        self._owed = FIRST_TRUST

    @property
    def timeout_ms(self) -> int:
        """How long a check may go unanswered. Where nothing has been held up lately, silence means a crash or a cut."""
        most_ms = self.timers.check_timeout_ms
        return most_ms if self._owed else min(most_ms, self.timers.trip_ms + THRICE_RESENT_MS)

    def receives(self, now_ms: int, message: Message) -> bool:
        """Note a message, and tell whether the node is to act on it."""
        if message.kind == ECHO:
            if (sent_ms := message.body["seq"]) in self._trips_ms:
                self._trips_ms[sent_ms] = now_ms - sent_ms
            return False
        if is_late(now_ms, message, max(self.timers.trip_ms, RESENT_MS)):
            self._owed = NEW_TRUST
            self._start_measuring(now_ms)
        elif self._owed and "sent_ms" in message.body:
            self._owed -= 1
        if message.body.get("link") == APART:
            self._start_measuring(now_ms)
        self._note_stranger(now_ms, message, self.timers.late_ms)
        return self.admits(message)

    def on_timeout(self, now_ms: int) -> Outcome:
        held = self._held_up(now_ms)
        before, self.state = self.state, self._judged(held)
        changed: Outcome = [] if self.state == before else [Event("link", detail=self.state)]
        if self.state == CLEAR:
            self.wake_ms, self._trips_ms = None, {}
            return changed
        self.wake_ms = next_multiple(now_ms, self._period_ms, self.timers.phase_ms)
        kept = PROBES + len(self._trips_ms) - len(held)  # those that cannot be judged yet come on top
        self._trips_ms = dict([*self._trips_ms.items(), (now_ms, math.inf)][-kept:])
        return [*changed, Message(self.access, PROBE, {"seq": now_ms})]

    def vet(self, now_ms: int) -> Outcome:
        """The node is taking office. Less evidence will do then, since its own link may have caused the election."""
        held = self._held_up(now_ms)
        if self.state != SLOW or sum(held) < max(FEWEST_UNFIT, UNFIT_FROM * len(held)):
            return []
        self.state = APART
        return [Event("link", detail=APART)]

    def summonses(self) -> Outcome:
        return self._summonses(any(trip_ms < math.inf for trip_ms in self._trips_ms.values()))

    def _start_measuring(self, now_ms: int) -> None:
        self.wake_ms = self.wake_ms or next_multiple(now_ms, self._period_ms, self.timers.phase_ms)

    def _judged(self, held: list[bool]) -> str:
        if len(held) >= PROBES and sum(held) <= CLEAR_UP_TO * len(held):
            return CLEAR
        return APART if self.state == APART or sum(held) >= max(FEWEST_APART, APART_FROM * len(held)) else SLOW

    def _held_up(self, now_ms: int) -> list[bool]:
        """Tell of each probe whether it took longer than a check may, or longer than one before and one after it.

        So a steady delay is no stall, nor is its start or its end. A probe that has no echo yet goes by those before
        it, and is left out while it may still be in time.
        """
        held, trips_ms = [], list(self._trips_ms.values())
        befores_ms, afters_ms = accumulate(trips_ms, min), [*accumulate(reversed(trips_ms), min)][::-1]
        for (sent_ms, trip_ms), before_ms, after_ms in zip(self._trips_ms.items(), befores_ms, afters_ms, strict=True):
            usual_ms = before_ms if trip_ms == math.inf else max(before_ms, after_ms)
            most_ms = min(max(usual_ms + RESENT_MS, self.timers.trip_ms), self.timers.check_timeout_ms)
            if trip_ms < math.inf or now_ms - sent_ms > most_ms:
                held.append(trip_ms > most_ms)
        return held
