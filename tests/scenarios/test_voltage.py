import numpy as np
import pytest

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.report.runreport import write_report
from aggbench.verification.studies.voltage import draw

NIGHT = {"duration_s": 33 * 3600, "portfolio.pvs": 30, "portfolio.evs": 60}  # until the EVs have left again
SHORT = {"duration_s": 7200, "portfolio.pvs": 10, "portfolio.evs": 10}


def fault(target, kind="crash", **more):
    return SHORT | {"faults.main": {"kind": kind, "target": target, "at_s": 2000, **more}}


@pytest.fixture(scope="module")
def found(simulate):
    return {scheme: simulate(f"voltage-{scheme}", NIGHT).metrics for scheme in ("none", "autonomous", "hybrid")}


@pytest.mark.parametrize("scheme", ["autonomous", "hybrid"])
def test_control_narrows_the_range_at_both_ends(found, scheme):
    assert found[scheme]["min_vm_pu"] > found["none"]["min_vm_pu"] + 0.01
    assert found[scheme]["max_vm_pu"] < found["none"]["max_vm_pu"] - 0.01


def test_hybrid_beats_autonomous(found):
    assert found["hybrid"]["rms_deviation_pu"] < 0.9 * found["autonomous"]["rms_deviation_pu"]


def test_the_far_zone_uses_more_reactive_power_than_the_first(found):
    assert found["hybrid"]["zone_kvar"][4] > 2 * found["hybrid"]["zone_kvar"][0] > 0
    assert found["none"]["zone_kvar"] == [0] * 5


@pytest.mark.parametrize("scheme", ["none", "autonomous", "hybrid"])
def test_every_ev_is_charged_in_time(simulate, scheme):
    run = simulate(f"voltage-{scheme}", NIGHT)
    charge = run.states.filter(like="ev-")
    assert charge.min().max() < 0.8 and charge.iloc[-1].to_numpy() == pytest.approx(0.9, abs=1e-3)
    assert run.metrics["ev_unmet_kwh"] < 0.1


def test_no_inverter_passes_its_rating(simulate):
    run = simulate("voltage-hybrid", NIGHT)
    kva = np.hypot(run.units.filter(like="pv-"), run.reactive.filter(like="pv-")).to_numpy()
    assert kva.max() == pytest.approx(1.1 * 1560 / 30, rel=1e-4)


@pytest.mark.parametrize("scheme", ["autonomous", "hybrid"])
def test_evs_start_a_few_times_a_night_and_charge_most_around_midnight(simulate, found, scheme):
    run = simulate(f"voltage-{scheme}", NIGHT)
    charging = run.units.filter(like="ev-") > 1
    assert found[scheme]["ev_starts"] == pytest.approx((charging & ~charging.shift(fill_value=True)).sum().mean(), 0.05)
    assert found["none"]["ev_starts"] == 1 < found[scheme]["ev_starts"] < 10
    assert found[scheme]["ev_peak_hour"] in (23, 0, 1, 2) and found["none"]["ev_peak_hour"] in (17, 18)
    night_pu = run.voltages.set_index("time_s")["LV 13"].loc[21 * 3600 : 29 * 3600]
    assert night_pu.diff().abs().median() < 0.002


