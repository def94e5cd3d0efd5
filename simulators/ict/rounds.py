"""Millisecond events without a mosaik step for each.

Nothing sent at `t` arrives before `t + L`, where L is the least latency. So in each round a simulator
may work through everything before the others' next work plus L. Electrical steps and faults have no
latency, and so bound every round. Idle time is skipped.

- A simulator that sends something which could provoke an answer stops L after that.
- Controllers sit out the round of an electrical step, unless a fault or a write to the file falls there. The next
  round comes a millisecond later, and has what the step brought them.
- A message that its receiver only notes (`passive`) wakes nobody. It is handled in time order at the next round.
- With `ict.processing_ms`, a message's turn depends on all that arrives before it. So no simulator works beyond the
  earliest work of all, its own included, plus L.
- Simultaneous messages, and the logs, are ordered by a fixed key.
- `ict.lockstep` shrinks the window to 1 ms, and ignores `passive`.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

from aggbench.controllers import Message
from aggbench.simulators.base import Timing
from aggbench.simulators.ict.desk import Desk
from aggbench.simulators.ict.faults import Fault, holder
from aggbench.simulators.ict.mail import NEVER, NOTICE, Arrival, Inbox, Outbox, Passive, Port, Roles
from aggbench.simulators.ict.mailbox import Mailbox
from aggbench.simulators.ict.network import IctSetup, Network
from aggbench.simulators.ict.reach import Reach
from aggbench.simulators.recording import Recorder


class Rounds:
    """Takes each simulator's outbox, and gives each its messages and the time up to which it may work."""

    def __init__(
        self, seed: int, timing: Timing, ports: Mapping[str, Port], settings: IctSetup, recorder: Recorder
    ) -> None:
        self.timing, self.recorder = timing, recorder
        self.lockstep = settings.lockstep
        fleets = {fleet: units for port in ports.values() for fleet, units in port.get("fleets", {}).items()}
        self.mailboxes = {
            name: Desk(port.get("clocked", False), settings.processing_us, port.get("fleets", {}))
            if settings.processing_us
            else Mailbox(port.get("clocked", False))
            for name, port in ports.items()
        }
        self._may_run_ahead = not (settings.lockstep or settings.processing_us)
        self.port_of = {
            entity: name for name, port in ports.items() for entity in (*port["names"], *port.get("fleets", {}))
        }
        self.network = Network(seed, list(self.port_of), fleets, settings, timing.end_ms)
        self.port_of |= {unit: self.port_of[fleet] for fleet, units in fleets.items() for unit in units}
        self.reach = Reach(self.network, settings.reach) if settings.reach else None
        if settings.reach:
            recorder.name_columns("links/reach", list(settings.reach.links))
        self.window_ms = 1 if self.lockstep else self.network.least_latency_ms
        all_rest = all(port.get("clocked") or port.get("rests") for port in ports.values())
        self._may_rest = all_rest and self._may_run_ahead and min(self.window_ms, timing.step_ms) > 1
        self._resting = False  # only the clocked take part in the coming round
        self._passive: Passive = {}
        self._crashes: Counter[str] = Counter()
        self._roles: Roles = {}
        self._notices: dict[str, list[Arrival]] = {name: [] for name in ports}
        faults = [Fault(**fault) for fault in settings.faults]
        changes = [(f.at_ms, False, n, f) for n, f in enumerate(faults)]
        changes += [(f.end_ms, True, n, f) for n, f in enumerate(faults)]
        self._changes = sorted((c for c in changes if c[0] < timing.end_ms), reverse=True)

    def play(self, now_ms: int, outboxes: Mapping[str, Outbox]) -> tuple[dict[str, Inbox], int]:
        """Return an inbox for each simulator that steps now, and the time of the next round."""
        news = self._take_in(outboxes)
        electrical = now_ms % self.timing.step_ms == 0 or now_ms == self.timing.end_ms
        limit_ms = self.timing.next_step(now_ms)
        work = {
            name: (now_ms if electrical else limit_ms) if box.clocked else box.next_work_ms()
            for name, box in self.mailboxes.items()
        }
        first_ms = now_ms if electrical else min(work.values())
        while self._changes and self._changes[-1][0] <= first_ms and self._changes[-1][0] < limit_ms:
            time_ms, ends, _, fault = self._changes.pop()
            told = self._change(time_ms, ends, fault)
            for name, box in self.mailboxes.items():
                if not box.clocked:
                    work[name] = min(work[name], time_ms if name in told else box.next_work_ms())
                    first_ms = min(first_ms, work[name])
        if electrical and self.reach:
            self.recorder.sample("links", now_ms, reach=self.reach.take(now_ms))
        if self._changes:
            limit_ms = min(limit_ms, self._changes[-1][0])
        resting = self._resting
        next_ms = now_ms + 1 if resting else min(limit_ms, first_ms + self.window_ms)
        self._resting = now_ms > 0 and self._can_rest_at(next_ms)
        limit_ms = min(limit_ms, self.timing.end_ms)

        earliest, second = sorted([*work.values(), NEVER])[:2]
        inboxes: dict[str, Inbox] = {}
        for name, box in self.mailboxes.items():
            if (box.clocked and not electrical) or (resting and not box.clocked):
                continue
            others_ms = second if work[name] == earliest and self._may_run_ahead else min(earliest, first_ms)
            until_ms = min(limit_ms, now_ms + 1 if box.clocked else others_ms + self.window_ms)
            messages = box.collect(until_ms)
            if self._notices[name]:
                messages += self._notices[name]
                self._notices[name] = []
            inboxes[name] = {
                "messages": messages,
                "until_ms": until_ms,
                "next_ms": next_ms + self._resting,
                "window_ms": self.window_ms,
                "limit_ms": limit_ms,
            }
            if news:
                inboxes[name]["passive"] = news
        return inboxes, next_ms

    def _can_rest_at(self, time_ms: int) -> bool:
        """Tell whether this is an electrical step whose round can do without the controllers.

        They hear what it has brought in the round after, which then comes a millisecond later and takes all their work.
        """
        timing = self.timing
        if not self._may_rest or time_ms % timing.step_ms or time_ms % timing.flush_ms == 0:
            return False
        return time_ms + 1 < (self._changes[-1][0] if self._changes else timing.end_ms)

    def _take_in(self, outboxes: Mapping[str, Outbox]) -> Passive:
        """Send what the simulators have posted. If any has named passive kinds, return those of all."""
        news: Passive = {}
        for name, outbox in outboxes.items():
            self.mailboxes[name].wake_ms = outbox.get("wake_ms", NEVER)
            if "roles" in outbox:
                self._roles.update(outbox["roles"])
            if outbox.get("passive") and not self.lockstep:
                self._passive.update(outbox["passive"])
                news = dict(self._passive)
        for outbox in outboxes.values():
            for sent_ms, message in outbox["messages"]:
                flight = self.network.send(sent_ms, message)
                passive = message.kind in self._passive.get(message.receiver, ())
                self.mailboxes[self.port_of[message.receiver]].post(flight, passive)
        return news

    def _change(self, time_ms: int, ends: bool, fault: Fault) -> list[str]:
        """Start or end a fault, and return the simulators that are told of a crash or a restart."""
        if ends:
            self.network.end(fault)
        else:
            fault.targets = self._resolved(time_ms, fault, fault.targets)
            fault.peers = fault.peers and self._resolved(time_ms, fault, fault.peers)
            self._start(fault)
        if self.reach:
            self.reach.note_change(time_ms)
        told = []
        for target in fault.targets:
            self.recorder.event(time_ms, "ict", "fault_end" if ends else "fault_start", target, fault.name)
            if fault.kind == "crash":
                self._crashes[target] += -1 if ends else 1
                if self._crashes[target] == (0 if ends else 1):
                    notice = Message(target, "restart" if ends else "crash")
                    notices = self._notices[self.port_of[target]]
                    notices.append(Arrival(time_ms, NOTICE, target, len(notices), notice))
                    told.append(self.port_of[target])
        return told

    def _start(self, fault: Fault) -> None:
        for box in self.mailboxes.values():
            box.before(fault)
        if changed := self.network.start(fault):
            for box in self.mailboxes.values():
                box.repost(changed, fault.at_ms)

    def _resolved(self, time_ms: int, fault: Fault, names: Sequence[str]) -> list[str]:
        """Put in the place of each role a node that holds it now."""
        found = [name for name in names if name in self.port_of]
        for role in (name for name in names if name not in self.port_of):
            if node := holder(role, self._roles, {*found, *+self._crashes}):
                found.append(node)
            else:
                self.recorder.event(time_ms, "ict", "fault_missed", role, fault.name)
        return found
