from pathlib import Path

import numpy as np
import pandapower
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.networks import create_cigre_network_lv

import aggbench
from aggbench.controllers.aggregator.portfolio import Portfolio
from aggbench.experiments.suite.building import build_cases
from aggbench.formats.grids import load_grid
from aggbench.formats.runfile.reader import RunFile
from aggbench.scenarios.engine.catalog import SHIPPED
from aggbench.scenarios.engine.loading import check_scenario, read_scenario

QUICK = {"duration_s": 100, "dso.start_s": 10, "faults.main.at_s": 30, "portfolio.units": 15}
BRIEF = {"duration_s": 20, "dso.start_s": 2, "faults.main.kind": "none", "faults.main.at_s": 10}
VILLAGE = SHIPPED / "tc17" / "solar-village.json"
ROOT = Path(__file__).parents[3]


def planned(name="tc17-ts2", **changes):
    return check_scenario(read_scenario(name).changed({k.replace("__", "."): v for k, v in changes.items()}))


def own_units(folder, *rows):
    (folder / "units.csv").write_text("name,aggregator,bus,kind,rated_kw,soc\n" + "\n".join(rows))
    return folder / "units.csv"


def shipped_grid(name):
    return load_grid(VILLAGE) if name == "tc17-export" else create_cigre_network_lv()


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("tc17-export", QUICK),
        *(pytest.param(name, {}, marks=pytest.mark.grids) for name in ("tc17-feeder", "tc17-export")),
    ],
)
def test_recovery_keeps_the_branch_under_its_rating_and_the_baseline_does_not(
    simulate, by_runpp, assert_relieved, name, changes
):
    ts2, ts1, net = simulate(name, changes), simulate(name, changes | {"dispatch.recovery": False}), shipped_grid(name)
    assert_relieved(net, ts2)
    assert (ts2.verdict["result"], ts2.verdict["cautions"]) == ("passed", [])
    cut_s, last = int(ts1.metrics["fault_s"]), len(ts1.service) - 1
    assert by_runpp(net, ts1, cut_s - 1).loading.max() < 1 < by_runpp(net, ts1, last).loading.max()
    assert ts1.verdict["result"] == "failed"
    assert f"{ts1.metrics['worst_branch']} was over its limit" in ts1.verdict["caution_reasons"]["overload"]
    assert ts1.metrics["overload_s"] == (ts1.loadings.drop(columns="time_s").max(axis=1) > 1).sum()


@pytest.mark.parametrize("name", ["tc17-feeder", "tc17-export"])
def test_the_relief_that_is_delivered_is_the_fall_of_the_flow(simulate, by_runpp, name):
    run, net = simulate(name, QUICK), shipped_grid(name)
    trafo = net.trafo.name.tolist().index(run.metrics["worst_branch"])
    neutral_mw, actual_mw = (by_runpp(net, run, 99, u).net.res_trafo.p_hv_mw[trafo] for u in ("neutral", "units"))
    assert run.service.delivered_kw[99] == pytest.approx(1000 * (abs(neutral_mw) - abs(actual_mw)), rel=0.02)


def test_against_export_pv_is_curtailed_batteries_charge_and_heating_comes_forward(simulate):
    run = simulate("tc17-export", QUICK)
    more_kw = (run.units - run.neutral).iloc[-1, 1:]
    assert (more_kw >= 0).all()
    assert {name.partition("-")[0] for name in more_kw.index[more_kw > 0.1]} == {"pv", "battery", "heating"}


@pytest.mark.parametrize(
    ("name", "changes", "result"),
    [
        (
            "tc17-export",
            {"dispatch.controller": "tests/fixtures/released/examples/my_dispatch.py:MyDispatch"},
            "passed",
        ),
        ("tc17-export", {"aggregator.controller": "examples/my_aggregator.py:MyAggregator"}, "passed"),
        # It knows nothing of effects, so it sheds load and reports that as relief.
        (
            "tc17-export",
            {"aggregator.controller": "tests/fixtures/released/examples/my_aggregator.py:MyAggregator"},
            "failed",
        ),
    ],
    ids=["released dispatch unit", "example aggregator", "released aggregator"],
)
def test_other_controllers_are_judged_by_what_the_branch_feels(simulate, name, changes, result):
    changes = {key: str(ROOT / path) for key, path in changes.items()}
    run = simulate(name, QUICK | {"duration_s": 65, "faults.main.kind": "none", "baseload.sudden": 0} | changes)
    assert run.verdict["result"] == result
    assert (run.loadings["Village transformer"].iloc[-1] < 1) == (result == "passed")


