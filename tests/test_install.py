"""aggbench works when installed into a clean environment, away from its checkout."""

import json
import subprocess
import sys
import venv
from pathlib import Path

import pytest

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[1]
NOTEBOOK = """
import asyncio, aggbench, simulators

async def cell():
    return aggbench.run("tc17-ts2")

print(simulators.OWNER, asyncio.run(cell()).metrics["classification"])
"""


def call(*command, cwd):
    done = subprocess.run([*map(str, command)], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    call("git", "clone", "--quiet", ROOT, folder / "clone", cwd=folder)
    call(
        sys.executable, "-m", "build", "--outdir", folder / "dist", folder / "clone", cwd=folder
    )  # by way of the sdist
    return next((folder / "dist").glob("*.whl"))


def git_url(folder):
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_last_commit_installs_and_runs_beside_a_users_own_packages(source, tmp_path):
    venv.create(tmp_path / "env", with_pip=True)
    programs = tmp_path / "env" / ("Scripts" if sys.platform == "win32" else "bin")
    call(programs / "python", "-m", "pip", "install", "--quiet", source(tmp_path), cwd=tmp_path)
    work = tmp_path / "work"
    for package in ("simulators", "controllers", "scenarios"):
        (work / package).mkdir(parents=True)
        (work / package / "__init__.py").write_text('OWNER = "mine"\n')

    out = call(programs / "aggbench", "run", "tc17-ts1", "tc17-ts2", "--json", cwd=work)
    ts1, ts2 = map(json.loads, out.splitlines())
    assert ts2["metrics"]["rms_fault_kw"] < 0.15 * ts1["metrics"]["rms_fault_kw"]
    assert (work / ts2["report"]).stat().st_size > 1e6
    assert call(programs / "python", "-c", NOTEBOOK, cwd=work) == "mine permanent\n"
    listed = call(programs / "aggbench", "list", "--json", cwd=work)
    assert len(listed.splitlines()) == len(list((ROOT / "scenarios").rglob("*.toml")))
