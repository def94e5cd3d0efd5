"""The errors that reach the user as a short message and an exit status."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path

from aggbench.formats.phrases import abridged


class InputError(ValueError):
    """Bad input: each problem names the place and the cure. Exit status 2."""

    def __init__(self, source: object, *problems: str) -> None:
        super().__init__(str(source), *problems)
        self.source = str(source)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return f"{self.source}: {self.problems[0]}"
        shown = list(self.problems[:30])
        if len(self.problems) > len(shown):
            shown.append(f"... and {len(self.problems) - len(shown)} more")
        return "\n  ".join([f"{self.source}: {len(self.problems)} problems", *shown])


class NoSeries(InputError):
    """A file that holds no time series at all."""


class SeveralColumns(InputError):
    """A time series of which one column must be chosen. `names` lists them."""

    def __init__(self, source: object, names: str) -> None:
        super().__init__(source, f"has several columns; name one of {names}")
        self.args, self.names = (self.source, names), names  # so that it can be pickled


class RunError(RuntimeError):
    """A run or a device failed. Exit status 3. `file` is the run file so far, if there is one."""

    file: Path | None = None


class Problems:
    """Collects what is wrong with one input, so that the user sees all of it at once."""

    def __init__(self, source: object) -> None:
        self.source = source
        self.found: list[str] = []

    def __bool__(self) -> bool:
        return bool(self.found)

    def add(self, place: str, text: str) -> None:
        self.found.append(f"{place}: {text}")

    @contextmanager
    def under(self, place: str) -> Iterator[None]:
        """File the problems of an input that `place` refers to, and carry on."""
        table = place.rpartition(".")[0]
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                if place.endswith((".file", ".profiles", ".trace")):  # its reading options are in the table beside it
                    problem = re.sub(r"set (read\.\w+) \(or --[\w-]+\)", lambda m: f"set {table}.{m[1]}", problem)
                self.add(place, f"{error.source}: {problem}")

    def raise_any(self) -> None:
        if self.found:
            raise InputError(self.source, *dict.fromkeys(self.found))


def suggest(word: str, known: Iterable[str]) -> str:
    """Return the cure for an unknown name: the nearest known one, or else the choice."""
    by_folded = {name.casefold(): name for name in known}
    if near := get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.7):
        return f"did you mean {by_folded[near[0]]}?"
    return f"choose from {abridged(list(by_folded.values()), 12)}"
