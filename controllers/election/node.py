"""The hierarchy builder: a node that elects its leaders, and runs the LC and SC parts while it holds those offices.

The three parts are ordinary controllers, and you can plug in your own; the scenarios' `hierarchy` shows how. The unit
part always runs. The LC and SC parts are made anew at each taking of office, so they start out knowing nothing.

    part   sends to               which reaches                    and hears from
    unit   UP; WIRE               its group's LC part; its unit    UP; WIRE; anything outside the hierarchy
    lc     UP; a node's name      the SC part; that unit part      UP; nodes, by their names
    sc     a group's name         that group's LC part             groups, by their names; the buyer, by its name
           any other name         the buyer, by the access point

A unit or LC part may also send to any other address on the network. What a part sends while it has no such leader
or follower is dropped, like a lost message. Commands from a deposed leader, and those overtaken by a later one of
their kind, never reach a part. The builder adds these notices:

    leader   from UP: there is a new leader above, which knows nothing yet, so report to it
    joined   from a node or a group: it now follows this leader, and may need its set-point
    lost     from a node or a group: it has left, or has stopped checking on this leader. The body has `moved`
             if the node has gone to another group, so that its unit carries on
    left     to the unit part, from UP: the node leaves the hierarchy, or its link is too lossy, so release the unit
    linked   to the SC part, every `announce_ms`: the access point hears this SC, and accepts its term

Each part's `context.settings` are the scenario's, with `group`, `timers` and `parts` added, and `members`: the nodes
that may be in the group, or for the SC part the groups. `earlier_ms` is when this node last started such a part, or
None. A unit part may have a `role`, which is logged.
"""

from collections import deque
from collections.abc import Iterable
from typing import Any

from aggbench.controllers.base import Actions, Context, Controller, Event, Message, next_multiple
from aggbench.controllers.election.bully import KINDS, Bully, Outcome, State, Timers
from aggbench.controllers.election.lossy import APART, WatchedLinks, unwrapped
from aggbench.controllers.election.stalling import FAREWELL, StallingLinks
from aggbench.controllers.election.timely import is_late, stamped

UP, WIRE = "^", "^unit"
SPEAKER = "speaker"  # in the body of a message to a group that has several LCs: the one that is to get it
UNIT, LC, SC = "unit", "lc", "sc"
_ELECTION = {f"{level}-{kind}": (level, kind) for level in (LC, SC) for kind in KINDS}
_TIMED = {*_ELECTION, "sc-claim"}
_TERMS = {f"{level}_term" for level in (LC, SC)}
_NOTICES = {f"{level}_{kind}": (level, kind) for level in (LC, SC) for kind in ("joined", "lost")}


