"""From a scenario's name or file, and overrides, to checked settings and a plan that is ready to run."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, cast

from aggbench.formats.errors import InputError, Problems, suggest
from aggbench.formats.settings import validate
from aggbench.formats.tomlfile import anchor_paths, merge, read_toml
from aggbench.scenarios.engine import catalog

if TYPE_CHECKING:
    from aggbench.scenarios.engine.bench import Bench
    from aggbench.scenarios.parts.plan import Plan
    from aggbench.scenarios.parts.settings import RunSettings
    from aggbench.simulators.base import Timing

MOST_WAITING = 5_000_000  # values of one series, between two writes to the run file


class Study(Protocol):
    """What a study's package gives. `prepare` adds all that is wrong to `problems`."""

    Settings: type["RunSettings"]

    def prepare(self, settings: "RunSettings", problems: Problems) -> "Plan": ...

    def wire(self, bench: "Bench", plan: "Plan") -> None: ...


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
    def module(self) -> Study:
        return cast(Study, importlib.import_module(f"aggbench.scenarios.{self.study}"))


@dataclass(frozen=True)
class Scenario:
    """Checked and ready to run. The plan's `facts` go into the run file."""

    draft: Draft
    settings: "RunSettings"
    plan: "Plan"

    @property
    def units(self) -> int:
        return len(self.plan.ders.units.get("name", ()))

    @property
    def timing(self) -> "Timing":
        """Rows wait in memory until they are written, so a large portfolio's are written more often."""
        timing = self.settings.timing()
        rows = max(1, MOST_WAITING // max(self.units, 1))
        return replace(timing, flush_ms=min(timing.flush_ms, rows * timing.step_ms))


def load_scenario(name: str | Path, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a shipped scenario or a file, lay the overrides over it, and check it."""
    return check_scenario(read_scenario(name).changed(overrides))


def read_scenario(name: str | Path, folder: Path = Path()) -> Draft:
    """Read a shipped scenario or a file, and all that it is based on."""
    path = first = catalog.locate(name, "scenario", folder)
    chain: dict[Path, dict[str, Any]] = {}
    named: dict[Path, object] = {}
    while True:
        data = chain[path.resolve()] = anchor_paths(read_toml(path), path.parent)
        base, study = data.pop("base", None), data.pop("study", None)
        if study is not None:
            named[path] = study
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
    for file, other in named.items():
        if other != study:
            raise InputError(
                file, f"study: is {other!r}, but its base is of the study {study!r}; remove one of the two"
            )
    merged: dict[str, Any] = {}
    for data in reversed(chain.values()):
        merged = merge(merged, data)
    return Draft(first.stem, str(name), study, merged)


def check_scenario(draft: Draft) -> Scenario:
    """Check the settings and the files that they name, and report every problem at once."""
    from aggbench.scenarios.engine.placement import check_places
    from aggbench.scenarios.parts.lab.devices import check_devices, plan_devices
    from aggbench.scenarios.parts.settings import check_common, unused_keys
    from aggbench.simulators.grid.layout import layout

    problems = Problems(draft.source)
    settings = validate(draft.module.Settings, draft.data, problems)
    check_common(settings, problems)
    devices = check_devices(settings, problems)
    scenario = Scenario(draft, settings, draft.module.prepare(settings, problems))
    scenario.plan.facts.setdefault("faults", scenario.plan.ict.faults)
    scenario.plan.facts["lease_s"] = scenario.plan.lease_s
    if devices:
        plan_devices(devices, settings, scenario.plan, problems)
    check_places(scenario, problems)
    problems.raise_any()
    grid = scenario.plan.grid
    scenario.plan.unused += unused_keys(settings, bool(model := grid and grid.model()))
    if model:
        scenario.plan.facts["layout"] = layout(model)
        scenario.plan.facts["notes"] = [*model.notes, *scenario.plan.facts.get("notes", ())]
    return scenario


def _plain(value: Any) -> Any:
    """Let Python callers pass paths, tuples and numpy numbers."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value
