from pathlib import Path

import numpy as np
import pytest

SCHEMES = ("powermax-central", "powermax-distributed")
SMALL = {
    "duration_s": 21 * 3600,
    "portfolio": {"buildings": 4, "large_evs": 2, "small_evs": 1, "pvs": 1},
    "service.cap_kw": 9,
    "feeder.import_kw": 14,
    "mpc.horizon_s": 5 * 3600,
}
EARLY = SMALL | {"duration_s": 2 * 3600, "service.start_s": 0}


def test_the_uncoordinated_feeder_breaks_the_cap(simulate):
    run = simulate("powermax-none", {"duration_s": 86400})
    assert len(run.units.columns) == 1 + 75
    assert run.metrics["peak_in_window_kw"] > 140 and run.metrics["passed"] is False


@pytest.mark.parametrize("scenario", SCHEMES)
def test_both_controllers_keep_the_cap_and_the_owners_bands(simulate, scenario):
    run = simulate(scenario, SMALL)
    load_kw = run.service.set_index("time_s").grid_kw
    assert simulate("powermax-none", SMALL).metrics["peak_in_window_kw"] > 15
    assert run.metrics["peak_in_window_kw"] == load_kw.loc[16.75 * 3600 : 20.25 * 3600].max() < 9 * 1.05
    assert load_kw.max() < 14 * 1.05
    assert run.metrics["ndc"] == run.metrics["solver_failures"] == 0 and run.metrics["eta_owners"] < 0.01


def test_the_meter_reads_the_units_and_the_households(simulate):
    run = simulate("powermax-central", SMALL)
    total_kw = run.units.drop(columns="time_s").sum(axis=1) + run.service.base_kw
    assert run.service.grid_kw.to_numpy() == pytest.approx(total_kw, abs=0.1)


@pytest.mark.parametrize("scenario", SCHEMES)
def test_a_cap_below_the_households_load_is_reported_as_slack_and_non_delivery(simulate, scenario):
    found = simulate(scenario, EARLY | {"service.cap_kw": 0.5}).metrics
    assert found["slack_steps"] > 0 and found["passed"] is False and found["epsilon"] > 1
    assert found["solver_failures"] == 0


@pytest.mark.parametrize("scenario", SCHEMES)
def test_units_without_any_plan_stay_neutral(simulate, scenario):
    run = simulate(scenario, EARLY | {"mpc.max_iterations": 1})
    assert run.metrics["solver_failures"] > 0 and np.allclose(run.units, run.neutral)


def test_agents_carry_on_with_their_plans_when_the_blackboard_is_lost(simulate):
    lost = SMALL | {"faults.main": {"kind": "crash", "target": "aggregator-1", "at_s": 16 * 3600}}
    assert simulate("powermax-distributed", lost).metrics["ndc"] == 0
    assert simulate("powermax-central", lost).metrics["ndc"] > 0


@pytest.mark.parametrize("scenario", SCHEMES)
def test_lockstep_changes_nothing(simulate, scenario):
    lossy = EARLY | {"ict.loss": 0.1}
    assert simulate(scenario, lossy | {"ict.lockstep": True}).fingerprint == simulate(scenario, lossy).fingerprint


def test_your_own_controller_gets_forecasts_with_the_stated_noise(simulate, tmp_path):
    (tmp_path / "spy.py").write_text(
        "from aggbench import Controller, Event\n"
        "class Spy(Controller):\n"
        "    def on_message(self, now_ms, message):\n"
        "        if message.kind == 'forecast':\n"
        "            yield from (Event('outdoor', detail=c) for c in message.body['outdoor_c'])\n"
    )
    own = EARLY | {"aggregator.controller": f"{tmp_path / 'spy.py'}:Spy", "mpc.horizon_s": 86400}
    true_c, told_c = (
        simulate("powermax-central", own | {"forecast.alpha": alpha}).events.detail.astype(float) for alpha in (0, 0.2)
    )
    assert ((told_c - true_c) / true_c.abs() ** 0.5).std() == pytest.approx(0.2, rel=0.1)


def test_a_horizon_shorter_than_a_step_is_refused(cli):
    refused = cli("run", "powermax-central", "--set", "mpc.horizon_s=600", "--set", "forecast.alpha=-1")
    assert refused.status == 2 and "shorter than a step" in refused.err and "forecast.alpha" in refused.err


