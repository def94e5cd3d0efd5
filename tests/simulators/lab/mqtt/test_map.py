"""A product's settings, and its own topics and fields."""

import math
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggbench import Event, Message
from aggbench.formats.errors import InputError
from aggbench.scenarios.engine.loading import check_scenario, read_scenario
from aggbench.simulators.lab.remote.mqtt.mapping import Mapping
from aggbench.simulators.lab.remote.mqtt.payloads import Unreadable, actions_in

WATTS = {"scale": 0.001, "sign": -1}
DISPATCH = {
    "request": {"topic": "demand", "fields": {"kw": {"path": "", **WATTS}}},
    "heartbeat": {
        "topic": "up/{peer}",
        "fields": {"readings": {"path": "a.b", **WATTS}, "time_ms": {"path": "t", "scale": 1000}},
        "fixed": {"a": {"v": 2}},
    },
    "activate": {"topic": "down", "fields": {"peer": "site", "kw": {"path": "p.0", **WATTS}}},
    "unresponsive": {"topic": "alarm/{peer}", "fixed": {"state": "lost"}},
    "responsive": {"topic": "alarm/{peer}", "fixed": {"state": "ok"}},
}
AGGREGATOR = {
    "activate": {"topic": "order", "fields": {"kw": "kw"}},
    "ack": {"topic": "ok"},
    "telemetry": {"topic": "fleet", "fields": {"power_kw": {"path": "w", "scale": 0.001}}},
    "setpoint": {"topic": "set/{unit}", "fields": {"power_kw": {"path": "", **WATTS}, "lease_ms": {"value": 9000}}},
}


def checked(places, scenario="tc17-ts2", **more):
    places = {name: {"mqtt": "127.0.0.1:1883", **keys} for name, keys in places.items()}
    return check_scenario(read_scenario(scenario).changed({"portfolio.units": 9, "simulators": places, **more}))


@pytest.fixture(scope="module")
def products():
    each_unit = {"telemetry": {"topic": "unit/{unit}", "fields": {"power_kw": "p", "measured_ms": "t"}}}
    places = {
        "dispatch": {"map": DISPATCH, "names": {"aggregator-1": "north"}},
        "aggregator-1": {"map": AGGREGATOR},
        "aggregator-2": {"map": each_unit},
    }
    return checked(places).plan.products


def test_messages_take_the_products_form(products):
    mapping = Mapping(products["dispatch"])
    assert list(mapping.inward(0, Message("dispatch", "request", {"seq": 1, "kw": 12.5}))) == [("demand", -12500)]
    beat = Message("dispatch", "heartbeat", {"readings": [(700, 2.0)]}, sender="aggregator-1")
    assert list(mapping.inward(1500, beat)) == [("up/north", {"a": {"v": 2, "b": [[700, -2000]]}, "t": 1.5})]


def test_an_aggregator_that_has_just_started_gives_a_product_all_its_fields():
    routes = {"heartbeat": {"topic": "up/{peer}", "fields": {"delivered_kw": "now", "available_kw": "most"}}}
    mapping = Mapping(checked({"dispatch": {"map": routes}}).plan.products["dispatch"])
    first = Message("dispatch", "heartbeat", {"delivered_kw": 0.0, "readings": []}, sender="aggregator-1")
    assert list(mapping.inward(0, first)) == [("up/aggregator-1", {"now": 0, "most": 0})]


def test_payloads_take_ours(products):
    mapping = Mapping(products["dispatch"])
    order = mapping.outward(42, "down", {"site": "north", "p": [-3000]})
    assert order == [Message("aggregator-1", "activate", {"seq": 42, "kw": 3.0})]
    assert mapping.outward(0, "alarm/north", {"state": "lost"}) == [Event("unresponsive", "aggregator-1")]
    assert mapping.outward(0, "alarm/north", {"state": "warm"}) == []
    for payload, told in (({"site": "north"}, "has no `p.0`"), ({"site": "north", "p": ["3 W"]}, "no number at `p.0`")):
        with pytest.raises(Unreadable, match=told):
            mapping.outward(0, "down", payload)


