"""Scripted exchanges with one Bully machine, the second of three."""

import pytest

from aggbench.controllers import Context, Event, Message
from aggbench.controllers.election.access import AccessPoint
from aggbench.controllers.election.bully import ID_SPAN, Bully, State, Timers
from aggbench.controllers.election.sharing import share

IDS = {"low": 1, "me": 2, "high": 3}


def started(store=None):
    machine = Bully("lc", "g", "me", IDS, list(IDS), Timers(), {} if store is None else store)
    return machine, machine.start(0)


def term(number, name):
    return number * ID_SPAN + IDS[name]


def hear(machine, now_ms, kind, sender, seq=0):
    return machine.on_message(now_ms, kind, sender, {"seq": seq, "scope": "g", "group": "g"})


def sent(outcome):
    return [(action.kind, action.receiver) for action in outcome if isinstance(action, Message)]


def states(outcome):
    return [action.detail for action in outcome if isinstance(action, Event) and action.event == "lc_state"]


def test_with_no_answer_within_t1_it_announces_itself_to_the_lower_ids():
    machine, outcome = started()
    assert states(outcome) == ["INIT", "NO_COORDINATOR", "ELECTION"]
    assert (sent(outcome), machine.wake_ms) == ([("lc-election", "high")], 200)
    outcome = machine.on_timeout(200)
    assert (states(outcome), sent(outcome)) == (["NO_RESPONSE", "COORDINATOR"], [("lc-coordinator", "low")])
    assert states(machine.stop()) == ["INACTIVE"]


def test_with_an_answer_but_no_announcement_within_t2_it_calls_again():
    machine, _ = started()
    assert states(hear(machine, 40, "answer", "high")) == ["WAIT"]
    assert machine.wake_ms == 640
    outcome = machine.on_timeout(640)
    assert (states(outcome), sent(outcome)) == (["ELECTION"], [("lc-election", "high")])


def test_it_checks_seven_times_before_it_gives_up_on_its_coordinator():
    machine, _ = started()
    outcome = hear(machine, 1000, "coordinator", "high", term(1, "high"))
    while machine.state is State.REGULAR:
        outcome += machine.on_timeout(now_ms := machine.wake_ms)
    assert sent(outcome) == [("lc-check", "high")] * 7 + [("lc-election", "high")]
    assert now_ms == 1420


def test_a_term_outlives_a_crash_and_a_refusal_returns_it():
    store = {}
    hear(started(store)[0], 10, "coordinator", "high", term(5, "high"))
    machine, _ = started(store)
    [refusal] = hear(machine, 10, "coordinator", "high", term(4, "high"))
    assert (refusal.kind, refusal.body["seq"], machine.leader) == ("lc-refuse", term(5, "high"), None)


def test_a_rightful_leader_that_was_away_overtakes_the_newer_term():
    machine, _ = started()
    machine.on_timeout(200)
    assert sent(hear(machine, 900, "refuse", "low", term(7, "low"))) == [("lc-coordinator", "low")]
    assert machine.term == term(8, "me")


def test_the_access_point_repeats_the_last_order_to_a_successor_and_refuses_the_deposed():
    point = AccessPoint(Context("aggregator", {"nodes": IDS, "repeat": ["request"]}))

    def tell(sender, kind, **body):
        return sent(point.on_message(0, Message("aggregator", kind, body, None, sender)))

    tell("high", "sc-claim", seq=term(1, "high"))
    assert tell("dso", "request", kw=5) == [("request", "high")]
    assert tell("me", "sc-claim", seq=term(2, "me")) == [("request", "me"), ("linked", "me")]
    assert tell("high", "ack", via=("dso", term(1, "high"))) == [("sc-refuse", "high")]
    assert tell("me", "ack", via=("dso", term(2, "me"))) == [("ack", "dso")]


@pytest.mark.parametrize(("volume_kw", "expected"), [(10, [3, 9, -2]), (99, [10, 30, -2]), (-5, [0, 0, -2])])
def test_relief_is_shared_by_flexibility_and_covers_a_unit_that_must_draw_more(volume_kw, expected):
    reports = {name: {"baseline_kw": 30, "min_kw": kw} for name, kw in zip("abc", (20, 0, 32), strict=True)}
    assert list(share(volume_kw, reports).values()) == pytest.approx(expected)
