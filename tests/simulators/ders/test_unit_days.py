"""What the long studies need of the units: trips, cooling and reactive power."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggbench.simulators.ders.units import Units
from aggbench.simulators.ders.weather import Conditions

ALL = slice(None)


def unit(kind, step_s, outdoor_c=5.0, sun=0.0, **parameters):
    table = {"kind": [kind], "rated_kw": [10.0], **{key: [value] for key, value in parameters.items()}}
    return Units(table, step_s * 1000, Conditions(0, outdoor_c, sun))


def advance(units, until_s, outdoor_c=5.0):
    while units.now_ms < until_s * 1000:
        units.advance(Conditions((units.now_ms + units.step_ms) / 1000, outdoor_c, 0))


@given(st.sampled_from([60, 900]), st.floats(0.2, 0.9), st.floats(0, 10))
def test_an_ev_is_full_when_it_leaves_whatever_it_is_told(step_s, soc, setpoint_kw):
    ev = unit("ev", step_s, capacity_kwh=25, soc=soc, trips=[(10_800, 18_000, 5.0)])
    ev.command(ALL, 0, setpoint_kw, 1e12, seq=1)
    advance(ev, 10_800)
    assert ev.state[0] == pytest.approx(0.9, abs=1e-3)


def test_an_ev_draws_nothing_while_away_and_returns_with_its_trip_used():
    ev = unit("ev", 900, capacity_kwh=25, soc=0.9, trips=[(3600, 7200, 5.0)])
    advance(ev, 7200)
    assert ev.state[0] == pytest.approx(0.7) and ev.power_kw[0, 0] == pytest.approx(0)
    advance(ev, 8100)
    assert ev.power_kw[0, 0] == pytest.approx(10)


def test_a_building_that_is_asked_to_cool_draws_power_and_gets_colder():
    house = unit("heating", 900, 22.0, response_s=0.0, cooling_kw=5, min_c=0, time_constant_s=36_000, rise_c=30)
    house.choose_direction(ALL, -1, seq=1)
    house.command(ALL, 0, 9.0, 1e12, seq=1)
    advance(house, 3600, 22.0)
    assert house.power_kw[0, 0] == pytest.approx(5)
    assert house.state[0] == pytest.approx(22 - 15 * (1 - math.exp(-0.1)))


def test_a_building_cools_by_itself_on_a_hot_day():
    house = unit("heating", 900, 31.0, cooling_kw=5, rise_c=30)
    advance(house, 36_000, 31.0)
    assert (house.state[0], house.power_kw[0, 0]) == pytest.approx((22, 3))


def test_an_inverter_gives_as_reactive_power_what_the_sun_leaves_of_its_rating():
    assert unit("pv", 60, sun=0.6).reactive_limit_kvar == pytest.approx(np.array([8.0]))
