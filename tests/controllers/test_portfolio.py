"""The aggregator's picture of three ideal units, of which a test can make any deaf."""

import numpy as np

from aggbench.controllers.aggregator.portfolio import Portfolio

RATED_KW = np.array([5.0, 10.0, 20.0])


def usable_over_time(deaf_at, seconds):
    portfolio, power_kw, usable = Portfolio(0, RATED_KW, 1000, 10_000), RATED_KW, []
    for second in range(seconds):
        report = {"measured_ms": 1000 * second, "baseline_kw": RATED_KW, "min_kw": 0 * RATED_KW, "power_kw": power_kw}
        portfolio.note(1000 * second, None, report)
        portfolio.supervise(1000 * second)
        setpoints_kw = portfolio.share(20.0)
        power_kw = np.where(deaf_at(second) | np.isnan(setpoints_kw), RATED_KW, setpoints_kw)
        usable.append(portfolio.usable.tolist())
    return np.array(usable)


def test_deaf_units_stay_aside_until_they_hear_again():
    usable = usable_over_time(lambda second: second < 300, 310)
    assert usable[:12].all() and not usable[15:300].any() and usable[303:].all()


def test_a_broken_unit_on_trial_keeps_the_others_aside_for_only_a_minute():
    usable = usable_over_time(lambda second: np.array([True, second < 20, second < 20]), 200)
    assert not usable[15:70].any() and usable[80:, 1:].all()


def test_units_that_let_go_of_their_shares_get_half_the_time_of_those_that_are_slow_to_start():
    usable = usable_over_time(lambda second: second >= 20, 40)
    assert usable[:27].all() and not usable[27:].any()
    assert usable_over_time(lambda second: second < 10 or 20 <= second < 25, 40).all()
