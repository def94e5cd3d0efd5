"""The scenarios of one command, each in a process of its own."""

import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

import aggbench
from aggbench.scenarios.engine import sidebyside
from aggbench.scenarios.engine.loading import check_scenario, read_scenario

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores"
)
NAMES = ("tc17-ts1", "tc17-ts2")


def start(folder, seconds, names=NAMES):
    command = [
        sys.executable,
        "-m",
        "aggbench",
        "run",
        *names,
        f"--set=duration_s={seconds}",
        "--json",
        "--out",
        folder,
    ]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True)


def forks_under_way(process, folder):
    files = [folder / f"{name}.h5" for name in NAMES]
    while not all(file.exists() and file.stat().st_size > 220_000 for file in files):
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.01)
    return psutil.Process(process.pid).children()


@pytest.mark.parametrize(
    ("changes", "allowed"),
    [
        ({}, True),
        ({"dispatch.controller": "examples/my_dispatch.py:MyDispatch"}, False),
        ({"simulators.grid.connect": "127.0.0.1:1"}, False),
        ({"realtime.speed": 1}, False),
    ],
)
def test_only_what_touches_nothing_outside_runs_side_by_side(monkeypatch, changes, allowed):
    monkeypatch.setattr("threading.active_count", lambda: 1)
    scenarios = [check_scenario(read_scenario("tc17-ts2").changed(each)) for each in ({}, changes)]
    assert sidebyside.can_run_side_by_side(scenarios) == allowed


@pytest.mark.system
def test_runs_side_by_side_are_those_that_run_alone_in_the_order_given(simulate, tmp_path):
    names = (*NAMES, "tc17-ts1")
    with start(tmp_path, 330, names) as process:
        printed = [json.loads(line) for line in process.communicate()[0].splitlines()]
    assert [run["fingerprint"] for run in printed] == [simulate(n, {"duration_s": 330}).fingerprint for n in names]


@pytest.mark.system
@pytest.mark.parametrize(("send", "how"), [(os.killpg, "SIGINT"), (os.kill, "SIGTERM"), (os.kill, "SIGKILL")])
def test_stopping_the_command_keeps_every_run_and_leaves_no_process(tmp_path, send, how):
    with start(tmp_path, 50_000) as process:
        forks = forks_under_way(process, tmp_path)
        send(process.pid, getattr(signal, how))
        said = process.communicate(timeout=60)[1]  # the forks hold the pipes open while they live
    assert len(forks) == 2 and "Traceback" not in said
    assert how == "SIGKILL" or (process.returncode == 130 and all(f"{name}.h5" in said for name in NAMES))
    for run in (aggbench.open_run(tmp_path / f"{name}.h5") for name in NAMES):
        assert not run.complete and 60 <= run.simulated_s < 50_000


@pytest.mark.system
def test_a_run_whose_process_is_killed_is_named_and_the_other_is_presented(tmp_path):
    with start(tmp_path, 3000) as process:
        min(forks_under_way(process, tmp_path), key=lambda fork: fork.pid).kill()
        printed, said = process.communicate()
    assert process.returncode == 3 and "its run's process was ended" in said and "Traceback" not in said
    assert [json.loads(line)["complete"] for line in printed.splitlines()] == [False, True]
