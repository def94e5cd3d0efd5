import pytest

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.studies.tc17.findings import findings

QUICK = {"duration_s": 240, "dso.start_s": 10, "faults.main.at_s": 60}


@pytest.mark.parametrize("trend", [0.1, -0.1])
def test_recovery_leaves_a_small_fraction_of_the_baselines_deviation(simulate, trend):
    ts1, ts2 = (simulate(name, {"baseload.trend": trend}).metrics for name in ("tc17-ts1", "tc17-ts2"))
    assert ts1["exercised"] and ts1["restoration_s"] is None and ts1["out_of_band_s"] > 300
    assert ts2["rms_fault_kw"] < 0.15 * ts1["rms_fault_kw"]
    assert ts2["comparable"] and ts2["classification"] == "permanent"


def test_both_specifications_see_the_same_base_load_and_requests(simulate):
    ts1, ts2 = (simulate(name, {"baseload.trend": 0.1}).service for name in ("tc17-ts1", "tc17-ts2"))
    assert ts1.base_kw.equals(ts2.base_kw) and ts1.requested_kw.equals(ts2.requested_kw)


def test_the_run_starts_in_overload_and_ts2_relieves_it(simulate):
    run = simulate("tc17-ts2", {"baseload.trend": 0.1})
    over_s = run.service.time_s[run.service.grid_kw > RunFile(run.file).facts["limit_kw"]]
    assert run.metrics["overload_s"] == len(over_s)
    assert over_s.lt(300).sum() == pytest.approx(60, abs=3)  # until the first request is met
    assert over_s[over_s >= 300].max() < 310  # and again only until the cut is covered
    units = run.neutral.drop(columns="time_s").sum(axis=1) - run.units.drop(columns="time_s").sum(axis=1)
    assert run.service.delivered_kw.to_numpy() == pytest.approx(units.to_numpy(), abs=1e-3)
    losses_kw = run.service.grid_kw - run.service.base_kw - run.units.drop(columns="time_s").sum(axis=1)
    assert losses_kw.between(0.02 * run.service.grid_kw, 0.06 * run.service.grid_kw).all()


def test_the_times_are_those_of_the_logs(simulate):
    run = simulate("tc17-ts2", {"baseload.trend": 0.1})
    log, found = run.messages, run.metrics
    last_heard_s = log.delivered_s[(log.sender == "aggregator-1") & (log.kind == "heartbeat")].max()
    assert found["detection_s"] == pytest.approx(last_heard_s + 4.5 - 300, abs=0.0011)
    assert 0.039 <= found["reschedule_s"] - found["detection_s"] <= 0.051  # there and back
    assert found["accuracy_ok"] is True


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 21))
@pytest.mark.parametrize("trend", [0.1, -0.1])
def test_recovery_holds_over_many_seeds(simulate, seed, trend):
    ts1, ts2 = (simulate(name, {"baseload.trend": trend}, seed).metrics for name in ("tc17-ts1", "tc17-ts2"))
    assert ts1["restoration_s"] is None and ts2["rms_fault_kw"] < 0.15 * ts1["rms_fault_kw"]
    assert ts2["comparable"] and ts2["false_alarms"] == 0


@pytest.mark.parametrize(
    ("fault", "classification"),
    [
        ({"kind": "cut-up"}, "permanent"),
        ({"kind": "cut-down"}, "permanent"),
        ({"kind": "crash"}, "permanent"),
        ({"kind": "delay"}, "permanent"),
        ({"kind": "partition"}, "permanent"),
        ({"kind": "loss", "loss": 0.8}, None),
        ({"duration_s": 15}, "temporary"),
        ({"kind": "crash", "duration_s": 20}, "temporary"),
    ],
    ids=str,
)
def test_the_service_is_restored_whatever_the_fault(simulate, fault, classification):
    found = simulate("tc17-ts2", QUICK | {"faults.main": {"at_s": 60, **fault}}, seed=2).metrics
    assert found["restoration_s"] < 60 and found["out_of_band_s"] <= 10 and found["false_alarms"] == 0
    assert classification in (None, found["classification"])


def test_a_fault_of_100_ms_raises_no_alarm(simulate):
    found = simulate("tc17-ts2", QUICK | {"faults.main.duration_s": 0.1}).metrics
    assert (found["detection_s"], found["classification"], found["out_of_band_s"]) == (None, "none", 0)


@pytest.mark.parametrize("detector", ["timeout", "phi"])
def test_one_per_cent_of_loss_raises_no_alarm(simulate, detector):
    found = simulate("tc17-ts2", {"faults.main.kind": "none", "ict.loss": 0.01, "dispatch.detector": detector}).metrics
    assert found["false_alarms"] == 0 and found["fault_s"] is None and found["rms_before_kw"] < 2


