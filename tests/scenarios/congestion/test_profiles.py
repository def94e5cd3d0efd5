import numpy as np
import pandapower
import pandas as pd
import pytest

import aggbench
from aggbench.experiments.batches.parcel import pack_files
from aggbench.scenarios.engine.loading import read_scenario

STILL = {"duration_s": 21, "dso.start_s": 2, "faults.main.kind": "none", "faults.main.at_s": 10, "portfolio.units": 6}
STILL |= {"baseload.variability": 0, "baseload.trend": 0}


def with_plants(net):
    pandapower.create_sgen(net, 3, 0.05, 0.01, name="barn roof", scaling=0.0)
    pandapower.create_storage(net, 2, 0.01, 0.1, name="store")
    pandapower.create_gen(net, 4, 0.01, vm_pu=0.995, name="mill")
    pandapower.create_sgen(net, 3, 0.05, name="old roof", in_service=False)


def assert_as_runpp(solved, run, row):
    assert run.service.grid_kw[row] == pytest.approx(1000 * solved.net.res_ext_grid.p_mw.sum(), abs=0.01)
    assert run.voltages.iloc[row, 1:].to_numpy(float) == pytest.approx(solved.vm_pu, abs=1e-6)


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"trafo_loading": "power"}, marks=pytest.mark.grids)], ids=["fast", "by runpp"]
)
def test_each_element_follows_its_own_column(simulate, street, by_runpp, tmp_path, options):
    file, net = street(f"plants {len(options)}", lambda net: (with_plants(net), net.user_pf_options.update(options)))
    (tmp_path / "day.csv").write_text(
        "time,school [kW],farm [%],farm [kvar],Barn roof [MW],storage 0 [kW],mill [kW]\n"
        "2025-06-01 11:59:50,1,1,1,1,1,1\n"
        "2025-06-01 12:00:00,20,100,5,0.01,-4,10\n2025-06-01 12:00:10,60,50,-5,0.03,8,30\n"
    )
    given = {"grid.file": file, "grid.profiles": tmp_path / "day.csv", "baseload.start": "2025-06-01 12:00"}
    run = simulate("tc17-ts2", STILL | given | {"duration_s": 6, "faults.main.at_s": 4, "dso.requests": [[0, 5]]})
    net.load["p_mw"], net.load["q_mvar"] = [0.04, 0.03, 0.04], [0.01, 0.0, 0.01]
    net.sgen.loc[0, ["p_mw", "q_mvar", "scaling"]] = 0.02, 0.004, 1.0
    net.storage["p_mw"], net.gen["p_mw"] = 0.002, 0.02
    assert_as_runpp(by_runpp(net, run, 5, scale_loads=False), run, 5)
    assert run.service.base_kw[[0, 5]].tolist() == pytest.approx([100, 110])


def test_a_level_scales_all_loads_and_the_trend_moves_those_without_a_profile(simulate, street, tmp_path):
    (tmp_path / "day.csv").write_text("time_s,school [kW]\n0,20\n21,20\n")
    given = {"grid.file": street("radial")[0], "grid.profiles": tmp_path / "day.csv", "baseload.level_kw": 50}
    run = simulate("tc17-ts2", STILL | given | {"baseload.trend": 0.21, "baseload.sudden": 0})
    assert run.service.base_kw[[0, 20]].tolist() == pytest.approx([50, 10 + 40 * 1.2])


def as_simbench(net):
    """The clocks go forward between the second row and the third."""
    pandapower.create_sgen(net, 3, 0.3, 0.002, name="field")
    net.load["profile"], net.sgen["profile"] = ["H0", "H0", None], "PV1"
    time = ["27.03.2016 01:30", "27.03.2016 01:45", "27.03.2016 03:00", "27.03.2016 03:15"]
    net["profiles"] = {
        "load": pd.DataFrame({"time": time, "H0_pload": [9, 0.5, 0.8, 1], "H0_qload": [9, 0.1, 1.0, 1]}),
        "renewables": pd.DataFrame({"time": time, "PV1": [9, 0.3, 0.9, 1]}),
    }


