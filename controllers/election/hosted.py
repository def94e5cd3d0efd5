"""The SC part that hosts a TC17 aggregator, ours or the user's. To the aggregator, each group is one large unit.

Over TCP it is given a silent group's last report for up to 5.8 s, while a stall ends or an LC is replaced. Otherwise it
would hold the gap against the units.
"""

from collections import deque

import numpy as np

from aggbench.controllers.base import Actions, Context, Controller, Event, Message
from aggbench.controllers.election.sharing import TOTALS, Head

NOTICES = ("telemetry", "linked", "joined", "lost")


class Groups(Head):
    """Stands in for the aggregator's fleet: it reports the groups as units, and passes their set-points down."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.groups = context.settings["members"]
        self.heard_ms: dict[str, int] = {}
        self.fresh: set[str] = set()

    def note(self, now_ms: int, message: Message) -> None:
        super().note(now_ms, message)
        self.fresh.add(message.sender)
        self.heard_ms[message.sender] = now_ms

    def act(self, now_ms: int) -> Actions:
        if self.timers.reliable:  # a stall or a new LC takes so long that the aggregator would blame the units
            self.fresh |= {
                group for group, heard_ms in self.heard_ms.items() if now_ms - heard_ms <= self.patience_ms()
            }
        fresh, self.fresh = self.fresh & self.reports.keys(), set()
        if rows := [row for row, group in enumerate(self.groups) if group in fresh]:
            reports = [self.reports[self.groups[row]] for row in rows]
            body = {key: np.array([report[key] for report in reports], dtype=float) for key in TOTALS}
            more = {"state": np.full(len(rows), np.nan), "measured_ms": max(r["measured_ms"] for r in reports)}
            units = None if len(rows) == len(self.groups) else np.array(rows)
            settings = self.context.settings
            yield Message(settings["aggregator"], "telemetry", body | more, units, settings["fleet"])

    def command(self, now_ms: int, message: Message) -> Actions:
        rows = np.arange(len(self.groups))[slice(None) if message.units is None else message.units]
        powers_kw = np.broadcast_to(np.asarray(message.body["power_kw"], dtype=float), rows.shape)
        for row, power_kw in zip(rows.tolist(), powers_kw.tolist(), strict=True):
            if report := self.reports.get(self.groups[row]):
                kw = 0.0 if np.isnan(power_kw) or self.cut_off(now_ms) else report["baseline_kw"] - power_kw
                yield from self.setpoints(self.groups[row], kw, int(message.body["lease_ms"]))


class HostedAggregator(Controller):
    """Starts `parts["aggregator"]` once the groups have reported, and until then keeps its latest order for it."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.groups = Groups(context)
        self.aggregator: Controller | None = None
        self.waiting: deque[Message] = deque(maxlen=1)
        self.order: Message | None = None  # the latest

    def on_start(self, now_ms: int) -> Actions:
        return self._relay(now_ms, self.groups.on_start(now_ms))

    def on_message(self, now_ms: int, message: Message) -> Actions:
        if message.kind == "linked" and self.groups.cut_off(now_ms):
            self._start_afresh(now_ms)
        if message.kind == "activate":
            self.order = message
        if message.kind in NOTICES:
            return self._relay(now_ms, self.groups.on_message(now_ms, message))
        if self.aggregator is None:
            self.waiting.append(message)
            return ()
        message.receiver = self.context.settings["aggregator"]
        return self._relay(now_ms, self.aggregator.on_message(now_ms, message))

    def on_timer(self, now_ms: int) -> Actions:
        if self.groups.wake_ms is not None and self.groups.wake_ms <= now_ms:
            for telemetry in self.groups.on_timer(now_ms):
                assert isinstance(telemetry, Message)
                if self.aggregator is None:
                    self.aggregator = self._make()
                    yield Event("hosting", self.context.settings["aggregator"])
                    yield from self._relay(now_ms, self.aggregator.on_start(now_ms))
                yield from self._relay(now_ms, self.aggregator.on_message(now_ms, telemetry))
                while self.waiting:
                    yield from self.on_message(now_ms, self.waiting.pop())
        due = self.aggregator and self.aggregator.wake_ms is not None and self.aggregator.wake_ms <= now_ms
        yield from self._relay(now_ms, self.aggregator.on_timer(now_ms) if self.aggregator and due else ())

    def _start_afresh(self, now_ms: int) -> None:
        """It has been cut off, and what the aggregator holds against the groups was the fault of its own link."""
        self.groups, self.aggregator = Groups(self.context), None
        self.groups.on_start(now_ms)
        self.waiting.extend([self.order] if self.order else [])

    def _make(self) -> Controller:
        """The disk that it gets is this node's: nothing of an earlier host's comes with the office."""
        context, groups = self.context, self.groups.groups
        rated_kw = [context.settings["group_kw"][group] for group in groups]
        settings = {**context.settings, "units": groups, "kinds": ["group"] * len(groups), "rated_kw": rated_kw}
        settings |= {"effects": [1.0] * len(groups), "direction": "import"}  # the units' gateways allow for the rest
        return settings["parts"]["aggregator"](Context(settings["aggregator"], settings, context.seed, context.store))

    def _relay(self, now_ms: int, actions: Actions | None) -> Actions:
        for action in actions or ():
            if not isinstance(action, Message) or action.receiver != self.context.settings["fleet"]:
                yield action
            elif action.kind == "setpoint":
                yield from self.groups.command(now_ms, action)
        due = (part.wake_ms for part in (self.groups, self.aggregator) if part and part.wake_ms is not None)
        self.wake_ms = min(due, default=None)


class RequestedAggregator(HostedAggregator):
    """Hosts it with no dispatch unit between: the DSO's requests are its activations, and the DSO gets its answers."""

    def on_message(self, now_ms: int, message: Message) -> Actions:
        if message.kind == "request":
            message = Message(message.receiver, "activate", message.body, None, "dispatch")
        return () if message.kind == "meter" else super().on_message(now_ms, message)

    def _relay(self, now_ms: int, actions: Actions | None) -> Actions:
        for action in super()._relay(now_ms, actions):
            if isinstance(action, Message) and action.receiver == "dispatch":
                action = Message("dso", action.kind, action.body)
            yield action
