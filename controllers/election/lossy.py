"""What a node does about a link that loses many messages: it mends it by repetition, or else treats it as cut.

A link that half works is the worst kind. Its nodes keep doubting their leaders and taking office, and their units hold
set-points that no leader counts. So messages are numbered, and a node that finds gaps measures its own link against
the access point, until the link is clear again.

    CLEAR    each message is sent once
    LOSSY    each message to or from this node is sent `COPIES` times
    SLOW     messages come late. Copies may only hold each other up, so none are sent
    APART    too little gets through even so. It deals only with nodes that are apart too, as in a partition

A node that misses at least two messages, and 15 %, becomes LOSSY, as does one that hears from a node that is apart.
Each `check_ms` it then sends eight copies of a probe, which bring eight echoes. Two whole probes in a row make it
CLEAR. Under 10 % of the echoes make it APART, until over 40 % arrive.

A message that is too late to count makes a node SLOW. Three late probes of ten make it APART. From either, five
whole and timely probes in a row make it CLEAR. If three lose only some echoes and none is late, it goes by the loss.

Where all links are TCP, `stalling` takes the place of this.

One that suspects loss while the access point is out of reach keeps apart until that is back. If it hears peers but no
echoes, it summons those peers to measure too, so that nodes which reach each other do not stay on two sides.
"""

import math
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, MutableMapping
from typing import Any

from aggbench.controllers.base import Event, Message, next_multiple
from aggbench.controllers.election.bully import Outcome, Timers
from aggbench.controllers.election.timely import is_late

CLEAR, LOSSY, SLOW, APART = "clear", "lossy", "slow", "apart"
PROBE, ECHO, SUMMONS = "probe", "echo", "summons"
FIELDS = ("serial", "link", "copied")  # what this adds to a body
COPIES = 8  # at 50 % loss, one message in 256 is then lost
SUSPECT = 0.15  # the share of messages that must be missing, and at least two, for a node to start measuring
PROBES = 10  # so many are judged together, and at least half as many
# Shares of the echoes that arrive. They lie far apart, so that no steady loss makes a node come and go.
APART_BELOW, BACK_ABOVE = 0.1, 0.4
SLOW_PROBES, STEADY_PROBES = 3, 5  # a slow link is given up after so many late probes, until so many in a row are not


class Links:
    """One end of the links to `peers`: it numbers and repeats what it sends, and drops the copies that it receives.

    Over `reliable` links it repeats nothing.
    """

    def __init__(
        self, peers: Collection[str], access: str, store: MutableMapping[str, dict[str, int]], reliable: bool = False
    ) -> None:
        self.peers, self.access, self.state, self._reliable = peers, access, CLEAR, reliable
        self._sent = store.setdefault("serials", {})
        self._lossy: set[str] = set()
        self._copied: dict[str, deque[int]] = defaultdict(lambda: deque(maxlen=4 * COPIES))
        self._strangers: dict[str, None] = {}  # peers on the other side that it has heard in time since its last probe

    def send(self, actions: Iterable[Message | Event]) -> Outcome:
        out: Outcome = []
        for action in actions:
            out.append(action)
            if isinstance(action, Message) and ((to := action.receiver) in self.peers or to == self.access):
                action.body["serial"] = self._sent[to] = self._sent.get(to, 0) + 1
                if self.state != CLEAR:
                    action.body["link"] = self.state
                if not self._reliable and (self.state == LOSSY or to in self._lossy or action.kind in (PROBE, ECHO)):
                    action.body["copied"] = True
                    out += [action] * (COPIES - 1)
        return out

    def admits(self, message: Message) -> bool:
        """Tell whether a message is new, and from a sender on this side."""
        body, sender = message.body, message.sender
        if "serial" not in body:
            return True
        if "copied" in body:
            if body["serial"] in self._copied[sender]:
                return False
            self._copied[sender].append(body["serial"])
        theirs = body.get("link")
        if theirs == LOSSY:
            self._lossy.add(sender)
        elif self._lossy:
            self._lossy.discard(sender)
        return message.kind == PROBE or (message.kind != SUMMONS and (theirs == APART) == (self.state == APART))

    def _note_stranger(self, now_ms: int, message: Message, late_ms: float) -> None:
        if self.state != APART or message.body.get("link") == APART or message.sender not in self.peers:
            return
        if "sent_ms" in message.body and not is_late(now_ms, message, late_ms):
            self._strangers[message.sender] = None

    def _summonses(self, echoed: bool) -> Outcome:
        """With no echo at all, it may be the access point that is out of reach, and for the strangers too."""
        strangers, self._strangers = self._strangers, {}
        return [Message(peer, SUMMONS) for peer in strangers] if self.state == APART and not echoed else []


