"""The parts that deliver load relief through the hierarchy: the SC shares it among groups, and each LC among its units.

Reports go up once per measurement, and each round of them brings a round of set-points down. A set-point
holds for its lease, so units carry on while a leader is replaced.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from aggbench.controllers.base import Actions, Context, Controller, Message
from aggbench.controllers.election.node import SPEAKER, UP, WIRE

NOTHING_KW = 1e-6
MISSED_REPORTS = 3.5
TOTALS = ("power_kw", "baseline_kw", "min_kw", "max_kw")
Report = Mapping[str, float]


def flexibility_kw(report: Report) -> float:
    return report["baseline_kw"] - report["min_kw"]


def totalled(reports: Collection[Report]) -> dict[str, Any]:
    totals = {key: sum(report[key] for report in reports) for key in TOTALS}
    return totals | {"measured_ms": max((report["measured_ms"] for report in reports), default=0)}


def share(volume_kw: float, reports: Mapping[str, Report]) -> dict[str, float]:
    """Share relief in proportion to flexibility. One that must draw extra does, at the others' cost."""
    offers = {name: flexibility_kw(report) for name, report in reports.items()}
    room_kw = sum(kw for kw in offers.values() if kw > 0)
    wanted_kw = volume_kw - sum(kw for kw in offers.values() if kw < 0)
    fraction = min(max(wanted_kw / room_kw, 0.0), 1.0) if room_kw > 0 else 0.0
    return {name: min(kw, fraction * kw) if kw > 0 else kw for name, kw in offers.items()}


class Gateway(Controller):
    """The unit part: offers the unit's flexibility, and passes set-points on to it.

    Above it, each power is the unit's times its effect on the congestion point, so that less is always relief.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        effects = context.settings.get("effects")
        self.effect: float = effects[context.settings["units"].index(context.name)] if effects else 1.0
        self.reading: dict[str, float] | None = None
        self.accepted = self.activated = False
        self.role = "passive"

    def on_message(self, now_ms: int, message: Message) -> Actions:
        body, actions = message.body, []
        if message.kind == "setpoint" and message.sender == UP:
            self.accepted, self.activated = True, body["power_kw"] is not None
            self.wake_ms = now_ms + body["lease_ms"]
            power_kw = body["power_kw"] / self.effect if self.activated and self.effect else None
            actions.append(Message(WIRE, "setpoint", {"power_kw": power_kw, "lease_ms": body["lease_ms"]}))
        elif message.kind == "left":
            actions.append(Message(WIRE, "setpoint", {"power_kw": None, "lease_ms": 0}))
        elif message.sender in (WIRE, UP):
            self.reading = self._at_point(body) if message.sender == WIRE else self.reading
            actions += [Message(UP, "telemetry", self.reading)] if self.reading else []
        self._take_role()
        return actions

    def on_timer(self, now_ms: int) -> Actions:
        self.accepted, self.activated, self.wake_ms = False, False, None
        self._take_role()
        return ()

    def _at_point(self, reading: dict[str, float]) -> dict[str, float]:
        if self.effect == 1:
            return reading
        seen = reading | {key: self.effect * reading[key] for key in TOTALS}
        return seen | {"min_kw": seen["max_kw"], "max_kw": seen["min_kw"]} if self.effect < 0 else seen

    def _take_role(self) -> None:
        if self.reading is None or flexibility_kw(self.reading) <= NOTHING_KW:
            self.role = "passive"
        else:
            self.role = "executer" if self.activated else "committer" if self.accepted else "provider"


class Leader(Controller):
    """Keeps a picture of its members from their reports. A new leader does not act before it has rebuilt that.

    Settings: `telemetry_ms`, the period of the reports, and `lease_ms`.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.timers, self.lease_ms = context.settings["timers"], context.settings["lease_ms"]
        self.telemetry_ms = context.settings["telemetry_ms"]
        self.reports: dict[str, Report] = {}
        self.valid_ms: dict[str, float] = {}
        self.rebuilt = False

    def patience_ms(self) -> int:
        """Return how long it waits, on taking office, for members that do not report."""
        return self.timers.wait_ms

    def act(self, now_ms: int) -> Actions:
        """Act on a round of reports."""
        raise NotImplementedError

    def on_start(self, now_ms: int) -> Actions:
        self.wake_ms = now_ms + self.patience_ms()
        return ()

    def note(self, now_ms: int, message: Message) -> None:
        self.reports[message.sender] = message.body
        self.valid_ms[message.sender] = now_ms + MISSED_REPORTS * self.telemetry_ms + self.patience_ms()
        if not self.rebuilt and len(self.reports) == len(self.context.settings["members"]):
            self.wake_ms = now_ms
        elif self.wake_ms is None:  # the first of a round; the rest are less than half a round trip behind
            self.wake_ms = now_ms + self.timers.answer_ms // 2

    def on_timer(self, now_ms: int) -> Actions:
        self.rebuilt, self.wake_ms = True, None
        self.reports = {name: report for name, report in self.reports.items() if self.valid_ms[name] >= now_ms}
        return self.act(now_ms)


