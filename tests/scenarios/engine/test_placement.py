"""Simulators in other processes, over mosaik's protocol."""

import ast
import json
import math
import re
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import mosaik
import mosaik_api_v3
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import aggbench
from aggbench import Message
from aggbench.scenarios.engine.catalog import shipped
from aggbench.scenarios.engine.loading import check_scenario, read_scenario
from aggbench.scenarios.engine.placement import Roles
from aggbench.simulators.lab.remote.serving import serve_connection
from aggbench.simulators.lab.remote.wireform import pack, plain, unpack

EXAMPLES = Path(__file__).parents[3] / "examples"
SHORT = {"duration_s": 100, "dso.start_s": 5, "faults.main.at_s": 30}
ROUGH = SHORT | {"duration_s": 65, "ict.loss": 0.05, "faults.main.kind": "crash", "faults.main.duration_s": 12.5}
TC17 = ("ict", "ders", "grid", "dso", "dispatch", "aggregators")


def sets(overrides):
    return [f"--set={key}={json.dumps(value)}" for key, value in overrides.items()]


def started(file):
    return f"%(python)s '{file}' %(addr)s"


@contextmanager
def listening(handle):
    """Yield an address whose first connection is given to `handle`, in a thread."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=lambda: handle(server.accept()[0]), daemon=True).start()
        yield f"127.0.0.1:{server.getsockname()[1]}"


def edited(folder, example, old, new):
    text = (EXAMPLES / example).read_text(encoding="utf-8")
    assert old in text
    (folder / example).write_text(text.replace(old, new, 1), encoding="utf-8")
    return started(folder / example)


def run_all_remote(scenario, overrides, out):
    checked = check_scenario(read_scenario(scenario).changed(overrides))
    places = {}
    for name in Roles(checked).kinds:
        server = socket.create_server(("127.0.0.1", 0))
        places[f"simulators.{name}.connect"] = f"127.0.0.1:{server.getsockname()[1]}"

        def serve(server=server, name=name):
            with server:
                serve_connection(server.accept()[0], name)

        threading.Thread(target=serve, daemon=True).start()
    return aggbench.run(scenario, overrides | places, out=out)


def test_every_simulator_behind_a_socket_gives_the_same_fingerprint(simulate, tmp_path):
    assert run_all_remote("tc17-ts2", ROUGH, tmp_path).fingerprint == simulate("tc17-ts2", ROUGH).fingerprint


@pytest.mark.system
def test_so_it_does_over_real_links(simulate, tmp_path):
    (tmp_path / "trace.csv").write_text("time_s,rtt_ms\n0,40\n20,\n22,300\n")
    mobile = {"between": ["dso", "dispatch"], "trace": str(tmp_path / "trace.csv"), "rate_kbit_s": math.inf}
    real = {"duration_s": 45, "portfolio.units": 9, "ict.transport": "tcp", "ict.burst_s": 1, "ict.rate_kbit_s": 20}
    real = ROUGH | real | {"ict.processing_ms": 0.5, "ict.links.mobile": mobile}
    assert run_all_remote("tc17-ts2", real, tmp_path).fingerprint == simulate("tc17-ts2", real).fingerprint


@pytest.mark.slow
@pytest.mark.parametrize("name", [s.name for s in shipped() if s.kind == "scenario" and s.name != "tc17-hil"])
def test_so_it_does_in_every_shipped_scenario(simulate, tmp_path, name):
    shorter = {"duration_s": 6 * 3600} if name.startswith(("voltage", "powermax")) else {}  # they last for days
    shorter |= {"faults.main.at_s": 3600} if name == "voltage-elected-crash" else {}
    assert run_all_remote(name, shorter, tmp_path).fingerprint == simulate(name, shorter).fingerprint


def test_a_started_simulator_and_a_served_one_give_it_too_run_after_run(simulate, tmp_path):
    command = [sys.executable, "-m", "aggbench", "serve", "aggregators", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            address = json.loads(server.stdout.readline())["connect"]
            served = ROUGH | {"simulators.aggregators.connect": address}
            both = served | {"simulators.dispatch.cmd": "%(python)s -m aggbench serve dispatch --connect %(addr)s"}
            prints = {aggbench.run("tc17-ts2", o, out=tmp_path / str(len(o))).fingerprint for o in (served, both)}
            with pytest.raises(aggbench.RunError, match="it serves aggregators, not dso"):
                aggbench.run("tc17-ts2", ROUGH | {"simulators.dso.connect": address}, out=tmp_path / "wrong")
        finally:
            server.terminate()
    assert address.startswith("127.0.0.1:") and prints == {simulate("tc17-ts2", ROUGH).fingerprint}


def test_stock_mosaik_can_use_our_served_grid():
    seen = []

    class Meter(mosaik_api_v3.Simulator):
        def __init__(self):
            super().__init__({"type": "time-based", "models": {"M": {"public": True, "params": [], "attrs": ["kw"]}}})

        def create(self, num, model):
            return [{"eid": "m", "type": model}]

        def step(self, time, inputs, max_advance):
            seen.extend(inputs["m"]["kw"].values())
            return time + 1000

    with listening(lambda connection: serve_connection(connection, "grid")) as address:
        config = {"grid": {"connect": address}, "meter": mosaik.starters.PythonStarter(Meter)}
        with mosaik.World(config, time_resolution=0.001, skip_greetings=True, configure_logging=False) as world:
            world.connect(world.start("grid").Grid(settings={}), world.start("meter").M(), ("grid_kw", "kw"))
            world.run(2000, print_progress=False)
    assert seen == pytest.approx([714.93] * 2, abs=0.01)  # pandapower's result for CIGRE LV


@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("remote_*.py")), ids=lambda file: file.name)
def test_the_examples_import_mosaik_api_v3_alone(file):
    imports = [n for n in ast.walk(ast.parse(file.read_bytes())) if isinstance(n, ast.Import | ast.ImportFrom)]
    assert [ast.unparse(node) for node in imports] == ["import mosaik_api_v3"]


def test_a_foreign_grid_dispatch_unit_and_battery_together_restore_the_service(tmp_path):
    battery = {"protocol": "mosaik", "simulator": "lab", "params": {"ramp_kw_per_s": 0.05}}
    places = {
        "simulators.grid.cmd": started(EXAMPLES / "remote_grid.py"),
        "simulators.dispatch.cmd": started(EXAMPLES / "remote_dispatch.py"),
        "simulators.lab": {"cmd": started(EXAMPLES / "remote_units.py"), "time_resolution": 1},
        "devices.battery-22": battery | {"write": True, "min_kw": -0.75, "max_kw": 5, "safe_kw": 0},
    }
    run = aggbench.run("tc17-ts2", SHORT | places, out=tmp_path)
    assert 3.5 < run.metrics["detection_s"] < 4.6 and run.metrics["restoration_s"] is not None
    assert run.metrics["devices"]["battery-22"]["safe"] and "lag_max_ms" not in run.metrics
    battery_kw = run.units["battery-22"]
    assert -0.75 <= battery_kw.min() < -0.3 and battery_kw.diff().abs().max() == pytest.approx(0.05, rel=1e-4)
    load_kw = run.service.base_kw + run.units.drop(columns="time_s").sum(axis=1)
    losses_kw = 0.006 * (run.service.grid_kw * 1000 / 400) ** 2 / 1000
    assert np.allclose(run.service.grid_kw, load_kw + losses_kw, atol=0.01)


VENDOR = """
import mosaik_api_v3

