"""`aggbench hunt` as a whole."""

import signal
import subprocess

import pytest

import aggbench
from aggbench.experiments.hunt.search import Search
from aggbench.experiments.suite import building
from aggbench.formats.tomlfile import read_toml

pytestmark = pytest.mark.suite
STANDARD = list(read_toml(building.STANDARD)["cases"])
SMALL = {"portfolio.units": 9}
HEAD = "import os\nfrom aggbench import Event\nfrom aggbench.controllers.dispatch import MeritOrderDispatch\n"


def mine(folder, **methods):
    """Ours, with a statement put before some of its methods."""
    lines = [HEAD, "class Mine(MeritOrderDispatch):"]
    for name, statement in methods.items():
        lines += [f"  def {name}(self, *args):", f"    {statement}", f"    return super().{name}(*args)"]
    (folder / "mine.py").write_text("\n".join(lines))
    return SMALL | {"dispatch.controller": f"{folder / 'mine.py'}:Mine"}


def flags(overrides):
    return [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]


def test_a_finding_is_told_repeats_and_serves_as_a_case(cli, browser, tmp_path):
    own = mine(tmp_path, _take_back="if args[0].standing.name == 'STRUCK': raise ValueError('<b>no</b>\\0\\n')")
    done = cli("hunt", "tc17-ts2", *flags(own), "--json")
    [hunt] = done.json
    [found] = hunt["found"]
    assert (done.status, found["requirement"], found["faults"], found["repeats"]) == (1, "runs", 1, True)
    assert found["found_at"] == hunt["runs"] and found["shrink_runs"] <= 60
    with pytest.raises(aggbench.RunError) as stop:
        aggbench.run(found["scenario"], out=tmp_path / "again")
    assert aggbench.open_run(stop.value.file).fingerprint == found["fingerprint"]
    text = browser(hunt["report"])
    assert "<b>no</b>" in text and "Messages around the failure" in text and "What was tried" in text

    case = {"suite.cases.kept.file": found["scenario"], "suite.skip": STANDARD}
    for overrides, result in ((own, "failed"), (SMALL, "passed")):
        suite = aggbench.test("tc17-ts2", overrides | case, seeds=1, out=tmp_path / result)
        assert suite.cases["kept"]["result"] == result


def test_the_findings_are_the_same_on_one_worker_and_on_a_cluster(tmp_path, own_cluster):
    own = mine(tmp_path, _take_back="assert args[0].standing.name != 'STRUCK'", _tell_dso="1 / len(self._responsive())")
    places = {"near": {"workers": 1}, "far": {"scheduler": own_cluster[0]}}
    hunts = [aggbench.hunt("tc17-ts2", own, 16, all=True, out=tmp_path / n, **place) for n, place in places.items()]
    one, two = ([found | {"scenario": found["scenario"].read_text()} for found in hunt.found] for hunt in hunts)
    assert one == two and hunts[0].tried == hunts[1].tried and hunts[0].runs == 16
    assert {"AssertionError", "ZeroDivisionError"} == {
        w.rstrip(":") for f in one for w in f["story"].split() if "Error" in w
    }


def test_an_empty_hunt_says_what_it_tried(cli):
    done = cli("hunt", "election", "--runs", 8, "--set", 'hunt.kinds=["crash"]')
    assert (
        done.status == 0
        and "Nothing was found in 8 runs" in done.out
        and "The hunt tried crash on" in " ".join(done.out.split())
    )


def test_a_controller_that_does_not_repeat_its_run_is_named(tmp_path):
    own = mine(tmp_path, on_start="self.heartbeat_ms = self.review_period_ms = 500; self.seq = os.getpid() + 10**6")
    hunt = aggbench.hunt("tc17-ts2", own | {"hunt.targets": ["battery-2"]}, runs=2, out=tmp_path / "out")
    assert not hunt.repeats and "does not repeat its own run" in hunt.report.read_text()


def test_a_hang_is_a_finding(tmp_path):
    own = mine(tmp_path, _give_up_on="while True: pass") | {"controller_timeout_s": 0.5, "hunt.max_faults": 1}
    [found] = aggbench.hunt("tc17-ts2", own, all=True, out=tmp_path / "out").found
    assert found["requirement"] == "runs" and "mine.py, line" in found["story"] and found["repeats"]


def test_a_controller_in_another_process_is_hunted(tmp_path):
    own = mine(tmp_path, _give_up_on="1 / 0") | {"hunt.max_faults": 1}
    own["simulators.dispatch.cmd"] = "%(python)s -m aggbench serve dispatch --connect %(addr)s"
    [found] = aggbench.hunt("tc17-ts2", own, out=tmp_path / "out").found
    assert found["requirement"] == "runs" and "ZeroDivisionError" in found["story"] and found["repeats"]


def test_ctrl_c_keeps_what_was_found(start, wait_for, tmp_path):
    out = tmp_path / "out"
    process = start("aggbench", "hunt", "tc17-ts1", *flags(SMALL), "--all", "--out", out, stderr=subprocess.PIPE)
    wait_for((out / "found-1.h5").exists)
    process.send_signal(signal.SIGINT)
    said = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and "found-1.toml" in said and "Traceback" not in said, said
    assert "ended early" in (out / "report.html").read_text()
    assert aggbench.run(out / "found-1.toml", out=tmp_path / "again").verdict["result"] == "failed"


def test_an_error_in_the_hunt_itself_keeps_its_report(monkeypatch, tmp_path):
    def learn(*lesson):
        raise OSError("No space left on device")

    monkeypatch.setattr(Search, "learn", learn)
    with pytest.raises(OSError, match="No space"):
        aggbench.hunt("tc17-ts2", SMALL, runs=20, workers=1, out=tmp_path)
    assert "ended early: it met an error of its own, OSError: No space" in (tmp_path / "report.html").read_text()
