"""`list` and `new`: the shipped files."""

from pathlib import Path
from typing import Annotated

import typer

from aggbench.commands.options import Force, Json
from aggbench.formats.files import check_free, output_folder
from aggbench.scenarios.engine.catalog import shipped
from aggbench.terminal.output import print_json, print_table


def register(app: typer.Typer) -> None:
    app.command("list")(list_shipped)
    app.command()(new)


def list_shipped(as_json: Json = False) -> None:
    """List the shipped scenarios, designs and contracts."""
    if as_json:
        for item in shipped():
            print_json({"name": item.name, "kind": item.kind, "summary": item.summary})
    else:
        print_table(["Name", "Kind", "What it is"], [[i.name, i.kind, i.summary] for i in shipped()], left=3)


def new(
    name: Annotated[str, typer.Argument(help="A name from `aggbench list`; KIND:NAME where two share it.")],
    file: Annotated[Path, typer.Argument(help="The TOML file to write.")],
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a commented copy of a shipped file, to edit."""
    from aggbench.scenarios.engine.template import commented_copy

    text = commented_copy(name)
    check_free(file, force)
    output_folder(file.parent, name)
    file.write_text(text, encoding="utf-8")
    if as_json:
        print_json({"file": file})
    else:
        print(f"Wrote {file}")
