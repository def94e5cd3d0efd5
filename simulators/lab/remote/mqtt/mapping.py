"""Between our messages and a product's own topics, fields, names, units and signs.

- A field is left out if our message lacks that optional key. The exception is `available_kw`, which is 0 from an
  aggregator that has just started and has heard no unit yet.
"""

import re
import time
from collections.abc import Iterator
from typing import Any

from aggbench.controllers import Event, Message
from aggbench.controllers.messages import VIEWS
from aggbench.simulators.lab.remote.mqtt.payloads import Unreadable, message_of
from aggbench.simulators.lab.remote.mqtt.spec import PEER, UNIT, ProductSpec, Route
from aggbench.simulators.lab.remote.wireform import plain

MISSING = object()
NO_NUMBERS = ("peer", "units", "struck", "keep")
NUMBER = re.compile(r"[-+]?[0-9]{1,30}(\.[0-9]+)?([eE][-+]?[0-9]+)?")


class Mapping:
    """It also makes up for what a product's own protocol lacks: sequence numbers, acks, and handshakes."""

    def __init__(self, spec: ProductSpec) -> None:
        self.spec = spec
        self._ours = {theirs: ours for ours, theirs in spec.names.items()}
        self._positions = {unit: position for position, unit in enumerate(spec.units)}
        self._aggregators = {*spec.peers, *spec.names}
        self._acks = any(route.kind == "ack" for route in spec.outward)
        self._seqs: dict[str, int] = {}  # of the last `activate` to each aggregator
        self.forget()

    def forget(self) -> None:
        self._order: dict[str, Any] = {"seq": -1, "kw": 0.0}  # the last `activate` that it was given
        self._ack_due = False

    def inward(self, time_ms: int, message: Message, age_s: float = 0.0) -> Iterator[tuple[str, Any]]:
        """Yield the topics and payloads that a message becomes. `age_s` is its time on the link."""
        route, body = self.spec.inward[message.kind], plain(message.body)
        if message.kind == "activate":
            if body.get("keep") and route.fields and "keep" not in route.fields:
                body["kw"] = self._order["kw"]
            self._order = {"seq": body.get("seq"), "kw": self._order["kw"] if body.get("keep") else body.get("kw")}
            self._ack_due = not self._acks
        if message.kind == "heartbeat" and "available_kw" in route.fields and body.get("readings") == []:
            body.setdefault("available_kw", 0.0)  # it has just started, and a product counts on its own fields
        peer = self._theirs(message.sender)
        topic, given = route.topic.replace(PEER, peer), {"peer": peer, "time_ms": time_ms}
        given["unix_ms"] = round(1000 * (time.time() - age_s))
        positions = range(len(self._positions)) if message.units is None else plain(message.units)
        if UNIT in topic:
            for row, position in enumerate(positions):
                own = {key: value[row] if isinstance(value, list) else value for key, value in body.items()}
                yield topic.replace(UNIT, self._theirs(self.spec.units[position])), _built(route, own, given)
            return
        if message.units is not None and "units" not in route.fields:
            body = {key: self._spread(value, positions) for key, value in body.items()}
        yield topic, _built(route, body, given | {"units": list(positions)})

    def routes(self, topic: str) -> list[tuple[Route, dict[str, str]]]:
        """Return the outward routes that a topic may belong to, each with what its placeholders stand for."""
        levels, found = topic.split("/"), []
        for route in self.spec.outward:
            if len(wanted := route.topic.split("/")) == len(levels):
                pairs = list(zip(wanted, levels, strict=True))
                if all(want in (level, PEER, UNIT) for want, level in pairs):
                    found.append((route, dict(pairs)))
        return found

    def outward(self, time_ms: int, topic: str, payload: Any) -> list[Message | Event]:
        """Return what a payload means: nothing, if it has none of its routes' `fixed` values."""
        actions = [
            self._read(time_ms, route, levels, payload)
            for route, levels in self.routes(topic)
            if all(_at(payload, path) == value for path, value in route.fixed.items())
        ]
        # A product that has no acks confirms an order by living on after it.
        if self._ack_due and any(isinstance(each, Message) and each.kind == "heartbeat" for each in actions):
            self._ack_due = False
            actions.insert(0, Message("dispatch", "ack", dict(self._order)))
        return actions

    def _read(self, time_ms: int, route: Route, levels: dict[str, str], payload: Any) -> Message | Event:
        body = {} if route.fields or not isinstance(payload, dict) else dict(payload)
        for name, field in route.fields.items():
            value = field.value if field.path is None else _at(payload, field.path)
            place = f"simulators.{self.spec.name}.map.{route.kind}.fields.{name}"
            if value is not MISSING and name not in NO_NUMBERS and (value := _numbers(value)) is MISSING:
                raise Unreadable(f"has no number at `{'.'.join(field.path or ())}`; send one, or correct {place}")
            if value is not MISSING:
                body[name] = _scaled(name, value, field.factor)
            elif name in (*route.required, "peer"):
                raise Unreadable(f"has no `{'.'.join(field.path or ())}`; send it, or correct {place}")
        peer = str(levels.get(PEER, body.pop("peer", route.peer)))
        if route.kind in VIEWS:
            return Event(route.kind, self._ours.get(peer, peer))
        units = body.pop("units", None)
        if UNIT in levels:
            if (unit := self._ours.get(levels[UNIT], levels[UNIT])) not in self._positions:
                raise Unreadable(f"is for no unit of its fleet; name that unit in simulators.{self.spec.name}.names")
            units = [self._positions[unit]]
            body |= {key: [value] for key, value in body.items() if key not in ("lease_ms", "seq")}
        if isinstance(body.get("struck"), list):
            body["struck"] = [self._ours.get(str(name), name) for name in body["struck"]]
        receiver, implied = route.peer or self._ours.get(peer, peer), self._order if route.kind == "ack" else {}
        if route.kind == "activate":
            if receiver not in self._aggregators:
                raise Unreadable(
                    f"is for no aggregator that has an offer; name {peer!r:.40} in simulators.{self.spec.name}.names"
                )
            self._seqs[receiver] = max(time_ms, self._seqs.get(receiver, -1) + 1)  # two may share a millisecond
            implied = {"seq": self._seqs[receiver]}
        return message_of(receiver, route.kind, implied | body, units)

    def _theirs(self, name: str) -> str:
        return self.spec.names.get(name, name)

    def _spread(self, value: Any, positions: list[int] | range) -> Any:
        """Return a list with an entry for every unit, and None for those whose report was lost."""
        if not isinstance(value, list):
            return value
        reported = dict(zip(positions, value, strict=True))
        return [reported.get(position) for position in range(len(self._positions))]


