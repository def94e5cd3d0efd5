"""The shipped files. It imports nothing heavy, so that `aggbench list` answers at once."""

import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from aggbench.formats.errors import InputError, suggest

SHIPPED = Path(__file__).parents[1]  # each study's folder holds its own


@dataclass(frozen=True)
class Shipped:
    """`NAME.toml` is a scenario, and `NAME.KIND.toml` a design, contract, tender or dossier."""

    name: str
    kind: str
    path: Path

    @property
    def summary(self) -> str:
        """Its first line, which is a comment."""
        return self.path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


@cache
def shipped() -> list[Shipped]:
    files = [(path.stem.partition("."), path) for path in SHIPPED.glob("*/*.toml")]
    found = [Shipped(name, kind or "scenario", path) for (name, _, kind), path in files]
    return sorted(found, key=lambda item: (item.kind != "scenario", item.kind, item.name))


@cache
def studies() -> list[str]:
    """Return the studies that shipped scenarios name. Each is a package beside this one."""
    texts = (item.path.read_text(encoding="utf-8") for item in shipped() if item.kind == "scenario")
    return sorted({study for text in texts if (study := tomllib.loads(text).get("study"))})


def locate(name: str | Path, kind: str, folder: Path = Path()) -> Path:
    """Return the file for a shipped name of this kind, or for a path relative to `folder`."""
    names = {item.name: item.path for item in shipped() if item.kind == kind}
    if str(name) in names:
        return names[str(name)]
    path = folder / name
    if not path.suffix and len(Path(name).parts) <= 1 and not path.is_file():
        raise InputError(name, f"is neither a shipped {kind} nor a file; {suggest(str(name), names)}")
    return path