@pytest.mark.grids
def test_elected_aggregators_relieve_an_export(simulate, assert_relieved):
    village = {"grid.file": VILLAGE, "grid.watch": "worst", "election.compare": False, "portfolio.units": 9}
    run = simulate("tc17-elected", BRIEF | village | {"duration_s": 30})
    assert_relieved(load_grid(VILLAGE), run)
    assert run.service.delivered_kw[29] == pytest.approx(run.service.requested_kw[29], rel=0.02)


@pytest.mark.grids
def test_the_export_is_held_under_a_limit_that_is_positive(simulate, by_runpp):
    run = simulate("tc17-ts2", BRIEF | {"grid.file": VILLAGE, "grid.watch": "export", "grid.limit_kw": 200})
    exported_kw = [-1000 * by_runpp(load_grid(VILLAGE), run, row).net.res_ext_grid.p_mw.sum() for row in (0, 19)]
    assert exported_kw[0] > 260 and exported_kw[1] == pytest.approx(0.98 * 200, rel=0.03)
    assert run.metrics["overload_s"] == (run.service.grid_kw < -200).sum() < 8
    assert 200 < planned(grid__file=VILLAGE, grid__watch="export").plan.facts["limit_kw"] < exported_kw[0]
    little = planned(grid__file=VILLAGE, grid__watch="export", baseload__level_kw=370).plan  # it exports about 33 kW
    assert 10 < little.facts["limit_kw"] < 30


def test_only_units_behind_a_radial_line_count(simulate, street, tmp_path, by_runpp):
    file, net = street("radial")
    units = own_units(
        tmp_path, "a,north,far,load,90,", "b,north,spur,load,60,", "c,south,near,load,40,", "d,west,MV,load,9,"
    )
    run = simulate("tc17-ts2", BRIEF | {"grid.file": file, "grid.watch": "line 0", "portfolio.file": units})
    less_kw = (run.neutral - run.units).iloc[-1]
    assert less_kw["b"] == less_kw["d"] == 0 and less_kw["a"] > 20
    assert by_runpp(net, run, 0).loading[0] > 1.1 and by_runpp(net, run, 19).loading[0] == pytest.approx(0.98, abs=0.02)
    assert "2 of the 4 units have no effect on first" in RunFile(run.file).facts["notes"][0]


def test_in_a_ring_each_unit_counts_by_its_share_of_the_path(street, tmp_path):
    """Four like cables make a ring. What is drawn at a bus comes either way round, inversely as the lengths."""
    file, _ = street("ring", lambda net: pandapower.create_line(net, 3, 4, 0.01, "NAYY 4x150 SE"), km=0.01)
    units = own_units(
        tmp_path, "a,x,near,battery,9,", "b,x,far,battery,9,", "c,y,spur,battery,9,", "d,y,station,load,9,"
    )
    for watch, effects in (("first", [0.75, 0.5, 0.25, 0]), ("line 1", [-0.25, 0.5, 0.25, 0])):
        plan = planned(grid__file=file, grid__watch=watch, portfolio__file=units, faults__main__target="x").plan
        assert plan.facts["units"]["effect"] == pytest.approx(effects, abs=0.01)
        assert plan.aggregators.members["x"].settings["effects"] == plan.facts["units"]["effect"][:2]


@settings(max_examples=40)
@given(st.lists(st.sampled_from([-1.1, -0.3, 0.0, 0.2, 1.0]), min_size=1, max_size=6), st.floats(0, 60))
def test_an_aggregator_shares_a_volume_within_limits_whatever_the_effects(effects, volume_kw):
    size, effect = len(effects), np.array(effects)
    portfolio, limits = Portfolio(0, [10.0] * size, 1000, 10_000, effects), {"min_kw": -2.0, "max_kw": 10.0}
    body = {key: np.full(size, kw) for key, kw in (limits | {"baseline_kw": 3.0, "power_kw": 3.0}).items()}
    portfolio.note(0, None, body | {"measured_ms": 0})
    power_kw, most_kw = portfolio.share(volume_kw), np.where(effect > 0, 5 * effect, -7 * effect).sum()
    assert (np.isnan(power_kw) == (effect == 0)).all() and not (abs(power_kw - 4) > 6 + 1e-9).any()
    assert np.nansum(effect * (3 - power_kw)) == pytest.approx(min(volume_kw, most_kw), abs=1e-9)
    assert portfolio.available_kw() == pytest.approx(most_kw)


