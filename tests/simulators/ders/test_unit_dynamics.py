import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggbench.simulators.ders.units import Units
from aggbench.simulators.ders.weather import Conditions
from aggbench.simulators.grid.baseload import BaseLoad, LoadSetup

ALL = slice(None)


def unit(kind, step_ms=1000, **parameters):
    table = {"kind": [kind], "rated_kw": [10.0], **{key: [value] for key, value in parameters.items()}}
    return Units(table, step_ms, Conditions(0, 5, 0))


def advance(units, steps):
    for _ in range(steps):
        units.advance(Conditions((units.now_ms + units.step_ms) / 1000, 5, 0))


@pytest.mark.parametrize("step_ms", [100, 1000])
def test_a_unit_responds_from_the_millisecond_at_which_its_set_point_arrives(step_ms):
    load = unit("load", step_ms, response_s=2.0)
    load.command(ALL, 37, 4.0, 10_000, seq=1)
    advance(load, 3000 // step_ms)
    assert load.power_kw[:, 0] == pytest.approx([4 + 6 * math.exp(-2.963 / 2), 10])


def test_a_unit_is_neutral_again_when_its_set_point_expires():
    load = unit("load")
    load.command(ALL, 0, 0.0, 10_000, seq=1)
    advance(load, 10)
    assert load.power_kw[0, 0] == pytest.approx(0, abs=1e-6)
    advance(load, 10)
    assert load.power_kw[0, 0] == pytest.approx(10, abs=1e-6)


def test_a_stale_set_point_changes_nothing():
    load = unit("load")
    load.command(ALL, 10, 3.0, 60_000, seq=2)
    load.command(ALL, 20, 9.0, 60_000, seq=1)
    advance(load, 20)
    assert load.power_kw[0, 0] == pytest.approx(3)


def test_a_batterys_charge_follows_the_energy_that_it_gives():
    battery = unit("battery", capacity_kwh=20, soc=0.8, efficiency=0.9, response_s=0.5)
    battery.command(ALL, 0, -5.0, 1e9, seq=1)
    advance(battery, 600)
    assert battery.state[0] == pytest.approx(0.8 - 5 * (600 - 0.5) / 3600 / 0.9 / 20)


def test_an_unheated_house_cools_exponentially_and_then_rebounds():
    house = unit("heating", 60_000, response_s=0.0, time_constant_s=72_000, min_c=10)
    house.command(ALL, 0, 0.0, 3_600_000, seq=1)
    advance(house, 60)
    assert house.state[0] == pytest.approx(5 + 17 * math.exp(-3600 / 72_000))
    advance(house, 1)
    assert house.power_kw[0, 0] > house.power_kw[1, 0] == pytest.approx(10 * 17 / 30)


@given(st.lists(st.floats(-50, 50), min_size=1, max_size=6), st.sampled_from([1000, 60_000]))
def test_no_set_point_takes_a_unit_past_its_owners_limits(setpoints_kw, step_ms):
    battery = unit("battery", step_ms, capacity_kwh=0.2, soc=0.5)
    house = unit("heating", step_ms, time_constant_s=600)
    for seq, kw in enumerate(setpoints_kw):
        for units, low, high in ((battery, 0.2, 0.9), (house, 21, 23)):
            units.command(ALL, units.now_ms + 25, kw, 1e9, seq)
            for _ in range(60):
                advance(units, 1)
                assert low - 0.01 <= units.state[0] <= high + 0.01
                assert abs(units.power_kw[0, 0]) <= 10 + 1e-9


@pytest.mark.parametrize("variability", [0.1, 1.0])
def test_the_base_load_has_the_variability_asked_for(variability):
    load = BaseLoad(3, LoadSetup([0], [100], variability, correlation_s=1))
    kw = np.array([load.at(second) for second in range(40_000)])
    assert kw[0] == pytest.approx(100) and kw.min() > 0
    assert kw.mean() == pytest.approx(100, rel=0.03) and kw.std() / kw.mean() == pytest.approx(variability, rel=0.08)


def test_the_base_load_does_not_depend_on_the_step():
    fine, coarse = (BaseLoad(3, LoadSetup([0, 60], [100, 130], variability=0.1)) for _ in range(2))
    assert [fine.at(tenth / 10) for tenth in range(600)][::50] == [coarse.at(second) for second in range(0, 60, 5)]