def test_a_fleet_is_lists_or_a_topic_for_each_unit(products):
    first, second = Mapping(products["aggregator-1"]), Mapping(products["aggregator-2"])
    report = Message("", "telemetry", {"measured_ms": 5, "power_kw": np.array([1.0, math.nan])}, np.array([0, 2]))
    assert list(first.inward(0, report)) == [("fleet", {"w": [1000, None, None]})]
    units = second.spec.units
    assert dict(second.inward(0, report)) == {
        f"unit/{units[0]}": {"p": 1, "t": 5},
        f"unit/{units[2]}": {"p": None, "t": 5},
    }
    setpoint = Message("aggregator-1/units", "setpoint", {"power_kw": [-2.0], "lease_ms": 9000}, [1])
    assert first.outward(0, f"set/{first.spec.units[1]}", 2000) == [setpoint]


def test_a_handshake_changes_nothing_for_a_product_that_knows_none(products):
    mapping = Mapping(products["aggregator-1"])
    for body in ({"seq": 1, "kw": 7.0}, {"seq": 2, "kw": 0.0, "keep": True}):
        assert list(mapping.inward(0, Message("", "activate", body))) == [("order", {"kw": 7.0})]
    assert mapping.outward(0, "ok", {}) == [Message("dispatch", "ack", {"seq": 2, "kw": 7.0})]


def test_numbers_may_be_in_quotes_and_truths_are_none(products):
    mapping = Mapping(products["dispatch"])
    assert mapping.outward(0, "down", {"site": "north", "p": ["-1.5e3"]})[0].body["kw"] == 1.5
    for value in (True, "1,500", "nan", ""):
        with pytest.raises(Unreadable, match="no number"):
            mapping.outward(0, "down", {"site": "north", "p": [value]})
    with pytest.raises(Unreadable, match=r"name 'west' in simulators\.dispatch\.names"):
        mapping.outward(0, "down", {"site": "west", "p": [0]})


def test_orders_of_one_millisecond_keep_their_order(products):
    mapping = Mapping(products["dispatch"])
    orders = [mapping.outward(time_ms, "down", {"site": "north", "p": [0]})[0] for time_ms in (7, 7, 8, 20)]
    assert [order.body["seq"] for order in orders] == [7, 8, 9, 20]


def test_a_product_with_no_acks_integers_lists_and_its_own_time():
    fields = {"kw": {"path": "0.v", **WATTS, "decimals": 0}, "unix_ms": {"path": "0.t", "scale": 1000}}
    routes = {"activate": {"topic": "a", "fields": fields}, "heartbeat": {"topic": "b", "fields": {"delivered_kw": ""}}}
    mapping = Mapping(checked({"aggregator-1": {"map": routes}}).plan.products["aggregator-1"])
    before_s = time.time()
    [(_, [record])] = mapping.inward(0, Message("", "activate", {"seq": 4, "kw": 1.23456}), age_s=20)
    assert repr(record["v"]) == "-1235" and before_s - 20.01 < record["t"] < time.time() - 19.99
    beat = Message("dispatch", "heartbeat", {"delivered_kw": 1})
    assert mapping.outward(0, "b", 1) == [Message("dispatch", "ack", {"seq": 4, "kw": 1.23456}), beat]
    assert mapping.outward(0, "b", 1) == [beat]


def test_a_file_that_is_no_certificate_is_bad_input():
    for key in ("ca_file", "cert_file"):
        with pytest.raises(InputError, match=f"dispatch.{key}: .* in PEM"):
            checked({"dispatch": {"tls": True, key: __file__}})


KEYS = st.sampled_from(["receiver", "kind", "body", "units", "event", "subject", "site", "p", "state"])
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers(-9, 9) | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=4),
    max_leaves=8,
)


@given(JSON, st.sampled_from(["down", "alarm/north", None]))
def test_any_payload_is_read_or_refused(products, payload, topic):
    try:
        actions = Mapping(products["dispatch"]).outward(0, topic, payload) if topic else actions_in(payload)
    except Unreadable as error:
        assert "; " in str(error)
    else:
        assert all(isinstance(each, Event) or isinstance(each.body, dict) for each in actions)