ATTRS = ["inbox", "outbox"]
MODELS = {name: {"public": True, "params": ["settings"], "attrs": ATTRS} for name in ("Controller", "Dso")}

class Vendor(mosaik_api_v3.Simulator):
    def create(self, num, model, settings):
        self.model, self.settings, self.kw = model, settings, 0.0
        return [{"eid": "it", "type": model}]

    def step(self, time, inputs, max_advance):
        self.out = []
        send = lambda receiver, kind, **body: self.out.append({"receiver": receiver, "kind": kind, "body": body})
        if self.model == "Dso" and time % 10_000 == 5000:
            send("dispatch", "request", seq=time, kw=20 + time / 1000)
        for message in next(iter(inputs["it"]["inbox"].values())):
            body = message["body"]
            if message["kind"] == "activate":
                self.kw = body["kw"]
                send("dispatch", "ack", seq=body["seq"], kw=self.kw)
            elif message["kind"] == "telemetry":
                room = [high - low for high, low in zip(body["baseline_kw"], body["min_kw"])]
                power = [kw - self.kw * r / sum(room) for kw, r in zip(body["baseline_kw"], room)]
                send(self.settings["fleet"], "setpoint", power_kw=power, lease_ms=5000)
                send("dispatch", "heartbeat", delivered_kw=sum(body["baseline_kw"]) - sum(body["power_kw"]))

    def get_data(self, outputs):
        return {"it": {"outbox": self.out}}

