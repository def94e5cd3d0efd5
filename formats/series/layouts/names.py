"""Finding a column by the name or the number that a user gives."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

from aggbench.formats.errors import InputError
from aggbench.formats.phrases import abridged
from aggbench.formats.series.quantities import folded, split_name


def find_column(path: Path | str, names: Sequence[str], asked: str | int) -> int:
    """Return the column with this name, in any case and with or without its unit, or with this number from 1."""
    found = matching_columns(names, asked) if isinstance(asked, str) else []
    number = re.fullmatch(r"(?:column )?([0-9]{1,9})", str(asked).strip())
    if not found and number and 1 <= int(number[1]) <= len(names):
        return int(number[1]) - 1
    if len(found) == 1:
        return found[0]
    if found:
        choice = " or ".join(f"{column + 1} for {names[column]}" for column in found[:6])
        raise InputError(path, f"{asked} could be several columns; give its full name or its number: {choice}")
    if not any(names):
        raise InputError(path, f"no column {asked}, since no line names the columns; give a number, 1 to {len(names)}")
    spellings = {folded(form): name for name in names if name for form in (name, split_name(name)[0])}
    word = folded(str(asked))
    near = get_close_matches(word, spellings, n=4, cutoff=0.6) + [key for key in spellings if word and word in key]
    if nearest := list(dict.fromkeys(spellings[key] for key in near))[:3]:
        raise InputError(path, f"no column {asked}; did you mean {' or '.join(nearest)}?")
    listed = [name for name in names if name]
    raise InputError(path, f"no column {asked}; choose from {abridged(listed, 12)}")


def matching_columns(names: Sequence[str], asked: str) -> list[int]:
    word = folded(asked)
    for fits in (
        lambda name: name == asked,
        lambda name: folded(name) == word,
        lambda name: word in (folded(re.sub(r"\[.*?\]|\(.*?\)", "", name)), folded(re.split(r"(?<=[\])])", name)[0])),
        lambda name: folded(re.sub(r"[\[\]()]", "", name)) == re.sub(r"[\[\]()]", "", word),
        lambda name: folded(split_name(name)[0]) == word,
        lambda name: folded(name.partition("#")[0]) == word,  # mosaik-csv's comment
    ):
        if found := [column for column, name in enumerate(names) if name and len(name) < 300 and fits(name)]:
            return found
    return []
