"""Products with their own timers."""

import json
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest

import aggbench
from aggbench.formats.errors import RunError
from aggbench.formats.runfile.reader import RunFile
from aggbench.scenarios.engine.loading import check_scenario, read_scenario
from aggbench.scenarios.engine.runner import run_scenario

pytestmark = pytest.mark.system


def results(verdict):
    return {name: check["result"] for name, check in verdict["requirements"].items()}


def test_the_javascript_dispatch_unit_passes_tc17_through_mosquitto(mosquitto, examples, tmp_path, browser):
    if not shutil.which("node") or subprocess.run(["node", "-e", "require('mqtt')"], cwd=examples).returncode:
        pytest.skip("no node with the package mqtt")
    run = aggbench.run(examples / "my_dispatch_js.toml", {"simulators.dispatch.mqtt": mosquitto.address}, out=tmp_path)
    assert run.verdict["result"] == "passed", run.verdict["reason"]
    assert {results(run.verdict)[name] for name in ("rides_through", "honest", "detects", "calm")} == {"passed"}
    assert 4.4 < run.metrics["detection_s"] < 6.6  # 5.5 s after its last order that was confirmed, at a tick
    added_ms = RunFile(run.file).series("bridge/broker_ms")[40:45].max() * 2
    assert run.metrics["detection_uncertainty_s"] > 0.002 + added_ms / 1000
    assert "Bridge and broker" in browser(run.report(tmp_path / "report"))


def test_a_message_is_published_when_it_is_due_and_not_before(simulate, puppet):
    run = RunFile(simulate("tc17-ts2", puppet("echo")).file)
    meters, answers = run.messages(("meter",)), run.messages(("activate",)).query("seq > 0")
    assert len(answers) >= 8 and set(answers.seq) <= set((1000 * meters.delivered_s).round())
    assert (1000 * answers.sent_s + 1e-6 >= answers.seq).all()
    assert len(run.messages(("ack",))) >= len(answers)


def test_a_cut_keeps_messages_from_it(simulate, puppet):
    cut = {"faults.main": {"kind": "cut", "target": "dso", "at_s": 4, "duration_s": 4}}
    answered_ms = RunFile(simulate("tc17-ts2", puppet("echo") | cut).file).messages(("activate",)).seq
    assert answered_ms.gt(8000).any() and not answered_ms.between(4000, 8000).any()


def test_it_runs_beside_devices(simulate, puppet):
    short = {key: value for key, value in puppet("echo").items() if key != "portfolio.units"}
    run = simulate("tc17-hil", short | {"realtime.speed": 2, "duration_s": 8})
    assert all(device["missing"] < 8 for device in run.metrics["devices"].values())
    assert any("next electrical step" in note for note in RunFile(run.file).facts["notes"])


def started(ids):
    """Return each start of a stubborn puppet: its processes, and when."""
    rows = [line.split() for line in ids.read_text().splitlines()] if ids.exists() else []
    return [([int(row[0]), int(row[1])], float(row[2])) for row in rows]


def alive(pids):
    return [p.pid for p in psutil.process_iter(["status"]) if p.pid in pids and p.info["status"] != "zombie"]


def test_a_crash_kills_it_and_starts_it_again(puppet, tmp_path):
    ids, seen = tmp_path / "ids", {}
    crash = {"faults.main": {"kind": "crash", "target": "dispatch", "at_s": 6, "duration_s": 3}, "duration_s": 24}
    scenario = check_scenario(read_scenario("tc17-ts2").changed(puppet("stubborn", ids, startup_s=3) | crash))

    def watch(time_s, *_):
        if time_s in (5, 8):
            seen[time_s] = len(alive(started(ids)[0][0]))

    run_scenario(scenario, tmp_path / "run.h5", watch=watch)
    assert seen == {5: 2, 8: 0} and len(started(ids)) == 2
    assert RunFile(tmp_path / "run.h5").messages(("activate",)).sent_s.max() > 9  # it was sent `start` again
    assert alive([pid for pids, _ in started(ids) for pid in pids]) == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_process_outlives_the_run(puppet, scenario_file, tmp_path, number):
    ids = tmp_path / "ids"
    file = scenario_file(puppet("stubborn", ids) | {"duration_s": 600})
    with subprocess.Popen([sys.executable, "-m", "aggbench", "run", file, "--out", tmp_path / "out"]) as bench:
        while not started(ids) and bench.poll() is None:
            time.sleep(0.1)
        children = [child.pid for child in psutil.Process(bench.pid).children(recursive=True)]
        bench.send_signal(number)
    assert len(children) >= 3  # the broker, the product and its child
    deadline_s = time.monotonic() + 20
    while alive(children) and time.monotonic() < deadline_s:
        time.sleep(0.1)
    assert alive(children) == []