def test_orders_leave_most_evs_to_themselves_and_charging_much_as_it_was(simulate, found):
    assert found["autonomous"]["ev_ordered_share"] == 0 < found["hybrid"]["ev_ordered_share"] < 0.3
    alone_kw, hybrid_kw = (
        run.units.filter(like="ev-").sum(axis=1).groupby(run.units.time_s // 3600).mean()
        for run in (simulate(f"voltage-{scheme}", NIGHT) for scheme in ("autonomous", "hybrid"))
    )
    assert abs(hybrid_kw - alone_kw).sum() < 0.25 * alone_kw.sum()


def test_evs_that_do_not_keep_their_choice_kick_back(simulate, found):
    together = simulate("voltage-autonomous", NIGHT | {"autonomous.hold_s": 0}).metrics
    assert all(together[key] > 2 * found["autonomous"][key] for key in ("ev_step_kw", "ev_starts", "step_pu"))


def test_the_cumulative_distribution_gives_the_share_of_the_time_below_each_voltage(simulate):
    run = simulate("voltage-none", NIGHT)
    page = draw({"run": RunFile(run.file)}, {"run": run.metrics})
    [curve], vm_pu = page.sections[0].figures[0]["data"], run.voltages["LV 13"]
    for level_pu in (0.8, 0.9, 0.97, 1.0, 1.03, 1.1):
        assert np.interp(level_pu, curve["x"], curve["y"]) == pytest.approx((vm_pu <= level_pu).mean(), abs=0.002)


def test_the_shipped_crash_is_taken_over_and_fixed_leaders_would_not_be(simulate):
    early = SHORT | {"faults.main.at_s": 1800}
    run = simulate("voltage-elected-crash", early)
    assert 0 < run.metrics["takeover_s"] < 60 + 7 + 2 * 2 + 1 and run.metrics["fallback_s"] <= 300
    said = " ".join(found.text for found in draw({"run": RunFile(run.file)}, {"run": run.metrics}).findings)
    assert "After the crash of zone-5-gateway-3 (SC) at 0.5 h" in said
    assert simulate("voltage-elected-crash", early | {"control.leaders": "fixed"}).metrics["fallback_s"] > 4500


def test_the_dso_hears_only_its_meters_and_the_sc(simulate):
    log = simulate("voltage-hybrid", SHORT).messages
    assert set(log.sender[log.receiver == "dso"]) == {"aggregator-1", *(f"meter-{n}" for n in range(1, 6))}
    noisy = simulate("voltage-hybrid", SHORT | {"dso.noise_pu": 0.003})
    assert not np.allclose(noisy.reactive, simulate("voltage-hybrid", SHORT).reactive)


def test_with_the_sc_down_hybrid_control_is_autonomous_control(simulate):
    alone = simulate("voltage-hybrid", fault("sc", at_s=0))
    assert alone.voltages.equals(simulate("voltage-autonomous", SHORT).voltages)


@pytest.mark.parametrize("trouble", [fault("sc"), fault("lc"), fault("aggregator-1", "cut")])
def test_orders_run_out_when_a_fixed_leader_or_a_link_is_lost(simulate, trouble):
    # The last order came just after 1800 s, and held for 900 s.
    assert simulate("voltage-hybrid", trouble).metrics["fallback_s"] == pytest.approx(7200 - 2700, abs=120)


@pytest.mark.parametrize("role", ["sc", "lc"])
def test_an_elected_leader_is_replaced_before_orders_run_out(simulate, role):
    run = simulate("voltage-elected", fault(role))
    assert (run.events.time_s[run.events.event == f"{role}_term"] > 2000).any()
    assert run.metrics["fallback_s"] == 0
    undisturbed = simulate("voltage-hybrid", SHORT).metrics
    assert run.metrics["zone_kvar"] == pytest.approx(undisturbed["zone_kvar"], rel=0.3)


@pytest.mark.parametrize("scenario", ["voltage-hybrid", "voltage-elected"])
def test_lockstep_changes_nothing(simulate, scenario):
    lossy = fault("sc", at_s=700, duration_s=300) | {"duration_s": 1500, "ict.loss": 0.05}
    assert simulate(scenario, lossy | {"ict.lockstep": True}).fingerprint == simulate(scenario, lossy).fingerprint


@pytest.mark.parametrize("scenario", ["voltage-hybrid", "voltage-elected"])
def test_your_own_lc_steers_the_inverters(simulate, scenario, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from aggbench import Controller, Message\n"
        "class Mine(Controller):\n"
        "    def on_message(self, now_ms, message):\n"
        "        fleet = self.context.settings['group'] + '/units'\n"
        "        yield Message(fleet, 'order', {'power_kw': 0, 'reactive_kvar': 7, 'lease_ms': 10**6})\n"
    )
    own = {"duration_s": 900, "lc.controller": f"{tmp_path / 'mine.py'}:Mine", "autonomous.c_pv": 0}
    assert (simulate(scenario, SHORT | own).reactive.iloc[-1, 1:] == 7).all()


def test_zones_are_drawn_in_your_own_grid(simulate, data):
    own = SHORT | {"grid.file": data / "grids" / "cigre_lv_pp2.14.0.json", "zones": 3}
    hybrid, none = (simulate(f"voltage-{scheme}", own).metrics for scheme in ("hybrid", "none"))
    assert len(hybrid["zone_kvar"]) == 3 and hybrid["rms_deviation_pu"] < none["rms_deviation_pu"]


def test_bad_settings_are_refused_together(cli):
    zones = 'zones=[{buses=["MV 2"]}, {buses=["MV 3", "MV 99"], meter="MV 4"}]'
    refused = cli("run", "voltage-hybrid", "--set", "autonomous.beta=0.5", "--set", zones)
    assert refused.status == 2
    for reason in ("not below alpha", "zones[1]: has no measurement", "'MV 99' is not in the grid", "outside the zone"):
        assert reason in refused.err


def test_the_report_says_what_a_lost_leader_cost(simulate, browser, tmp_path):
    runs = {"whole": simulate("voltage-hybrid", SHORT), "lost": simulate("voltage-hybrid", fault("sc"))}
    files = {name: RunFile(run.file) for name, run in runs.items()}
    write_report(files, {name: run.metrics for name, run in runs.items()}, tmp_path / "report.html")
    text = browser(tmp_path / "report.html")
    assert "in the same minutes of whole" in text and "0.915 to 1.02" in text


def test_the_feeder_with_no_hierarchy_is_that_of_autonomous_control_with_the_same_units_down(simulate):
    trouble = fault(["zone-5/units", "pv-1"], duration_s=1200) | {"duration_s": 3600}
    alone_pu = RunFile(simulate("voltage-hybrid", trouble).file).series("alone/vm_pu")
    assert np.array_equal(alone_pu, RunFile(simulate("voltage-autonomous", trouble).file).series("grid/vm_pu"))


def test_a_hierarchy_must_help_and_not_only_keep_the_limits(simulate, tmp_path):
    (tmp_path / "harm.py").write_text(
        "from aggbench import Controller, Message\n"
        "class Harm(Controller):\n"
        "    def on_message(self, now_ms, message):\n"
        "        fleet = self.context.settings['group'] + '/units'\n"
        "        yield Message(fleet, 'order', {'power_kw': 0, 'reactive_kvar': 20, 'lease_ms': 10**6})\n"
    )
    harmful = simulate("voltage-hybrid", SHORT | {"duration_s": 900, "lc.controller": f"{tmp_path / 'harm.py'}:Harm"})
    assert (harmful.verdict["result"], harmful.verdict["cautions"]) == ("failed", [])
    runs = harmful, simulate("voltage-hybrid", fault("sc", at_s=0)), simulate("voltage-hybrid", NIGHT)
    assert [run.verdict["requirements"]["helps"]["result"] for run in runs] == ["failed", "inconclusive", "passed"]
