import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from aggbench.controllers.frr import allocate, fit_arx
from aggbench.scenarios.frr.history import simulate_history
from aggbench.scenarios.frr.settings import DaySettings

WEATHER = {"outdoor_c": 0, "swing_c": 3, "sun": 0.3, "start_h": 8}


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
    assert metrics["rms_kw"] < 1 and (metrics["response_s"], metrics["ndc"], metrics["epsilon_owners"]) == (60, 0, 0)


def test_too_few_houses_give_all_that_they_drew_and_the_rest_are_untouched(simulate):
    run, idle = simulate("frr", {"portfolio.availability": 0.5}), simulate("frr", {"portfolio.availability": 0})
    power_kw, idle_kw = (r.units.set_index("time_s").loc[600] for r in (run, idle))
    off = power_kw < 1e-3
    assert off.sum() == 50 and (power_kw[~off] == idle_kw[~off]).all()
    assert run.service.set_index("time_s").delivered_kw[600] == pytest.approx(idle_kw[off].sum(), rel=1e-4)


def test_noise_alone_is_no_delivery(simulate):
    metrics = simulate("frr", {"portfolio.availability": 0, "houses.noise": 0.3}).metrics
    assert (metrics["rms_kw"], metrics["response_s"]) == (250, None)


@pytest.mark.parametrize("signal", ["ramp", "continuous"])
def test_a_moving_request_is_followed(simulate, signal):
    metrics = simulate("frr", {"service.signal": signal}).metrics
    assert (metrics["slope"], metrics["correlation"]) == pytest.approx((1, 1), abs=0.01)


def test_an_outage_over_the_start_delays_the_response_by_its_length(simulate):
    run = simulate("frr", {"faults.outage": {"kind": "cut", "at_s": 290, "duration_s": 600}})
    assert run.metrics["response_s"] == 660
    assert run.metrics["rms_kw"] == pytest.approx(250 * np.sqrt(10 / 60), rel=0.01)


def test_tc17s_aggregator_can_be_tested_too(simulate):
    run = simulate("frr", {"aggregator.controller": "aggbench.controllers.aggregator:Aggregator"})
    assert run.metrics["delivered_share"] == pytest.approx(1, abs=0.05)


def test_own_houses_are_run_and_other_units_refused(cli, tmp_path, browser):
    header = "name,aggregator,bus,kind,rated_kw\n"
    (tmp_path / "h.csv").write_text(header + "".join(f"h{n},mine,,heating,8\n" for n in range(5)))
    (found,) = cli("run", "frr", "--set", "portfolio.file=h.csv", "--set", "service.volume_kw=10", "--json").json
    assert found["metrics"]["rms_kw"] < 0.5 and "5 of 5 houses" in browser(found["report"])
    (tmp_path / "h.csv").write_text(header + "b,mine,,battery,8\n")
    assert "takes only heating" in cli("run", "frr", "--set", "portfolio.file=h.csv").err
