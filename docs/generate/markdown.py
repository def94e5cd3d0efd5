"""The pieces of Markdown that the pages share. A page is a sequence of blocks, such as headings and tables."""

from collections.abc import Iterable, Sequence


def code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Rows that differ only in their first cell become one. With no rows, there is no table."""
    merged: dict[tuple[str, ...], list[str]] = {}
    for first, *rest in rows:
        merged.setdefault(tuple(rest), []).append(first)
    lines = [_line([", ".join(firsts), *rest]) for rest, firsts in merged.items()]
    return "\n".join([_line(header), "|---" * len(header) + "|", *lines]) if lines else ""


def _line(cells: Sequence[str]) -> str:
    return "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in cells) + " |"
