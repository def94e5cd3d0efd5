"""Products over MQTT: checking their settings, and putting them into a study's plan."""

import os
import re
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from pathlib import Path

from aggbench.controllers.base import DAY_S
from aggbench.controllers.messages import AGGREGATOR, DISPATCH, VIEWS
from aggbench.formats.errors import Problems, suggest
from aggbench.formats.runfile.facts import FaultFacts, ProductFacts
from aggbench.scenarios.parts.lab.places import PlaceSettings
from aggbench.scenarios.parts.lab.routes import bad_level, plan_routes
from aggbench.scenarios.parts.lab.shared_topics import shared_topics
from aggbench.scenarios.parts.plan import Plan
from aggbench.scenarios.parts.settings import RunSettings
from aggbench.simulators.hosts.controllers import Member
from aggbench.simulators.lab.remote.connection import split_address
from aggbench.simulators.lab.remote.mqtt.client import tls_context
from aggbench.simulators.lab.remote.mqtt.spec import EMBEDDED, BrokerSpec, ProductSpec

OF_BROKER = ("username", "password_env", "tls", "ca_file", "cert_file", "key_file")
OF_PRODUCT = ("clock", "prefix", "startup_s", "events", "names", "map", *OF_BROKER)
OF_MOSAIK = ("connect", "params", "time_resolution")


def plan_products(settings: RunSettings, plan: Plan, members: Mapping[str, Member], problems: Problems) -> None:
    """`members` are the controllers that a product could take the place of."""
    able = {name: member for name, member in members.items() if member.role in (DISPATCH, AGGREGATOR)}
    for name, place in settings.simulators.items():
        key, known = f"simulators.{name}", len(problems.found)
        for stray in (own for own in (OF_MOSAIK if place.is_product else OF_PRODUCT) if own in place.model_fields_set):
            whose = "is for mosaik's protocol; remove it" if place.is_product else "is for a product; set mqtt"
            problems.add(f"{key}.{stray}", whose)
        if not place.is_product:
            continue
        if name not in able:
            cure = suggest(name, able) if able else "this study has none that runs by itself"
            problems.add(f"{key}.mqtt", f"is for the dispatch unit or one aggregator that is not elected; {cure}")
            continue
        for own, text in (*_bad_broker(place), *_bad_product(name, place, settings, plan, members)):
            problems.add(f"{key}.{own}", text)
        inward, outward = plan_routes(f"{key}.map", place.map, able[name], problems)
        if len(problems.found) == known:
            broker = BrokerSpec(*_address(place), **place.model_dump(include=set(OF_BROKER)))
            given = place.model_dump(include={"prefix", "timeout_s", "startup_s", "cmd", "folder"}, exclude_none=True)
            role, own_settings, wall = able[name].role, able[name].settings, place.clock == "wall"
            plan.products[name] = ProductSpec(
                name, role, own_settings, broker, wall, **given, inward=inward, outward=outward, names=place.names
            )
    for key, text in shared_topics(plan.products.values()):
        problems.add(key, text)
    if plan.products:
        plan.facts["products"] = {name: _facts(settings.simulators[name], plan, name) for name in plan.products}
        plan.facts["notes"] = [*plan.facts.get("notes", ()), *_notes(settings, plan)]
        unkillable = {name for name, spec in plan.products.items() if not spec.cmd}
        recorded = _crashes_as_cuts(plan.facts["faults"], unkillable)
        plan.ict.faults[:], plan.facts["faults"] = _crashes_as_cuts(plan.ict.faults, unkillable), recorded


def _address(place: PlaceSettings) -> tuple[str, int]:
    return (EMBEDDED, 0) if place.mqtt == EMBEDDED else split_address(place.mqtt or "")


def _bad_broker(place: PlaceSettings) -> Iterator[tuple[str, str]]:
    """No message repeats what was given, which may be a password in the wrong place."""
    try:
        host, port = _address(place)
    except ValueError:
        host, port = "", 0
    if not host or any(char in host for char in "@/ "):
        yield (
            "mqtt",
            'should be "HOST:PORT" or "embedded"; TLS and a login have the keys tls, username and password_env',
        )
    for module, package in {"paho": "paho-mqtt", **({"amqtt": "amqtt"} if host == EMBEDDED else {})}.items():
        if find_spec(module) is None:
            yield "mqtt", f"needs {package}; install it with: pip install 'aggbench[mqtt]'"
    if host == EMBEDDED:
        yield from ((key, "is for a broker of your own; remove it") for key in OF_BROKER if getattr(place, key))
        if not port and not any(word in (place.cmd or "") for word in ("%(addr)s", "%(port)s")):
            yield "mqtt", 'gets a port that the product cannot know; give a cmd with %(addr)s, or write "embedded:1883"'
        return
    if place.password_env is not None:
        if not (password := os.environ.get(place.password_env)):
            yield "password_env", "names no environment variable that is set; give the variable's name, and export it"
        elif _holds(place.cmd or "", password):
            yield "cmd", "holds the password, which would be recorded; have the product read it from the environment"
        if place.username is None:
            yield "username", "is missing, and MQTT has no password without one; add it"
    for key in ("ca_file", "cert_file", "key_file"):
        if (file := getattr(place, key)) and not place.tls:
            yield key, "is for TLS; set tls = true"
        elif file and not Path(file).is_file():
            yield key, f"{file} is not a file; check the path"
    if place.key_file and not place.cert_file:
        yield "cert_file", "is missing, and key_file is of no use without it; add it"
    if _unreadable(place.ca_file):
        yield "ca_file", "holds no certificate that can be read; give one in PEM"
    elif _unreadable(place.ca_file, place.cert_file, place.key_file):
        yield "cert_file", "and key_file are no certificate and its key; give both in PEM, with the key unencrypted"


