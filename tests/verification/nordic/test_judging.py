from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from aggbench.verification.nordic.doubts import cautions
from aggbench.verification.nordic.loop import Loop
from aggbench.verification.nordic.requirements import judge, spare_delay_s, stability
from aggbench.verification.nordic.rules import FCR_D_UP, FCR_N, signals


@pytest.mark.parametrize(("lag_s", "first_fails_s"), [(0, 1.96), (1, 1.06)])
def test_an_ideal_droop_first_fails_stability_at_the_known_delay(reserve, lag_s, first_fails_s):
    assert judge(reserve("n", 0.98 * first_fails_s, lag_s).evidence).capacity_kw == 100
    late = judge(reserve("n", 1.02 * first_fails_s, lag_s).evidence)
    assert (late.failed, late.capacity_kw) == (["stability"], 0)
    assert spare_delay_s(reserve("n", 0.5, lag_s).evidence) + 0.5 == pytest.approx(first_fails_s, abs=0.011)


@pytest.mark.parametrize("product", ["d-up", "d-down"])
@pytest.mark.parametrize("delay_s", [0, 1])
def test_the_ramps_give_the_known_energies(reserve, product, delay_s):
    found = judge(reserve(product, delay_s).evidence)
    values = {name: requirement.value for name, requirement in found.requirements.items()}
    assert found.capacity_kw == 100
    assert values["energy"] == pytest.approx(6.667 - delay_s, rel=0.002)
    # Half of the capacity is too much until ramp 2 passes 49.5 Hz, and that falls to nothing by 49.7 Hz.
    assert values["deactivation"] == pytest.approx(0.5 * (0.5 + 0.05 / 0.09 + delay_s) + 0.25 * 0.2 / 0.09, rel=0.01)
    assert (values["steady_state"], values["power"], values["no_fall"]) == pytest.approx((1, 1, 0), abs=1e-6)


@pytest.mark.parametrize(
    ("product", "gain", "kw"),
    [
        ("n", 0.951, 100),
        ("n", 0.9, 94.7),
        ("n", 0.85, 0),
        ("n", 1.19, 100),
        ("n", 1.21, 0),
        ("d-up", 0.72, 75.7),
        ("d-down", 0.71, 0),
        ("d-down", 1.21, 0),
        ("n", 0, 0),
        ("d-up", -1, 0),
    ],
)
def test_a_weak_response_reduces_the_capacity_as_far_as_the_rules_allow(reserve, product, gain, kw):
    assert judge(reserve(product, gain=gain).evidence).capacity_kw == kw


def test_a_reduction_does_not_cure_one_direction_at_the_cost_of_the_other(reserve):
    lopsided = reserve("n", gain=0.87)
    lopsided.add("sequence", 660.1, 960, -28)
    assert judge(lopsided.evidence).failed == ["steady_state"]


def test_a_slow_response_is_cured_by_a_reduction(reserve):
    found = judge(reserve("d-up", lag_s=4).evidence).requirements
    # A ramp of 5/3 s and then a level, through a lag of 4 s.
    power = 1 - 4 / (5 / 3) * (np.exp(-(7.5 - 5 / 3) / 4) - np.exp(-7.5 / 4))
    assert (found["power"].value, found["power"].factor) == pytest.approx((power, power / 0.86), abs=0.002)


def test_performance_is_the_closed_loops_gain(reserve):
    found = judge(reserve("n", lag_s=60).evidence).requirements["performance"]
    s = 2j * np.pi / np.array(FCR_N.periods_s)
    system = 6000 * 50 / 42000 / (2 * 190 / 42 * s + 0.5)
    expected = max(0.95 * abs(system / (1 + system / (60 * s + 1)) / (70 * s + 1)))
    assert not found.passed and found.value == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("product", [FCR_N, FCR_D_UP])
