"""Scripted exchanges with the dispatch unit."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from aggbench import Context, Event, Message
from aggbench.controllers.dispatch.detectors import PhiDetector
from aggbench.controllers.dispatch.merit import merit_order
from aggbench.controllers.dispatch.unit import MeritOrderDispatch
from aggbench.scenarios.tc17.settings import DispatchSettings


class Script:
    """Two ideal aggregators, `a` the cheaper, on links with no delay that a test can cut. `c` is cheaper still."""

    def __init__(self, demand_kw, third_kw=0, **settings):
        offers = [{"aggregator": "a", "volume_kw": 80, "price": 1}, {"aggregator": "b", "volume_kw": 100, "price": 2}]
        offers += [{"aggregator": "c", "volume_kw": third_kw, "price": 0.5}] if third_kw else []
        names = [offer["aggregator"] for offer in offers]
        settings = DispatchSettings(**{"recovery": True} | settings).resolved() | {"offers": offers}
        self.unit = MeritOrderDispatch(Context("dispatch", settings))
        self.now_ms, self.kw, self.seq = 0, dict.fromkeys(names, 0.0), dict.fromkeys(names, -1)
        self.deaf, self.mute, self.events, self.told, self.totals, self.orders = set(), set(), [], [], [], []
        self.do(self.unit.on_start(0))
        self.request(demand_kw)
        self.wait(3)

    def request(self, kw):
        self.say("dso", "request", seq=self.now_ms, kw=kw)

    def say(self, sender, kind, **body):
        if sender not in self.mute:
            self.do(self.unit.on_message(self.now_ms, Message("dispatch", kind, body, sender=sender)))

    def do(self, actions):
        for action in list(actions):
            if isinstance(action, Event):
                self.events.append((self.now_ms, action.event, action.subject))
            elif action.kind == "shortfall":
                self.told.append(action.body)
            elif (name := action.receiver) not in self.deaf:
                self.orders.append(action)
                self.seq[name] = action.body["seq"]
                self.kw[name] = self.kw[name] if action.body.get("keep") else action.body["kw"]
                self.say(name, "ack", seq=self.seq[name], kw=self.kw[name])

    def wait(self, seconds):
        for _ in range(round(seconds * 100)):
            self.now_ms += 10
            if self.now_ms % 1000 == 200:
                self.say("dso", "meter", measured_ms=self.now_ms, kw=sum(self.kw.values()))
                for name, kw in self.kw.items():
                    self.say(name, "heartbeat", seq=self.seq[name], kw=kw, delivered_kw=kw)
            if self.unit.wake_ms is not None and self.unit.wake_ms <= self.now_ms:
                self.do(self.unit.on_timer(self.now_ms))
            self.totals.append(sum(self.kw.values()))

    def cut(self, name):
        self.deaf.add(name)
        self.mute.add(name)

    def restart(self):
        self.unit = MeritOrderDispatch(self.unit.context)
        self.do(self.unit.on_start(self.now_ms))

    def heal(self):
        self.deaf, self.mute = set(), set()

    def verdicts(self):
        return [event for _, event, subject in self.events if subject == "a"]


def test_a_hand_back_waits_for_an_overdue_ack():
    script = Script(demand_kw=60)
    script.cut("a")
    script.kw["a"] = 0.0
    script.wait(8)
    script.heal()
    script.wait(5)
    assert 0 < script.kw["a"] < 30
    script.cut("a")
    script.wait(6)
    assert min(script.totals[-600:]) == pytest.approx(57)


def test_two_that_return_together_share_the_hand_back():
    script = Script(demand_kw=100, third_kw=40)
    for name in "ac":
        script.cut(name)
        script.kw[name] = 0.0
    script.wait(8)
    script.heal()
    script.wait(5)
    assert 0 < script.kw["c"] < 20 and script.kw["a"] / script.kw["c"] == pytest.approx(60 / 40)
    for name in "ac":
        script.cut(name)
    script.wait(6)
    assert min(script.totals[-600:]) == pytest.approx(95)


@pytest.mark.parametrize("third_kw", [10, 40, 90])
def test_no_second_of_a_joint_hand_back_moves_more_than_one_step(third_kw):
    script = Script(demand_kw=100, third_kw=third_kw)
    for name in "ac":
        script.cut(name)
        script.kw[name] = 0.0
    script.wait(8)
    script.heal()
    covered_kw = []
    for _ in range(25):
        covered_kw.append(script.kw["b"])
        script.wait(1)
    assert max(before - after for before, after in pairwise(covered_kw)) == pytest.approx(5)
    assert script.kw == {"a": min(80, 100 - third_kw), "b": max(20 - third_kw, 0), "c": third_kw}


@pytest.mark.parametrize(("left_kw", "at_first_kw"), [(12, 60), (50, 10)])
def test_a_silent_share_that_collapses_is_written_off_until_the_meter_shows_that_the_rest_stays(left_kw, at_first_kw):
    script = Script(demand_kw=60)
    script.cut("a")
    script.wait(10)
    script.kw["a"] = left_kw
    script.wait(2)
    assert script.kw["b"] == at_first_kw
    script.wait(8)
    assert script.kw["b"] == 60 - left_kw


def test_a_cut_off_aggregator_is_not_replaced_twice():
    script = Script(demand_kw=60)
    script.cut("a")
    script.wait(6)
    script.request(100)
    assert script.kw == {"a": 60, "b": 40}
    assert (2200 + 4500, "unresponsive", "a") in script.events


def test_a_crashed_aggregators_share_is_covered_once_it_fades():
    script = Script(demand_kw=60)
    script.cut("a")
    script.wait(10)
    script.kw["a"] = 0
    script.wait(2)
    assert script.kw == {"a": 0, "b": 60}


def test_a_restart_does_not_take_the_cover_for_a_crashed_aggregator_away():
    script = Script(demand_kw=60)
    script.cut("a")
    script.kw["a"] = 0.0
    script.wait(8)
    script.restart()
    script.wait(8)
    assert set(script.totals[-800:]) == {60} and script.verdicts() == ["unresponsive"] * 2


def test_a_restart_does_not_hold_a_new_demand_up():
    script = Script(demand_kw=60)
    script.restart()
    script.request(70)
    assert script.kw == {"a": 70, "b": 0}


def test_a_lost_activation_is_repeated_without_an_alarm():
    script = Script(demand_kw=60)
    script.cut("a")
    script.request(70)
    script.wait(0.1)
    script.heal()
    script.wait(1)
    assert script.kw["a"] == 70 and script.verdicts() == []


def test_an_aggregator_that_is_heard_but_does_not_hear_stays_unresponsive():
    script = Script(demand_kw=60)
    script.deaf.add("a")
    script.request(70)
    script.wait(40)
    assert script.kw == {"a": 60, "b": 10} and script.verdicts() == ["unresponsive", "permanent"]


def test_after_a_temporary_fault_the_aggregator_returns_in_small_moves():
    script = Script(demand_kw=20)
    script.cut("a")
    script.wait(6)
    script.request(80)
    script.heal()
    del script.orders[:], script.totals[:]
    script.wait(20)
    steps = [20, *(order.body["kw"] for order in script.orders if order.receiver == "a")]
    assert script.verdicts() == ["unresponsive", "responsive"] and script.kw == {"a": 80, "b": 0}
    assert max(after - before for before, after in pairwise(steps)) <= 0.05 * 80
    assert script.totals == pytest.approx([80] * len(script.totals))


def test_a_struck_aggregator_returns_only_after_an_unbroken_hold_off():
    script = Script(demand_kw=60)
    script.cut("a")
    script.wait(35)
    assert script.told[-1]["struck"] == ["a"]
    for _ in range(3):  # a flapping link
        script.heal()
        script.wait(20)
        script.cut("a")
        script.wait(8)
    assert script.verdicts() == ["unresponsive", "permanent"]
    script.heal()
    script.wait(33)
    assert script.verdicts()[-1] == "responsive" and script.told[-1]["struck"] == []


def test_a_lost_handshake_in_the_hold_off_is_repeated():
    script = Script(demand_kw=60)
    script.cut("a")
    script.wait(35.1)
    script.heal()
    script.wait(3)
    for _ in range(6):  # it hears for a moment every four seconds, and never at a review
        script.deaf.add("a")
        script.wait(3.2)
        script.heal()
        script.wait(0.5)
        script.deaf.add("a")
        script.wait(0.3)
    script.heal()
    script.wait(6)
    assert script.verdicts() == ["unresponsive", "permanent", "responsive"]


@pytest.mark.parametrize(("demand_kw", "shortfall_kw"), [(190, 30), (10, -50)])
def test_what_the_rest_cannot_cover_is_reported(demand_kw, shortfall_kw):
    script = Script(demand_kw=60)
    script.cut("a")
    script.wait(6)
    script.request(demand_kw)
    assert script.told[-1]["kw"] == pytest.approx(shortfall_kw)


def test_a_stale_request_changes_nothing():
    script = Script(demand_kw=60)
    script.request(70)
    script.say("dso", "request", seq=0, kw=5)
    assert script.kw == {"a": 70, "b": 0}


def test_activations_go_out_once_per_request():
    script = Script(demand_kw=60)
    script.wait(60)
    assert [order.receiver for order in script.orders] == ["a", "b"]


def test_without_recovery_nothing_is_detected_or_moved():
    script = Script(demand_kw=60, recovery=False)
    script.cut("a")
    script.wait(60)
    script.request(75)
    assert script.kw == {"a": 60, "b": 0} and script.verdicts() == []


@pytest.mark.parametrize(("phi", "silence_ms"), [(0.301, 1000), (1.643, 1200), (4.499, 1400)])
def test_phi_reaches_its_published_values(phi, silence_ms):
    assert PhiDetector(0, 1000, phi, pause_ms=0).deadline_ms == pytest.approx(silence_ms, abs=1)


def test_phi_waits_longer_on_an_unsteady_link():
    steady, unsteady = PhiDetector(0, 1000, 8, 3000), PhiDetector(0, 1000, 8, 3000)
    for beat in range(1, 201):
        steady.heard(beat * 1000)
        unsteady.heard(beat * 1000 + 300 * (beat % 2))
    assert steady.deadline_ms - 200_000 == pytest.approx(4000 + 5.612 * 100, abs=2)
    assert unsteady.deadline_ms - 200_000 == pytest.approx(4000 + 5.612 * 300, abs=2)


@given(
    st.lists(st.tuples(st.sampled_from("abc"), st.integers(1, 50), st.integers(1, 20)), min_size=1, max_size=8),
    st.floats(0, 1),
)
def test_merit_order_costs_what_a_linear_program_does(rows, share):
    offers = [{"aggregator": name, "volume_kw": kw, "price": price} for name, kw, price in rows]
    demand_kw = share * sum(kw for _, kw, _ in rows)
    shares = merit_order(offers, demand_kw, dict.fromkeys("abc", 1e9))
    assert sum(shares.values()) == pytest.approx(demand_kw)
    cost = 0
    for name, kw, price in sorted(rows, key=lambda row: row[2]):
        cost += price * min(kw, shares[name])
        shares[name] -= min(kw, shares[name])
    bounds = [(0, kw) for _, kw, _ in rows]
    best = linprog([price for *_, price in rows], A_eq=[[1] * len(rows)], b_eq=[demand_kw], bounds=bounds)
    assert cost == pytest.approx(best.fun, abs=1e-4)


@pytest.mark.parametrize(("demand_kw", "shares"), [(25, {"a": 4, "b": 21}), (40, {"a": 10, "b": 30})])
def test_what_is_not_firm_is_taken_last_however_cheap(demand_kw, shares):
    offers = [{"aggregator": "a", "volume_kw": 20, "price": 1}, {"aggregator": "b", "volume_kw": 30, "price": 9}]
    assert merit_order(offers, demand_kw, {"a": 20, "b": 30}, firm_kw={"a": 4}) == shares
