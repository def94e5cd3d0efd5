"""What commands print: tables for people, JSON for programs, and progress on standard error."""

import json
import math
import re
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from aggbench.verification.report.page import Finding

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def print_json(data: Mapping[str, object]) -> None:
    print(json.dumps(_jsonable(data), allow_nan=False), flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> None:
    from rich.console import Console

    Console(width=None if sys.stdout.isatty() else 200).print(table_of(header, rows, left))


def table_of(header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> Any:
    """The first `left` columns are set left, and the rest right. Users' text is never read as markup."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_header=any(header), pad_edge=False, show_edge=False)
    for number, title in enumerate(header):
        table.add_column(Text(title), justify="left" if number < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_CONTROL.sub("?", _shown(cell))) for cell in row))
    return table


def print_findings(findings: Iterable["Finding"]) -> None:
    for finding in findings:
        print_text(f"{finding.subject}: {finding.text}", indent="  ")


def print_text(text: str, indent: str = "") -> None:
    """Wrap it between words, so that a path or a name stays whole."""
    print(textwrap.fill(text, 100, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False))


def warn(text: str) -> None:
    print(text, file=sys.stderr)


@contextmanager
def progress_bar(title: str, total: float, done: float = 0, threaded: bool = True) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes how much is done. Off a terminal, nothing is shown.

    A process that forks must have no other thread. Unless `threaded`, the bar is drawn at each call instead.
    """
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    # A batch's runs may end minutes apart, and the time left needs several of them.
    console, hidden = Console(stderr=True), not sys.stderr.isatty()
    progress = Progress(
        console=console, auto_refresh=threaded, speed_estimate_period=3600, transient=True, disable=hidden
    )
    with progress:
        task = progress.add_task(escape(title), total=total, completed=int(done))
        yield lambda now: progress.update(task, completed=now, refresh=not threaded)


def _shown(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    from aggbench.verification.report.page import show

    return show(cell)


def _jsonable(value: Any) -> Any:
    """JSON has no NaN and no infinity: the first is null, and the second the text that TOML uses."""
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return str(value) if isinstance(value, Path) else value
