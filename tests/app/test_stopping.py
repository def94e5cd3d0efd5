"""Ctrl-C, kills and a full disk."""

import math
import random
import shutil
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

import aggbench

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals and limits")
LONG = {"duration_s": 20_000, "baseload.trend": 0.1}


def start(folder, **options):
    sets = [f"--set={key}={value}" for key, value in LONG.items()]
    command = [sys.executable, "-m", "aggbench", "run", "tc17-ts2", *sets, "--out", str(folder)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def wait_for_size(process, file, size):
    while not (file.exists() and file.stat().st_size > size):
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.002)


@pytest.mark.parametrize("how", ["SIGINT", "SIGTERM", "SIGKILL"])
@pytest.mark.system
def test_a_stopped_run_opens_and_is_marked_incomplete(cli, tmp_path, how):
    file = tmp_path / "out" / "tc17-ts2.h5"
    with start(file.parent) as process:
        wait_for_size(process, file, 220_000)
        process.send_signal(getattr(signal, how))
        said = process.communicate()[1]
    assert how == "SIGKILL" or (process.returncode == 130 and "aggbench report" in said and "Traceback" not in said)
    [found] = cli("report", file, "--json").json
    assert found["complete"] is False and 60 <= found["simulated_s"] < 20_000
    assert "the run holds only its first" in (tmp_path / found["report"]).read_text(encoding="utf-8")


@pytest.mark.system
def test_ctrl_c_stops_a_run_that_is_inside_the_solver(tmp_path):
    """A solver must not swallow the signal, and this scenario spends most of its time there."""
    command = [sys.executable, "-m", "aggbench", "run", "powermax-central", "--out", str(tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        wait_for_size(process, tmp_path / "powermax-central.h5", 0)
        time.sleep(1.5)
        process.send_signal(signal.SIGINT)
        process.communicate()
    assert process.returncode == 130 and not aggbench.open_run(tmp_path / "powermax-central.h5").complete


@pytest.mark.system
def test_a_full_disk_gives_a_message(tmp_path):
    import resource

    with start(tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))) as process:
        said = process.communicate()[1]
    assert process.returncode == 3 and "tc17-ts2.h5: cannot be written" in said and len(said.splitlines()) <= 2


def test_a_run_stops_before_the_disk_is_full_and_keeps_what_it_has(cli, tmp_path, monkeypatch):
    file = tmp_path / "tc17-ts2.h5"
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2_700_000 - file.stat().st_size))
    outcome = cli("run", "tc17-ts2", "--out", tmp_path)
    assert outcome.status == 3 and "No space left" in outcome.err and "The run so far" in outcome.err
    run = aggbench.open_run(file)
    assert not run.complete and 60 <= len(run.service) == math.ceil(run.simulated_s) < 900


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(50))
def test_a_run_killed_at_any_moment_holds_a_true_start_or_is_refused(simulate, tmp_path, seed):
    draw, file = random.Random(seed), tmp_path / "tc17-ts2.h5"
    with start(tmp_path) as process:
        wait_for_size(process, file, draw.choice([0, draw.randrange(600_000)]))  # a growing file is being written
        time.sleep(draw.choice([0, draw.uniform(0, 0.3)]))
        process.kill()
    try:
        run = aggbench.open_run(file)
    except aggbench.InputError as refusal:
        assert "run the scenario again" in str(refusal) or "not a run file" in str(refusal)
        assert file.stat().st_size < 100_000, "a run that had been flushed was lost"
        return
    assert not run.complete and run.report(tmp_path).is_file() and run.export(tmp_path)
    if run.simulated_s:
        assert run.service.equals(simulate("tc17-ts2", LONG).service.head(len(run.service)))
        assert len(run.service) == run.simulated_s


def test_ctrl_c_is_told_of_in_a_command_that_keeps_nothing(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("aggbench.scenarios.engine.loading.read_scenario", interrupt)
    outcome = cli("test", "tc17-ts2")
    assert (outcome.status, outcome.err) == (130, "Interrupted.\n")
