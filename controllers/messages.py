"""Each kind of message, declared once. The manual and the check of what controllers send both come from here.

The election's own messages are no part of this: they pass only between our nodes.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from enum import Enum
from functools import cache

import numpy as np

DSO, DISPATCH, AGGREGATOR, FLEET = "DSO", "dispatch unit", "aggregator", "fleet"
METER, FORECASTER, AGENT = "meter", "forecaster", "agent"
VOLTAGE_DSO, SC, LC = "voltage DSO", "SC", "LC"
VIEWS = ("unresponsive", "permanent", "responsive")  # the events in which a dispatch unit tells of an aggregator


class Shape(Enum):
    NUMBER = "a number"
    FLAG = "true or false"
    PER_UNIT = "a number for each unit"
    PER_STEP = "a number for each step of the horizon"
    NAMES = "a list of names"
    PAIRS = "a list of pairs of numbers"
    TABLE = "a table"


@dataclass(frozen=True)
class Field:
    """Its name ends in its unit."""

    name: str
    shape: Shape
    meaning: str
    optional: bool = False


@dataclass(frozen=True)
class Kind:
    name: str
    senders: tuple[str, ...]
    receiver: str
    studies: str
    fields: tuple[Field, ...]


NUMBER, FLAG, PER_UNIT, PER_STEP, NAMES, PAIRS, TABLE = Shape
MEASURED = Field("measured_ms", NUMBER, "When it was measured, on the sender's clock")
LEASE = Field("lease_ms", NUMBER, "How long it holds unless it is renewed")
ORDERED = Field("seq", NUMBER, "Rising; a unit ignores an older one. By default, the time of sending", True)
STEP = Field("step", NUMBER, "The number of the step that it is for")
FORECAST = (
    STEP,
    Field("outdoor_c", PER_STEP, "The outdoor temperature"),
    Field("sun", PER_STEP, "The irradiance, in kW/m2"),
    Field("pv_kw", PER_STEP, "What the PV feeds in"),
    Field("other_kw", PER_STEP, "The load that is not planned"),
)
RELIEF = "TC17, election"

KINDS = (
    Kind("request", (DSO,), DISPATCH, RELIEF, (
        Field("seq", NUMBER, "Rising"),
        Field("kw", NUMBER, "The relief that is wanted"),
    )),
    Kind("meter", (DSO,), DISPATCH, RELIEF, (
        MEASURED,
        Field("kw", NUMBER, "The relief that all units deliver together"),
        Field("request_seq", NUMBER, "The `seq` of the request in force, once there is one", True),
        Field("request_kw", NUMBER, "Its `kw`, so that a request that was lost or forgotten is made good", True),
    )),
    Kind("shortfall", (DISPATCH,), DSO, "TC17", (
        Field("kw", NUMBER, "The relief that is not covered; negative for too much, and 0 once all is covered"),
        Field("struck", NAMES, "The aggregators that are struck from the merit-order list", True),
    )),
    Kind("activate", (DISPATCH,), AGGREGATOR, "TC17, election, FRR", (
        Field("seq", NUMBER, "Rising, also after a restart; an aggregator ignores an older one"),
        Field("kw", NUMBER, "The relief to deliver from now on"),
        Field("keep", FLAG, "Makes it a handshake, which is answered and changes nothing", True),
        Field("expires_ms", NUMBER, "If it arrives after this, it counts only as a handshake", True),
    )),
    Kind("ack", (AGGREGATOR,), DISPATCH, "TC17, election, FRR", (
        Field("seq", NUMBER, "That of the `activate` which it answers"),
        Field("kw", NUMBER, "The relief that it now means to deliver"),
    )),
    Kind("heartbeat", (AGGREGATOR,), DISPATCH, RELIEF, (
        Field("delivered_kw", NUMBER, "The relief that its units last reported"),
        Field("available_kw", NUMBER, "The most that it could deliver", True),
        Field("firm_kw", NUMBER, "The part of that which needs no unit that has lately dropped out", True),
        Field("seq", NUMBER, "That of the `activate` in force; -1 if it has had none since it started", True),
        Field("kw", NUMBER, "The relief of that `activate`", True),
        Field("readings", PAIRS, "Its latest deliveries in kW, each after its `measured_ms`", True),
    )),
    Kind("setpoint", (AGGREGATOR, AGENT), FLEET, "all but voltage", (
        Field("power_kw", PER_UNIT, "The power to draw; NaN leaves a unit neutral"),
        LEASE,
        ORDERED,
        Field("cooling", PER_UNIT, "True for a building that is to cool", True),
    )),
    Kind("telemetry", (FLEET,), AGGREGATOR, "all", (
        MEASURED,
        Field("power_kw", PER_UNIT, "What it draws"),
        Field("baseline_kw", PER_UNIT, "What it would draw if it had never been activated"),
        Field("min_kw", PER_UNIT, "The least that its owner allows now"),
        Field("max_kw", PER_UNIT, "The most"),
        Field("state", PER_UNIT, "Its charge from 0 to 1, or its temperature in C; else NaN"),
        Field("outdoor_c", NUMBER, "FRR: the outdoor temperature", True),
        Field("sun", NUMBER, "FRR: the irradiance, in kW/m2", True),
        Field("willingness", PER_UNIT, "Voltage: the time that an EV needs to charge, over the time that it has", True),
        Field("wanted_kw", PER_UNIT, "Voltage: what an EV's own controller would draw, with no order", True),
        Field("reactive_kvar", PER_UNIT, "Voltage: what an inverter absorbs", True),
        Field("droop_kvar", PER_UNIT, "Voltage: the part of that which its own controller adds", True),
        Field("limit_kvar", PER_UNIT, "Voltage: what it has room for, either way", True),
    )),
    Kind("frequency", (METER,), AGGREGATOR, "FCR", (MEASURED, Field("hz", NUMBER, "The system frequency"))),
    Kind("droop", (AGGREGATOR,), FLEET, "FCR", (
        Field("up_kw", PER_UNIT, "Its relief when the frequency is at its lowest"),
        Field("down_kw", PER_UNIT, "Its extra load when the frequency is at its highest"),
        LEASE,
        ORDERED,
    )),
    Kind("forecast", (FORECASTER,), AGGREGATOR, "PowerMax", FORECAST),
    Kind("turn", (AGGREGATOR,), AGENT, "PowerMax", (
        *FORECAST,
        Field("low_kw", PER_STEP, "The least that the others' plans leave for this unit to draw"),
        Field("high_kw", PER_STEP, "The most"),
    )),
    Kind("plan", (AGENT,), AGGREGATOR, "PowerMax", (
        STEP,
        Field("power_kw", PER_STEP, "What the unit will draw; None keeps its last plan"),
    )),
    Kind("commit", (AGGREGATOR,), AGENT, "PowerMax", (STEP,)),
    Kind("measurement", (METER,), VOLTAGE_DSO, "voltage", (MEASURED, Field("vm_pu", NUMBER, "Its bus's voltage"))),
    Kind("offer", (LC,), SC, "voltage", (
        Field("kw", TABLE, "The zone's EV load: `now`, `preferred`, `min`, `max`, and the `price` of moving it"),
        Field("kvar", TABLE, "The same for its inverters' reactive power"),
    )),
    Kind("offer", (SC,), VOLTAGE_DSO, "voltage", (Field("zones", TABLE, "Each LC's `offer`, by its zone"),)),
    Kind("request", (VOLTAGE_DSO,), SC, "voltage", (
        Field("seq", NUMBER, "Rising"),
        Field("zones", TABLE, "The `kw` and `kvar` that are wanted, by zone"),
    )),
    Kind("activate", (SC,), LC, "voltage", (
        Field("seq", NUMBER, "That of the `request`"),
        Field("kw", NUMBER, "The zone's EV load"),
        Field("kvar", NUMBER, "The reactive power that its inverters are to absorb"),
    )),
    Kind("order", (LC,), FLEET, "voltage", (
        Field("power_kw", PER_UNIT, "An EV's power; NaN leaves it to its own controller"),
        Field("reactive_kvar", PER_UNIT, "An inverter's reactive power, to which it adds its droop; NaN for none"),
        LEASE,
        ORDERED,
    )),
)  # fmt: skip


@cache
def sent_by(role: str) -> dict[str, Kind]:
    return {kind.name: kind for kind in KINDS if role in kind.senders}


def mistakes(role: str, name: str, body: Mapping[str, object]) -> Iterator[str]:
    """Yield what is wrong with a message from someone in a role. Keys of the sender's own are allowed."""
    if (kind := sent_by(role).get(name)) is None:
        yield f"no {role} of ours sends that kind{nearest(name, list(sent_by(role)))}"
        return
    for field in kind.fields:
        if field.name in body:
            if not _fits(field.shape, body[field.name]):
                yield f"its {field.name} is {body[field.name]!r:.40}, and should be {field.shape.value}"
            continue
        strange = [str(key) for key in body if all(key != other.name for other in kind.fields)]
        near = get_close_matches(
            field.name, [key.lower() for key in strange], n=1, cutoff=0.85 if field.optional else 0.5
        )
        if near:
            yield f"it has {next(key for key in strange if key.lower() == near[0])}; did you mean {field.name}?"
        elif not field.optional:
            yield f"it has no {field.name}; add it"


def nearest(word: str, known: list[str], cutoff: float = 0.7) -> str:
    near = get_close_matches(word.lower(), known, n=1, cutoff=cutoff)
    return f"; did you mean `{near[0]}`?" if near else ""


def _fits(shape: Shape, value: object) -> bool:
    if shape is NUMBER:
        return isinstance(value, int | float | np.number) and math.isfinite(value)
    if shape is FLAG:
        return isinstance(value, bool | int | np.bool_)
    if shape is TABLE:
        return isinstance(value, Mapping)
    if shape is NAMES:
        return isinstance(value, list | tuple | set | frozenset)
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return False
    if shape is PAIRS:
        return not array.size or (array.shape[1:] == (2,) and bool(np.isfinite(array).all()))
    return array.ndim <= 1 and not np.isinf(array).any()