class WatchedLinks(Links):
    """A node's end, which also looks out for loss. It sends one probe each `check_ms` while its link is not clear."""

    def __init__(
        self, peers: Collection[str], access: str, store: MutableMapping[str, dict[str, int]], timers: Timers
    ) -> None:
        super().__init__(peers, access, store)
        self.timers = timers
        self.wake_ms: int | None = None
        self._highest: dict[str, int] = {}
        self._missing = self._arrived = 0  # since the first gap
        self._summoned = False  # it has heard from a node that is apart, and may be so itself
        self._slow = False  # it has had a message that was too late to count
        self._echoes: deque[int] = deque(maxlen=PROBES)  # how many came for each probe
        self._probe_ms = -1
        self._late_echo_ms = -math.inf  # when one last came after the next probe had gone

    def receives(self, now_ms: int, message: Message) -> bool:
        """Note a message, and tell whether the node is to act on it."""
        body = message.body
        if (serial := body.get("serial")) is None:
            return True
        gap = serial - self._highest.get(message.sender, serial - 1) - 1
        if gap >= 0:
            self._highest[message.sender] = serial
        if message.kind == ECHO:
            if self._echoes and body["seq"] == self._probe_ms:
                self._echoes[-1] += 1
            else:
                self._late_echo_ms = now_ms
            return False
        if self.state == CLEAR:
            self._summoned |= body.get("link") == APART
            self._slow |= is_late(now_ms, message, self.timers.late_ms)
            # It waits for those that were only overtaken.
            if self.wake_ms is None and (gap > 0 or self._summoned or self._slow):
                self.wake_ms = self._next_tick_ms(now_ms + self.timers.answer_ms)
                self._missing = self._arrived = 0
            self._missing += max(gap, -1)
            self._arrived += 1
        self._note_stranger(now_ms, message, self.timers.late_ms)
        return self.admits(message)

    def on_timeout(self, now_ms: int) -> Outcome:
        before, self.state = self.state, self._judged()
        changed: Outcome = [] if self.state == before else [Event("link", detail=self.state)]
        if self.state == CLEAR:
            self.wake_ms, self._summoned, self._slow = None, False, False
            self._echoes.clear()
            return changed
        self.wake_ms, self._probe_ms = self._next_tick_ms(now_ms), now_ms
        self._echoes.append(0)
        return [*changed, Message(self.access, PROBE, {"seq": now_ms})]

    def summonses(self) -> Outcome:
        return self._summonses(any(self._echoes))

    def _judged(self) -> str:
        if self.state == CLEAR:
            suspect = self._missing >= max(2, SUSPECT * (self._missing + self._arrived))
            self._slow &= not suspect
            return SLOW if self._slow else LOSSY if suspect or self._summoned else CLEAR
        whole, needed = [echoes == COPIES for echoes in self._echoes], STEADY_PROBES if self._slow else 2
        if whole[-needed:] == [True] * needed:
            return CLEAR
        prompt = self._late_echo_ms < self._probe_ms - PROBES * self.timers.check_ms
        if prompt and sum(0 < echoes < COPIES for echoes in self._echoes) >= SLOW_PROBES:
            self._slow = False  # it was the sender's link that was slow, or is so no more
        if self._slow:
            return APART if whole.count(False) >= SLOW_PROBES else self.state
        share = sum(self._echoes) / (COPIES * len(self._echoes))
        if self.state == APART:
            return LOSSY if share > BACK_ABOVE else APART
        return APART if share < APART_BELOW and 2 * len(self._echoes) >= PROBES else LOSSY

    def _next_tick_ms(self, now_ms: int) -> int:
        return next_multiple(now_ms, self.timers.check_ms, self.timers.phase_ms)


def unwrapped(message: Message) -> dict[str, Any]:
    """Return a copy of a message's body, as it was before it was numbered."""
    return {key: value for key, value in message.body.items() if key not in FIELDS}
