"""What users stored in format 1 opens in every later version. The fixtures are never made again."""

import json
import shutil
from pathlib import Path

import h5py
import pytest

import aggbench

STORED = Path(__file__).parents[2] / "fixtures" / "format-1"
ANSWER = json.loads((STORED / "run.json").read_text())


def test_a_run_file_opens_whole(tmp_path):
    run = aggbench.open_run(STORED / "run.h5")
    assert run.complete and run.fingerprint == ANSWER["fingerprint"]
    assert {key: run.metrics[key] for key in ANSWER["metrics"]} == pytest.approx(ANSWER["metrics"])
    assert run.units.iloc[-1].to_dict() == pytest.approx({"time_s": 99, "mill": 30, "store": -20}, abs=0.01)
    assert {"service.csv", "units.csv", "messages.csv", "events.csv"} <= {file.name for file in run.export(tmp_path)}
    assert "the service was restored" in run.report(tmp_path).read_text(encoding="utf-8")


def test_a_scenario_file_still_runs_the_same_test(simulate):
    found = simulate(STORED / "scenario.toml").metrics
    for key in ("fault_s", "classification", "comparable", "detection_s"):
        assert found[key] == pytest.approx(ANSWER["metrics"][key], abs=1)


def test_newer_formats_are_refused_by_name(cli, tmp_path):
    shutil.copy(STORED / "run.h5", tmp_path)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file.attrs["format_version"] = 9
    (tmp_path / "new.toml").write_text('format = 9\nbase = "tc17-ts2"\n')
    for outcome in (cli("report", "run.h5"), cli("run", "new.toml")):
        assert outcome.status == 2 and "format 9" in outcome.err and "upgrade" in outcome.err


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_run_file_that_is_open_elsewhere_is_read(tmp_path, mode):
    shutil.copy(STORED / "run.h5", tmp_path)
    with h5py.File(tmp_path / "run.h5", mode):
        assert aggbench.open_run(tmp_path / "run.h5").fingerprint == ANSWER["fingerprint"]