mosaik_api_v3.start_simulation(Vendor({"type": "event-based", "models": MODELS}), configure_logging=False)
"""


def test_a_foreign_dso_and_one_foreign_aggregator_from_beside_the_scenario_file(tmp_path):
    (tmp_path / "vendor.py").write_text(VENDOR)
    places = "".join(f'simulators.{n}.cmd = "%(python)s vendor.py %(addr)s"\n' for n in ("dso", "aggregator-2"))
    (tmp_path / "s.toml").write_text(f'base = "tc17-ts2"\n{places}')
    run = aggbench.run(tmp_path / "s.toml", SHORT | {"duration_s": 45, "faults.main.kind": "none"}, out=tmp_path)
    assert run.service.requested_kw.unique().tolist() == [0, 25, 35, 45, 55] and run.metrics["false_alarms"] == 0
    assert (
        run.service.delivered_kw.iloc[-1] == pytest.approx(55, abs=0.5)
        and run.aggregators["aggregator-2"].iloc[-1] > 10
    )


@pytest.mark.system
@pytest.mark.parametrize(
    ("example", "trouble", "said"),
    [
        ("remote_grid.py", "__import__('os')._exit(1)", "closed its connection during `step` at 70.000 s"),
        ("remote_dispatch.py", "__import__('os')._exit(1)", "closed its connection during `step` at 70."),
        ("remote_grid.py", "1 / 0", "ZeroDivisionError"),
        ("remote_grid.py", "return 5", "answered `step` with 5"),
        pytest.param("remote_grid.py", "__import__('time').sleep(99)", "gave no answer", marks=pytest.mark.slow),
    ],
)
def test_a_remote_that_fails_gives_a_message_and_status_3_and_keeps_the_run(cli, tmp_path, example, trouble, said):
    step, name = "def step(self, time, inputs, max_advance):\n", example[7:-3]
    command = edited(tmp_path, example, step, f"{step}        if time >= 70_000: {trouble}\n")
    place = {f"simulators.{name}.cmd": command, f"simulators.{name}.timeout_s": 20}
    done = cli("run", "tc17-ts2", *sets(SHORT | place), "--out", "out")
    assert done.status == 3 and done.err.startswith(f"simulator {name} (") and said in done.err
    [kept] = cli("report", "out/tc17-ts2.h5", "--json").json
    assert not kept["complete"] and kept["simulated_s"] >= 70 and kept["metrics"]["detection_s"]


@pytest.mark.system
@pytest.mark.parametrize("name", TC17)
def test_the_run_is_kept_whichever_of_ours_hangs_up(cli, name):
    class HangsUp:
        def __init__(self, connection):
            self.connection, self.setsockopt, self.sendall = connection, connection.setsockopt, connection.sendall

        def recv(self, size):
            data = self.connection.recv(size)
            return b"" if re.search(rb'"step", \[63\d{3},', data) else data

        def __enter__(self):
            return self

        def __exit__(self, *_):
            self.connection.close()

    with listening(lambda connection: serve_connection(HangsUp(connection), name)) as address:
        done = cli("run", "tc17-ts2", *sets(SHORT | {f"simulators.{name}.connect": address}), "--out", "out")
    assert done.status == 3 and f"simulator {name} ({address}) closed its connection" in done.err
    run = aggbench.open_run("out/tc17-ts2.h5")
    assert run.simulated_s >= 60 and run.metrics["detection_s"] and run.export("csv") and run.report("report")


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "in mosaik's protocol"),
        (b"\0\0\0\x07[1,1,5]", "without its `models`"),
        (b"", "no answer"),
    ],
)
def test_something_that_is_no_simulator_is_named(cli, tmp_path, answer, said):
    def handle(connection):
        with connection, suppress(ConnectionError):
            connection.sendall(answer)
            while connection.recv(9999):
                pass

    with listening(handle) as address:
        place = {"simulators.grid.connect": address, "simulators.grid.timeout_s": 60 if answer else 0.2}
        done = cli("run", "tc17-ts2", *sets(place), "--out", "out")
    assert done.status == 3 and said in done.err and not list(tmp_path.glob("out/*"))


def test_a_command_that_cannot_start_is_named(cli):
    done = cli("run", "tc17-ts2", "--set", "simulators.grid.cmd=%(python)s missing.py %(addr)s")
    assert done.status == 3 and "ended with status 2 before it connected" in done.err


@pytest.mark.parametrize(
    ("place", "said"),
    [
        ({"simulators.gird.connect": "127.0.0.1:1"}, "did you mean grid?"),
        ({"simulators.grid.connect": "somewhere"}, "HOST:PORT"),
        ({"simulators.grid.cmd": "python grid.py"}, "lacks %(addr)s"),
        ({"simulators.grid.timeout_s": 5}, "either cmd or connect"),
        ({"simulators.grid.cmd": "x %(addr)s", "simulators.grid.time_resolution": 60}, "does not divide"),
        ({"simulators.aggregators.cmd": "x %(addr)s", "simulators.aggregator-1.cmd": "x %(addr)s"}, "one or the other"),
    ],
)
def test_a_bad_place_is_refused_before_anything_starts(cli, place, said):
    done = cli("run", "tc17-ts2", *sets(place))
    assert done.status == 2 and said in done.err and len(done.err.splitlines()) == 1


LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.just("$")
LEAVES |= arrays.arrays(st.sampled_from(["f8", "f4", "i8", "i1", "?"]), arrays.array_shapes(min_side=0, max_side=3))
VALUES = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(st.text(max_size=2) | st.just("$") | st.integers(), inner, max_size=3)
        | st.builds(Message, st.text(), st.text(), st.dictionaries(st.text(), inner, max_size=2))
    ),
    max_leaves=8,
)


@given(VALUES)
def test_the_exact_form_keeps_types_and_the_plain_form_is_strict_json(value):
    with np.printoptions(floatmode="unique"):
        assert repr(unpack(json.loads(json.dumps(pack(value))))) == repr(value)
    json.dumps(plain(value), allow_nan=False)
