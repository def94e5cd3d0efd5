import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggbench.verification.measures.delivery import Delivery
from aggbench.verification.report.figures import peaks


def delivery(requested, delivered, step_s=1.0, response_s=8):
    service = {"response_s": response_s, "tolerance": 0.05, "min_tolerance_kw": 1}
    time_s = np.arange(len(requested)) * step_s
    return Delivery(time_s, np.array(requested, float), np.array(delivered, float), step_s, service)


@given(st.lists(st.integers(0, 200), min_size=1, max_size=40), st.sampled_from([0.5, 1, 2]), st.sampled_from([0, 2, 8]))
def test_the_band_is_that_of_a_naive_loop(requested, step_s, response_s):
    low, high = delivery(requested, requested, step_s, response_s).band_kw
    for row, kw in enumerate(requested):
        recent = [r for earlier, r in enumerate(requested[: row + 1]) if (row - earlier) * step_s <= response_s]
        tolerance = max(0.05 * kw, 1)
        assert (low[row], high[row]) == pytest.approx((min(recent) - tolerance, max(recent) + tolerance))


def test_a_period_is_weighted_by_time_and_an_empty_one_is_null():
    found = delivery([10] * 4, [10, 13, 14, np.nan])
    assert found.rms_kw(1.5, 3) == pytest.approx(((9 * 0.5 + 16) / 1.5) ** 0.5)
    assert found.rms_kw(3) is None and found.rms_kw(9) is None and found.rms_kw(None) is None
    assert found.totals(0)["out_of_band_s"] == 3  # a gap is never in the band


def test_thinning_keeps_every_peak_and_gap():
    values = np.random.default_rng(0).normal(size=1_000_003)
    values[[17, 500_000, 1_000_001]], values[123_456] = [40, -40, 41], np.nan
    rows = peaks(values)
    assert len(rows) < 4100 and {17, 123_456, 500_000, 1_000_001} <= set(rows)
