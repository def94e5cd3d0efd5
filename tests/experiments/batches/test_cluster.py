import os
import socket
import subprocess
from pathlib import Path

import psutil
import pytest

from aggbench.experiments.batches import cluster
from aggbench.experiments.batches.parcel import pack
from aggbench.experiments.designs.designfile import read_design

# It notes where it runs, and waits there for the test.
WATCHED = """
import os, time
from pathlib import Path
from aggbench.controllers.frr import FrrAggregator
from neighbour import FOLDER

class Watched(FrrAggregator):
    def on_start(self, now_ms):
        Path(FOLDER, f"worker-{os.getppid()}").write_text(__file__)
        while not Path(FOLDER, "go").exists():
            time.sleep(0.02)
"""


@pytest.mark.system
def test_workers_elsewhere_get_the_inputs_and_a_killed_ones_run_is_retried(
    cli, design_file, tmp_path, start, wait_for, own_cluster
):
    inputs, signs = tmp_path / "inputs", tmp_path / "signs"
    inputs.mkdir(), signs.mkdir()
    (inputs / "watched.py").write_text(WATCHED)
    (inputs / "neighbour.py").write_text(f"FOLDER = {str(signs)!r}")
    (inputs / "signal.csv").write_text("time_s,request_kw\n0,0\n60,20\n240,10\n")
    files = '"aggregator.controller" = "inputs/watched.py:Watched"\n"service.file" = "inputs/signal.csv"'
    design = design_file("replicates = 2", fixed=files)

    address, workers = own_cluster
    batch = start("aggbench", "batch", design, "--scheduler", address, "--out", "far", stderr=subprocess.PIPE)
    for name, process in workers.items():
        sign = signs / f"worker-{process.pid}"
        wait_for(lambda: batch.poll() is not None or (sign.exists() and sign.read_text()))  # noqa: B023
        assert Path(sign.read_text()).is_relative_to(tmp_path / name)
    inputs.rename(tmp_path / "hidden")
    workers["west"].kill()
    (signs / "go").touch()
    said = batch.communicate()[1]
    assert batch.returncode == 0, said
    wait_for(lambda: not list((tmp_path / "east").glob("aggbench-*")))

    (tmp_path / "hidden").rename(inputs)
    cli("batch", design, "--workers", 1, "--out", "near")
    assert Path("far/runs.csv").read_bytes() == Path("near/runs.csv").read_bytes()


def test_a_grid_a_profile_and_the_files_to_send_are_packed(tmp_path):
    import pandapower
    import pandapower.networks

    pandapower.to_json(pandapower.networks.create_cigre_network_lv(), str(tmp_path / "grid.json"))
    for name in ("calm.csv", "steep.csv", "weights.txt", "private.txt"):
        (tmp_path / name).write_text("time_s,kw\n0,100\n900,110\n")
    tables = '[fixed]\ngrid.file = "grid.json"\n[factors]\nbaseload.file = ["calm.csv", "steep.csv"]'
    (tmp_path / "d.toml").write_text(f'scenario = "tc17-ts2"\nsend = ["weights.txt"]\n{tables}')
    sent = {Path(name).name for name in pack(read_design(tmp_path / "d.toml")).files}
    assert sent == {"grid.json", "calm.csv", "steep.csv", "weights.txt"}


def test_the_local_cluster_listens_on_loopback_and_has_no_dashboard():
    def listening():
        return {c.laddr for c in psutil.Process(os.getpid()).net_connections() if c.status == psutil.CONN_LISTEN}

    before = listening()
    with cluster.connect(None, 2, runs=2) as client:
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}
        port = client.cluster.scheduler.http_server.port
        for page in ("status", "info/main/workers.html", "json/identity.json"):
            with socket.create_connection(("127.0.0.1", port)) as connection:
                connection.sendall(f"GET /{page} HTTP/1.0\r\n\r\n".encode())
                assert b" 404 " in connection.recv(100)
    assert listening() <= before


def test_a_scheduler_that_does_not_answer_is_refused_before_anything_is_touched(cli, design_file, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_S", 1)
    Path("out").mkdir()
    Path("out/runs.csv").write_text("earlier")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        outcome = cli("batch", design_file(), "--scheduler", address, "--out", "out", "--force")
    assert outcome.status == 2 and "did not answer" in outcome.err
    assert Path("out/runs.csv").read_text() == "earlier"


@pytest.mark.system
def test_a_simulator_of_ones_own_is_sent_along_and_started_for_each_run(cli, design_file, tmp_path, rows_of):
    where = tmp_path / "where.txt"
    (tmp_path / "sims").mkdir()
    (tmp_path / "sims/serve.py").write_text(
        f"import os, pathlib, sys\npathlib.Path({str(where)!r}).write_text(os.getcwd())\nsys.exit(9)"
    )
    own = 'simulators.aggregators = { folder = "sims", cmd = "%(python)s serve.py %(addr)s" }'
    cli("batch", design_file("", '"houses.noise" = [0, 1]', own), "--workers", 1, "--out", "out")
    assert all("status 9" in row["reason"] for row in rows_of("out/runs.csv"))
    assert Path(where.read_text()).name == "sims" and Path(where.read_text()) != tmp_path / "sims"


def test_real_equipment_is_refused(cli, tmp_path):
    device = '[fixed.devices.load-1]\nprotocol = "sunspec"\nhost = "127.0.0.1"\nport = 1'
    (tmp_path / "d.toml").write_text(f'scenario = "tc17-ts2"\n{device}\n[factors]\nict.loss = [0, 0.1]')
    outcome = cli("design", "d.toml")
    assert outcome.status == 2 and "devices.load-1: is real equipment" in outcome.err, outcome.err
