"""The Bully election as a pure state machine, with terms that fence off a deposed leader.

    INACTIVE --start--> INIT --> NO_COORDINATOR --calls all higher ids--> ELECTION
    ELECTION --no answer in T'--> NO_RESPONSE --announces to all lower ids--> COORDINATOR
    ELECTION --answer--> WAIT --no announcement in T''--> ELECTION
    any --announcement--> REGULAR --checks unanswered, or called by a lower id--> NO_COORDINATOR

A leader whose place lower ids keep taking has a bad link. It *stands back*: it follows them, is slow to doubt them, and
calls an election only once its checks are answered again.

A term is (number, leader's id), written as one integer so that it compares, travels and is logged as one. Its number
is the highest seen plus one. Nodes keep the newest term through a crash, and refuse an older one. The refusal returns
the newer term, so a rightful leader that was away can overtake it.
"""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from aggbench.controllers.base import Event, Message, next_multiple

ID_SPAN = 1_000_000
CHECK_TRIES = 7  # at 1 % loss, seven round trips in a row fail once in 10^12
RELIABLE_TRIES = 2  # the second is for a connection that was closed at the first
UPSETS, UPSET_ANNOUNCEMENTS = 3, 15  # outranked from below so often within so many `announce_ms`, it stands back
OWED_CHECKS, MISS_COST = 12, 4  # the answered checks that it then owes, and what an unanswered one adds
PATIENCE = 8  # times the usual, while it stands back
KINDS = ("election", "answer", "coordinator", "refuse", "check", "alive", "reminder")
Outcome = list[Message | Event]


class State(Enum):
    INACTIVE = auto()
    INIT = auto()
    NO_COORDINATOR = auto()
    ELECTION = auto()
    NO_RESPONSE = auto()
    WAIT = auto()
    REGULAR = auto()
    COORDINATOR = auto()


@dataclass(frozen=True)
class Timers:
    answer_ms: int = 200  # T'
    wait_ms: int = 600  # T''
    check_ms: int = 400
    check_timeout_ms: int = 420
    announce_ms: int = 1000
    phase_ms: int = 0
    late_ms: float = math.inf  # the age from which a message counts as lost
    reliable: bool = False  # whether the links send again what they lose, as TCP does
    trip_ms: int = 50  # the longest round trip on a sound link

    @property
    def silence_ms(self) -> int:
        """The longest that the loss of a leader goes unnoticed."""
        return self.check_ms + self.check_timeout_ms


