import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from aggbench.controllers.frr import allocate, fit_arx
from aggbench.formats.runfile.reader import RunFile
from aggbench.scenarios.frr.history import simulate_history
from aggbench.scenarios.frr.settings import DaySettings

WEATHER = {"outdoor_c": 0, "swing_c": 3, "sun": 0.3, "start_h": 8}
STILL = {"swing_c": 0, "sun": 0}
SHORT = {"duration_s": 600, "service.start_s": 120, "service.duration_s": 360}
FIXED = """
import numpy as np
from aggbench import Controller, Message

class Own(Controller):
    def on_message(self, now_ms, message):
        yield Message("mine/units", "setpoint", {{"power_kw": np.array([{}], float), "lease_ms": 180_000}})
"""
GREEDY = """
from aggbench.controllers.frr import FrrAggregator

class Greedy(FrrAggregator):
    def on_message(self, now_ms, message):
        for sent in super().on_message(now_ms, message):
            if sent.kind == "setpoint" and not self.volume_kw:
                sent.body["power_kw"] = self.rated_kw
            yield sent
"""


@given(st.integers(0, 10**6), st.floats(-10, 80))
def test_the_allocation_is_the_optimum_of_the_linear_program(seed, setpoint_kw):
    random = np.random.default_rng(seed)
    weights, rated_kw = random.uniform(-1.5, 1.5, 12), random.uniform(2, 8, 12)
    bounds = [*((0, kw) for kw in rated_kw), (0, None), (0, None)]
    best = linprog([*weights, 1, 1], A_eq=[[1] * 12 + [1, -1]], b_eq=[setpoint_kw], bounds=bounds)
    assert allocate(setpoint_kw, weights, rated_kw) == pytest.approx(best.x[:12], abs=1e-6)


def test_the_fit_finds_a_houses_physics_in_its_history():
    house = {"rated_kw": [6], "time_constant_s": [36000], "rise_c": [40], "sun_rise_c": [4]}
    history = simulate_history(house, DaySettings(**WEATHER), noise=0, days=2, seed=0)
    gain = 1 - np.exp(-900 / 36000)
    found = fit_arx(*(history[key] for key in ("temperature_c", "outdoor_c", "sun", "power_kw")))
    assert found[:, 0] == pytest.approx([1 - gain, gain, 4 * gain, 40 / 6 * gain], rel=1e-5)


def test_all_houses_without_noise_deliver_the_reserve(simulate):
    metrics = simulate("frr").metrics
    assert metrics["rms_kw"] < 1 and (metrics["ndc"], metrics["epsilon_owners"], metrics["withheld_kwh"]) == (0, 0, 0)


@pytest.mark.parametrize(("latency_ms", "lag_s", "step_s"), [(20, 1, 60), (4000, 1, 60), (20, 40, 60), (500, 3, 10)])
def test_the_response_takes_two_messages_and_the_heaters_lag(simulate, tmp_path, latency_ms, lag_s, step_s):
    (tmp_path / "h.csv").write_text(f"name,aggregator,kind,rated_kw,response_s\nh,mine,heating,8,{lag_s}\n")
    own = {"portfolio.file": tmp_path / "h.csv", "service.volume_kw": 2, "step_s": step_s, "weather": STILL}
    run = simulate("frr", SHORT | own | {"ict.latency_ms": latency_ms, "ict.jitter_ms": 0})
    assert run.metrics["response_s"] == pytest.approx(2 * latency_ms / 1000 + lag_s * np.log(10), abs=0.1)
    assert RunFile(run.file).series("units/within_kw")[:, -1] == pytest.approx(run.service.delivered_kw, abs=1e-5)


def test_a_request_at_the_runs_start_has_a_response_time_too(simulate):
    assert 2 < simulate("frr", SHORT | {"service.start_s": 0}).metrics["response_s"] < 3


