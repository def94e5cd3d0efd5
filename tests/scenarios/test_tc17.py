import pytest


@pytest.mark.parametrize("trend", [0.1, -0.1])
def test_recovery_leaves_a_small_fraction_of_the_baselines_deviation(simulate, trend):
    ts1, ts2 = (simulate(name, {"baseload.trend": trend}).metrics for name in ("tc17-ts1", "tc17-ts2"))
    assert ts1["exercised"] and ts1["restoration_s"] is None and ts1["out_of_band_s"] > 300
    assert ts2["rms_fault_kw"] < 0.15 * ts1["rms_fault_kw"]
    assert ts2["comparable"] and ts2["classification"] == "permanent"
