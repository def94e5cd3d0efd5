"""From a scenario's name or file, and overrides, to checked settings and a plan that is ready to run."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from aggbench.formats.errors import InputError, Problems, suggest
from aggbench.formats.settings import validate
from aggbench.formats.tomlfile import anchor_paths, merge, read_toml
from aggbench.scenarios.engine import catalog


@dataclass(frozen=True)
class Draft:
    """A scenario with its bases merged and its paths made absolute, not yet checked. It is plain data."""

    name: str
    source: str
    study: str
    data: dict[str, Any]

    def changed(self, overrides: Mapping[str, Any] | None, folder: Path = Path()) -> "Draft":
        """Return it with dotted keys overridden. Paths among them are relative to `folder`."""
        changes = anchor_paths({key: _plain(value) for key, value in (overrides or {}).items()}, folder)
        return Draft(self.name, self.source, self.study, merge(self.data, changes))

    @property
    def module(self) -> ModuleType:
        """The study's module: it has `Settings`, `prepare(settings, problems)` and `wire(bench, plan)`."""
        return importlib.import_module(f"aggbench.scenarios.{self.study}")


@dataclass(frozen=True)
class Scenario:
    """Checked and ready to run. The plan's `facts` go into the run file."""

    draft: Draft
    settings: Any
    plan: Any


def read_scenario(name: str | Path, folder: Path = Path()) -> Draft:
    """Read a shipped scenario or a file, and all that it is based on."""
    path = first = catalog.locate(name, "scenario", folder)
    chain: dict[Path, dict[str, Any]] = {}
    while True:
        data = chain[path.resolve()] = anchor_paths(read_toml(path), path.parent)
        base, study = data.pop("base", None), data.pop("study", None)
        if base is None:
            break
        problems = Problems(path)
        with problems.under("base"):
            path = catalog.locate(str(base), "scenario", path.parent)
            if path.resolve() in chain:
                raise InputError(base, "is based on this file in turn; end the chain at a shipped scenario")
        problems.raise_any()
    if study is None:
        raise InputError(path, 'base: is missing; name the scenario to start from, such as base = "tc17-ts2"')
    if study not in catalog.studies():
        raise InputError(path, f"study: {study!r} is unknown; {suggest(str(study), catalog.studies())}")
    merged: dict[str, Any] = {}
    for data in reversed(chain.values()):
        merged = merge(merged, data)
    return Draft(first.stem, str(name), study, merged)


def check_scenario(draft: Draft) -> Scenario:
    """Check the settings and the files that they name, and report every problem at once."""
    problems = Problems(draft.source)
    settings = validate(draft.module.Settings, draft.data, problems)
    plan = draft.module.prepare(settings, problems)
    if settings.simulators:
        from aggbench.scenarios.engine.placement import check_places

        check_places(draft.module, settings, plan, problems)
    problems.raise_any()
    return Scenario(draft, settings, plan)


def _plain(value: Any) -> Any:
    """Let Python callers pass paths, tuples and numpy numbers."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value.tolist() if hasattr(value, "tolist") else value
