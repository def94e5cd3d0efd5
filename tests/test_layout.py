"""The source keeps its shape."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
SETUPTOOLS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
FOLDERS = {
    ".".join([package, *file.parent.relative_to(ROOT / top).parts]): file.parent
    for package, top in SETUPTOOLS["package-dir"].items()
    for file in (ROOT / top).rglob("*.py")
}


def test_every_package_is_installed():
    assert sorted(FOLDERS) == sorted(SETUPTOOLS["packages"])


def test_a_folder_has_about_a_dozen_entries_at_most():
    entries = {name: [f for f in folder.iterdir() if not f.name.startswith("__")] for name, folder in FOLDERS.items()}
    assert [name for name, files in entries.items() if len(files) > 13] == []
