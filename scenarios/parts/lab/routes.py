"""From the tables under a product's `map` to its routes, checked against the declared messages."""

from collections.abc import Iterator, Mapping
from itertools import permutations, product
from typing import Any

from aggbench.controllers.messages import DISPATCH, DSO, FLEET, KINDS, VIEWS, Kind, sent_by
from aggbench.formats.errors import Problems, suggest
from aggbench.formats.tomlfile import flatten
from aggbench.scenarios.parts.lab.product_settings import RouteSettings
from aggbench.simulators.hosts.controllers import Member
from aggbench.simulators.lab.remote.mqtt.product import overlap
from aggbench.simulators.lab.remote.mqtt.spec import PEER, UNIT, FieldSpec, Route

IMPLIED = {"activate": ("seq",), "ack": ("seq", "kw")}  # what the bridge fills in, where the product has none


def plan_routes(
    key: str, given: Mapping[str, RouteSettings], member: Member, problems: Problems
) -> tuple[dict[str, Route], list[Route]]:
    """Return the routes to the product, and those from it."""
    role, sent = member.role, sent_by(member.role)
    taken = {kind.name: kind for kind in KINDS if kind.receiver == role}
    events = VIEWS if role == DISPATCH else ()
    inward, outward = {}, []
    for name, table in given.items():
        route = _route(name, table, sent.get(name), member.settings)
        if name in taken or name == "start":
            own = [field.name for field in taken[name].fields] if name in taken else list(member.settings)
            of_units = name in taken and FLEET in taken[name].senders
            found = [*_bad_fields(table, [*own, "peer", "time_ms", "unix_ms"], of_units), *_bad_inward(route)]
            inward[name] = route
        elif name in sent or name in events:
            own = [field.name for field in sent[name].fields] if name in sent else []
            of_units = name in sent and sent[name].receiver == FLEET
            found = [*_bad_fields(table, [*own, "peer"], of_units), *_bad_outward(route)]
            outward.append(route)
        else:
            problems.add(f"{key}.{name}", f"no {role} sends or gets that; {suggest(name, [*taken, *sent, *events])}")
            continue
        for place, text in (*_bad_topic(table.topic, of_units, name != "start"), *found):
            problems.add(f"{key}.{name}.{place}", text)
    for one, other in product(inward.values(), outward):
        if overlap(one.filter.split("/"), other.filter.split("/")):
            problems.add(f"{key}.{one.kind}.topic", f"is also that of `{other.kind}`; give each direction its own")
    for one, other in permutations(outward, 2):
        if one.kind in VIEWS and other.kind in VIEWS and (one.filter, one.fixed) == (other.filter, other.fixed):
            problems.add(f"{key}.{one.kind}", f"cannot be told from `{other.kind}`; give each its `fixed` values")
    return inward, outward


def bad_level(text: str) -> bool:
    """Tell whether it cannot be part of a topic that is published on."""
    return not text or any(char in "+#" or not char.isprintable() for char in text) or len(text) > 1000


def _route(name: str, table: RouteSettings, sent: Kind | None, settings: Mapping[str, Any]) -> Route:
    fields = {
        key: FieldSpec(
            None if field.path is None else _path(field.path), field.scale * field.sign, field.value, field.decimals
        )
        for key, field in table.fields.items()
    }
    fixed = {_path(key): value for key, value in flatten(table.fixed)}
    if not sent:
        return Route(name, table.topic, fields, fixed)
    peer = {DSO: "dso", DISPATCH: "dispatch", FLEET: settings.get("fleet", "")}.get(sent.receiver, "")
    return Route(name, table.topic, fields, fixed, peer, tuple(f.name for f in sent.fields if not f.optional))


def _path(text: str) -> tuple[str, ...]:
    return tuple(text.split(".")) if text else ()


def _bad_topic(topic: str, of_units: bool, has_peer: bool) -> Iterator[tuple[str, str]]:
    allowed = [level for level, applies in ((PEER, has_peer), (UNIT, of_units)) if applies]
    if bad_level(topic):
        yield "topic", f"is empty or has a wildcard; write the topic out, with {PEER} for the other party's name"
    elif any(("{" in level or "}" in level) and level not in allowed for level in topic.split("/")):
        yield "topic", f"may have only {' and '.join(allowed) or 'plain levels'}, each as a whole level; correct it"


def _bad_fields(table: RouteSettings, known: list[str], of_units: bool) -> Iterator[tuple[str, str]]:
    if of_units:
        known = [*known, "units"]
    for name, field in table.fields.items():
        if name not in known:
            yield f"fields.{name}", f"is no field of this kind; {suggest(name, known)}"
        elif (field.path is None) == (field.value is None):
            yield f"fields.{name}", "needs either path or value; give one of them"
        elif name in ("peer", "units", "struck", "keep", "seq") and field.scale * field.sign != 1:
            yield f"fields.{name}", "is no quantity; remove its scale and sign"


def _bad_inward(route: Route) -> Iterator[tuple[str, str]]:
    paths = {f"fields.{name}": field.path for name, field in route.fields.items() if field.path is not None}
    for name in (name for name, field in route.fields.items() if field.value is not None):
        yield f"fields.{name}.value", "is for what the product sends; give it a constant under `fixed`"
    paths |= {f"fixed.{'.'.join(path)}": path for path in route.fixed}
    for (place, path), (other, longer) in permutations(paths.items(), 2):
        if longer[: len(path)] == path:
            yield place, f"would take the place of {other}; give each a path of its own"


def _bad_outward(route: Route) -> Iterator[tuple[str, str]]:
    if not route.peer and PEER not in route.topic and "peer" not in route.fields:
        yield "topic", f"does not say which aggregator is meant; put {PEER} in it, or give fields.peer"
    for name in (name for name, field in route.fields.items() if field.decimals is not None):
        yield f"fields.{name}.decimals", "is for what the product is given; remove it"
    for name in route.required:
        if route.fields and name not in route.fields and name not in IMPLIED.get(route.kind, ()):
            yield f"fields.{name}", "is missing; give its path, or a constant as { value = ... }"
