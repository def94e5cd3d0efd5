"""What goes wrong with a product or its broker is told, laid at the right door, and loses nothing."""

import shutil
import subprocess
from contextlib import closing
from threading import Event

import pytest
from paho.mqtt import publish, subscribe

import aggbench
from aggbench.formats.errors import RunError
from aggbench.scenarios.engine.labs import lab_for
from aggbench.scenarios.engine.loading import check_scenario, read_scenario
from aggbench.scenarios.engine.runner import run_scenario

pytestmark = pytest.mark.system
PASSWORD = "correct-horse-7"
ORDER = '{"receiver": "aggregator-1", "kind": "activate", "body": {"seq": 9, "kw": "much"}}'


@pytest.mark.parametrize(
    ("clock", "habit", "told"),
    [
        ("wall", ["says", "{'kw': 5}"], "sent \"{'kw': 5}\" on aggbench/dispatch/out, which is not JSON"),
        ("wall", ["says", '{"kw": 5}'], "neither a message nor an event"),
        ("wall", ["says", ORDER], "dispatch sent a bad `activate`"),
        ("wall", ["says", ORDER.replace("-1", "_1")], "did you mean aggregator-1?"),
        ("wall", ["huge"], "a payload may have 1,000,000"),
        ("wall", ["flood"], "flooded aggbench/dispatch/out"),
        ("wall", ["exits"], "ended with status 7"),
        ("wall", ["mute"], "gave no answer on aggbench/dispatch/out"),
        ("simulated", ["says", "[]"], "has no `step`"),
        ("simulated", ["says", '{"step": 1}'], "it answered the step 1,"),
        ("simulated", ["says", '{"step": STEP, "wake_ms": 0}'], "no later `wake_ms`"),
        ("simulated", ["flood"], "flooded aggbench/dispatch/out"),
        ("simulated", ["exits"], "ended with status 7"),
    ],
)
def test_a_products_misdeed_fails_the_run(puppet, mosquitto, tmp_path, clock, habit, told):
    overrides = puppet(*habit, broker=mosquitto.address, clock=clock) | {"controller_timeout_s": 3}
    with pytest.raises(RunError) as failure:
        aggbench.run("tc17-ts2", overrides | {"duration_s": 12 if habit == ["mute"] else 60}, out=tmp_path)
    assert told in str(failure.value)
    run = aggbench.open_run(failure.value.file)
    assert run.verdict["requirements"]["runs"]["result"] == "failed" and len(run.service) >= 2


def test_an_aggregator_that_does_nothing_fails_though_the_others_cover_for_it(puppet, mosquitto, tmp_path):
    with pytest.raises(RunError, match=r"simulator aggregator-3 .* gave no answer"):
        aggbench.run("tc17-ts2", puppet("mute", broker=mosquitto.address, name="aggregator-3"), out=tmp_path)


def test_a_broker_that_is_away(puppet, mosquitto, cli, scenario_file):
    mosquitto.stop()
    for command in ("run", "check"):
        done = cli(command, scenario_file(puppet("idle", broker=mosquitto.address)))
        assert done.status == 3 and f"the broker of dispatch ({mosquitto.address}) cannot be reached" in done.err


@pytest.mark.parametrize("clock", ["wall", "simulated"])
def test_a_broker_that_restarts_fails_nobody(puppet, mosquitto, tmp_path, clock):
    paced = {"realtime.speed": 4, "duration_s": 60}
    scenario = check_scenario(
        read_scenario("tc17-ts2").changed(puppet("idle", broker=mosquitto.address, clock=clock) | paced)
    )

    def watch(time_s, *_):
        if time_s == 4:
            mosquitto.stop()
            mosquitto.start()

    with pytest.raises(RunError, match=r"the broker of dispatch .* closed the connection at [345]\.") as failure:
        run_scenario(scenario, tmp_path / "run.h5", watch=watch)
    run = aggbench.open_run(failure.value.file)
    assert run.verdict["result"] == "inconclusive" and "broker" in run.verdict["cautions"]
    assert len(run.service) >= 3