def test_one_that_lives_through_its_crash_gets_no_verdict(puppet, mosquitto, tmp_path):
    crash = {"faults.main": {"kind": "crash", "target": "dispatch", "at_s": 4}, "duration_s": 200}
    talking = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(mosquitto.port), "-t", "aggbench/dispatch/out", "-m", "[]"]
    if not shutil.which(talking[0]):
        pytest.skip("needs mosquitto_pub")
    with subprocess.Popen([*talking, "--repeat", "1000", "--repeat-delay", "0.1"]) as elsewhere:
        try:
            with pytest.raises(RunError, match="still sends on aggbench/dispatch/out after its cmd") as failure:
                aggbench.run("tc17-ts2", puppet("idle", broker=mosquitto.address) | crash, out=tmp_path)
        finally:
            elsewhere.kill()
    assert aggbench.open_run(failure.value.file).verdict["result"] == "inconclusive"


def test_answering_a_backlog_is_no_flood(simulate, puppet, mosquitto):
    """Three links each deliver 55 heartbeats at once."""
    cut = {"faults.main": {"kind": "cut", "target": "dispatch", "at_s": 5, "duration_s": 40}, "ict.transport": "tcp"}
    hurried = {"duration_s": 75, "realtime.speed": 10}
    run = RunFile(simulate("tc17-ts2", puppet("eager", broker=mosquitto.address) | cut | hurried).file)
    assert run.complete and run.messages(("heartbeat",)).eval("delivered_s - sent_s > 1").sum() > 150


def test_without_a_command_a_crash_is_a_cut(puppet, mosquitto, tmp_path):
    overrides = puppet("echo", broker=mosquitto.address)
    command = overrides["simulators.dispatch"].pop("cmd").replace("%(python)s", sys.executable)
    crash = {"faults.main": {"kind": "crash", "target": "dispatch", "at_s": 4, "duration_s": 4}}
    with subprocess.Popen(f"exec {command}".replace("%(addr)s", mosquitto.address), shell=True) as product:
        try:
            run = aggbench.run("tc17-ts2", overrides | crash, out=tmp_path)
            assert product.poll() is None
        finally:
            product.kill()
    assert set(RunFile(run.file).messages(("meter",), 4.5, 7.5).fate) == {"cut"}
    assert "crash_as_cut" in run.verdict["cautions"]
    assert "is a cut of all its links" in run.report(tmp_path / "report").read_text(encoding="utf-8")


def test_a_broker_that_stalls_is_not_held_against_the_product(puppet, mosquitto, tmp_path):
    """The puppet delivers nothing, and fails for that unless the bench itself was late."""
    overrides = puppet("idle", broker=mosquitto.address) | {"duration_s": 30, "realtime.speed": 10}
    stall = threading.Timer(1.5, mosquitto.process.send_signal, [signal.SIGCONT])

    def watch(time_s, *_):
        if time_s == 10:
            mosquitto.process.send_signal(signal.SIGSTOP)
            stall.start()

    assert aggbench.run("tc17-ts2", overrides, out=tmp_path).verdict["result"] == "failed"
    scenario = check_scenario(read_scenario("tc17-ts2").changed(overrides | {"realtime.max_lag_ms": 1000}))
    run_scenario(scenario, tmp_path / "stalled.h5", watch=watch)
    run = aggbench.open_run(tmp_path / "stalled.h5")
    assert run.metrics["bridge_max_ms"] > 2 * 1300
    assert run.verdict["result"] == "inconclusive" and "held messages up" in run.verdict["reason"]
    assert "broker" in run.verdict["cautions"]


