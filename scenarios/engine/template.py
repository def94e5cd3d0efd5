"""Commented copies of the shipped files, for `aggbench new`."""

import textwrap
from typing import Any

import tomlkit

from aggbench.formats.errors import InputError, Problems, suggest
from aggbench.formats.settings import describe, validate
from aggbench.formats.tomlfile import flatten
from aggbench.scenarios.engine import catalog
from aggbench.scenarios.engine.loading import read_scenario


def commented_copy(name: str) -> str:
    """Return a shipped file to edit. `KIND:NAME` picks one of several of a name; a scenario comes first."""
    kind, _, bare = name.rpartition(":")
    item = next((i for i in catalog.shipped() if i.name == bare and kind in ("", i.kind)), None)
    if item is None:
        raise InputError(name, f"is not shipped; {suggest(bare, [i.name for i in catalog.shipped()])}")
    if item.kind != "scenario":
        return item.path.read_text(encoding="utf-8")
    draft = read_scenario(item.name)
    values = dict(flatten(validate(draft.module.Settings, draft.data, Problems(name)).model_dump()))
    tables: dict[str, list[str]] = {"": []}
    for pattern, field in describe(draft.module.Settings):
        before, named, after = pattern.partition("NAME.")
        for key in [k for k in values if k.startswith(before) and k.endswith(f".{after}")] if named else [pattern]:
            table, _, last = key.rpartition(".")
            lines = tables.setdefault(table, [])
            lines += textwrap.wrap(field.description or "", 100, initial_indent="## ", subsequent_indent="## ")
            shown = field.examples[0] if values.get(key) is None and field.examples else values.get(key)
            lines.append(f"# {last} = {'...' if shown is None else toml_value(shown)}")
    text = [
        f"# {item.summary}",
        "# Remove the # from each setting that you want to change.",
        f'base = "{bare}"',
    ]
    for table, lines in tables.items():
        text += ["", *([f"[{table}]"] if table else []), *lines]
    return "\n".join(text) + "\n"


def toml_key(dotted: str) -> str:
    """Return a key with quotes around the parts that need them."""
    return ".".join(tomlkit.key(part).as_string() for part in str(dotted).split("."))


def toml_value(value: Any) -> str:
    """Return a value as it is written in TOML, on one line."""
    if isinstance(value, dict):
        pairs = (f"{toml_key(key)} = {toml_value(v)}" for key, v in value.items() if v is not None)
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return tomlkit.item(value).as_string()
