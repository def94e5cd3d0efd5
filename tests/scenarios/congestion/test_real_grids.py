"""With nothing but a grid file and `grid.watch = "worst"`, on SimBench's grids and other people's."""

import numpy as np
import pandapower
import pytest

import aggbench
from aggbench.formats.grids import load_grid

KINDS = ["LV-rural1", "LV-rural2", "LV-rural3", "LV-semiurb4", "LV-semiurb5", "LV-urban6"]
KINDS += ["MV-rural", "MV-semiurb", "MV-urban", "MV-comm"]
CODES = [f"1-{kind}--{year}-{switches}" for kind in KINDS for year in range(3) for switches in ("sw", "no_sw")]
FEW = ["1-LV-rural1--2-sw", "1-LV-urban6--0-no_sw", "1-MV-rural--1-sw"]
SAVED = ["multivoltage_pp1.6.1", "erigrid2_pp2.5.0", "cigre_lv_pp2.14.0", "mv_oberrhein_pp3.0.0", "sample_4bus_pp3.3.2"]


def saved(code, folder, profiles=False):
    import simbench

    net = simbench.get_simbench_net(code)
    if not profiles:
        del net["profiles"]
    pandapower.to_json(net, str(folder / "grid.json"))
    return folder / "grid.json", net


@pytest.mark.simbench
def test_the_sweep_has_every_lv_and_mv_grid():
    import simbench

    assert set(CODES) == {code for code in simbench.collect_all_simbench_codes() if code[2:5] in ("LV-", "MV-")}


@pytest.mark.simbench
@pytest.mark.parametrize("code", [pytest.param(code, marks=[pytest.mark.grids] * (code in FEW)) for code in CODES])
def test_the_worst_branch_of_a_simbench_grid_is_relieved(code, tmp_path, assert_relieved):
    file, net = saved(code, tmp_path)
    assert_relieved(
        net, run := aggbench.run("tc17-ts2", {"grid.file": file, "grid.watch": "worst"}, out=tmp_path / "run")
    )
    assert run.verdict["result"] == "passed"


@pytest.mark.grids
@pytest.mark.parametrize("name", SAVED)
def test_the_worst_branch_of_other_peoples_grids_is_relieved(name, data, simulate, assert_relieved):
    file = data / "grids" / f"{name}.json"
    assert_relieved(load_grid(file), run := simulate("tc17-ts2", {"grid.file": file, "grid.watch": "worst"}))
    assert run.verdict["result"] == "passed"


@pytest.mark.grids
def test_embedded_profiles_give_the_flows_of_simbenchs_own_values(tmp_path, by_runpp):
    """The run crosses the night in which the clocks go back, so its rows are not those of the clock."""
    import simbench

    file, net = saved("1-LV-rural1--2-sw", tmp_path, profiles=True)
    given = {"grid.file": file, "grid.watch": "export", "grid.profiles": "embedded", "baseload.variability": 0}
    given |= {"baseload.start": "2016-10-29 12:00", "duration_s": 86_400 + 900, "step_s": 900, "grid.limit_kw": 50}
    given |= {"dispatch.heartbeat_s": 900, "dso.period_s": 900, "dso.meter_period_s": 900, "aggregator.lease_s": 2700}
    run = aggbench.run("tc17-ts2", given, out=tmp_path / "run")
    powers = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    first = net.profiles["load"].time.tolist().index("29.10.2016 12:00")
    del net["profiles"]
    for row in (0, 40, 96):
        for (kind, column), table in powers.items():
            if len(net[kind]):
                net[kind][column] = table.iloc[first + row]
        solved = by_runpp(net, run, row, scale_loads=False)
        assert run.service.base_kw[row] == pytest.approx(1000 * net.load.p_mw.sum())
        assert run.voltages.iloc[row, 1:].to_numpy(float) == pytest.approx(solved.vm_pu, abs=1e-5)
    assert np.ptp(run.service.grid_kw) > 30
