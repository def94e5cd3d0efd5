import json

import numpy as np
import pandapower
import pytest
from pandapower.networks import create_cigre_network_lv

from aggbench import InputError
from aggbench.formats.grids import load_grid
from aggbench.simulators.grid.model import GridModel, grid_model
from aggbench.simulators.grid.powerflow import PowerFlow

SOLVABLE = [
    "multivoltage_pp1.6.1.json",
    "erigrid2_pp2.5.0.json",
    "cigre_lv_pp2.14.0.json",
    "mv_oberrhein_pp3.0.0.json",
    "sample_4bus_pp3.3.2.json",
]


def assert_agrees_with_runpp(model, fast=True):
    """The answer comes from pandapower's own tables, set up here."""
    random = np.random.default_rng(1)
    buses = random.choice(model.supplied.nonzero()[0], 8)
    kv = model.net.bus.vn_kv.to_numpy()[buses]
    flow = PowerFlow(model, buses, verify=False)
    assert bool(flow.fast) == fast
    for factor in (0.6, 1.05):
        unit_kw, unit_kvar = random.uniform(-1, 1, (2, 8)) * np.minimum(model.load_kw / 400, 10 * kv**2)
        found = flow.solve(factor * model.load_kw, unit_kw, unit_kvar)
        assert flow._net is None or not fast, "the fast path gave up"
        net = model.working_copy()
        net.load["scaling"] *= factor
        pandapower.create_sgens(net, net.bus.index[buses], p_mw=-unit_kw / 1000, q_mvar=-unit_kvar / 1000)
        pandapower.runpp(net, numba=False)
        percent = np.concatenate([net[f"res_{kind}"].loading_percent for kind in ("line", "trafo", "trafo3w")])
        np.testing.assert_allclose(found.vm_pu, net.res_bus.vm_pu, atol=1e-6)
        np.testing.assert_allclose(np.nan_to_num(found.loading), np.nan_to_num(percent) / 100, atol=1e-4)
        assert found.import_kw == pytest.approx(net.res_ext_grid.p_mw.sum() * 1000, rel=1e-5)


def test_cigre_lv_has_its_known_flow():
    model = grid_model(None)
    flow = PowerFlow(model, []).solve(model.load_kw, np.zeros(0))
    assert flow.import_kw == pytest.approx(714.93, abs=0.01)
    assert flow.vm_pu.min() == pytest.approx(0.91227, abs=1e-5)
    assert flow.loading[-3:] == pytest.approx([0.85, 0.71, 0.85], abs=0.006)
    assert_agrees_with_runpp(model)


@pytest.mark.parametrize("name", SOLVABLE)
def test_the_fast_path_agrees_with_runpp_on_other_peoples_grids(data, name, cli):
    assert_agrees_with_runpp(grid_model(str(data / "grids" / name)))
    answer = next(a for a in json.loads((data / "grids/answers.json").read_text()) if a["file"] == name)
    [found] = cli("inspect", data / "grids" / name, "--json").json
    for key in ("buses", "min_vm_pu", "import_kw"):
        assert found[key] == pytest.approx(answer[key], rel=1e-5)


def test_a_line_of_zero_length_and_no_load_are_both_named(data, cli):
    outcome = cli("run", "tc17-ts2", "--set", f"grid.file={data}/grids/pylovo_landnetz_pp2.12.1.json")
    assert outcome.status == 2 and "Line to 5051" in outcome.err and "baseload.level_kw" in outcome.err


def test_islanded_buses_are_missing_and_the_rest_is_right():
    net = create_cigre_network_lv()
    net.line.loc[5, "in_service"] = False
    net.bus.loc[43, "in_service"] = False
    model = GridModel(net, "islands")
    assert 0 < (~model.supplied).sum() < 15
    assert_agrees_with_runpp(model)


def test_a_generator_holds_its_voltage_behind_a_phase_shift():
    net = create_cigre_network_lv()
    pandapower.create_gen(net, 16, p_mw=0.02, vm_pu=0.95)
    pandapower.create_load(net, 0, p_mw=0.05)  # on the slack bus itself
    assert_agrees_with_runpp(GridModel(net, "generator"))


def test_voltage_dependent_loads_go_to_runpp():
    net = create_cigre_network_lv()
    net.load["const_z_p_percent"] = 50.0
    assert_agrees_with_runpp(GridModel(net, "impedance loads"), fast=False)


def test_a_fast_path_that_disagrees_is_dropped_at_the_first_step():
    model = GridModel(create_cigre_network_lv(), "spoilt")
    model.matrices.no_load *= 1.001
    flow = PowerFlow(model, [])
    assert flow.solve(model.load_kw, np.zeros(0)).import_kw == pytest.approx(714.93, abs=0.01)
    assert flow.fast is None


def test_a_diverged_step_is_missing_and_spoils_no_later_one():
    model = grid_model(None)
    flow = PowerFlow(model, [])
    assert flow.solve(20 * model.load_kw, np.zeros(0)) is None
    assert flow.solve(model.load_kw, np.zeros(0)).import_kw == pytest.approx(714.93, abs=0.01)


def test_steps_are_missing_at_the_same_loads_as_with_runpp_alone():
    model = grid_model(None)
    flow, reference, none = PowerFlow(model, []), PowerFlow(model, []), np.zeros(0)
    loads_kw = np.random.default_rng(3).uniform(2, 4.5, 25) * model.load_kw
    missing = [flow.solve(kw, none) is None for kw in loads_kw]
    assert missing == [reference.runpp(kw, none) is None for kw in loads_kw] and 5 < sum(missing) < 20


def test_a_grid_saved_by_a_newer_pandapower_is_refused_with_the_cure(tmp_path):
    net = create_cigre_network_lv()
    net.version = net.format_version = "99.0.0"
    pandapower.to_json(net, str(tmp_path / "new.json"))
    with pytest.raises(InputError, match="upgrade pandapower"):
        load_grid(tmp_path / "new.json")


@pytest.mark.parametrize(
    ("name", "content", "cure"),
    [
        ("grid.p", "anything", "to_json"),
        ("grid.json", '{"_module": "this", "_class": "s", "_object": "{}"}', "Python module this"),
        ("grid.json", json.dumps({"bus": json.dumps([{"_module": "this", "_class": "s"}])}), "Python module this"),
        ("grid.json", "[1, 2", "to_json"),
        ("grid.json", "{}", "to_json"),
        ("grid.xlsx", "no workbook", "to_json"),
    ],
)
def test_what_is_not_a_plain_grid_is_refused(tmp_path, name, content, cure):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=cure):
        load_grid(tmp_path / name)


def test_a_grid_in_excel_reads_as_in_json(tmp_path, cli):
    import pandas as pd
    from pandapower.io_utils import to_dict_of_dfs

    with pd.ExcelWriter(tmp_path / "grid.xlsx") as book:
        for name, table in to_dict_of_dfs(create_cigre_network_lv(), include_empty_tables=False).items():
            table.to_excel(book, sheet_name=name)
    assert cli("inspect", "grid.xlsx", "--json").json[0]["import_kw"] == pytest.approx(714.93, abs=0.01)