def _unreadable(*files: str | None) -> bool:
    if not any(files) or not all(Path(file).is_file() for file in files if file):
        return False
    try:
        tls_context(*files)
    except OSError:
        return True
    return False


def _holds(command: str, password: str) -> bool:
    """A short one may be part of another word by chance."""
    whole = re.search(rf"(?<![^\s=:\"']){re.escape(password)}(?![^\s@\"'])", command)
    return bool(whole) or (len(password) >= 10 and password in command)


def _bad_product(
    name: str, place: PlaceSettings, settings: RunSettings, plan: Plan, members: Mapping[str, Member]
) -> Iterator[tuple[str, str]]:
    if bad_level(f"{place.prefix}/{name}") or not place.prefix:
        yield "prefix", f"makes no topic with {name!r}; neither may be empty, or have a + or a #"
    if place.cmd and place.folder and not Path(place.folder).is_dir():
        yield "folder", f"{place.folder} is not a folder; check the path"
    if place.clock == "simulated":
        for key in sorted({"map", "names", "startup_s"} & place.model_fields_set):
            yield key, 'is for clock = "wall"; in simulated time a product answers each step on the bench\'s own topics'
    elif (settings.speed() or 1) < 1:
        yield "clock", "is the wall's, so a slowed run would make the product look quick; set realtime.speed to 1"
    known = ["dso", *members, *plan.fleets, *plan.ders.units["name"]]
    for ours, theirs in place.names.items():
        if ours not in known:
            yield f"names.{ours}", f"is not in this scenario; {suggest(ours, known)}"
        elif bad_level(theirs) or "/" in theirs or list(place.names.values()).count(theirs) > 1:
            yield f"names.{ours}", "must differ from the others, and be one level of a topic; take out any /, + or #"
    used = " ".join(route.topic for route in place.map.values())
    in_topics = list(members) if "{peer}" in used else []
    if "{unit}" in used:
        in_topics += members[name].settings.get("units", [])
    for ours in (ours for ours in in_topics if ours not in place.names and (bad_level(ours) or "/" in ours)):
        yield "names", f"{ours!r} cannot be a level of a topic; give the product's name for it"


def _facts(place: PlaceSettings, plan: Plan, name: str) -> ProductFacts:
    meter = place.map.get("meter")
    crashes = [fault["name"] for fault in plan.ict.faults if fault["kind"] == "crash" and name in fault["targets"]]
    waited_s = place.startup_s if place.cmd else DAY_S
    return {
        "clock": place.clock,
        "waited_s": waited_s if place.on_wall else 0.0,
        "events": (any(view in place.map for view in VIEWS) or None) if place.events is None else place.events,
        "shortfalls": not place.map or "shortfall" in place.map,
        "meter_repeats": not place.map or bool(meter and (not meter.fields or "request_kw" in meter.fields)),
        "cut_for_crash": [] if place.cmd else crashes,
    }


def _notes(settings: RunSettings, plan: Plan) -> Iterator[str]:
    for name, spec in plan.products.items():
        if faults := plan.facts["products"][name]["cut_for_crash"]:
            yield f"{name} has no cmd to be killed by, so its crash ({', '.join(faults)}) is a cut of all its links"
        if spec.wall and settings.devices:
            yield f"{name} is on the wall clock, so set-points reach devices only at the next electrical step"


def _crashes_as_cuts(faults: list[FaultFacts], names: set[str]) -> list[FaultFacts]:
    changed: list[FaultFacts] = []
    for fault in faults:
        cut = [target for target in fault["targets"] if target in names and fault["kind"] == "crash"]
        if others := [target for target in fault["targets"] if target not in cut]:
            changed.append({**fault, "targets": others})
        if cut:
            name = f"{fault['name']} (cut)" if others else fault["name"]
            changed.append({**fault, "name": name, "kind": "cut", "targets": cut, "peers": None})
    return changed