class Bully:
    """One node's part in one election. Its messages and events are named after the `level`, as `lc-check`.

    `peers` are the nodes that may take part, by rising id. `scope` names the election, and the highest term
    seen is kept under it in `store`, which must outlive a crash. Where one node speaks for each group,
    `lists` gives each group's nodes, so that a leader need not keep announcing to groups that follow it.
    """

    def __init__(
        self,
        level: str,
        scope: str,
        name: str,
        ids: Mapping[str, int],
        peers: Sequence[str],
        timers: Timers,
        store: MutableMapping[str, int],
        lists: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.level, self.scope, self.name, self.timers = level, scope, name, timers
        self._ids, self._peers, self._lists = ids, peers, lists
        self._store, self._key = store, f"{level} term {scope}"
        self.id = ids[name]
        self.seen: int = store.get(self._key, 0)
        self.state = State.INACTIVE
        self.leader: str | None = None
        self.term = 0  # the leader's
        self.group = scope  # the group that this node speaks for
        self.followers: dict[str, tuple[int, str]] = {}  # when each last checked, and for which group
        self.wake_ms: int | None = None
        self.timeout_ms = timers.check_timeout_ms  # its node may shorten this while the links are sound
        self._asked_ms: int | None = None
        self._announced_ms = 0
        self._upsets_ms: deque[int] = deque(maxlen=UPSETS)
        self._owed = 0  # above 0 while it stands back

    def start(self, now_ms: int) -> Outcome:
        return [self._enter(State.INIT), *self.call_election(now_ms)]

    def stop(self) -> Outcome:
        self.wake_ms = None
        return [] if self.state is State.INACTIVE else [self._enter(State.INACTIVE)]

    def call_election(self, now_ms: int) -> Outcome:
        return [self._enter(State.NO_COORDINATOR), *self._call(now_ms)]

    def observe(self, term: int) -> None:
        if term > self.seen:
            self.seen = self._store[self._key] = term

    def on_message(self, now_ms: int, kind: str, sender: str, body: Mapping[str, Any]) -> Outcome:
        if body["scope"] != self.scope:
            return []
        term = body["seq"]
        stale = term < self.seen
        self.observe(term)
        match kind, self.state:
            case "check", State.COORDINATOR:
                return self._on_check(now_ms, sender, body["group"])
            case "alive", State.REGULAR if sender == self.leader and not stale:
                self.term, self._asked_ms = term, None
                self.wake_ms = next_multiple(now_ms, self.timers.check_ms, self.timers.phase_ms)
                if self._owed:
                    self._owed = max(self._owed - MISS_COST - 1, 0)
                    return [] if self._owed or self._ids[sender] > self.id else self.call_election(now_ms)
            case _, State.INACTIVE:
                pass
            case "coordinator" | "reminder", _:
                return [self.refusal(sender)] if stale else self._follow(now_ms, sender, term)
            case "election", _:
                return self._on_call(now_ms, sender)
            case "answer", State.ELECTION:
                self.wake_ms = now_ms + self.timers.wait_ms
                return [self._enter(State.WAIT)]
            case _, State.COORDINATOR if self.seen > self.term:
                return self._outranked(now_ms)
        return []

    def on_timeout(self, now_ms: int) -> Outcome:
        match self.state:
            case State.ELECTION:  # nobody above us answered
                return [self._enter(State.NO_RESPONSE), *self._take_office(now_ms)]
            case State.WAIT:  # somebody answered, then died before announcing
                return self._call(now_ms)
            case State.COORDINATOR:
                return self._hold_office(now_ms)
            case _:
                return self._check_coordinator(now_ms)

    def forget(self, now_ms: int, peer: str) -> Outcome:
        """Stop counting on a leader or a follower that is known to have gone."""
        if peer in self.followers:
            return [Event(f"{self.level}_lost", peer, self.followers.pop(peer)[1])]
        return self.call_election(now_ms) if self.state is State.REGULAR and peer == self.leader else []

    def forget_upsets(self) -> None:
        """Its link has been measured and is sound again, so they give no more reason to stand back."""
        self._upsets_ms.clear()

    def refusal(self, receiver: str) -> Message:
        """Return the newer term to a leader, which may be the rightful one and can then overtake it."""
        return self._message(receiver, "refuse")

    def _call(self, now_ms: int) -> Outcome:
        self.wake_ms = now_ms + self.timers.answer_ms
        higher = self._peers[bisect_right(self._peers, self.id, key=self._ids.__getitem__) :]
        return [self._enter(State.ELECTION), *(self._message(peer, "election") for peer in higher)]

    def _on_call(self, now_ms: int, caller: str) -> Outcome:
        if self.state is State.COORDINATOR:
            if caller in self.followers:
                self.followers[caller] = now_ms, self.followers[caller][1]
            if self.seen > self.term:
                return [self._message(caller, "answer"), *self._outranked(now_ms)]
            return [self._message(caller, "coordinator")]
        if self._owed and self.state is State.REGULAR:
            return []
        answer = self._message(caller, "answer")
        # A call that crossed the announcement must not start it all again.
        if self.state is State.REGULAR and now_ms - self._announced_ms > self.timers.answer_ms:
            return [answer, *self.call_election(now_ms)]
        return [answer]

    def _take_office(self, now_ms: int) -> Outcome:
        self.observe((self.seen // ID_SPAN + 1) * ID_SPAN + self.id)
        self.term, self._announced_ms, self._owed = self.seen, now_ms, 0
        self.wake_ms = next_multiple(now_ms, self.timers.check_ms, self.timers.phase_ms)
        entered = [] if self.state is State.COORDINATOR else [self._enter(State.COORDINATOR, self.name)]
        term = Event(f"{self.level}_term", self.scope, str(self.term // ID_SPAN))
        return [*entered, term, *(self._message(peer, "coordinator") for peer in self._lower(self._peers))]

    def _outranked(self, now_ms: int) -> Outcome:
        """A newer term exists. Overtake a lower id's, or stand back; for a higher id's, see if that node is there."""
        if (theirs := self.seen % ID_SPAN) > self.id:
            return self.call_election(now_ms)
        if self.followers:  # so it is the other one that has the bad link
            return self._take_office(now_ms)
        self._upsets_ms.append(now_ms)
        lately_ms = now_ms - UPSET_ANNOUNCEMENTS * self.timers.announce_ms
        rival = next((peer for peer in self._lower(self._peers) if self._ids[peer] == theirs), None)
        if rival and len(self._upsets_ms) == UPSETS and self._upsets_ms[0] > lately_ms:
            self._owed = OWED_CHECKS
            return [Event(f"{self.level}_stands_back", rival), *self._follow(now_ms, rival, self.seen)]
        return self._take_office(now_ms)

    def _on_check(self, now_ms: int, follower: str, group: str) -> Outcome:
        if self.seen > self.term:
            return self._outranked(now_ms)
        known = self.followers.get(follower)
        self.followers[follower] = now_ms, group
        alive = self._message(follower, "alive")
        return [alive] if known and known[1] == group else [alive, Event(f"{self.level}_joined", follower, group)]

    def _hold_office(self, now_ms: int) -> Outcome:
        """Drop followers that have stopped checking, and keep announcing to whoever does not follow."""
        if self.seen > self.term:
            return self._outranked(now_ms)
        self.wake_ms = next_multiple(now_ms, self.timers.check_ms, self.timers.phase_ms)
        silence_ms = self.timers.check_ms + self.timeout_ms
        lost = [name for name, (heard_ms, _) in self.followers.items() if now_ms - heard_ms > silence_ms]
        outcome: Outcome = [Event(f"{self.level}_lost", name, self.followers.pop(name)[1]) for name in lost]
        if now_ms - self._announced_ms >= self.timers.announce_ms:
            self._announced_ms = now_ms
            outcome += [self._message(peer, "reminder") for peer in self._absent()]
        return outcome

    def _absent(self) -> list[str]:
        if self._lists is None:
            return [peer for peer in self._lower(self._peers) if peer not in self.followers]
        present = {self.group, *(group for _, group in self.followers.values())}
        absent = (peer for group, peers in self._lists.items() if group not in present for peer in self._lower(peers))
        return [peer for peer in dict.fromkeys(absent) if peer not in self.followers]

    def _follow(self, now_ms: int, leader: str, term: int) -> Outcome:
        entered = [] if self.leader == leader else [self._enter(State.REGULAR, leader)]
        self.term, self._announced_ms, self._asked_ms = term, now_ms, None
        return [*entered, *self._check_coordinator(now_ms)]  # at once, so that the leader learns who follows

    def _check_coordinator(self, now_ms: int) -> Outcome:
        assert self.leader is not None
        if self._asked_ms is None:
            self._asked_ms = now_ms
        deadline_ms = self._asked_ms + self.timeout_ms * (PATIENCE if self._owed else 1)
        if now_ms >= deadline_ms:
            suspicion = Event(f"{self.level}_suspected", self.leader, str(self.term // ID_SPAN))
            return [suspicion, *self.call_election(now_ms)]
        tries = RELIABLE_TRIES if self.timers.reliable else CHECK_TRIES
        self.wake_ms = min(deadline_ms, now_ms - (-self.timeout_ms // tries))
        self._owed = self._owed and min(self._owed, OWED_CHECKS) + MISS_COST
        return [self._message(self.leader, "check")]

    def _lower(self, peers: Sequence[str]) -> Sequence[str]:
        return peers[: bisect_left(peers, self.id, key=self._ids.__getitem__)]

    def _enter(self, state: State, leader: str | None = None) -> Event:
        self.state, self.leader, self.followers = state, leader, {}
        return Event(f"{self.level}_state", leader or "", state.name)

    def _message(self, receiver: str, kind: str) -> Message:
        return Message(receiver, f"{self.level}-{kind}", {"seq": self.seen, "scope": self.scope, "group": self.group})