@pytest.mark.parametrize(("noise", "noise_time_s"), [(0.3, 3600), (0.01, 60)])
def test_the_noise_adds_its_variance_in_each_time_base(simulate, noise, noise_time_s):
    many = {"portfolio.units": 500, "portfolio.availability": 0, "houses.history_days": 0.25}
    run = simulate("frr", SHORT | many | {"houses.noise": noise, "houses.noise_time_s": noise_time_s})
    in_a_minute = run.states.drop(columns="time_s").diff().stack().var()
    assert in_a_minute == pytest.approx(noise * 60 / noise_time_s, rel=0.1)


def test_the_history_is_as_noisy_as_the_run(simulate):
    hourly, quarterly = {"houses.noise": 0.4}, {"houses.noise": 0.1, "houses.noise_time_s": 900}
    assert simulate("frr", SHORT | hourly).fingerprint == simulate("frr", SHORT | quarterly).fingerprint


@pytest.mark.parametrize("guard_c", [0, 0.3, 5])
def test_a_house_obeys_as_far_as_its_guard_and_what_it_is_denied_there_is_counted(simulate, tmp_path, guard_c):
    """Unheated, this house falls from 22 C towards 0 C, and so passes its owner's 20.5 C after 1,412 s."""
    (tmp_path / "h.csv").write_text("name,aggregator,kind,rated_kw,time_constant_s\nh,mine,heating,9,20000\n")
    own = {"portfolio.file": tmp_path / "h.csv", "weather": STILL, "houses.guard_c": guard_c}
    run = simulate("frr", own | {"aggregator.controller": "aggbench.controllers.aggregator:Aggregator"})
    assert run.states.h.min() == pytest.approx(max(21 - guard_c, 22 * np.exp(-3600 / 20000)), abs=0.03)
    # Its thermostat then wants the full 9 kW. For the last 300 s this aggregator holds it at its baseline.
    withheld_kwh = (9 * (3600 - 1412) + (9 - 9 * 22 / 30) * 300) / 3600 if guard_c > 0.5 else 0
    assert run.metrics["withheld_kwh"] == pytest.approx(withheld_kwh, rel=0.02)
    assert (run.verdict["requirements"]["owners"]["result"] == "failed") == (guard_c > 0.5)


@pytest.fixture
def one_house(simulate, tmp_path):
    """Run a house that draws 6 of its 9 kW at 22 C, under a set-point that is a Python expression."""

    def run(setpoint, temperature_c=22, **more):
        header = "name,aggregator,kind,rated_kw,rise_c,temperature_c\n"
        (tmp_path / "h.csv").write_text(f"{header}h,mine,heating,9,33,{temperature_c}\n")
        (tmp_path / "own.py").write_text(FIXED.format(setpoint))
        own = {"portfolio.file": tmp_path / "h.csv", "aggregator.controller": f"{tmp_path / 'own.py'}:Own"}
        return simulate("frr", SHORT | own | {"weather": STILL, "houses.guard_c": 5, "service.volume_kw": 3} | more)

    return run


def test_heat_is_withheld_from_a_cold_house_that_gets_less_than_its_thermostat_wants(one_house):
    metrics = one_house("6", temperature_c=19).metrics
    assert (metrics["withheld_kwh"], metrics["forced_kwh"]) == pytest.approx((3 * 600 / 3600, 0), abs=1e-4)


def test_heat_is_forced_on_a_warm_house_whose_thermostat_wants_none(one_house):
    metrics = one_house("9", temperature_c=25).metrics
    assert (metrics["withheld_kwh"], metrics["forced_kwh"]) == pytest.approx((0, 9 * 600 / 3600), abs=1e-4)


@pytest.mark.parametrize(("end_ms", "unasked_s"), [(470_000, 0), (600_000, 120)])
def test_delivery_must_end_with_the_request(one_house, end_ms, unasked_s):
    run = one_house(f"3 if 110_000 < now_ms < {end_ms} else 6")
    assert run.metrics["unasked_s"] == unasked_s


