"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the TOML file; repeatable."),
]
Out = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="By default, a new folder under results/.")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite earlier results.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON alone, one object per line.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Write no HTML report.")]