class Node(Controller):
    """One unit's gateway. `plan_hierarchy` makes its settings."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.name, self.settings = context.name, context.settings
        self.ids, self.lists, self.access = (self.settings[key] for key in ("ids", "lists", "access"))
        self.timers = Timers(**self.settings["timers"])
        self.flat = self.settings["levels"] == 1
        peers, lists = ([self.name], {}) if self.flat else (self.settings["everyone"], self.lists)
        self.upper = Bully(SC, "", self.name, self.ids, peers, self.timers, context.store, lists)
        self.lower = self._election("")
        watched = StallingLinks if self.timers.reliable else WatchedLinks
        self.links = watched(self.ids, self.access, context.store, self.timers)
        self.parts: dict[str, Any] = {}
        # Each order as (when it is acted on, group), and before it (when it is given, None).
        steps = [(at_ms + delay_ms, group) for at_ms, delay_ms, group in self.settings["changes"]]
        given = [(at_ms, None) for at_ms, delay_ms, _ in self.settings["changes"] if delay_ms]
        self._agenda = deque(sorted([*given, *steps], key=lambda step: step[0]))
        self._mail: deque[tuple[str, Message]] = deque()
        self._out: Outcome = []
        self._known: dict[str, object] = {}  # what the parts and the log were last told
        self._latest: dict[tuple[str, str, str], tuple[int, int]] = {}
        self._started_ms: dict[str, int] = {}  # of the latest part on each level
        self._claim_ms: int | None = None
        self._order_term = self._commands = 0
        self._took_office = False  # in this call

    def on_start(self, now_ms: int) -> Actions:
        group = self.settings["group"]
        while self._agenda and self._agenda[0][0] <= now_ms:  # a node that was down finds its orders waiting
            step = self._agenda.popleft()[1]
            group = group if step is None else step
        self._move(now_ms, group)
        return self._finish(now_ms)

    def on_message(self, now_ms: int, message: Message) -> Actions:
        admitted = self.links.receives(now_ms, message)
        if isinstance(self.links, StallingLinks):
            self.lower.timeout_ms = self.upper.timeout_ms = self.links.timeout_ms
        if not admitted:
            if self.timers.reliable and (message.body.get("link") == APART or message.kind == FAREWELL):
                return self._part_with(now_ms, message.sender)
            self._set_timer()
            return ()
        if election := _ELECTION.get(message.kind):
            # A check that was held up one way can still be answered in time, and no second try would overtake it.
            patient = self.timers.reliable and election[1] in ("check", "alive")
            if is_late(now_ms, message, self.timers.late_ms * (2 if patient else 1)):
                self._set_timer()
                return ()
            machine = self.lower if election[0] == LC else self.upper
            term, outcome = machine.term, machine.on_message(now_ms, election[1], message.sender, message.body)
            if machine.term == term and Event not in map(type, outcome):  # most are checks that change nothing
                self._set_timer()
                return self.links.send([stamped(now_ms, action) for action in outcome])
            self._note(now_ms, outcome)
        elif "via" in message.body:
            self._receive(message)
        elif message.kind == FAREWELL:  # from one that is on this side now
            return self._part_with(now_ms, message.sender)
        else:
            self._mail.append((UNIT, message))
        return self._finish(now_ms)

    def on_timer(self, now_ms: int) -> Actions:
        while self._agenda and self._agenda[0][0] <= now_ms:
            if (group := self._agenda.popleft()[1]) is None:
                self._out.append(Event("told"))
            else:
                self._move(now_ms, group)
        if self.links.wake_ms is not None and self.links.wake_ms <= now_ms:
            before = self.links.state
            self._out += self.links.on_timeout(now_ms)
            if UNIT in self.parts:  # one that has left the hierarchy is on nobody's side
                self._out += self.links.summonses()
            if before != self.links.state == APART and UNIT in self.parts:
                self._withdraw(now_ms)
            elif before == APART != self.links.state and self.timers.reliable:
                self._return(now_ms)
        for machine in (self.lower, self.upper):
            if machine.wake_ms is not None and machine.wake_ms <= now_ms:
                self._note(now_ms, machine.on_timeout(now_ms))
                self._build(now_ms)
        if self._claim_ms is not None and self._claim_ms <= now_ms:
            self._claim(now_ms)
        for level, part in self.parts.items():
            if part.wake_ms is not None and part.wake_ms <= now_ms:
                self._route(level, part.on_timer(now_ms))
        outcome = self._finish(now_ms)
        if self.wake_ms is not None and self.wake_ms <= now_ms:  # what one part did has made another due
            self.wake_ms = now_ms + 1
        return outcome

    def _election(self, group: str) -> Bully:
        return Bully(LC, group, self.name, self.ids, self.lists.get(group, ()), self.timers, self.context.store)

    def _move(self, now_ms: int, group: str) -> None:
        """Join a group, or with "" leave the hierarchy."""
        if group != self.lower.scope or not group:
            farewell = Message(UP, "lost", {"moved": True} if group else {})  # or it is counted twice
            self._send(self.lower.leader, farewell, ("member", self.lower.scope))
            self._deliver(now_ms)
            self._out += self.lower.stop()
            self._build(now_ms)
            self.lower, self.upper.group = self._election(group), group
        self._out.append(Event("group", group))
        if not group:
            if unit := self.parts.pop(UNIT, None):
                self._route(UNIT, unit.on_message(now_ms, Message(self.name, "left", sender=UP)))
        elif self.lower.state is State.INACTIVE:
            self._out += self.lower.start(now_ms)
            if UNIT in self.parts:
                self.parts[UNIT].context.settings.update(group=group, members=self.lists[group])
            else:
                self._start(now_ms, UNIT)

    def _withdraw(self, now_ms: int) -> None:
        """The others will take this node for crashed. So it releases its unit, and gives up its offices and orders."""
        self._mail.append((UNIT, Message(self.name, "left", sender=UP)))
        if self.timers.reliable:
            self._out += [Message(peer, FAREWELL) for peer in self._peers()]
        self._out += self.lower.stop()
        self._build(now_ms)
        self._out += self.lower.start(now_ms)

    def _return(self, now_ms: int) -> None:
        """Its peers are still apart. Unless it takes leave of them, each side would doubt the other for its silence."""
        self.lower.forget_upsets()
        self.upper.forget_upsets()
        for peer in self._peers():
            self._out.append(Message(peer, FAREWELL))
            for machine in (self.lower, self.upper):
                self._note(now_ms, machine.forget(now_ms, peer))

    def _peers(self) -> list[str]:
        """Return its leaders and its followers."""
        peers = (peer for machine in (self.lower, self.upper) for peer in (machine.leader, *machine.followers))
        return [peer for peer in dict.fromkeys(peers) if peer and peer != self.name]

    def _part_with(self, now_ms: int, peer: str) -> Outcome:
        """It has changed sides. Over TCP no older message of its can follow, so no silence need be waited for."""
        for machine in (self.lower, self.upper):
            self._note(now_ms, machine.forget(now_ms, peer))
        return self._finish(now_ms)

    def _note(self, now_ms: int, outcome: Outcome) -> None:
        self._out += outcome
        for action in outcome:
            self._took_office |= isinstance(action, Event) and action.event in _TERMS
            if isinstance(action, Event) and action.event in _NOTICES:
                level, kind = _NOTICES[action.event]
                about = action.subject if level == LC else action.detail
                if level == LC or kind == "joined" or self._lc_of(about) is None:
                    self._mail.append((level, Message(self.name, kind, sender=about)))
                if (level, kind) == (LC, "lost") and self.settings["elect_on_loss"] and self.lower.leader == self.name:
                    self._out += self.lower.call_election(now_ms)

    def _build(self, now_ms: int) -> None:
        """Start and stop the parts to match the elections, and tell them of new leaders."""
        if (self.lower.state is State.COORDINATOR) != (LC in self.parts):
            if self.parts.pop(LC, None) is None:
                self._order_term = 0
                self._start(now_ms, LC)
                self._out += self.upper.start(now_ms)
                if self.flat:  # nobody else can stand, so there is nothing to wait for
                    self.upper.observe(self.lower.term - 1)
                    self._out += self.upper.on_timeout(now_ms)
            else:
                self._out += self.upper.stop()
        back = self.upper.state is State.COORDINATOR and self._known.get(LC) != self.upper.term
        if back and not self.upper.followers and not self.flat:
            self.parts.pop(SC, None)  # it has been away, and what it holds against the groups was its own link's fault
        if (self.upper.state is State.COORDINATOR) != (SC in self.parts):
            self._claim_ms = None
            if self.parts.pop(SC, None) is None:
                self._start(now_ms, SC)
                self._mail.append((SC, Message(self.name, "joined", sender=self.lower.scope)))
        for level, machine in ((UNIT, self.lower), (LC, self.upper)):
            if self._known.get(level) != (now := machine.leader and machine.term):
                self._known[level] = now
                if now:
                    self._mail.append((level, Message(self.name, "leader", sender=UP)))
                    if level == LC and SC in self.parts:
                        self._claim(now_ms)

    def _start(self, now_ms: int, level: str) -> None:
        members = list(self.lists) if level == SC else self.lists[self.lower.scope]
        added = {"group": self.lower.scope, "members": members, "timers": self.timers, "parts": self.settings["parts"]}
        settings = self.settings["settings"] | added | {"earlier_ms": self._started_ms.get(level)}
        self._started_ms[level] = now_ms
        store = self.context.store.setdefault(f"{level} part", {})
        self.parts[level] = self.settings["parts"][level](Context(self.name, settings, self.context.seed, store))
        self._route(level, self.parts[level].on_start(now_ms))

    def _claim(self, now_ms: int) -> None:
        self._claim_ms = next_multiple(now_ms, self.timers.announce_ms, self.timers.phase_ms)
        self._out.append(Message(self.access, "sc-claim", {"seq": self.upper.term}))

    def _deliver(self, now_ms: int) -> None:
        while self._mail:
            level, message = self._mail.popleft()
            if level in self.parts:
                self._route(level, self.parts[level].on_message(now_ms, message))

    def _finish(self, now_ms: int) -> Outcome:
        if self._took_office and isinstance(self.links, StallingLinks) and (unfit := self.links.vet(now_ms)):
            self._out += unfit
            self._withdraw(now_ms)
        self._took_office = False
        self._build(now_ms)
        self._deliver(now_ms)
        roles = (getattr(self.parts.get(UNIT), "role", "passive"), LC in self.parts, SC in self.parts)
        if roles != self._known.get("roles"):
            self._known["roles"] = roles
            offices = [office for office, held in (("lc", roles[1]), ("sc", roles[2])) if held]
            self._out.append(Event("role", self.access, " ".join([roles[0], *offices])))
        self._set_timer()
        out, self._out = self._out, []
        return self.links.send(stamped(now_ms, each) if getattr(each, "kind", "") in _TIMED else each for each in out)

    def _set_timer(self) -> None:
        wake_ms = self._agenda[0][0] if self._agenda else None
        if self._claim_ms is not None and (wake_ms is None or self._claim_ms < wake_ms):
            wake_ms = self._claim_ms
        running: tuple[Any, ...] = (self.lower, self.upper, self.links, *self.parts.values())
        for timed in running:
            if timed.wake_ms is not None and (wake_ms is None or timed.wake_ms < wake_ms):
                wake_ms = timed.wake_ms
        self.wake_ms = wake_ms

    def _route(self, level: str, actions: Iterable[Message | Event] | None) -> None:
        """Address a part's messages. `via` holds the part that is to get one, and what it needs to judge it."""
        group = self.lower.scope
        for action in actions or ():
            if isinstance(action, Event):
                self._out.append(action)
            elif action.receiver == UP and level == UNIT:
                self._send(self.lower.leader, action, ("member", group))
            elif action.receiver == UP and level == LC:
                self._send(self.upper.leader, action, ("group", group))
            elif level == LC and action.receiver in self.ids:
                self._commands += 1
                self._send(action.receiver, action, (UNIT, group, self.lower.term, self._commands, self._order_term))
            elif level == SC and action.receiver in self.lists:
                self._commands += 1
                via = (LC, action.receiver, self.upper.term, self._commands, 0)
                self._send(action.body.get(SPEAKER) or self._lc_of(action.receiver), action, via)
            elif level == SC:
                self._send(self.access, action, (action.receiver, self.upper.term))
            else:
                self._out.append(action)

    def _lc_of(self, group: str) -> str | None:
        if group == self.lower.scope:
            return self.name
        speakers = [(heard_ms, name) for name, (heard_ms, theirs) in self.upper.followers.items() if theirs == group]
        return max(speakers)[1] if speakers else None

    def _send(self, receiver: str | None, action: Message, via: tuple[Any, ...]) -> None:
        if receiver is not None:
            message = Message(receiver, action.kind, {**action.body, "via": via}, None, self.name)
            if receiver == self.name:
                self._receive(message)
            else:
                self._out.append(message)

    def _receive(self, message: Message) -> None:
        body = unwrapped(message)
        way, source, *stamp = body.pop("via")
        if way in ("buyer", "group"):
            self._mail.append((SC, Message(self.name, message.kind, body, None, source)))
        elif source != self.lower.scope:
            return
        elif way == "member":
            self._mail.append((LC, Message(self.name, message.kind, body, None, message.sender)))
        elif way in self.parts and self._obeys(way, message, *stamp):
            self._mail.append((way, Message(self.name, message.kind, body, None, UP)))

    def _obeys(self, level: str, message: Message, term: int, number: int, order_term: int) -> bool:
        """Fence off a deposed leader, and also an LC that still passes on a deposed SC's orders."""
        machine, store = self.lower if level == UNIT else self.upper, self.context.store
        if term < machine.seen or 0 < order_term < store.get("obeyed sc", 0):
            if message.sender != self.name:
                self._out.append((machine if term < machine.seen else self.upper).refusal(message.sender))
            return False
        machine.observe(term)
        key = (level, machine.scope, message.kind)
        if (term, number) < self._latest.get(key, (0, 0)):
            return False
        self._latest[key] = term, number
        if level == LC:
            self._order_term = term
        elif order_term:
            self.upper.observe(order_term)
            store["obeyed sc"] = order_term
        return True
