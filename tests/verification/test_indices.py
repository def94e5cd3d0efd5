"""The indices on arrays, against closed forms and a naive loop."""

import math

import numpy as np
import pandas as pd
import pytest

from aggbench.verification import indices as ix
from aggbench.verification import services
from aggbench.verification.pjm import pjm_qualified, pjm_scores
from aggbench.verification.responsiveness import grid_responsiveness, response_times, rms_error


@pytest.mark.parametrize(
    ("amplitude", "eta", "epsilon"),
    [(0.5, 0.353553, 0), (1, 0.707107, 0), (1.2, 0.783108, 0.088819), (2, 0.884310, 0.588229)],
)
def test_a_sine_gives_the_closed_form(amplitude, eta, epsilon):
    measured = pd.Series(10 + 3 * amplitude * np.sin(np.linspace(0, 4 * np.pi, 40_000, endpoint=False)))
    qos = ix.quality_of_service(ix.tracking_error(measured, 10), 3)
    assert (ix.performance_index(qos), ix.non_delivery_index(qos)) == pytest.approx((eta, epsilon), abs=1e-6)


def test_as_long_again_of_perfect_delivery_divides_eta_by_root_two():
    assert ix.performance_index([0.6] * 7) == ix.performance_index([0.6] * 700) == pytest.approx(0.6)
    assert ix.performance_index([0.6] * 7 + [0] * 7) == pytest.approx(0.6 / math.sqrt(2))


def test_a_sample_exactly_at_the_tolerance_is_within_the_contract():
    assert ix.non_delivery_count(ix.quality_of_service(ix.tracking_error([10.3, 9.7, 10.31], 10), 0.3)) == 1


@pytest.mark.parametrize("seed", range(20))
def test_random_series_agree_with_a_naive_loop(seed):
    draw = np.random.default_rng(seed)
    measured = np.where(draw.random(60) < 0.1, np.nan, draw.normal(0, 2, 60))
    low, width, lengths = draw.normal(-1, 1, 60), draw.random(60), draw.uniform(1, 9, 60)
    above, below = draw.choice([0, 0.5, 2], (2, 60))
    inside = outside = whole = total = count = 0
    for x, bottom, top, up, down, length in zip(measured, low, low + width, above, below, lengths, strict=True):
        if not math.isnan(x):
            q = (x - top) / (up or 1) if x > top else (bottom - x) / (down or 1) if x < bottom else 0
            inside, outside = inside + min(q, 1) ** 2 * length, outside + max(q - 1, 0) ** 2 * length
            whole, total, count = whole + q**2 * length, total + length, count + (q > 1)
    qos = ix.quality_of_service(ix.band_error(measured, low, low + width), above, below)
    found = ix.performance_index(qos, lengths), ix.non_delivery_index(qos, lengths), ix.index_2014([qos], [lengths])
    assert found == pytest.approx([math.sqrt(part / total) for part in (inside, outside, whole)])
    assert ix.non_delivery_count(qos) == count


def test_the_2014_index_of_four_hours_is_j_over_two():
    one_bad_hour = [1.0] * 4 + [0.0] * 12
    assert ix.index_2014([one_bad_hour], [0.25]) == pytest.approx(1 / 2)


def test_weights_must_sum_to_one():
    assert ix.weighted_index([0.2, 0.6], [0.75, 0.25]) == pytest.approx(0.3)
    with pytest.raises(ValueError, match="sum to 1"):
        ix.weighted_index([0.2, 0.6], [0.7, 0.2])


def test_the_ideal_fcr_response_is_positive_when_the_frequency_is_low():
    assert services.fcr_ideal([49.7, 49.8, 49.89, 49.98, 50.01, 50.11], 10) == pytest.approx([10, 10, 5, 0, 0, -5])


def test_the_slowest_acceptable_fcr_response_is_half_at_15_s_and_full_at_30_s():
    time_s = np.arange(100.0)
    low, high = services.fcr_envelope(time_s, np.where(time_s >= 40, 100.0, 0.0), 100)
    assert (low[[39, 55, 70, 99]], high[[39, 55]]) == (pytest.approx([-1, 49, 99, 99]), pytest.approx([1, 101]))


