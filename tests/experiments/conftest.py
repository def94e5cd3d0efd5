import csv
import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

ON_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
SHORT_FRR = """
[fixed]
"duration_s" = 420
"service.start_s" = 60
"service.duration_s" = 300
"service.volume_kw" = 25
"portfolio.units" = 10
"houses.history_days" = 0.25
"""
FACTORS = '"portfolio.availability" = [0.5, 1.0]\n"houses.noise" = [0.0, 0.3]'


@pytest.fixture
def design_file(tmp_path):
    """Write a design whose runs take a few hundredths of a second."""

    def write(top="", factors=FACTORS, fixed=""):
        path = tmp_path / "small.toml"
        path.write_text(f'scenario = "frr"\n{top}\n{SHORT_FRR}{fixed}\n[factors]\n{factors}\n', encoding="utf-8")
        return path

    return write


@pytest.fixture
def rows_of():
    def read(table):
        with Path(table).open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    return read


@pytest.fixture
def wait_for():
    def wait(condition):
        deadline = time.monotonic() + 300
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.02)

    return wait


@pytest.fixture
def start(tmp_path):
    """Start `python -m ...` in a folder. It and its children are ended with the test."""
    started = []

    def begin(*args, folder=tmp_path, **options):
        folder.mkdir(exist_ok=True)
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "text": True} | options
        environment = os.environ | {"TMPDIR": str(folder)}
        started.append(
            subprocess.Popen([sys.executable, "-m", *map(str, args)], cwd=folder, env=environment, **options)
        )
        return started[-1]

    yield begin
    for process in started:
        if process.poll() is None:
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    child.kill()
            process.kill()
        process.wait()


@pytest.fixture
def own_cluster(tmp_path, start, wait_for):
    """A dask scheduler's address, and its two workers, each of which has a folder of its own."""
    from distributed import Client

    contact = tmp_path / "scheduler.json"
    start("dask", "scheduler", *ON_LOOPBACK, "--port", 0, "--scheduler-file", contact, folder=tmp_path / "scheduler")
    wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
    address = json.loads(contact.read_text())["address"]
    worker = ("dask", "worker", address, *ON_LOOPBACK, "--nthreads", 1, "--no-nanny")
    workers = {name: start(*worker, folder=tmp_path / name) for name in ("east", "west")}
    with Client(address, timeout=120, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=300)
    return address, workers
