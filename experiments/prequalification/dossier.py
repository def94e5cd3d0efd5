"""Reading a dossier: the aggregator, its portfolio and service, the checklist, requirements and disturbances."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from aggbench.experiments.designs.design import Design
from aggbench.experiments.designs.designfile import (
    DesignSettings,
    Entries,
    build_design,
    labels_of,
    read_with_overrides,
)
from aggbench.formats.errors import InputError, Problems, suggest
from aggbench.formats.settings import Table, validate
from aggbench.formats.tomlfile import flatten
from aggbench.scenarios.engine import catalog
from aggbench.scenarios.engine.loading import read_scenario

FUNCTIONS = {
    "A": "service interface",
    "B": "performance monitoring",
    "C": "supervision and resource handling",
    "D": "operator interface",
    "E": "control",
    "F": "flexibility monitoring",
    "G": "internal communication",
    "H": "client management",
    "I": "external information services",
    "J": "asset interface",
    "K": "internal information exchange",
}
OPTIONAL_FUNCTION = "I"
DECLARED = ("aggregator", "portfolio", "service")  # tables of the scenario, under their own names


class Reference(Table):
    """Figures from elsewhere for the same requirement, to be shown beside ours."""

    source: str
    """Where the figures come from that the report shows beside yours."""
    mean: float | None = None
    """Their mean."""
    best_cell: float | None = None
    """Their best cell."""
    worst_cell: float | None = None
    """Their worst cell."""
    cells_past_limit: int | None = None
    """How many of their cells are past the limit."""


class Requirement(Table):
    metric: str
    """Any numeric metric of the scenario."""
    max: float | None = None
    """The limit for the confidence bound of its mean over all cells."""
    min: float | None = None
    """The limit for the confidence bound of its mean over all cells."""
    max_spread: Annotated[float, Field(ge=0)] | None = None
    """A limit for the bound of its standard deviation over single runs, as in "5 s, +- 1 s"."""
    max_never: float = Field(0, ge=0, lt=1)
    """A limit for the bound of the share of runs in which it never happens. Those runs are not in the mean. 0 means
    that none may be seen."""
    every_cell: bool = False
    """Whether one failing cell fails the requirement. A cell fails by the bound of its own runs' mean, spread or share
    of never, or because one of them failed."""
    reference: Reference | None = None


class DossierSettings(DesignSettings):
    name: str | None = None
    """For the report's title. By default, the file's."""
    replicates: int = Field(30, ge=2)
    """The runs of each cell."""
    confidence: float = Field(0.95, ge=0.5, lt=1)
    """The level of the one-sided bounds."""
    public_network: bool = True
    """If true, the runs must include a fault or message loss."""
    checklist: dict[str, str | bool] = Field(default_factory=dict)
    """How each function is provided, by its letter."""
    requirements: dict[str, Requirement] = Field(default_factory=dict)


@dataclass(frozen=True)
class Dossier:
    settings: DossierSettings
    design: Design

    @property
    def checklist(self) -> dict[str, str]:
        """How each function is provided; empty if it is not."""
        given = {letter: self.settings.checklist.get(letter) or "" for letter in FUNCTIONS}
        return {letter: how.strip() if isinstance(how, str) else "declared" for letter, how in given.items()}

    @property
    def missing(self) -> list[str]:
        return [letter for letter, how in self.checklist.items() if not how and letter != OPTIONAL_FUNCTION]


def read_dossier(name: str | Path, overrides: Mapping[str, Any] | None = None) -> Dossier:
    path, problems = catalog.locate(name, "dossier"), Problems(name)
    names = ("fixed", "disturbances", *DECLARED)
    data, tables = read_with_overrides(path, overrides, DossierSettings, names, problems)
    stated = bool(data.get("requirements"))
    settings = validate(DossierSettings, data, problems)
    if not stated:
        problems.add("requirements", "there are none; add one, such as [requirements.accuracy] with metric and max")
    _check(settings, path, problems)
    fixed = {f"{table}.{key}": entry for table in DECLARED for key, entry in tables[table].items()} | tables["fixed"]
    if "aggregator.controller" not in fixed:
        problems.add("aggregator.controller", 'is missing; name the aggregator under test, as "file.py:Class"')
    # A distribution is a table, so its name has become the end of its key.
    random = {key: entry for key, entry in tables["disturbances"].items() if Entries.is_drawn(key)}
    factors = {key: entry for key, entry in tables["disturbances"].items() if key not in random}
    design = build_design(path, settings, Entries(fixed, factors, random, "disturbances"), problems)
    if settings.public_network and not _has_outages(design):
        cure = 'add a fault or "ict.loss" to them, or set public_network = false'
        raise InputError(name, f"disturbances: hold no network outage, which a public network calls for; {cure}")
    asked = [requirement.metric for requirement in settings.requirements.values()]
    return Dossier(settings, replace(design, responses=list(dict.fromkeys([*asked, *design.responses]))))


def _check(settings: DossierSettings, path: Path, problems: Problems) -> None:
    for letter in settings.checklist:
        if letter not in FUNCTIONS:
            problems.add(f"checklist.{letter}", "is no function; they are the capital letters A to K")
    try:
        metrics = labels_of(read_scenario(settings.scenario, path.parent).study)
    except InputError:  # build_design says why
        metrics = {}
    for name, requirement in settings.requirements.items():
        if metrics and requirement.metric not in metrics:
            cure = suggest(requirement.metric, metrics)
            problems.add(f"requirements.{name}.metric", f"{requirement.metric!r} is no metric of the scenario; {cure}")
        if (requirement.max is None) == (requirement.min is None):
            problems.add(f"requirements.{name}", "needs max or min; for both, write two requirements")


def _has_outages(design: Design) -> bool:
    for data in design.at_each_level():
        faults = any(fault.get("kind") != "none" for fault in data.get("faults", {}).values())
        if faults or any(key.endswith(".loss") and value for key, value in flatten(data.get("ict", {}), "ict.")):
            return True
    return False