def test_what_an_earlier_run_left_on_the_broker_changes_nothing(puppet, mosquitto, simulate, caplog):
    overrides, where = puppet("echo", broker=mosquitto.address, clock="simulated"), ("127.0.0.1", mosquitto.port)
    clean = simulate("tc17-ts2", overrides)
    publish.multiple([("aggbench/dispatch/out", ORDER, 1, True), ("aggbench/dispatch/in", "junk", 1, True)], *where)
    assert simulate("tc17-ts2", overrides, seed=0).fingerprint == clean.fingerprint
    assert "kept a message from before this run on aggbench/dispatch/out" in caplog.text
    publish.single("aggbench/z/in", "last", 1, True, *where)  # so the bench's `start` would come first
    assert subscribe.simple("aggbench/+/in", hostname=where[0], port=where[1]).payload == b"last"


def test_what_the_broker_kept_for_the_product_is_warned_of(puppet, mosquitto):
    routes = {"heartbeat": {"topic": "vpp/{peer}/status"}, "start": {"topic": "hello"}}
    scenario = check_scenario(read_scenario("tc17-ts2").changed(puppet("idle", broker=mosquitto.address, map=routes)))
    kept = [(topic, "{}", 1, True) for topic in ("vpp/north/status", "vpp/north/other", "hello")]
    publish.multiple(kept, "127.0.0.1", mosquitto.port)
    with closing(lab_for(scenario, Event())) as lab:
        lab.open()
        (told,) = lab.products["dispatch"].cautions()
    assert "on vpp/north/status, which the product may act on" in told


def test_a_second_run_on_the_same_topics_is_refused_and_the_first_goes_on(puppet, mosquitto, tmp_path):
    scenario = check_scenario(read_scenario("tc17-ts2").changed(puppet("echo", broker=mosquitto.address)))
    refusals = []

    def watch(time_s, *_):
        if time_s == 3:
            with closing(lab_for(scenario, Event())) as second, pytest.raises(RunError) as refusal:
                second.open()
            refusals.append(str(refusal.value))

    run_scenario(scenario, tmp_path / "run.h5", watch=watch)
    assert "carries another run on aggbench/dispatch/#" in refusals[0]


@pytest.fixture
def guarded(start_mosquitto, tmp_path, monkeypatch):
    """A broker with TLS and a password, and the keys that reach it."""
    if not (shutil.which("openssl") and shutil.which("mosquitto_passwd")):
        pytest.skip("needs openssl and mosquitto_passwd")
    key, certificate, users = (str(tmp_path / name) for name in ("key.pem", "certificate.pem", "users"))
    made = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=broker", "-days", "2"]
    subprocess.run([*made, "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate], check=True)
    subprocess.run(["mosquitto_passwd", "-c", "-b", users, "bench", PASSWORD], check=True)
    broker = start_mosquitto(f"certfile {certificate}", f"keyfile {key}", f"password_file {users}")
    monkeypatch.setenv("MQTT_PASSWORD", PASSWORD)
    login = {"username": "bench", "password_env": "MQTT_PASSWORD"}
    return {"broker": broker.address, "tls": True, "ca_file": certificate, **login}


def test_the_password_is_used_and_never_shown(puppet, guarded, cli, scenario_file, tmp_path):
    file = scenario_file(puppet("blabs", guarded["ca_file"], **guarded) | {"duration_s": 60})
    done = cli("run", file, "--out", "out")
    assert done.status == 3 and "login failed for ***" in done.err
    run_file = tmp_path / "out/product.h5"
    assert "as bench:***" in set(aggbench.open_run(run_file).events.detail)
    others = [cli("check", file), cli("report", run_file, "--out", "out"), cli("export", run_file, "--out", "out")]
    assert not any(PASSWORD in each.out + each.err for each in (done, *others))
    assert not any(PASSWORD.encode() in written.read_bytes() for written in (tmp_path / "out").iterdir())


def test_a_wrong_login_is_told(puppet, guarded, monkeypatch, tmp_path):
    plain = {key: value for key, value in guarded.items() if key != "ca_file"}
    monkeypatch.setenv("MQTT_PASSWORD", "guess-again")
    for keys, told in (
        (guarded, r"refused the connection \(Not authorized\)"),
        (plain, "certificate that cannot be trusted"),
        (plain | {"tls": False}, "needs tls = true"),
    ):
        with pytest.raises(RunError, match=told):
            aggbench.run("tc17-ts2", puppet("idle", **keys), out=tmp_path / "out")


def test_a_command_that_does_not_exist(puppet, mosquitto, tmp_path):
    with pytest.raises(RunError, match=r"cannot be started \(.*no-such-product"):
        aggbench.run("tc17-ts2", puppet("idle", broker=mosquitto.address, cmd="no-such-product"), out=tmp_path)