class LocalController(Leader):
    """The LC part: reports its group as one unit, and shares the group's volume among its units."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.volume_kw, self.expiry_ms = 0.0, 0
        self.gone_ms: dict[str, int] = {}  # until when a report is one that its sender's farewell overtook

    def on_message(self, now_ms: int, message: Message) -> Actions:
        if message.kind == "telemetry" and now_ms >= self.gone_ms.get(message.sender, now_ms):
            self.note(now_ms, message)
        elif message.kind == "setpoint":
            self.volume_kw, self.expiry_ms = message.body["kw"], now_ms + message.body["lease_ms"]
            return self._dispatch(now_ms)
        elif message.kind == "lost" and message.sender in self.reports:
            # It takes its share along, and the SC has that made up. An LC that is itself cut off must not: its
            # members have found another, and still deliver.
            self.volume_kw -= share(self.volume_kw, self.reports)[message.sender]
            if message.body.get("moved"):
                self.gone_ms[message.sender] = now_ms + self.timers.answer_ms
            del self.reports[message.sender]
            return [*self._dispatch(now_ms), *self.act(now_ms)]
        elif message.kind == "leader":
            return self.act(now_ms)
        return ()

    def on_timer(self, now_ms: int) -> Actions:
        first = not self.rebuilt
        yield from super().on_timer(now_ms)
        if first:  # a set-point that came while it was rebuilding
            yield from self._dispatch(now_ms)

    def act(self, now_ms: int) -> Actions:
        if self.rebuilt:
            signed = {SPEAKER: self.context.name, "members": list(self.reports)} if self.timers.reliable else {}
            yield Message(UP, "telemetry", totalled(self.reports.values()) | signed)

    def _dispatch(self, now_ms: int) -> Actions:
        """Units get what is left of the group's own lease, so that none outlasts the SC's word."""
        if self.rebuilt and now_ms < self.expiry_ms:
            for name, kw in share(self.volume_kw, self.reports).items():
                if abs(flexibility_kw(self.reports[name])) > NOTHING_KW:
                    power_kw = self.reports[name]["baseline_kw"] - kw if abs(kw) > NOTHING_KW else None
                    body = {"kw": kw, "power_kw": power_kw, "lease_ms": self.expiry_ms - now_ms}
                    yield Message(name, "setpoint", body)


class Head(Leader):
    """What any SC part shares. A group that has lost its LC is still counted for a while, as its units hold on.

    Over TCP a group's links come back one by one after a fault, so it may have several LCs for minutes. Their reports
    are then added up, and the group's set-point is shared among them. And a node that is soon back in office does not
    wait for missing groups again, or rivals with bad links could keep deposing it before it has given any order.
    """

    def on_start(self, now_ms: int) -> Actions:
        self.linked_ms, self.ever_linked = now_ms, False
        self.pieces: dict[str, dict[str, dict[str, Any]]] = {}  # the reports of each group, by LC
        earlier_ms = self.context.settings.get("earlier_ms")
        again = self.timers.reliable and earlier_ms is not None and now_ms - earlier_ms < 2 * self.patience_ms()
        self.wake_ms = now_ms + (self.timers.wait_ms if again else self.patience_ms())
        return ()

    def on_message(self, now_ms: int, message: Message) -> Actions:
        if message.kind == "telemetry":
            self.note(now_ms, message)
            if self._stranded(now_ms):
                return self.setpoints(message.sender, 0.0, self.lease_ms)
        elif message.kind == "linked":
            self.linked_ms, self.ever_linked = now_ms, True
        elif message.kind == "lost" and message.sender in self.valid_ms:
            self.valid_ms[message.sender] = min(self.valid_ms[message.sender], now_ms + self.patience_ms())
        return ()

    def note(self, now_ms: int, message: Message) -> None:
        super().note(now_ms, message)
        if speaker := message.body.get(SPEAKER):
            members, since_ms = set(message.body["members"]), now_ms - MISSED_REPORTS * self.telemetry_ms
            others = self.pieces.get(message.sender, {}).items()
            pieces = {lc: r for lc, r in others if r["heard_ms"] >= since_ms and members.isdisjoint(r["members"])}
            self.pieces[message.sender] = pieces = pieces | {speaker: message.body | {"heard_ms": now_ms}}
            self.reports[message.sender] = totalled(pieces.values())

    def setpoints(self, group: str, kw: float, lease_ms: int) -> Iterator[Message]:
        if len(pieces := self.pieces.get(group, {})) > 1:
            for speaker, own_kw in share(kw, pieces).items():
                yield Message(group, "setpoint", {"kw": own_kw, "lease_ms": lease_ms, SPEAKER: speaker})
        else:
            yield Message(group, "setpoint", {"kw": kw, "lease_ms": lease_ms})

    def patience_ms(self) -> int:
        """Long enough for the lost SC's own group to elect an LC, and for that to rebuild its picture."""
        return self.timers.silence_ms + self.timers.answer_ms + self.timers.wait_ms

    def _stranded(self, now_ms: int) -> bool:
        """`cut_off` is slow over TCP. A new SC that hears neither the buyer nor another group need not wait for it."""
        waited = now_ms - self.linked_ms > self.timers.wait_ms
        return self.timers.reliable and waited and not self.ever_linked and len(self.reports) == 1

    def cut_off(self, now_ms: int) -> bool:
        """Tell whether the buyer has been out of reach for so long that another SC must be serving it."""
        return now_ms - self.linked_ms > MISSED_REPORTS * self.timers.announce_ms + self.patience_ms()


class SupervisoryController(Head):
    """The SC part: shares the buyer's request among the groups."""

    request_kw: float | None = None
    seq = -1

    def on_message(self, now_ms: int, message: Message) -> Actions:
        if message.kind == "request" and message.body["seq"] > self.seq:
            self.seq, self.request_kw = message.body["seq"], message.body["kw"]
            return self.act(now_ms)
        if message.kind == "joined":
            return [order for order in self.act(now_ms) if order.receiver == message.sender]
        return super().on_message(now_ms, message)

    def act(self, now_ms: int) -> Iterator[Message]:
        volume_kw = 0.0 if self.cut_off(now_ms) else self.request_kw
        if self.rebuilt and volume_kw is not None:
            for group, kw in share(volume_kw, self.reports).items():
                yield from self.setpoints(group, kw, self.lease_ms)
