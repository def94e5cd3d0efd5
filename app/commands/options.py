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
Workers = Annotated[int | None, typer.Option(min=1, max=1024, help="Local workers; by default one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Your own dask scheduler: tcp://HOST:PORT.")]
Strict = Annotated[bool, typer.Option("--strict", help="End with status 1 unless every run has passed.")]

NOT_MET, BAD_INPUT, FAILED, INTERRUPTED = 1, 2, 3, 130  # exit statuses