def test_generated_units_leave_a_weak_grids_voltage_alone(simulate, street, by_runpp):
    file, net = street("weak", km=0.53)
    run = simulate("tc17-ts2", BRIEF | {"grid.file": file, "baseload.trend": -0.3})
    alone_pu = by_runpp(net, run, 0, None).vm_pu.min()
    assert alone_pu < 0.905 and run.metrics["grid_min_vm_pu"] > alone_pu - 0.012
    assert by_runpp(net, run, 9).vm_pu.min() > alone_pu - 0.003
    among_customers = planned(grid__file=file, baseload__trend=-0.3, portfolio__placement=0).plan.facts
    assert "the generated units take far from 0.890 to 0.86" in among_customers["notes"][0]


@pytest.mark.grids
def test_a_branch_that_cannot_be_filled_without_harm_is_refused_with_a_cure_that_works(
    simulate, street, assert_relieved
):
    file, net = street("long", km=0.4)
    long = BRIEF | {"grid.file": file, "grid.watch": "worst", "baseload.trend": 0}
    with pytest.raises(aggbench.InputError, match=r"wherever they stand.* take far from 0\.9") as refusal:
        aggbench.run("tc17-ts2", long)
    limit = float(str(refusal.value).partition("set grid.max_loading = ")[2].split()[0])
    assert_relieved(net, simulate("tc17-ts2", long | {"grid.max_loading": limit}), limit)


@pytest.mark.parametrize("own", ["grid.limit_kw=100", "dso.requests=[[0, 20]]"])
def test_an_exporting_grid_runs_with_a_limit_or_requests_of_ones_own_and_a_warning(cli, caplog, own):
    sets = [f"--set={key}={value}" for key, value in (BRIEF | {"grid.file": VILLAGE}).items()]
    outcome = cli("run", "tc17-ts2", *sets, "--set", own, "--json", "--no-report")
    assert outcome.status == 0 and "the grid exports 271 kW" in caplog.text
    assert outcome.json[0]["metrics"]["overload_s"] == 0


def odd_street(net):
    net.line.loc[2, "name"] = "line 0"
    pandapower.create_line(net, 3, 4, 0.1, "NAYY 4x150 SE", name="spare", in_service=False)
    pandapower.create_switch(net, 4, pandapower.create_line(net, 2, 4, 0.1, "NAYY 4x150 SE", name="open"), "l", False)
    pandapower.create_line_from_parameters(net, 4, pandapower.create_bus(net, 0.4), 0.1, 0.2, 0.1, 0, np.nan, "bare")


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"grid.watch": "frist"}, "did you mean first?"),
        ({"grid.watch": "line 9"}, "is no line or transformer"),
        ({"grid.watch": "line 0"}, "write 'line index 0' or 'line index 2'"),
        ({"grid.watch": "spare"}, "out of service"),
        ({"grid.watch": "open"}, "no unit could change"),
        ({"grid.watch": "bare"}, "give it a max_i_ka"),
        ({"grid.watch": "first", "grid.limit_kw": 50}, "a branch has its rating"),
        ({"grid.watch": "first", "grid.max_loading": 0.1}, "reactive power alone loads it to 1"),
        ({"grid.watch": "first", "grid.max_loading": 80}, "is a share, so write 0.8 for 80 %"),
        ({"grid.watch": "first", "portfolio.units": 3}, "raise it to 6"),
        ({"grid.watch": "first", "grid.direction": "reverse", "weather.sun": 0}, "weather.sun: is 0"),
        ({"grid.direction": "reverse"}, "grid.direction: is for a branch"),
        ({"grid.watch": "export"}, 'set grid.watch = "import"'),
        ({"grid.file": VILLAGE}, "exports 271 kW at the start, so a limit on the import would come out as -"),
    ],
    ids=str,
)
def test_a_point_that_cannot_be_watched_is_refused_with_the_cure(street, changes, said):
    with pytest.raises(aggbench.InputError) as refusal:
        aggbench.run("tc17-ts2", {"grid.file": street("odd", odd_street)[0]} | changes)
    assert said in str(refusal.value)