def test_the_report_explains_a_peak_over_the_cap_and_compares_no_other_case(simulate, browser, tmp_path):
    text = browser(simulate("powermax-central", SMALL).report(tmp_path))
    assert "over the cap of 9 kW, but within the 9.45 kW" in text and "0.0054" not in text


@pytest.mark.parametrize(
    ("change", "shown"), [({}, True), ({"duration_s": 86400}, False), ({"portfolio.pvs": 4}, False)]
)
def test_only_three_days_of_the_published_feeder_stand_beside_the_published_index(simulate, tmp_path, change, shown):
    idle = {"aggregator.controller": "aggbench.controllers.base:Controller", "mpc.horizon_s": 900}
    report = simulate("powermax-central", idle | change).report(tmp_path)
    assert (">0.0054<" in Path(report).read_text(encoding="utf-8")) == shown


def test_the_owners_error_comes_from_heating_and_grows_with_wrong_forecasts(simulate):
    heating = SMALL | {"portfolio": {"buildings": 4, "large_evs": 0, "small_evs": 0, "pvs": 0}, "mpc.model_error": 0}
    heating |= {"service.cap_kw": 7, "feeder.import_kw": 50, "mpc.cap_weight": 100}
    runs = [simulate("powermax-central", heating | {"forecast.alpha": alpha}) for alpha in (0, 0.3)]
    exact, wrong = (run.metrics for run in runs)
    assert wrong["eta_owners"] > 1.3 * exact["eta_owners"] and wrong["eta_2014"] > exact["eta_2014"]
    owners = (np.maximum(abs(runs[1].states.drop(columns="time_s") - 22) - 1, 0) / 0.5).to_numpy()
    dso = np.maximum(runs[1].service.set_index("time_s").grid_kw.loc[16.75 * 3600 : 20.25 * 3600] - 7, 0) / 0.35
    share = (owners**2).sum() / ((owners**2).sum() + (dso**2).sum())
    assert wrong["owners_share_2014"] == pytest.approx(share, rel=1e-3) and share > 0.5


def test_a_planners_model_of_a_building_is_wrong_by_up_to_the_stated_share(simulate, tmp_path):
    (tmp_path / "spy.py").write_text(
        "from aggbench import Controller, Event\n"
        "class Spy(Controller):\n"
        "    def on_start(self, now_ms):\n"
        "        for unit in self.context.settings['units']:\n"
        "            loss = (1 - unit['keep']) / unit['gain']\n"
        "            yield Event('loss', detail=loss)\n"
        "            yield Event('window', detail=unit['sun_rise_c'] * loss)\n"
    )
    own = EARLY | {"aggregator.controller": f"{tmp_path / 'spy.py'}:Spy"}
    own |= {"portfolio": {"buildings": 40, "large_evs": 0, "small_evs": 0}}
    runs = [simulate("powermax-central", own | {"mpc.model_error": error}) for error in (0, 0.2)]
    true, believed = (run.events.detail.astype(float) for run in runs)
    assert true[runs[0].events.event == "window"].tolist() == pytest.approx([5] * 40)
    assert 0.18 < abs(believed / true - 1).max() <= 0.2 and runs[0].states.equals(runs[1].states)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", SCHEMES)
def test_the_full_feeder_keeps_its_cap_for_three_days(simulate, scenario):
    run = simulate(scenario, {"forecast.alpha": 0.2})
    found = run.metrics
    assert run.verdict["result"] == "passed" and found["owners_share_2014"] > 0.5
    assert found["ndc"] == found["solver_failures"] == 0 and found["ev_unmet_kwh"] < 0.1


def test_switching_everything_off_keeps_the_cap_and_fails_comfort(simulate, tmp_path):
    (tmp_path / "off.py").write_text(
        "from aggbench import Controller, Message\n"
        "class Off(Controller):\n"
        "    def on_message(self, now_ms, message):\n"
        "        yield Message(self.context.settings['fleet'], 'setpoint', {'power_kw': 0, 'lease_ms': 10**7})\n"
    )
    off = simulate("powermax-central", SMALL | {"aggregator.controller": f"{tmp_path / 'off.py'}:Off"})
    assert [name for name, check in off.verdict["requirements"].items() if check["result"] != "passed"] == ["comfort"]
    assert simulate("powermax-central", SMALL).verdict["requirements"]["comfort"]["margin"] > 0.9
