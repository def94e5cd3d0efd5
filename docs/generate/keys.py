"""The pages of keys, from the settings' models. A field's docstring is its meaning."""

import re
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import Literal, NamedTuple, get_args, get_origin

from pydantic import BaseModel

from aggbench.experiments.designs.designfile import DesignSettings
from aggbench.experiments.prequalification.dossier import FUNCTIONS, DossierSettings
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.settings import describe
from aggbench.formats.tomlfile import flatten, split_path
from aggbench.scenarios.engine import catalog
from aggbench.scenarios.engine.loading import read_scenario
from aggbench.scenarios.engine.template import toml_value
from aggbench.scenarios.parts.settings import RunSettings
from aggbench.verification.contracts.terms import Contract, Service, Signal
from aggbench.verification.market.tender import Tender
from aggbench.verification.nordic.logfiles import LogSettings
from docs.generate.markdown import code, table

INTRODUCTION = """
# Scenario keys

A scenario file names what it starts from, such as `base = "tc17-ts2"` or another file, and gives only what differs.
Paths in a file are relative to that file, and those after `--set` to the working folder. `NAME` stands for a name that
you choose. Unknown keys are refused.

The keys of every scenario come first, and then those that each study adds or changes.
"""
TITLES = {
    "tc17": "TC17",
    "election": "Election",
    "tc17_elected": "TC17 with elected aggregators",
    "fcr": "FCR",
    "frr": "FRR",
    "powermax": "PowerMax",
    "voltage": "Voltage control",
}
# Tables that stand in many places, and are explained in one.
REPEATED = {
    r"((?:.*\.)?read)\.\w+": "The [reading options](file-keys.md#reading-options).",
    r"(suite\..*\.faults\.NAME)\.\w+": "The keys of [a fault](#faults).",
}
LONGEST_LISTING = 400  # a scenario that sets more is better read as a file


class Row(NamedTuple):
    default: str
    meaning: str


Rows = dict[str, Row]


def scenario_keys() -> Iterator[str]:
    common = _rows(RunSettings, RunSettings())
    yield INTRODUCTION
    yield "## Every scenario"
    for heading, keys in groupby(sorted(common, key=lambda key: "." in key), lambda key: key[: key.find(".") + 1]):
        yield heading and f"### `{heading[:-1]}`"
        yield _table({key: common[key] for key in keys})

    scenarios: dict[str, list[catalog.Shipped]] = {study: [] for study in TITLES}
    for item in catalog.shipped():
        if item.kind == "scenario":
            scenarios[read_scenario(item.name).study].append(item)  # a new study needs its place in TITLES
    models = {study: read_scenario(items[0].name).module.Settings for study, items in scenarios.items()}
    explained: dict[tuple[str, Row], str] = {}
    for study, model in models.items():
        parent = next((name for cls in model.__mro__[1:] for name in models if models[name] is cls), None)
        inherited = _rows(models[parent], models[parent]()) if parent else common
        own = {key: row for key, row in _rows(model, model()).items() if inherited.get(key) != row}
        yield f"## {TITLES[study]}"
        yield from _shipped(scenarios[study])
        yield f"It has all the keys of {TITLES[parent]}." if parent else ""
        yield _table({key: row for key, row in own.items() if explained.setdefault((key, row), study) == study})
        for earlier in models:
            if earlier != study and (same := [key for key, row in own.items() if explained[key, row] == earlier]):
                yield f"As under {TITLES[earlier]}: {code(same)}."


def _shipped(items: list[catalog.Shipped]) -> Iterator[str]:
    settings = {item.name: _settings(item.name) for item in items}
    shared = [entry for entry in settings[items[0].name] if all(entry in own for own in settings.values())]
    shared = shared if len(items) > 1 else []
    rest = {name: code(entry for entry in own if entry not in shared) for name, own in settings.items()}
    listed = {name: f" It sets {own}." if 0 < len(own) < LONGEST_LISTING else "" for name, own in rest.items()}
    yield "\n".join(f"- `{item.name}`: {item.summary}.{listed[item.name]}" for item in items)
    yield f"All of these set {code(shared)}." if shared else ""