def test_a_portfolio_that_cannot_help_is_told_of_before_the_run(street, tmp_path):
    own = {
        "grid__file": street("radial")[0],
        "grid__watch": "first",
        "grid__max_loading": 0.3,
        "faults__main__target": "x",
    }
    with pytest.raises(aggbench.InputError, match=r"no unit of portfolio\.file stands where it affects"):
        planned(**own, portfolio__file=own_units(tmp_path, "a,x,spur,load,9,", "b,y,MV,load,9,"))
    facts = planned(**own, portfolio__file=own_units(tmp_path, "a,x,far,battery,2,", "b,y,far,battery,2,")).plan.facts
    assert "offer and can give 4." in facts["notes"][0]


@pytest.mark.parametrize("name", ["tc17-export", pytest.param("tc17-feeder", marks=pytest.mark.grids)])
def test_the_suites_cases_keep_the_point_and_the_units(name):
    scenario = planned(name, portfolio__units=15)
    cases = [case for case in build_cases(scenario) if case.draft]
    assert len(cases) > 20
    for case in cases[:2]:
        facts = check_scenario(case.draft).plan.facts
        assert (facts["point"], facts["offers"]) == (scenario.plan.facts["point"], scenario.plan.facts["offers"])
        for column in ("rated_kw", "bus", "effect"):
            assert facts["units"][column] == scenario.plan.facts["units"][column]


def test_a_case_of_the_suite_is_not_warned_of_the_units_that_its_scenario_has():
    scenario = planned(portfolio__units=6)
    pinned = {"dso.requests": [[0, 5]], **scenario.plan.pinned}
    case = check_scenario(read_scenario("tc17-ts2").changed({"portfolio.units": 6} | pinned)).plan.facts
    assert case["units"] == scenario.plan.facts["units"] and case["notes"] == []


@pytest.mark.grids
def test_a_three_winding_transformer_is_relieved_at_the_winding_that_peaks(simulate, assert_relieved, data):
    """Its 10 kV winding is the more loaded one at the start, and its 20 kV winding at the end."""
    given = QUICK | {"grid.file": data / "grids/multivoltage_pp1.6.1.json", "grid.watch": "trafo3w 0"}
    assert_relieved(load_grid(given["grid.file"]), run := simulate("tc17-ts2", given))
    assert run.verdict["cautions"] == []
    with pytest.raises(aggbench.InputError, match="leave another winding of HV-MV-MV-Trafo at 2"):
        simulate("tc17-ts2", given | {"grid.max_loading": 0.2})


@pytest.mark.system
def test_a_watched_grid_in_another_process_gives_the_same_run(simulate):
    placed = {"simulators.grid.cmd": "%(python)s -m aggbench serve grid --connect %(addr)s"}
    assert simulate("tc17-export", BRIEF | placed).fingerprint == simulate("tc17-export", BRIEF).fingerprint


@pytest.mark.system
def test_someone_elses_grid_can_have_its_export_watched_and_not_a_branch(simulate):
    placed = BRIEF | {"simulators.grid.cmd": f"%(python)s {ROOT}/examples/remote_grid.py %(addr)s"}
    run = simulate("tc17-export", placed | {"grid.watch": "export", "grid.limit_kw": 10, "portfolio.added_kw": 200})
    assert run.service.flow_kw[0] == -run.service.grid_kw[0] > 50 and 0 < run.service.flow_kw[19] < 10
    with pytest.raises(aggbench.RunError, match="need aggbench's own grid"):
        simulate("tc17-export", placed)


@pytest.mark.suite
@pytest.mark.parametrize("name", ["tc17-feeder", "tc17-export"])
def test_the_suite_passes_recovery_and_fails_the_baseline(name, tmp_path):
    good = aggbench.test(name, seeds=1, out=tmp_path / "good")
    assert (good.result, good.cautions) == ("passed", {})
    bad = aggbench.test(name, {"dispatch.recovery": False}, seeds=1, out=tmp_path / "bad")
    assert "rides_through" in bad.cases["cut-lasting-rising"]["failed"] and bad.cases["no-fault"]["result"] == "passed"
