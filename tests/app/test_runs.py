"""`list`, `new`, `run`, `report`, `export` and the Python API, as a user calls them."""

import asyncio
import subprocess
import sys
import tomllib
from pathlib import Path

import h5py
import pandas as pd
import pytest

import aggbench
from aggbench.scenarios.engine.catalog import shipped
from aggbench.scenarios.engine.loading import read_scenario

SHORT = {"duration_s": 90, "dso.start_s": 5, "faults.main.at_s": 20}
SETS = [f"--set={key}={value}" for key, value in SHORT.items()]


def test_run_report_and_export_agree(cli, browser):
    first, second = cli("run", "tc17-ts1", "tc17-ts2", *SETS, "--seed", 4, "--out", "out", "--json").json
    keys = ["scenario", "seed", "file", "report", "complete", "simulated_s", "wall_s", "fingerprint", "metrics"]
    assert set(first) == {*keys, "verdict"}
    assert (second["seed"], second["simulated_s"], second["complete"]) == (4, 90, True)
    text = browser(first["report"])
    assert "tc17-ts1" in text and f"detected after {second['metrics']['detection_s']:.3f} s" in text

    [again] = cli("report", second["file"], "--json").json
    assert again | {"report": None} == second | {"report": None} and Path(again["report"]).is_file()

    assert cli("export", second["file"], "--out", "csv").status == 0
    run = aggbench.open_run(second["file"])
    for table, columns in {
        "service": ["time_s", "requested_kw", "delivered_kw", "grid_kw", "base_kw"],
        "units": ["time_s", "load-1"],
        "messages": ["sent_s", "delivered_s", "sender", "receiver", "kind", "fate"],
        "events": ["time_s", "source", "event", "subject"],
    }.items():
        written = pd.read_csv(f"csv/{table}.csv")
        assert list(written)[: len(columns)] == columns and written.shape == getattr(run, table).shape


def test_earlier_results_are_overwritten_only_with_force(cli):
    call = ("run", "tc17-ts1", *SETS, "--out", "out")
    assert "Report: out" in cli(*call).out
    before = Path("out/tc17-ts1.h5").read_bytes()
    refused = cli(*call, "--seed", 1)
    assert refused.status == 2 and "--force" in refused.err and Path("out/tc17-ts1.h5").read_bytes() == before
    assert cli(*call, "--seed", 1, "--force", "--no-report").status == 0
    assert aggbench.open_run("out/tc17-ts1.h5").seed == 1


def test_the_run_file_reads_with_plain_h5py_and_while_it_is_open_there(simulate):
    run = simulate("tc17-ts2", SHORT)
    with h5py.File(run.file) as file:
        assert file["series/grid/grid_kw"].attrs["unit"] == "kW" and file["series/units/power_kw"].shape == (90, 60)
        assert file.attrs["format_version"] == 2 and file.attrs["complete"]
        assert aggbench.open_run(run.file).fingerprint == run.fingerprint


@pytest.mark.parametrize("item", [item for item in shipped() if item.kind == "scenario"], ids=lambda item: item.name)
def test_a_new_copy_is_its_scenario_with_or_without_its_comments(cli, item):
    assert cli("new", item.name, "mine.toml").status == 0
    original = read_scenario(item.name)
    model = original.module.Settings
    assert model.model_validate(read_scenario("mine.toml").data) == model.model_validate(original.data)
    lines = [
        line.removeprefix("# ") if " = " in line else line for line in Path("mine.toml").read_text().splitlines()[2:]
    ]
    assert tomllib.loads("\n".join(line for line in lines if not line.endswith("...")))["base"] == item.name
    assert cli("new", item.name, "mine.toml").status == 2


def test_help_and_list_import_nothing_heavy():
    code = """
import sys
from aggbench.cli import main
for args in (["--help"], ["list"]):
    try:
        main(args)
    except SystemExit:
        pass
print({"numpy", "pandas", "mosaik", "pandapower", "h5py"} & set(sys.modules))
"""
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "tc17-ts2" in out and out.endswith("set()\n")


def test_it_runs_inside_a_running_event_loop(simulate, tmp_path):
    async def notebook():
        return aggbench.run("tc17-ts2", overrides=SHORT, out=tmp_path)

    assert asyncio.run(notebook()).fingerprint == simulate("tc17-ts2", SHORT).fingerprint


def test_users_names_stay_text(cli, browser):
    names = ["<script>alert(1)</script>", "=SUM(A1)", "../x", "a/b", "Wärme pumpe"]
    rows = "".join(
        f"{name},{owner},Bus R11,load,20\n" for name, owner in zip(names, ["</script><b>", "@x"] * 3, strict=False)
    )
    Path("sub").mkdir()
    Path("sub/units.csv").write_text("name,aggregator,bus,kind,rated_kw\n" + rows, encoding="utf-8")
    Path("sub/my study.toml").write_text('base = "tc17-ts2"\nportfolio.file = "units.csv"\nfaults.main.target = "@x"\n')
    [found] = cli("run", "sub/my study.toml", *SETS, "--out", "out", "--json").json
    assert "</script><b>" in browser(found["report"])
    assert list(aggbench.open_run(found["file"]).units)[1:] == names
    cli("export", found["file"], "--out", "csv")
    assert "'=SUM(A1)" in pd.read_csv("csv/units.csv") and "'@x" in set(pd.read_csv("csv/messages.csv").sender)
    assert sorted(path.name for path in Path().iterdir()) == ["csv", "out", "sub"]


def test_an_overwritten_run_never_gives_the_new_ones_results(tmp_path):
    short = {"duration_s": 3, "dso.start_s": 1, "faults.main.kind": "none"}
    first = aggbench.run("tc17-ts2", short, out=tmp_path)
    with h5py.File(first.file) as viewer:
        second = aggbench.run("tc17-ts2", short, seed=1, out=tmp_path, force=True)
        assert (viewer.attrs["seed"], second.seed) == (0, 1)
    with pytest.raises(aggbench.InputError, match="has been overwritten"):
        assert first.metrics


def test_rows_that_are_written_more_often_are_the_same_run(simulate, monkeypatch, tmp_path):
    monkeypatch.setattr("aggbench.scenarios.engine.loading.MOST_WAITING", 7 * 60)
    often = aggbench.run("tc17-ts2", {"duration_s": 330}, out=tmp_path)
    monkeypatch.undo()
    with h5py.File(often.file) as file:
        assert file["series/units/power_kw"].chunks == (7, 60)
    assert often.fingerprint == simulate("tc17-ts2", {"duration_s": 330}).fingerprint
