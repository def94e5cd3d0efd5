"""Answers from pandapower alone, on the powers that a run recorded."""

import copy
from dataclasses import dataclass

import numpy as np
import pandapower
import pytest

from aggbench.formats.grids import quiet_pandapower
from aggbench.formats.runfile.reader import RunFile


@dataclass
class Solved:
    net: pandapower.pandapowerNet

    @property
    def loading(self):
        tables = (self.net.res_line, self.net.res_trafo, self.net.res_trafo3w)
        return np.nan_to_num(np.concatenate([table.loading_percent for table in tables]).astype(float)) / 100

    @property
    def vm_pu(self):
        return self.net.res_bus.vm_pu.to_numpy()


def solve(net, run, row, units="units", scale_loads=True):
    """`units` names the table of their powers, or is None for the grid by itself."""
    net = copy.deepcopy(net)
    if scale_loads:
        net.load["scaling"] *= run.service.base_kw[row] / 1000 / (net.load.p_mw * net.load.scaling).sum()
    if units:
        file = RunFile(run.file)
        rows = [file.columns("grid/vm_pu").index(bus) for bus in file.facts["units"]["bus"]]
        kw = getattr(run, units).drop(columns="time_s").iloc[row].to_numpy(float)
        pandapower.create_loads(net, net.bus.index[rows], p_mw=kw / 1000)
    with quiet_pandapower():
        pandapower.runpp(net, numba=False, max_iteration=30)
    return Solved(net)


@pytest.fixture(scope="session")
def by_runpp():
    return solve


@pytest.fixture(scope="session")
def assert_relieved():
    def check(net, run, limit=1.0):
        """The watched branch starts over its limit and ends under it, and nothing else is the worse for the units."""
        branch, last = RunFile(run.file).facts["point"]["branch"], len(run.service) - 1
        assert solve(net, run, 0).loading[branch] > limit
        after, alone = solve(net, run, last), solve(net, run, last, None)
        assert after.loading[branch] < limit
        assert after.loading == pytest.approx(np.nan_to_num(run.loadings.iloc[-1, 1:].to_numpy(float)), abs=1e-3)
        assert (after.loading <= np.maximum(limit, alone.loading + 0.01)).all()
        assert not (after.vm_pu < np.minimum(0.9, alone.vm_pu - 0.003)).any()
        assert not (after.vm_pu > np.maximum(1.1, alone.vm_pu + 0.003)).any()
        assert run.verdict["result"] != "failed"

    return check


@pytest.fixture(scope="session")
def street(tmp_path_factory):
    """Save a transformer that feeds two cables in a row and a spur, with a load of 40 kW at each of their ends."""
    folder = tmp_path_factory.mktemp("streets")

    def save(name, change=lambda net: None, km=0.1):
        net = pandapower.create_empty_network()
        mv = pandapower.create_bus(net, 20, "MV")
        station, near, far, spur = pandapower.create_buses(net, 4, 0.4, name=["station", "near", "far", "spur"])
        pandapower.create_ext_grid(net, mv)
        pandapower.create_transformer(net, mv, station, "0.4 MVA 20/0.4 kV", name="T")
        names = ["first", "<b>second</b>", "side"]
        pandapower.create_lines(net, [station, near, station], [near, far, spur], km, "NAYY 4x150 SE", name=names)
        pandapower.create_loads(net, [near, far, spur], 0.04, 0.01, name=["school", "farm", "shop"])
        change(net)
        pandapower.to_json(net, str(folder / f"{name}.json"))
        return folder / f"{name}.json", net

    return save