def _settings(name: str) -> list[str]:
    given = flatten(read_scenario(name).data)
    return [f"{key} = {toml_value(Path(value).name if split_path(key, value) else value)}" for key, value in given]


def file_keys() -> Iterator[str]:
    design = _rows(DesignSettings)
    yield "# Keys of other files"
    yield "## Reading options"
    yield "These settle how [a data file](../data-files.md) is read. Each is a key of a `read` table, and a flag."
    yield "On the command line, give `--where COLUMN=VALUE` and `--missing MARK` once for each."
    yield _table({f"{key}`, `--{key.replace('_', '-')}": row for key, row in _rows(ReadOptions).items()})
    yield "## A contract"
    yield _table({key: row for key, row in _rows(Contract).items() if not key.startswith("services.")})
    yield "Each table `[services.NAME]` has these. [Contracts](../contracts.md) says which each kind needs."
    yield _table(
        {key: Row(_shown(field.default), field.description or "") for key, field in Service.model_fields.items()}
    )
    yield "### A contract's column"
    yield _table(_rows(Signal))
    yield "## A tender"
    yield _table(_rows(Tender))
    yield "## A design"
    yield "[Run a design](../../guides/design.md) explains the tables `[factors]`, `[fixed]` and `[random]`."
    yield _table(design)
    yield "## A dossier"
    yield "It has [its tables](../../guides/prequalify.md#write-the-dossier), the keys of a design, and these."
    yield _table({key: row for key, row in _rows(DossierSettings).items() if design.get(key) != row})
    yield "The checklist's functions are " + ", ".join(f"{letter} {name}" for letter, name in FUNCTIONS.items()) + "."
    yield "## Nordic FCR logs"
    yield "Give these with `--set` when you [judge logs](../../guides/nordic-fcr.md#judge-logs-of-real-tests)."
    yield _table({f"logs.{key}": row for key, row in _rows(LogSettings).items()})


def _rows(model: type[BaseModel], plain: BaseModel | None = None) -> Rows:
    """`plain` is the model with nothing set. A study may give a whole table other defaults than its fields have."""
    defaults, rows = dict(flatten(plain.model_dump())) if plain else {}, {}
    for key, field in describe(model):
        if repeated := [(found[1], text) for form, text in REPEATED.items() if (found := re.fullmatch(form, key))]:
            rows[f"{repeated[0][0]}.*"] = Row("", repeated[0][1])
            continue
        default = _shown(defaults.get(key, None if plain and "NAME" not in key else field.default))
        example = f" Example: `{toml_value(field.examples[0])}`." if field.examples and not default else ""
        meaning = field.description or ""
        unsaid = not all(choice in meaning for choice in _choices(field.annotation))
        rows[key] = Row(default, meaning + (f" One of {code(_choices(field.annotation))}." if unsaid else example))
    return rows


def _choices(annotation: object) -> list[str]:
    if get_origin(annotation) is Literal:
        return [choice for choice in get_args(annotation) if isinstance(choice, str)]
    return [choice for member in get_args(annotation) for choice in _choices(member)]


def _shown(default: object) -> str:
    if isinstance(default, list):
        default = [round(item, 3) if isinstance(item, float) else item for item in default]
    return f"`{toml_value(default)}`" if isinstance(default, str | int | float | list) and default != [] else ""


def _table(rows: Mapping[str, Row]) -> str:
    if unexplained := [key for key, row in rows.items() if not row.meaning]:
        raise ValueError(f"give these keys a docstring: {', '.join(unexplained)}")
    return table(("Key", "Default", "Meaning"), ((f"`{key}`", *row) for key, row in rows.items()))
