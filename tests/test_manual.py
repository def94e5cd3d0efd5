"""The README and docs/ say what is so."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import aggbench
from aggbench.formats.settings import describe
from aggbench.scenarios.engine import catalog
from aggbench.scenarios.engine.loading import read_scenario
from aggbench.scenarios.engine.reference import PAGES as GENERATED

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.guides
@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@pytest.mark.parametrize("page", [page for page in PAGES if "```sh" in text_of(page)], ids=lambda page: page.name)
def test_a_pages_commands_work(page, tmp_path):
    """A block whose first line is `# name.ext` is that file. CI runs the `make` commands itself."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    env = os.environ | {"PATH": str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]}
    for language, block in BLOCK.findall(text_of(page)):
        if language == "sh":
            script = "\n".join(line for line in block.splitlines() if not line.startswith("make "))
            done = subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=env, capture_output=True, text=True)
            assert done.returncode == 0 and "Traceback" not in done.stderr, block + done.stdout + done.stderr
        elif named := re.match(r"# ([\w.-]+\.\w+)\n", block):
            (tmp_path / named[1]).write_text(block[named.end() :], encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text_of(page))):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], anchor


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text_of(PAGES[0])] == []


@pytest.mark.parametrize("name", GENERATED)
def test_a_generated_page_is_current(name):
    assert text_of(ROOT / "docs" / name) == GENERATED[name](), "run `make reference`"


def test_every_setting_says_what_it_means():
    models = {read_scenario(item.name).module.Settings for item in catalog.shipped() if item.kind == "scenario"}
    assert [key for model in models for key, field in describe(model) if not field.description] == []


def test_every_public_name_is_listed():
    assert [name for name in aggbench.__all__ if f"`{name}" not in text_of(ROOT / "docs/api.md")] == []
