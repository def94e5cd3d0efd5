"""The README and docs/ say what is so."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import aggbench
from aggbench.formats.settings import describe
from aggbench.scenarios.engine import catalog
from aggbench.scenarios.engine.loading import read_scenario
from aggbench.verification.studies import study_named

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
GENERATED = DOCS / "reference" / "generated"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.guides
@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@pytest.mark.parametrize("page", [page for page in PAGES if "```sh" in text_of(page)], ids=name_of)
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


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text_of(page))):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], anchor


def test_the_index_lists_every_page():
    index = text_of(DOCS / "README.md")
    pages = [page.relative_to(DOCS).as_posix() for page in PAGES[1:]]
    assert [page for page in pages if page != "README.md" and f"({page})" not in index] == []


@pytest.mark.parametrize("page", sorted((DOCS / "guides").glob("*.md")), ids=name_of)
def test_a_guide_starts_with_a_command_and_a_picture(page):
    opening = text_of(page).partition("\n## ")[0]
    assert re.match(r"# .*\n\n```sh\n", opening) and "](../pictures/" in opening
    assert f"({name_of(page)})" in text_of(ROOT / "README.md")


def test_every_picture_is_shown_and_small():
    shown = "".join(map(text_of, PAGES))
    pictures = list((DOCS / "pictures").iterdir())
    assert [p.name for p in pictures if f"pictures/{p.name})" not in shown or p.stat().st_size > 100_000] == []


def test_the_source_points_at_pages_that_exist():
    folders = [*tomllib.loads(text_of(ROOT / "pyproject.toml"))["tool"]["setuptools"]["package-dir"].values()]
    files = [file for folder in (*folders, "benchmarks", "examples") for file in (ROOT / folder).rglob("*")]
    texts = [text_of(file) for file in files if file.suffix in (".py", ".toml", ".html")]
    pointers = {pointer for text in texts for pointer in re.findall(r"\bdocs/[\w/-]+\.md", text)}
    assert pointers and [pointer for pointer in pointers if not (ROOT / pointer).exists()] == []


def test_the_generated_pages_are_current(tmp_path):
    subprocess.run([sys.executable, "-m", "docs.generate", tmp_path], cwd=ROOT, check=True)
    fresh, stored = ({page.name: text_of(page) for page in folder.iterdir()} for folder in (tmp_path, GENERATED))
    assert stored == fresh, "run `make reference`"


def test_every_setting_says_what_it_means_and_is_listed():
    models = {read_scenario(item.name).module.Settings for item in catalog.shipped() if item.kind == "scenario"}
    fields = [(key, field) for model in models for key, field in describe(model)]
    assert [key for key, field in fields if not field.description] == []
    listed = set(re.findall(r"`([^`]+)`", text_of(GENERATED / "scenario-keys.md")))
    assert [key for key, _ in fields if not {key, key.rpartition(".")[0] + ".*"} & listed] == []


@pytest.mark.parametrize("study", catalog.studies())
def test_every_metric_is_listed(study):
    listed = text_of(GENERATED / "metrics.md")
    assert [name for name in study_named(study).Metrics.__annotations__ if f"`{name}`" not in listed] == []


def test_every_public_name_is_listed():
    assert [name for name in aggbench.__all__ if f"`{name}" not in text_of(DOCS / "reference/api.md")] == []