def test_every_mistake_is_told_at_once_and_no_password_repeated(monkeypatch):
    monkeypatch.setenv("SECRET", "hunter22")
    routes = {
        "requst": {"topic": "a"},
        "meter": {"topic": "b/#", "fields": {"kW": "p"}},
        "heartbeat": {"topic": "c/{peer}"},
        "activate": {"topic": "c/north", "fields": {"seq": "n"}},
    }
    places = {
        "dispatch": {"mqtt": "mqtt://me:hunter22@lab:1883", "password_env": "hunter22", "map": routes},
        "aggregator-1": {"mqtt": "embedded", "clock": "simulated", "names": {"aggregator-7": "x"}},
        "aggregator-2": {
            "username": "me",
            "password_env": "SECRET",
            "cmd": "product -p hunter22",
            "folder": "no-such-folder",
            "password": "hunter22",
        },
        "grid": {},
    }
    with pytest.raises(InputError) as refusal:
        checked(places, realtime={"speed": 0.5})
    text = str(refusal.value)
    assert "hunter22" not in text
    for told in (
        'dispatch.mqtt: should be "HOST:PORT"',
        "dispatch.password_env: names no environment variable",
        "dispatch.clock: is the wall's",
        "map.requst: no dispatch unit sends or gets that; did you mean request?",
        "map.meter.topic: is empty or has a wildcard",
        "map.meter.fields.kW: is no field of this kind; did you mean kw?",
        "map.heartbeat.topic: is also that of `activate`",
        "map.activate.topic: does not say which aggregator",
        "map.activate.fields.kw: is missing",
        "aggregator-1.mqtt: gets a port that the product cannot know",
        "aggregator-1.names.aggregator-7: is not in this scenario",
        "aggregator-2.cmd: holds the password",
        "no-such-folder is not a folder",
        "did you mean simulators.aggregator-2.password_env?",
        "grid.mqtt: is for the dispatch unit or one aggregator",
    ):
        assert told in text


@pytest.mark.parametrize(
    ("name", "kind", "first", "second", "broker", "refused"),
    [
        ("dispatch", "activate", {"topic": "vpp/{peer}"}, {"topic": "vpp/north"}, "localhost:1883", True),
        ("dispatch", "activate", {"topic": "vpp/{peer}"}, {"topic": "vpp/north"}, "embedded:1883", True),
        ("dispatch", "activate", {"topic": "vpp/{peer}"}, {"topic": "vpp/north"}, "localhost:1884", False),
        ("dispatch", "heartbeat", {"topic": "vpp/{peer}"}, {"topic": "vpp/north"}, "127.0.0.1:1883", True),
        ("aggregator-1", "activate", {"topic": "order"}, {}, "127.0.0.1:1883", True),
        ("aggregator-1", "heartbeat", {"topic": "up"}, {}, "127.0.0.1:1883", True),
        ("aggregator-1", "heartbeat", {"topic": "up", "fixed": {"n": 1}}, {"fixed": {"n": 2}}, "127.0.0.1:1883", False),
        ("aggregator-1", "setpoint", {"topic": "der/{unit}"}, {}, "127.0.0.1:1883", True),
        ("aggregator-1", "telemetry", {"topic": "der/{unit}"}, {}, "127.0.0.1:1883", False),
    ],
)
def test_two_products_may_not_meet_on_a_topic(name, kind, first, second, broker, refused):
    places = {name: {"map": {kind: first}}, "aggregator-2": {"mqtt": broker, "map": {kind: first | second}}}
    if refused:
        with pytest.raises(InputError, match=f"aggregator-2.map.{kind}.topic: is also that of {name}'s `{kind}`"):
            checked(places)
    else:
        assert len(checked(places).plan.products) == 2


def test_an_elected_aggregator_and_a_second_bench_are_refused():
    with pytest.raises(InputError, match=r"(?s)aggregator-1.mqtt: .* not elected.*election.compare"):
        checked({"aggregator-1": {}, "dispatch": {}}, "tc17-elected")


def test_only_those_of_a_crashs_targets_that_cannot_be_killed_are_cut():
    crash = {"main": {"kind": "crash", "target": ["aggregator-1", "aggregator-2"]}}
    plan = checked({"aggregator-1": {}, "aggregator-2": {"cmd": "product"}}, faults=crash).plan
    found = [(fault["kind"], fault["targets"]) for fault in plan.ict.faults]
    assert found == [("crash", ["aggregator-2"]), ("cut", ["aggregator-1"])] and plan.ict.faults[1]["peers"] is None
    assert plan.facts["faults"] == plan.ict.faults


def test_a_hunt_refuses_the_wall_clock(cli):
    done = cli("hunt", "tc17-ts2", "--set", "simulators.dispatch.mqtt=127.0.0.1:1883")
    assert done.status == 2 and "a hunt needs runs that repeat" in done.err