def test_embedded_profiles_bring_an_overload_in_their_own_time(simulate, street, by_runpp):
    file, net = street("simbench", as_simbench)
    given = {
        "grid.file": file,
        "grid.profiles": "embedded",
        "baseload.start": "2016-03-27 01:45",
        "grid.watch": "line 1",
    }
    slow = {"duration_s": 910, "step_s": 10, "dispatch.heartbeat_s": 10, "aggregator.lease_s": 30, "dso.margin": 0.05}
    run = simulate("tc17-ts2", STILL | given | slow | {"dso.meter_period_s": 10})
    net.load["p_mw"], net.load["q_mvar"], net.sgen["p_mw"] = [0.024, 0.024, 0.04], [0.004, 0.004, 0.01], 0.15
    assert_as_runpp(by_runpp(net, run, 30, scale_loads=False), run, 30)
    net.load["p_mw"], net.load["q_mvar"], net.sgen["p_mw"] = [0.032, 0.032, 0.04], 0.01, 0.27
    assert by_runpp(net, run, 90, None, False).loading[1] > 1.15 and run.service.requested_kw[30] == 0
    assert by_runpp(net, run, 90, scale_loads=False).loading[1] < 1 and run.metrics["overload_s"] == 0


@pytest.mark.parametrize(
    ("table", "more", "said"),
    [
        ("time_s,skool [kW]\n0,1\n30,1", {}, "did you mean school?"),
        ("time_s,school [kW],load 0 [kW]\n0,1,1\n30,1,1", {}, "are both for school"),
        ("time_s,school [kvar]\n0,1\n30,1", {}, "no column of active power"),
        ("time_s,school [Hz]\n0,1\n30,1", {}, "kW is needed"),
        ("time_s,old roof [kW]\n0,1\n30,1", {}, "out of service"),
        ("time_s,barn roof [pu]\n0,1\n30,1", {}, "saved as 0; give it in kW"),
        ("time_s,school [kW]\n0,1\n5,1", {}, "covers 10 s"),
        ("time_s,school [kW]\n0,1\n10,\n20,1\n30,1", {}, "has no value at 10"),
        ("time_s,school [kW]\n0,1\n30,1", {"baseload.start": 7}, "has no row at 7"),
        ("time_s,school [kW]\n0,1\n30,1", {"baseload.start": 7}, "set baseload.start to one of its rows"),
        ("time_s,school [kW],Total [kW]\n0,1,1\n30,1,1", {}, "remove the column, or rename it"),
        ("", {"grid.profiles": "embedded"}, "carries no profiles"),
        ("", {"grid.profiles": "embeded"}, "no such file"),
    ],
)
def test_a_bad_table_is_refused_with_the_cure(street, tmp_path, table, more, said):
    (tmp_path / "day.csv").write_text(table)
    given = {"grid.file": street("plants", with_plants)[0], "grid.profiles": tmp_path / "day.csv"}
    with pytest.raises(aggbench.InputError) as refusal:
        aggbench.run("tc17-ts2", STILL | given | more)
    assert "grid.profiles: " in str(refusal.value) and said in str(refusal.value)


def test_the_table_is_found_beside_its_scenario_and_travels_with_a_batch(tmp_path):
    (tmp_path / "day.csv").write_text("time_s,Load R1 [kW]\n0,1\n")
    (tmp_path / "study.toml").write_text('base = "tc17-ts2"\ngrid.profiles = "day.csv"')
    assert [name[-7:] for name in pack_files([read_scenario(tmp_path / "study.toml").data]).files] == ["day.csv"]


def test_the_election_study_takes_profiles_too(simulate, tmp_path):
    (tmp_path / "day.csv").write_text("time_s,Load R1 [kW]\n0,190\n1000,290\n")
    given = {"grid.profiles": tmp_path / "day.csv", "duration_s": 11, "dso.start_s": 2, "election.nodes": 4}
    run = simulate("election", given | {"faults.main.kind": "none", "faults.main.at_s": 5})
    assert np.diff(run.service.base_kw) == pytest.approx(0.1)


def test_watts_under_a_header_of_kilowatts_are_traced_to_the_table(street, tmp_path):
    (tmp_path / "day.csv").write_text("time_s,school [kW]\n0,40000\n30,40000")
    with pytest.raises(aggbench.InputError, match=r"40,080 kW .* check the powers and units in grid\.profiles"):
        aggbench.run("tc17-ts2", STILL | {"grid.file": street("radial")[0], "grid.profiles": tmp_path / "day.csv"})