@pytest.mark.parametrize("sign", [1, -1])
def test_no_long_delay_and_no_wrong_sign_is_stable_however_far_the_curve_is_from_the_point(product, sign):
    periods_s = np.array(product.periods_s[::-1], float)
    delays_s = np.arange(3.5 if sign > 0 else 0, 25, 0.05)
    found = [stability(Loop(product, periods_s, sign * np.exp(-2j * np.pi * d / periods_s))) for d in delays_s]
    assert [delay_s for delay_s, each in zip(delays_s, found, strict=True) if each.passed] == []
    assert any(each.value > each.limit for each in found)


@pytest.mark.parametrize(("share", "lag_s"), [(1, 0), (0.3, 60), (0.2, 90), (2, 20)])
def test_a_fast_part_with_a_slow_one_is_stable(share, lag_s):
    periods_s = np.array(FCR_N.periods_s[::-1], float)
    s = 2j * np.pi / periods_s
    assert stability(Loop(FCR_N, periods_s, (share * lag_s * s + 1) / (lag_s * s + 1))).passed


def test_a_meter_that_the_test_bypassed_counts_as_a_lag(reserve):
    assert spare_delay_s(replace(reserve("n").evidence, meter_lag_s=1)) == pytest.approx(1.06, abs=0.01)


@pytest.mark.parametrize(
    ("product", "test", "change", "failed"),
    [
        ("n", "sequence", (450, 480, -100), "endurance"),
        ("d-down", "sequence", (200, 215, 50), "endurance"),
        ("d-up", "sequence", (99, 140, -100), "endurance"),  # given up before it was ever full for 10 s
        ("n", "sequence", (366, 410, -100), "endurance"),
        ("d-down", "sequence", (755, 1050, -100), "release"),
        ("d-up", "sequence", (720, 723, -20), "no_fall"),
        ("d-up", "sequence", (40, 50, 80), "deactivation"),
        ("d-up", "sequence", (690, 695.5, -90), "energy"),
        ("d-up", 25, (100, 112, 150), "linearity"),
    ],
)
def test_each_flaw_fails_its_own_requirement(reserve, product, test, change, failed):
    flawed = reserve(product)
    flawed.add(test, *change)
    assert judge(flawed.evidence).failed == [failed]


@pytest.mark.parametrize(("rise_s", "failed"), [(200, []), (700, ["rise", "endurance"])])
def test_a_level_that_is_held_for_longer_gives_no_more_time_to_reach_it(reserve, rise_s, failed):
    slow = reserve("n")
    time_s, hz = signals(FCR_N)["steps"]
    share = np.where(hz < 49.91, np.clip((time_s - 360) / rise_s, 0, 1), (50 - hz) / 0.1)
    slow.tests["sequence"] = pd.DataFrame({"time_s": time_s, "frequency_hz": hz, "power_kw": 100 * share})
    assert judge(slow.evidence).failed == failed


@pytest.mark.parametrize(
    ("bend", "expected"),
    [
        (lambda kw, time_s: kw + 50 * np.sin(np.pi * time_s), ["oscillates"]),
        (lambda kw, time_s: 100 * (kw / 100).round(), ["not_proportional"]),
        (lambda kw, time_s: 2 * (kw - kw.clip(-50, 50)), ["not_proportional"]),
        (lambda kw, time_s: (10 * kw).clip(-100, 100), ["not_proportional"]),
        (lambda kw, time_s: 5 * (kw / 5).round(), []),
    ],
)
def test_what_the_formulas_pass_and_the_rules_words_do_not_is_remarked_on(reserve, bend, expected):
    bent = reserve("n")
    for table in bent.tests.values():
        table["power_kw"] = bend(table.power_kw, table.time_s)
    found = judge(evidence := bent.evidence)
    assert found.passed and [*cautions(evidence, found)] == ["endurance", *expected]