def _built(route: Route, body: dict[str, Any], given: dict[str, Any]) -> Any:
    values = {
        field.path: _rounded(_scaled(name, known[name], 1 / field.factor), field.decimals)
        for name, field in route.fields.items()
        if name in (known := given | body) and field.path is not None
    }
    if () in values:
        return values[()]
    payload = {} if route.fields else dict(body)
    for path, value in (route.fixed | values).items():
        table = payload
        for key in path[:-1]:
            table = table.setdefault(key, {})
        table[path[-1]] = value
    return _with_lists(payload)


def _with_lists(value: Any) -> Any:
    """Turn the tables whose keys are 0, 1 and so on into lists."""
    if not isinstance(value, dict):
        return value
    table = {key: _with_lists(each) for key, each in value.items()}
    positions = [str(position) for position in range(len(table))]
    return [table[key] for key in positions] if table and set(positions) == set(table) else table


def _rounded(value: Any, decimals: int | None) -> Any:
    if isinstance(value, list) and decimals is not None:
        return [_rounded(item, decimals) for item in value]
    return round(value, decimals or None) if isinstance(value, float) and decimals is not None else value


def _at(payload: Any, path: tuple[str, ...]) -> Any:
    for key in path:
        if isinstance(payload, list) and key.isdecimal() and int(key) < len(payload):
            payload = payload[int(key)]
        elif isinstance(payload, dict) and key in payload:
            payload = payload[key]
        else:
            return MISSING
    return payload


def _numbers(value: Any, depth: int = 2) -> Any:
    """Return a number, a null or lists of them, or else MISSING. Many products put their numbers in quotes."""
    if isinstance(value, list):
        items = [_numbers(item, depth - 1) for item in value] if depth else [MISSING]
        return MISSING if any(item is MISSING for item in items) else items
    if isinstance(value, str) and (number := NUMBER.fullmatch(value)):
        return float(value) if any(number.groups()) else int(value)
    return value if value is None or type(value) in (int, float) else MISSING


def _scaled(name: str, value: Any, factor: float) -> Any:
    if factor == 1:
        return value
    if isinstance(value, list):
        if name == "readings":  # each is a time and a power
            return [[*pair[:1], *_scaled("", pair[1:], factor)] if isinstance(pair, list) else pair for pair in value]
        return [_scaled(name, item, factor) for item in value]
    return value * factor + 0.0 if isinstance(value, int | float) else value