def test_the_fcr_envelope_agrees_with_every_trailing_mean_on_uneven_samples():
    draw = np.random.default_rng(1)
    time_s, ideal = np.cumsum(draw.integers(1, 20, 80)), draw.normal(size=80)
    each_second = np.concatenate([np.zeros(30), np.repeat(ideal[:-1], np.diff(time_s))])
    low, high = services.fcr_envelope(time_s, ideal, 0)
    for row, now in enumerate(time_s - time_s[0] + 30):
        means = [ideal[row], *(each_second[now - window : now].mean() for window in range(1, 31))]
        assert (low[row], high[row]) == pytest.approx((min(means), max(means)))


def test_owners_bands_reach_one_at_the_edge_of_the_acceptable():
    assert services.comfort_qos([22.9, 23.5, 20.5, 20]) == pytest.approx([0, 1, 1, 2])
    assert services.charge_qos([0.5, 1, 0, 0.1]) == pytest.approx([0, 1, 1, 0.5])


def test_a_first_order_lag_delivers_nine_tenths_after_its_time_constant_times_ln_10():
    time_s = np.arange(0, 200, 0.01)
    reference = np.select([time_s >= 199, time_s >= 100, time_s >= 10], [50, 2, 8], 0)
    measured = np.where(
        time_s >= 100, 2 + 6 * np.exp((100 - time_s) / 5), 8 * -np.expm1(np.minimum(10 - time_s, 0) / 2)
    )
    times_s, stood_s = response_times(time_s, measured, reference)
    assert times_s == pytest.approx([2 * math.log(10), 5 * math.log(10), np.nan], abs=0.011, nan_ok=True)
    assert stood_s == pytest.approx([90, 99, 1], abs=0.011)


def test_grid_responsiveness_and_accuracy_are_the_regression_and_the_rms():
    ideal, noise = np.random.default_rng(2).normal(size=(2, 500))
    measured = 0.8 * ideal + 0.3 * noise
    expected = np.polyfit(ideal, measured, 1)[0], np.corrcoef(ideal, measured)[0, 1]
    assert grid_responsiveness([*measured, np.nan], [*ideal, 9]) == pytest.approx(expected)
    assert rms_error([3, np.nan, -4], [1, 5, 3]) == pytest.approx(math.sqrt(57 / 4))


TIME_S = np.arange(0, 7200, 2.0)
WANDER = np.cumsum(np.random.default_rng(3).normal(size=len(TIME_S)))


@pytest.mark.parametrize("signal", [WANDER, np.clip(WANDER, -5, 5), 0 * WANDER + 0.1, 0 * WANDER])
def test_an_exact_copy_scores_one_with_pjm_also_where_it_is_flat(signal):
    assert pjm_scores(TIME_S, signal, signal).score.tolist() == [1, 1]


@pytest.mark.parametrize(("late_s", "delay"), [(10, 1), (70, 0.8), (130, 0.6)])
def test_pjm_finds_the_shift_and_gives_the_first_ten_seconds_free(late_s, delay):
    noise = np.random.default_rng(4).normal(size=len(TIME_S))
    first = pjm_scores(TIME_S, np.roll(noise, late_s // 2), noise).iloc[0]
    assert (first.accuracy, first.delay) == pytest.approx((1, delay), abs=0.05 * (late_s > 100) + 1e-9)


def test_pjm_precision_is_the_share_delivered_and_a_dead_unit_fails():
    assert pjm_scores(TIME_S, 0.7 * WANDER, WANDER).precision.tolist() == pytest.approx([0.7, 0.7])
    assert pjm_scores(TIME_S, 0 * WANDER, 0 * WANDER + 5).score.tolist() == pytest.approx([1 / 3, 1 / 3])
    assert pjm_qualified([0.5, 0.75, 0.8, 0.9]) and not pjm_qualified([0.8, 0.9, 0.7, 0.8, 0.9])
