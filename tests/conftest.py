import gc
import json
import os
import shutil
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import pytest
from hypothesis import settings

import aggbench
from aggbench.cli import main

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Every library is loaded by now, and the collector would spend much of the tests' time walking through them."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def data():
    """The folder of other people's files."""
    if not os.environ.get("AGGBENCH_DATA"):
        pytest.skip("AGGBENCH_DATA is not set")
    return Path(os.environ["AGGBENCH_DATA"])


@pytest.fixture(scope="session")
def simulate(tmp_path_factory):
    """Run a scenario; the same call again returns the same run."""
    runs, folder, numbers = {}, tmp_path_factory.mktemp("runs"), count()

    def run(scenario, overrides=None, seed=None):
        key = repr((scenario, overrides, seed))
        if key not in runs:
            runs[key] = aggbench.run(scenario, overrides, seed, out=folder / str(next(numbers)))
        return runs[key]

    return run


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Call the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*args):
        with pytest.raises(SystemExit) as stop:
            main([str(arg) for arg in args])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return call


CHROMIUM_ARGS = ["--disable-quic", "--disable-gpu", "--disable-software-rasterizer"]
A4_PX = 703  # inside its margins
DRAWN = "[...document.querySelectorAll('.figure .main-svg')]"


@pytest.fixture(scope="session")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("no Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    def check(report, printed=False):
        """Open a report offline, see that every figure is drawn without an error, and return its text."""
        with sync_playwright() as playwright:
            chromium = playwright.chromium.launch(executable_path=program, args=CHROMIUM_ARGS)
            page = chromium.new_context(offline=True).new_page()
            trouble = []
            page.on("pageerror", lambda error: trouble.append(str(error)))
            page.on("dialog", lambda dialog: (trouble.append("a script ran"), dialog.dismiss()))
            page.on("request", lambda r: r.url.startswith(("file:", "data:", "blob:")) or trouble.append(r.url))
            page.goto(Path(report).absolute().as_uri())
            page.wait_for_function("[...document.querySelectorAll('.figure')].every(f => f.querySelector('svg'))")
            assert page.locator(".figure").count() > 0
            text = page.inner_text("body")
            if printed:
                page.evaluate("dispatchEvent(new Event('beforeprint'))")
                page.emulate_media(media="print")
                page.wait_for_function(f"{DRAWN}.every(svg => svg.getBoundingClientRect().width <= {A4_PX})")
                page.emulate_media(media="screen")
                page.evaluate("dispatchEvent(new Event('afterprint'))")
                page.wait_for_function(f"{DRAWN}.some(svg => svg.getBoundingClientRect().width > {A4_PX})")
            chromium.close()
        assert trouble == []
        return text

    return check
