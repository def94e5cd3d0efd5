import json

import numpy as np
import pytest

from aggbench.formats.runfile.reader import RunFile
from aggbench.simulators.grid.layout import layout
from aggbench.simulators.grid.model import GridModel
from aggbench.verification.report.figures import ORANGE, RED
from aggbench.verification.report.gridfigures import grid_sections


@pytest.fixture(scope="module")
def run(simulate, street):
    brief = {"duration_s": 15, "dso.start_s": 2, "faults.main.kind": "none", "faults.main.at_s": 5, "baseload.trend": 0}
    given = {
        "grid.file": street("drawn", lambda net: net.line.update({"max_i_ka": [1, 0.1, 1]}))[0],
        "grid.watch": "worst",
    }
    return simulate("tc17-ts2", brief | given)


def test_a_grid_without_coordinates_hangs_from_its_connection_as_a_tree(street):
    drawn = layout(GridModel(street("radial")[1], "street"))
    assert not drawn["to_scale"] and drawn["y"] == [0, -1, -2, -3, -2] and drawn["x"] == [1, 1, 0.5, 0.5, 1.5]


def test_degrees_are_drawn_to_scale_and_a_bus_without_them_at_its_neighbour(street):
    net = street("radial")[1]
    points = [(10, 60), (10.002, 60), (10.002, 60.001), None, (10, 60.001)]  # at 60 degrees north, this is a square
    net.bus["geo"] = [point and json.dumps({"type": "Point", "coordinates": point}) for point in points]
    drawn = layout(GridModel(net, "street"))
    assert np.c_[drawn["x"], drawn["y"]] == pytest.approx(np.array([[0, 0], [1, 0], [1, 1], [1, 1], [0, 1]]), abs=1e-3)


def test_the_map_shows_the_point_over_its_rating_before_and_under_it_after(run):
    before, after = grid_sections({"run": RunFile(run.file)})[0].figures
    for figure, colour in ((before, RED), (after, ORANGE)):
        assert " s<br>&lt;b&gt;second&lt;/b&gt; is at " in figure["layout"]["title"]["text"]
        traces = {trace["name"]: trace for trace in figure["data"]}
        drawn = next(trace for trace in figure["data"] if trace.get("line", {}).get("color") == colour)
        assert drawn["y"] == [-2, -3, None] and traces["congestion point"]["y"] == [-2.5]
        assert traces["aggregator-2"]["y"] == pytest.approx([-3], abs=0.1)


@pytest.mark.grids
def test_a_branchs_name_stays_text_in_the_browser(run, browser, tmp_path):
    text = browser(run.report(tmp_path))
    assert "<b>second</b> is at 98%" in text and "Note: <b>second</b> is at" in text