def test_declaring_too_much_does_not_hide_a_late_deactivation(reserve):
    late = reserve("d-up")
    late.add("sequence", 36, 40, 60)
    assert judge(late.evidence).failed == ["deactivation"]
    found = judge(more := replace(late.evidence, declared_kw=130))
    assert found.passed and "deactivation" in cautions(more, found)


def test_a_sines_start_from_rest_does_not_flatter_a_late_response(reserve):
    late = reserve("n", 2, periods={10: 5}).evidence
    assert late.loop.response[-1] == pytest.approx(np.exp(-0.4j * np.pi), abs=0.002) and not judge(late).passed


def test_the_worst_of_several_playings_counts(reserve):
    twice = reserve("n")
    twice.tests["again"] = reserve("n", gain=0.9).tests["sequence"]
    assert judge(twice.evidence).capacity_kw == 94.7


@pytest.mark.parametrize("product", ["n", "d-up"])
@pytest.mark.parametrize("seed", range(3))
def test_a_real_loggers_flaws_change_little(reserve, product, seed):
    rough, random = reserve(product, 0.5, 0.5), np.random.default_rng(seed)
    clean = judge(rough.evidence).requirements
    for name, table in rough.tests.items():
        hz = table.frequency_hz + 0.004 + random.normal(0, 0.002, len(table))
        table["frequency_hz"] = (hz / 0.005).round() * 0.005
        table["power_kw"] += 2000 + random.normal(0, 1.5, len(table))
        table["time_s"] = 1.001 * table.time_s + random.uniform(0, 0.01, len(table))
        rough.tests[name] = table[random.random(len(table)) > 0.02]
    found = judge(evidence := rough.evidence)
    assert found.capacity_kw == 100 and [*cautions(evidence, found)] == ["endurance"]
    for name in clean.keys() - {"linearity", "no_fall", "release"}:
        assert found.requirements[name].value == pytest.approx(clean[name].value, rel=0.03)


def test_a_drift_does_not_turn_a_sines_phase(reserve):
    drifting = reserve("n", 1)
    drifting.tests[10]["power_kw"] += 2 * drifting.tests[10].time_s
    assert drifting.evidence.loop.response[-1] == pytest.approx(np.exp(-0.2j * np.pi), abs=0.002)


@pytest.mark.parametrize(
    ("product", "change", "name", "said"),
    [("n", (360, 380, -100), "late_step", "gets 33%"), ("d-up", (754, 1050, -25), "dead_band", "moves by 25%")],
)
def test_a_late_wake_and_a_missing_dead_band_are_remarked_on(reserve, product, change, name, said):
    flawed = reserve(product)
    flawed.add("sequence", *change)
    assert said in cautions(evidence := flawed.evidence, judge(evidence))[name]


@pytest.mark.parametrize(("delay_s", "lag_s"), [(1.9, 0), (0, 3), (0, 30)])
def test_no_delay_or_lag_is_taken_for_a_late_wake(reserve, delay_s, lag_s):
    evidence = reserve("n", delay_s, lag_s).evidence
    assert "late_step" not in cautions(evidence, judge(reserve().evidence))


def test_a_response_that_comes_before_its_cause_is_remarked_on(reserve):
    evidence = reserve("n", delay_s=-0.5).evidence
    assert "leads" in cautions(evidence, judge(evidence))


@pytest.mark.parametrize(
    ("product", "spoilt"), [("n", (360, 600, -200)), ("n", (660, 860, 200)), ("d-up", (90, 370, -100))]
)
def test_a_step_that_comes_minutes_late_or_the_wrong_way_fails_whatever_the_sines_show(reserve, product, spoilt):
    late = reserve(product)
    late.add("sequence", *spoilt)
    assert "rise" in judge(late.evidence).failed


def test_the_rise_of_a_lag_is_its_closed_form(reserve):
    assert judge(reserve("n", lag_s=30).evidence).requirements["rise"].value == pytest.approx(1 - np.exp(-2), abs=0.005)