def test_check_shows_what_it_sends_and_what_is_wrong(cli, examples):
    wrong = ["realtime.speed=2", "simulators.dispatch.map.activate.topic=vpp/{peer}/order"]
    done = cli("check", examples / "plant.toml", "--json", *(word for key in wrong for word in ("--set", key)))
    assert done.status == 3 and "sent no message on" in done.err and "vpp/{peer}/order" in done.err
    east = next(each for each in done.json[0]["sent"] if each["topic"] == "vpp/east/setpoint")
    assert east["read_as"] == "nothing: no map has this topic" and "p" in json.loads(east["payload"])


@pytest.mark.parametrize("wrong", ["activate.fields.kw.sign=1", "activate.fields.kw.scale=1", "request.topic=other"])
def test_check_tells_of_a_wrong_sign_or_scale(cli, examples, wrong):
    done = cli("check", examples / "plant.toml", "--set", f"simulators.dispatch.map.{wrong}")
    assert done.status == 3 and "check the topics, signs and scales" in done.err


def watts(**paths):
    return {key: {"path": path, "scale": 0.001} for key, path in paths.items()}


DEPOT = {
    "activate": {"topic": "order", "fields": watts(kw="w")},
    "telemetry": {"topic": "fleet", "fields": watts(power_kw="now", baseline_kw="normal", min_kw="least")},
    "setpoint": {"topic": "set", "fields": watts(power_kw="w") | {"lease_ms": {"path": "for_s", "scale": 1000}}},
    "heartbeat": {"topic": "status", "fields": watts(delivered_kw="w", available_kw="most_w")},
}


@pytest.mark.parametrize(
    ("wrong", "told"),
    [
        ("setpoint.topic=set", None),
        ("setpoint.fields.lease_ms.scale=1", "hold for 10 ms"),
        ("setpoint.fields.power_kw.scale=1", "beyond the owners' limits"),
        ("activate.fields.kw.scale=0.000001", "its units gave"),
        ("heartbeat.fields.delivered_kw.sign=-1", "gives delivered_kw as -"),
        ("heartbeat.fields.available_kw.scale=1", "gives available_kw as"),
        ("heartbeat.fields.available_kw.sign=-1", "gives available_kw as -"),  # so it is never ordered
        ("heartbeat.fields.available_kw.path=most", "had most, which is mapped to available_kw"),
        ("heartbeat.topic=state", "sent no heartbeat on state"),
        ("setpoint.fields.power_kw.scale=0.000001", "largest set-point"),
    ],
)
def test_check_tells_of_an_aggregators_wrong_map(cli, scenario_file, wrong, told):
    cmd = f"%(python)s {shlex.quote(str(Path(__file__).with_name('depot.py')))} %(addr)s"
    place = {"simulators": {"aggregator-1": {"mqtt": "embedded", "cmd": cmd, "map": DEPOT}}}
    file = scenario_file(place | {"dso.requests": [[0, 70]], "realtime.speed": 2})
    done = cli("check", file, "--set", f"simulators.aggregator-1.map.{wrong}")
    assert done.status == (3 if told else 0) and (told or "") in done.err, done.err


def test_check_tells_of_mistakes(cli, puppet, scenario_file):
    order = '{"receiver": "dso", "kind": "shortfall", "body": {"kW": 5}}'
    done = cli("check", scenario_file(puppet("says", order)))
    assert done.status == 3 and "did you mean kw?" in done.err and "shortfall to dso" in done.out


def test_the_suite_says_how_long_it_will_take(cli, puppet, scenario_file, only_cases):
    case = {"suite.cases.own": {"duration_s": 60, "demand": [[0, "low"]]}, "realtime.speed": 20}
    done = cli("test", scenario_file(puppet("idle") | only_cases() | case), "--seeds", 2, "--json")
    assert "the 2 runs go one after another and take about 1 min" in done.err
    assert done.status == 1 and "rides_through" in done.json[0]["cases"]["own"]["failed"]