def test_a_detector_that_is_too_quick_is_counted_out(simulate):
    hasty = {"faults.main.kind": "none", "ict.loss": 0.05, "dispatch.timeout_s": 1.5}
    run = simulate("tc17-ts2", QUICK | hasty)
    assert run.metrics["false_alarms"] == (run.events.event == "unresponsive").sum() > 5


def test_the_far_corner_of_the_tests_range_gives_sane_metrics(simulate):
    run = simulate("tc17-ts2", {"dso.period_s": 600, "baseload.variability": 1.0, "duration_s": 700}, seed=1)
    found, failed = run.metrics, run.service.grid_kw.isna()
    assert run.complete and found["detection_s"] < 5 and 0 <= found["out_of_band_s"] <= 400
    assert found["failed_power_flows"] == failed.sum() == (run.events.event == "power_flow_failed").sum()


def test_a_failed_power_flow_is_a_gap_and_the_run_goes_on(simulate, tmp_path):
    rows = "".join(f"{second},{50 if second in (20, 21) else 1}\n" for second in range(41))
    (tmp_path / "surge.csv").write_text("time_s,load\n" + rows)
    surge = {"duration_s": 40, "dso.start_s": 0, "faults.main.kind": "none", "baseload.file": tmp_path / "surge.csv"}
    own = tmp_path / "units.csv"
    own.write_text("name,aggregator,bus,kind,rated_kw\nx,a,Bus R1,load,20\ny,b,Bus R1,battery,20\n")
    service = simulate("tc17-ts2", surge | {"portfolio.file": own}).service
    assert service.time_s[service.grid_kw.isna()].tolist() == [20, 21]
    assert service.requested_kw[20] == service.requested_kw[19] > 0


def test_when_the_rest_cannot_cover_the_demand_no_restoration_is_claimed(simulate):
    offers = [{"aggregator": f"aggregator-{n}", "volume_kw": kw, "price": n} for n, kw in ((1, 200), (2, 5), (3, 5))]
    run = simulate("tc17-ts2", QUICK | {"faults.main.kind": "crash", "dispatch.offers": offers})
    assert run.metrics["restoration_s"] is None and run.metrics["shortfalls"] >= 1
    assert (run.messages.kind == "shortfall").any()


def test_a_fault_that_never_bites_proves_nothing(simulate):
    found = simulate("tc17-ts2", QUICK | {"baseload.trend": 0, "baseload.variability": 0}).metrics
    assert found["out_of_band_s"] == 0 and found["exercised"] is False and found["restoration_s"] is None


def test_several_faults_are_each_measured(simulate):
    faults = {"faults.main.duration_s": 10, "faults.second": {"target": "aggregator-2", "at_s": 120}}
    found = simulate("tc17-ts2", QUICK | faults).metrics
    assert [(f["name"], f["fault_s"], f["classification"]) for f in found["faults"]] == [
        ("main", 60, "temporary"),
        ("second", 120, "permanent"),
    ]
    assert found["fault_s"] == 60 and found["false_alarms"] == 0


def test_played_back_requests_on_ones_own_portfolio_give_the_deviation_worked_out_by_hand(simulate, tmp_path):
    (tmp_path / "units.csv").write_text(
        "name,aggregator,bus,kind,rated_kw,response_s\nmill,north,Bus R11,load,60,0\npump,south,22,load,60,0\n"
    )
    (tmp_path / "requests.csv").write_text("time_s,request_kw\n0,30\n100,50\n")
    own = QUICK | {"portfolio.file": tmp_path / "units.csv", "dso.file": tmp_path / "requests.csv"}
    own["faults.main.target"] = "north"
    ts1, ts2 = simulate("tc17-ts1", own), simulate("tc17-ts2", own)
    assert ts1.metrics["rms_fault_kw"] == pytest.approx((20**2 * 140 / 180) ** 0.5)
    assert ts1.metrics["unserved_kwh"] == pytest.approx(20 * 140 / 3600)
    assert ts1.metrics["out_of_band_s"] == 140 - 8
    assert ts2.metrics["comparable"], "the one sample at the request's step is no worse service"
    assert "(comparable, since between steps of the request" in findings("", RunFile(ts2.file), ts2.metrics)[0].text
    assert ts2.units.iloc[-1].to_dict() == pytest.approx({"time_s": 239, "mill": 30, "pump": 40})


@pytest.mark.grids
@pytest.mark.parametrize(
    "name", ["multivoltage_pp1.6.1", "erigrid2_pp2.5.0", "mv_oberrhein_pp3.0.0", "sample_4bus_pp3.3.2"]
)
def test_tc17_runs_on_other_peoples_grids(simulate, data, name):
    run = simulate("tc17-ts2", QUICK | {"grid.file": data / "grids" / f"{name}.json"})
    assert run.metrics["comparable"] and run.metrics["failed_power_flows"] == 0
    assert "slow_power_flow" not in set(run.events.event)