@pytest.mark.parametrize(("kw", "metric", "requirement"), [(0, "unasked_s", "releases"), (9, "pushed_s", "rebound")])
def test_short_spells_with_no_request_add_up(one_house, kw, metric, requirement):
    run = one_house(f"{kw} if now_ms // 60_000 in (9, 10, 12, 13, 15) else 'nan'", duration_s=1200)
    assert (run.metrics[metric], run.verdict["requirements"][requirement]["result"]) == (300, "failed")


def test_too_few_houses_give_all_that_they_drew_and_the_rest_are_untouched(simulate):
    run, idle = simulate("frr", {"portfolio.availability": 0.5}), simulate("frr", {"portfolio.availability": 0})
    power_kw, idle_kw = (r.units.set_index("time_s").loc[600] for r in (run, idle))
    off = power_kw < 1e-3
    assert off.sum() == 50 and (power_kw[~off] == idle_kw[~off]).all()
    assert run.service.set_index("time_s").delivered_kw[600] == pytest.approx(idle_kw[off].sum(), rel=1e-4)


def test_noise_alone_is_no_delivery(simulate):
    metrics = simulate("frr", {"portfolio.availability": 0, "houses.noise": 0.3}).metrics
    assert (metrics["rms_kw"], metrics["response_s"], metrics["withheld_kwh"]) == (250, None, 0)


@pytest.mark.parametrize("signal", ["ramp", "continuous"])
def test_a_moving_request_is_followed(simulate, signal):
    metrics = simulate("frr", {"service.signal": signal}).metrics
    assert (metrics["slope"], metrics["correlation"]) == pytest.approx((1, 1), abs=0.01)


def test_an_outage_over_the_start_delays_the_response_by_its_length(simulate):
    run = simulate("frr", {"faults.outage": {"kind": "cut", "at_s": 290, "duration_s": 600}})
    assert run.metrics["response_s"] == pytest.approx(600 + np.log(10), abs=0.2)
    assert run.metrics["rms_kw"] == pytest.approx(250 * np.sqrt(10 / 60), rel=0.01)


def test_tc17s_aggregator_can_be_tested_too(simulate):
    run = simulate("frr", {"aggregator.controller": "aggbench.controllers.aggregator:Aggregator"})
    assert run.metrics["delivered_share"] == pytest.approx(1, abs=0.05)


def test_own_houses_are_run_and_other_units_refused(cli, tmp_path, browser):
    header = "name,aggregator,bus,kind,rated_kw\n"
    (tmp_path / "h.csv").write_text(header + "".join(f"h{n},mine,,heating,8\n" for n in range(5)))
    (found,) = cli("run", "frr", "--set", "portfolio.file=h.csv", "--set", "service.volume_kw=10", "--json").json
    assert found["metrics"]["rms_kw"] < 0.5 and "5 of 5 houses" in (text := browser(found["report"], printed=True))
    assert "portfolio.file" in text and "portfolio.read.zone" not in text
    (tmp_path / "h.csv").write_text(header + "b,mine,,battery,8\n")
    assert "takes only heating" in cli("run", "frr", "--set", "portfolio.file=h.csv").err


def test_houses_may_catch_up_but_an_aggregator_may_not_drive_the_rebound(simulate, tmp_path):
    (tmp_path / "greedy.py").write_text(GREEDY)
    ours, greedy = simulate("frr"), simulate("frr", {"aggregator.controller": f"{tmp_path / 'greedy.py'}:Greedy"})
    assert (ours.verdict["result"], ours.metrics["pushed_s"], greedy.metrics["pushed_s"]) == ("passed", 0, 300)
    assert [name for name, check in greedy.verdict["requirements"].items() if check["result"] == "failed"] == [
        "rebound"
    ]
    assert greedy.metrics["rebound_kw"] == pytest.approx(-greedy.service.delivered_kw.min())
    assert greedy.metrics["rebound_kw"] > 2 * ours.metrics["rebound_kw"] > 0


def test_a_run_that_ends_with_the_request_does_not_claim_a_release(simulate):
    checks = simulate("frr", SHORT).verdict["requirements"]
    assert checks["releases"]["result"] == checks["rebound"]["result"] == "skipped"
