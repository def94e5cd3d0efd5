"""The page of commands, from the command line's own parser."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import typer

from aggbench import cli
from aggbench.commands.options import NOT_MET
from aggbench.formats.series.readoptions import ReadOptions
from docs.generate.markdown import code, table

INTRODUCTION = """
# Commands

`aggbench COMMAND --help` prints the same, and `aggbench --version` the version. For what `--json` prints, see
[Python and JSON](../api.md#json). The value of `--set` is read as TOML, or else as a string.
"""
STATUSES = {
    0: "Done",
    NOT_MET: "Done, but a contract, tender or requirement was not met",
    cli.BAD_INPUT: "Bad input. Nothing has run",
    cli.FAILED: "A run, a device or the disk failed",
    cli.INTERRUPTED: "Interrupted",
}
Row = tuple[str, str]


def commands() -> Iterator[str]:
    group: Any = typer.main.get_command(cli.build())
    counts = Counter(
        _row(param) for command in group.commands.values() for param in command.params if not _is_reading(param)
    )
    shared = [row for row, count in counts.items() if count > 1 and row[0].startswith("`--")]
    yield INTRODUCTION
    yield table(("Exit status", "Meaning"), ((str(status), meaning) for status, meaning in STATUSES.items()))
    yield "## Options that several commands share"
    yield table(("Option", "Meaning"), shared)
    for name, command in group.commands.items():
        own = [param for param in command.params if not _is_reading(param)]
        yield f"## `{name}`"
        yield " ".join(command.help.split())
        yield table(("Takes", "Meaning"), (row for row in map(_row, own) if row not in shared))
        also = [f"Also {code(flags)}."] if (flags := [p.opts[0] for p in own if _row(p) in shared]) else []
        if reading := [param.opts[0] for param in command.params if _is_reading(param)]:
            which = "all" if len(reading) == len(ReadOptions.model_fields) else code(reading)
            also.append(f"Of the [reading options](file-keys.md#reading-options), it takes {which}.")
        yield " ".join(also)


def _is_reading(param: Any) -> bool:
    return param.name in ReadOptions.model_fields


def _row(param: Any) -> Row:
    if param.param_type_name == "argument":
        name = param.metavar or param.name.upper()
    else:
        name = param.opts[0] if param.is_flag else f"{param.opts[0]} {param.metavar or 'VALUE'}"
    has_default = isinstance(param.default, str | int | float) and param.default
    return f"`{name}`", (param.help or "") + (f" By default `{param.default}`." if has_default else "")
