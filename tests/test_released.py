"""What was released keeps working. The fixtures were made by the released version, and are never made again."""

import hashlib
import importlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import aggbench
from aggbench.formats.settings import describe
from aggbench.formats.tomlfile import flatten
from aggbench.scenarios.engine.loading import read_scenario
from aggbench.simulators.ders import Ders
from aggbench.simulators.grid import Grid

FIXTURES = Path(__file__).parent / "fixtures"
EXAMPLES = FIXTURES / "released" / "examples"
SURFACE = json.loads((FIXTURES / "released" / "surface.json").read_text())
STORED = FIXTURES / "format-1" / "studies"
ANSWERS = json.loads((STORED / "answers.json").read_text())
SHORT = {"duration_s": 60, "dso.start_s": 5, "faults.main.at_s": 20, "portfolio.units": 9}
CLASSES = {
    "controllers.dispatch": ["MeritOrderDispatch"],
    "controllers.aggregator": ["Aggregator"],
    "controllers.fcr": ["FcrAggregator"],
    "controllers.frr": ["FrrAggregator"],
    "controllers.mpc": ["CentralMpc"],
    "controllers.blackboard": ["Agent", "Blackboard"],
    "controllers.voltagedso": ["VoltageDso"],
    "controllers.voltagezones": ["Supervisor", "ZoneController"],
    "simulators.ders": ["Ders"],
    "simulators.grid": ["Grid"],
}
TOP = "Context Controller Event InputError Message ReadOptions Run RunError clear open_run read_series run verify"
RUN_KEYS = {"scenario", "seed", "file", "report", "complete", "simulated_s", "wall_s", "fingerprint", "metrics"}


def test_import_paths():
    paths = CLASSES | {f"verification.{module}": names for module, names in SURFACE["functions"].items()}
    for module, names in paths.items():
        assert all(callable(getattr(importlib.import_module(f"aggbench.{module}"), name)) for name in names)
    assert all(callable(getattr(aggbench, name)) for name in TOP.split())


def test_shipped_names(cli):
    assert set(SURFACE["shipped"]) <= {f"{item['kind']}:{item['name']}" for item in cli("list", "--json").json}


@pytest.mark.parametrize("study", SURFACE["studies"], ids=lambda study: study["scenario"])
def test_scenario_keys_and_their_defaults(study):
    model = read_scenario(study["scenario"]).module.Settings
    defaults = dict(flatten(model().model_dump()))
    assert set(study["keys"]) <= {key for key, _ in describe(model)}
    assert {key: defaults[key] for key in study["defaults"]} == study["defaults"]


@pytest.mark.parametrize("name", ANSWERS)
def test_a_stored_run_of_each_study_keeps_its_json_and_its_exports(cli, name):
    [found] = cli("report", STORED / f"{name}.h5", "--json").json
    answer = ANSWERS[name]
    assert set(found) >= RUN_KEYS and found["fingerprint"] == answer["fingerprint"]
    metrics, expected = (dict(flatten(listed(each["metrics"]))) for each in (found, answer))
    assert {key: metrics[key] for key in expected} == pytest.approx(expected)
    files = map(Path, cli("export", STORED / f"{name}.h5", "--json").json[0]["files"])
    digests = {f.name: hashlib.sha256(f.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:16] for f in files}
    assert digests == answer["exports"]


def listed(value):
    """Return lists as tables by position, so that `flatten` reaches into them."""
    if isinstance(value, list):
        value = {str(place): item for place, item in enumerate(value)}
    return {key: listed(item) for key, item in value.items()} if isinstance(value, dict) else value


@pytest.mark.parametrize(
    "overrides",
    [
        {
            "dispatch.controller": f"{EXAMPLES / 'my_dispatch.py'}:MyDispatch",
            "aggregator.controller": f"{EXAMPLES / 'my_aggregator.py'}:MyAggregator",
        },
        {
            "simulators.dispatch.cmd": f"%(python)s '{EXAMPLES / 'remote_dispatch.py'}' %(addr)s",
            "simulators.grid.cmd": f"%(python)s '{EXAMPLES / 'remote_grid.py'}' %(addr)s",
            "simulators.lab": {"cmd": f"%(python)s '{EXAMPLES / 'remote_units.py'}' %(addr)s", "time_resolution": 1},
            "devices.battery-5": {"protocol": "mosaik", "simulator": "lab"},
        },
    ],
    ids=["controllers", "remote simulators"],
)
def test_the_released_examples_still_serve_the_request(simulate, overrides):
    run = simulate("tc17-ts2", SHORT | overrides)
    assert 3.4 < run.metrics["detection_s"] < 5.1
    assert run.service.delivered_kw[19] == pytest.approx(run.service.requested_kw[19], rel=0.05)


def test_the_released_mosaik_script_prints_what_it_did():
    done = subprocess.run([sys.executable, EXAMPLES / "own_mosaik_script.py"], capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "3 min: the grid imports 735.2 kW, and their bus is at 0.9023 pu"


def test_our_simulators_take_their_settings_as_plain_dictionaries_with_arrays():
    units = {"name": ("a",), "aggregator": np.array(["x"]), "kind": ["pv"], "rated_kw": np.array([10.0])}
    ders, grid = Ders(), Grid()
    for simulator in (ders, grid):
        simulator.init("it", step_ms=1000)
    ders.create(
        1, "Ders", settings={"units": units, "telemetry_ms": 1000, "weather": {"outdoor_c": 0, "sun": np.float64(0.5)}}
    )
    grid.create(1, "Grid", settings={"unit_buses": np.array([16]), "file": None})
    ders.step(0, {}, 0)
    grid.step(0, {"Grid": {"power_kw": {"it": ders.get_data({})["Ders"]["power_kw"]}}}, 0)
    assert grid.get_data({})["Grid"]["grid_kw"] == pytest.approx(714.93 - 5, abs=1)  # pandapower's, less the PV
