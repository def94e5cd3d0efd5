"""Where the base load cannot make the fault bite, the DSO's request does."""

import pandapower
import pytest

from aggbench.scenarios.engine.loading import check_scenario, read_scenario

QUICK = {"duration_s": 70, "dso.start_s": 2, "faults.main.at_s": 22, "portfolio.units": 6, "grid.watch": "worst"}
QUICK |= {"baseload.variability": 0}


@pytest.fixture(scope="module")
def sunny(street):
    """PV takes the transformer far over its rating, and the load is too small to matter."""

    def change(net):
        net.load["scaling"] = 0.1
        pandapower.create_sgen(net, 1, 0.6)

    return street("sunny", change)


def test_an_export_that_hardly_moves_gets_a_step_that_tells_recovery_from_none(simulate, sunny, assert_relieved):
    file, net = sunny
    ts2, ts1 = (simulate(name, QUICK | {"grid.file": file}) for name in ("tc17-ts2", "tc17-ts1"))
    assert (ts2.verdict["result"], ts1.verdict["result"]) == ("passed", "failed")
    assert ts2.service.requested_kw[21] == pytest.approx((1 - 3.5 * 0.05) * ts2.service.requested_kw[69], rel=0.005)
    assert_relieved(net, ts2)


def test_a_flat_profile_gets_a_step_of_more_than_the_least_tolerance(simulate, street, tmp_path):
    (tmp_path / "flat.csv").write_text("time_s,school [kW],farm [kW],shop [kW]\n0,4,4,4\n100,4,4,4")
    given = {"grid.file": street("radial")[0], "grid.watch": "import", "grid.profiles": tmp_path / "flat.csv"}
    run = simulate("tc17-ts2", QUICK | given)
    assert run.service.requested_kw[69] - run.service.requested_kw[21] == pytest.approx(3.5, abs=0.01)
    assert run.verdict["result"] == "passed"


@pytest.mark.parametrize("changes", [{"baseload.sudden": 0}, {"baseload.trend": 0}, {"dso.requests": [[0, 50]]}])
def test_a_demand_that_the_user_chose_is_left_alone(sunny, changes):
    scenario = read_scenario("tc17-ts2").changed(QUICK | {"grid.file": sunny[0]} | changes)
    assert check_scenario(scenario).plan.dso.step_kw == 0


@pytest.mark.parametrize("name", ["tc17-ts2", "tc17-feeder", "tc17-export"])
def test_the_shipped_scenarios_need_no_step(name):
    assert check_scenario(read_scenario(name)).plan.dso.step_kw == 0
