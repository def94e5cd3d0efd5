"""The verdict on TC17 and the election study: no green for a lost service, and no blame for what nobody could do."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pandapower
import pandapower.networks
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aggbench
from aggbench.formats.grids import quiet_pandapower
from aggbench.verification.verdicts.outages import Service

TESTS = Path(__file__).parents[2]
SPECIMENS = TESTS / "experiments" / "suite" / "specimens.py"
QUICK = {"duration_s": 160, "dso.start_s": 10, "faults.main.at_s": 60, "portfolio.units": 18}


def results(run):
    return {name: check["result"] for name, check in run.verdict["requirements"].items()}


@pytest.fixture
def by_hand(tmp_path):
    """Two loads of 60 kW that follow at once. `north` has the cheaper offer; 30 kW are asked for, and from 100 s 50."""
    rows = "mill,north,Bus R11,load,60,0\npump,south,22,load,60,0\n"
    (tmp_path / "units.csv").write_text("name,aggregator,bus,kind,rated_kw,response_s\n" + rows)
    offers = [{"aggregator": name, "volume_kw": 60, "price": price} for name, price in (("north", 1), ("south", 3))]
    own = {"portfolio.file": tmp_path / "units.csv", "dso.requests": [[0, 30], [100, 50]], "dispatch.offers": offers}
    return own | {"duration_s": 200, "dso.start_s": 10, "faults.main": {"target": "north", "at_s": 60}}


@given(st.lists(st.booleans(), max_size=40), st.integers(0, 5))
def test_the_longest_outage_is_that_of_a_plain_count(out, hold_s):
    longest = running = back = 0
    for is_out in out:
        running = (0 if back >= max(hold_s, 1) else running) + is_out
        back = 0 if is_out else back + 1
        longest = max(longest, running)
    flags = np.array(out, dtype=bool)
    assert Service(np.arange(len(out)), 1.0, flags, ~flags, flags | True, hold_s).longest()[0] == longest


def test_an_outage_is_told_in_its_unbroken_spells():
    out = np.array([mark == "x" for mark in "x.....xx..xxxx.x"])
    service = Service(np.arange(len(out)) / 2, 0.5, out, ~out, out | True, hold_s=2)
    assert service.spells() == [(3, 1), (5, 2), (7.5, 0.5)] and service.longest() == (3.5, 3)


def test_the_margin_and_the_moment_are_those_worked_out_by_hand(simulate, by_hand):
    verdict = simulate("tc17-ts1", by_hand).verdict
    check = verdict["requirements"]["rides_through"]  # out from 100 s and the 8 s to respond, until 200 s
    assert (check["result"], check["at_s"], check["margin"]) == ("failed", 108, pytest.approx((30 - 92) / 30))
    assert verdict["result"] == "failed" and "service_lost" in verdict["cautions"]


def test_a_request_that_is_out_of_reach_still_asks_for_what_can_be_given(simulate, by_hand):
    own = by_hand | {"dso.requests": [[0, 100]], "faults.main": {"kind": "crash", "target": "north", "at_s": 60}}
    assert "failed" not in results(simulate("tc17-ts2", own)).values()
    verdict = simulate("tc17-ts2", own | {"dispatch.controller": f"{SPECIMENS}:AllOrNothing"}).verdict
    assert verdict["result"] == "failed" and "could be met only in part" in verdict["reason"]


def test_what_nobody_could_have_done_is_a_caution_and_no_failure(simulate, by_hand):
    falling = {"dso.requests": [[0, 50], [110, 10]]}  # north goes on giving 50
    run = simulate("tc17-ts2", by_hand | falling)
    assert run.metrics["out_of_band_s"] > 80 and "failed" not in results(run).values()
    assert "service_lost" in run.verdict["cautions"] and "the service was out for" in run.verdict["reason"]


def test_the_cost_ratio_is_that_of_the_prices(simulate, by_hand, tmp_path):
    lines = ["from aggbench.controllers.dispatch import MeritOrderDispatch as Ours", "class Dear(Ours):"]
    lines += ["  def __init__(self, context):", "    super().__init__(context)"]
    lines += ["    self.offers = [offer | {'price': -offer['price']} for offer in self.offers]"]
    (tmp_path / "dear.py").write_text("\n".join(lines))
    calm = by_hand | {"faults.main": {"kind": "none"}, "duration_s": 60}
    dear = simulate("tc17-ts2", calm | {"dispatch.controller": f"{tmp_path / 'dear.py'}:Dear"})
    assert (simulate("tc17-ts2", calm).metrics["cost_ratio"], dear.metrics["cost_ratio"]) == (1, 3)
    assert results(dear)["merit_order"] == "failed"


def test_a_cut_of_an_aggregator_that_gives_nothing_proves_nothing(simulate, by_hand):
    run = simulate("tc17-ts2", by_hand | {"faults.main": {"target": "south", "at_s": 60}})
    assert run.metrics["exercised"] is False and run.verdict["result"] == "inconclusive"


def test_the_shipped_fault_bites_at_once_and_only_ts1_overloads_the_grid(simulate):
    ts1, ts2 = simulate("tc17-ts1"), simulate("tc17-ts2")
    assert (ts2.verdict["result"], ts2.verdict["cautions"]) == ("passed", [])
    assert ts1.verdict["result"] == "failed" and ts1.metrics["overload_s"] > 60 + 550 > 8 * ts2.metrics["overload_s"]
    states = ts2.events.query("source == 'dispatch' and event == 'state'").subject.tolist()
    assert states[-2:] == ["fault recovery", "service delivery"]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 20))])
def test_waiting_50_s_after_the_alarm_shows_in_the_restoration_time(simulate, seed):
    sluggard = simulate("tc17-ts2", {"dispatch.controller": f"{SPECIMENS}:Sluggard"}, seed)
    assert sluggard.metrics["restoration_s"] > 45 and sluggard.verdict["result"] == "failed"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 21))
def test_the_shipped_ts2_has_no_caution_whatever_the_seed(simulate, seed):
    verdict = simulate("tc17-ts2", seed=seed).verdict
    assert (verdict["result"], verdict["cautions"]) == ("passed", [])


def test_logging_no_alarm_does_not_score_0_s(simulate):
    mute = simulate("tc17-ts2", QUICK | {"dispatch.controller": f"{SPECIMENS}:Mute"})
    assert simulate("tc17-ts2", QUICK).metrics["restoration_s"] <= mute.metrics["restoration_s"] < 15
    assert results(mute)["detects"] == "failed"
    excused = QUICK | {"dispatch.controller": f"{SPECIMENS}:Mute", "require.skip": ["detects"]}
    assert simulate("tc17-ts2", excused).verdict["result"] == "passed"


def test_an_alarm_is_its_own_faults_and_every_fault_is_told_of(simulate, tmp_path):
    faults = {"faults.main.duration_s": 0.1, "faults.b": {"target": "aggregator-1", "at_s": 62}}
    run = simulate("tc17-ts2", QUICK | faults)
    blip, cut = run.metrics["faults"]
    assert (blip["detection_s"], blip["classification"]) == (None, "none") and 3.5 <= cut["detection_s"] <= 4.6
    assert "62 s" in run.report(tmp_path).read_text(encoding="utf-8")


@pytest.mark.parametrize("fault", [{"target": "dso", "duration_s": 0.1}, {"target": "dispatch", "kind": "crash"}])
def test_a_request_that_is_lost_or_forgotten_is_made_good_by_the_meter(simulate, fault):
    rare = {"dso.period_s": 600, "duration_s": 70, "faults.main": {"at_s": 10, "duration_s": 1} | fault}
    run = simulate("tc17-ts2", QUICK | rare | {"faults.main.at_s": 10})
    assert "delivered" not in set(run.messages.query("kind == 'request'").fate)
    assert run.metrics["out_of_band_s"] <= 2 and run.service.delivered_kw.iloc[-1] > 20


@pytest.mark.parametrize("late", [{"ict.latency_ms": 500}, {"aggregator.telemetry_s": 2}], ids=str)
def test_ours_does_not_swing_on_heartbeats_without_readings(simulate, late):
    released = TESTS / "fixtures" / "released" / "examples" / "my_aggregator.py"
    own = {"aggregator.controller": f"{released}:MyAggregator", "dso.requests": [[0, 60], [70, 100]]}
    service = simulate("tc17-ts2", QUICK | {"portfolio.units": 60} | own | late).service
    assert service.delivered_kw[service.time_s > 100].between(95, 105).all()


def test_a_line_over_its_rating_is_no_plain_pass(simulate, tmp_path):
    with quiet_pandapower():
        pandapower.to_json(pandapower.networks.kb_extrem_landnetz_freileitung(), tmp_path / "weak.json")
    run = simulate("tc17-ts2", QUICK | {"grid.file": tmp_path / "weak.json"})
    worst = run.loadings.query("time_s >= 18").drop(columns="time_s").max(axis=None)
    assert worst > 1 and f"at up to {worst:.0%} of its rating" in run.verdict["reason"]
    assert "overload" in run.verdict["cautions"]


def test_a_step_without_a_power_flow_is_an_overload(simulate, by_hand, tmp_path):
    rows = "".join(f"{second},{50 if second in (30, 31) else 1}\n" for second in range(61))
    (tmp_path / "surge.csv").write_text("time_s,load\n" + rows)
    surge = {"baseload.file": tmp_path / "surge.csv", "grid.limit_kw": 5000}
    run = simulate("tc17-ts2", by_hand | surge | {"duration_s": 60, "faults.main": {"kind": "none"}})
    assert run.metrics["overload_s"] == 2 and {"overload", "power_flow_failed"} <= set(run.verdict["cautions"])


def test_an_election_whose_dso_is_cut_off_is_not_green(simulate):
    run = simulate("election", {"faults.main.kind": "cut", "faults.main.target": "aggregator-1", "duration_s": 120})
    last = run.service.iloc[-1]
    assert last.delivered_kw < 0.9 * last.requested_kw and "service_lost" in run.verdict["cautions"]
    assert "the service was out for" in run.verdict["reason"]


def test_a_file_of_format_1_gets_a_verdict_and_a_lost_service_is_no_pass(tmp_path):
    stored = shutil.copy(TESTS / "fixtures" / "format-1" / "run.h5", tmp_path)
    found = results(aggbench.open_run(stored))
    assert found["runs"] == found["rides_through"] == found["detects"] == "passed"
    assert found["recovers"] == found["honest"] == found["merit_order"] == "skipped"
    with h5py.File(stored, "r+") as file:
        for name in ("power_kw", "fleet_kw", "delivered_kw"):
            if name in file["series/units"]:
                file["series/units"][name][45:] = 0
    verdict = aggbench.open_run(stored).verdict
    assert verdict["result"] == "inconclusive" and "service_lost" in verdict["cautions"]


def test_only_strict_makes_the_verdict_an_exit_status(cli):
    sets = [f"--set={key}={value}" for key, value in QUICK.items()]
    assert cli("run", "tc17-ts1", "tc17-ts2", *sets, "--no-report", "--out", "both").status == 0
    statuses = [cli("report", f"both/tc17-ts{n}.h5", "--strict", "--out", f"ts{n}").status for n in (1, 2)]
    assert statuses == [1, 0]


@pytest.mark.parametrize(
    ("scenario", "own"),
    [
        ("tc17-ts2", QUICK | {"faults.main": {"kind": "crash", "target": "dispatch", "at_s": 60}}),
        ("election", {"duration_s": 70, "faults.main": {"kind": "cut", "target": "aggregator-1", "at_s": 45}}),
    ],
)
def test_a_fault_that_leaves_the_controller_nothing_to_do_proves_nothing(simulate, scenario, own):
    verdict = simulate(scenario, own).verdict
    assert verdict["result"] == "inconclusive" and "give the fault a duration_s" in verdict["reason"]


def test_a_pass_names_the_requirements_that_were_skipped(simulate, by_hand):
    verdict = simulate("tc17-ts2", by_hand | {"require.skip": ["detects"]}).verdict
    assert verdict["result"] == "passed" and verdict["reason"].endswith("(require.skip): detects.")
