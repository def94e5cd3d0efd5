"""Columns that name the series of each row: choosing rows by them, and refusing to merge what they tell apart.

A column is taken to name series if it differs between rows with the same time, if its values take turns, or if it has a
name such as `entity_id`, `meter` or `channel`. A status or a remark is not. Any other text that varies gives a warning.

Several conditions of `where` must all hold, in any letter case. Rows that share most of their times are never joined.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from aggbench.formats.errors import InputError, suggest
from aggbench.formats.phrases import abridged
from aggbench.formats.series.layouts.layout import Layout
from aggbench.formats.series.layouts.names import find_column
from aggbench.formats.series.numerals import is_missing
from aggbench.formats.series.quantities import find_unit, words_of
from aggbench.formats.series.readoptions import cure
from aggbench.formats.series.sheets import Sheet

_THINGS = (
    "entity|sensor|meter|channel|kanal|tag|field|measurement|register|device|series|variable|parameter|metric|topic"
    "|obis|direction|richtung|area|region|zone|country|site|node|station|location|plant|asset|inverter|turbine"
    "|suffix|zähler|zählpunkt|messpunkt|customer|contador"
)
_CODES = "nmi|mpan|mprn|ean|duid|ptid|serial|cups|prm"
# A `step name` or a `bid id` may well change within one series.
_SERIES = re.compile(rf"\b({_THINGS}|{_CODES})\b|^(unit ?)?(id|name)$|^unit$")
_IDENTIFIER = re.compile(
    rf"(.* )?(id|tunnus|{_CODES})|({_THINGS}|serial|unit|ean) ?(id|no|nr|number|code)|channel|table|customer|contador"
)
# These describe a row of one series.
_REMARK = re.compile(
    r"status|quality|qualit|flag|comment|remark|bemerkung|estimat|valid|weekday|season|weather|tarif|error|alarm"
    r"|missing|health|kvalit|kwalit|geschat|calidad|obtenci|resolu|duration"
    r"|\b(state|notes?|mode|dst|day|month|wind dir\w*|file|event|evt|msg|message|estado|stato|statut|laatu|peak|piek)\b"
)


@dataclass(frozen=True)
class Condition:
    column: int
    value: str

    def accepts(self, text: str) -> bool:
        value, text = self.value.casefold(), text.casefold()
        return text.startswith(value[:-1]) if value.endswith("*") else text == value


def is_identifier(name: str) -> bool:
    """Whether a column of numbers with this name tells things apart, and measures nothing."""
    return bool(_IDENTIFIER.fullmatch(words_of(name)))


def is_remark(name: str) -> bool:
    return bool(_REMARK.search(words_of(name)))


def conditions_of(sheet: Sheet, layout: Layout, where: Sequence[str]) -> list[Condition]:
    parts = (condition.partition("=") for condition in where)
    return [Condition(find_column(sheet.path, layout.names, name.strip()), value.strip()) for name, _, value in parts]


def chosen_lines(sheet: Sheet, layout: Layout, conditions: Sequence[Condition]) -> np.ndarray:
    lines = sheet.filled_lines(layout.first_line)
    for condition in conditions:
        codes, texts = sheet.texts(lines, condition.column)
        accepted, counts = np.array([condition.accepts(text) for text in texts]), np.bincount(codes)
        exact = np.array([text == condition.value for text in texts])
        if 0 < counts[exact].sum() <= 2 * counts[accepted & ~exact].sum():  # no slip, but series such as p and P
            accepted = exact
        if not accepted.any():
            name, known = layout.label(condition.column), list(filter(None, texts[:2000]))
            raise InputError(sheet.path, f"no row has {name} = {condition.value}; {suggest(condition.value, known)}")
        lines = lines[accepted[codes]]
    return lines


def check_one_series(
    sheet: Sheet,
    layout: Layout,
    lines: np.ndarray,
    index: pd.Index,
    conditions: Sequence[Condition],
    used: Collection[int],
) -> list[str]:
    """Refuse rows that a column shows to be of several series, and return what is only doubtful.

    The columns in `used` hold the numbers themselves or their zone.
    """
    numbers = [c for c in layout.value_columns if is_identifier(layout.names[c]) or _numbers_things(sheet, layout, c)]
    has_repeats = not index.is_monotonic_increasing or not index.is_unique
    has_repeats = has_repeats and not index.dropna().is_unique
    others = [c for c in layout.value_columns[:40] if c not in numbers] if has_repeats else []
    columns = [c for c in (*layout.text_columns, *numbers, *others) if c not in used]
    if not columns:
        return []
    rows = np.flatnonzero(~index.isna())
    times, lines = pd.factorize(index[rows], sort=True)[0], lines[rows]
    patterns = {condition.column: condition.value for condition in conditions}
    doubts, refusals = [], []
    for column in columns:
        label = _Label(layout.label(column), *sheet.texts(lines, column), times)
        if len(label.texts) < 2:
            continue
        if column in others:
            if label.is_grid():
                refusals.append(label)
        elif label.parts_repeats(mostly=patterns.get(column) == "*"):
            refusals.append(label)
        elif column in patterns and (patterns[column] == "*" or not label.interleaves()):
            doubts.append(f"the rows of {label.name} {label.listed} are read as one series")
        elif label.describes_rows():
            continue
        elif _SERIES.search(words_of(label.name)) or label.interleaves():
            refusals.append(label)
        else:
            doubts.append(f"{label.name} is {label.listed}, and all are read as one series; if wrong, {cure('where')}")
    if refusals:
        # A name is more use to the user than the number that goes with it.
        best = min(refusals, key=lambda label: (-label.pairs, label.texts[0].isdecimal()))
        raise InputError(sheet.path, best.refusal())
    return doubts


def _numbers_things(sheet: Sheet, layout: Layout, column: int) -> bool:
    """Whether a column such as `sensor` counts 1, 2, 1, 2. One called `meter` may as well hold its readings."""
    if not re.fullmatch(rf"{_THINGS}|phase|address|slave", words_of(layout.names[column])):
        return False
    codes, texts = sheet.texts(np.arange(layout.first_line, min(layout.first_line + 200, len(sheet))), column)
    in_turn = np.array_equal(codes, np.arange(len(codes)) % len(texts))
    return in_turn and 1 < len(texts) <= len(codes) / 3 and all(map(str.isdecimal, texts))


def _are_units(texts: list[str]) -> bool:
    """Whether they are units of one quantity, or durations, which a series may change between."""
    units = [find_unit(re.sub(r"^\d+ ?(?=min)", "", text)) for text in texts]
    return {unit and unit.quantity for unit in units} in ({"power"}, {"energy"}, {"time"})


class _Label:
    """A column's different texts. `codes` and `times` are each row's place among them, and among the sorted times."""

    def __init__(self, name: str, codes: np.ndarray, texts: list[str], times: np.ndarray) -> None:
        self.name, self.texts, self._codes, self._times = name, texts, codes, times
        self._count = int(times.max(initial=-1)) + 1
        self._repeats = len(times) - self._count
        self.pairs = len(pd.unique(times * len(texts) + codes)) if self._repeats else self._count
        self.is_remark = is_remark(name)

    @property
    def listed(self) -> str:
        return abridged([repr(text[:60]) for text in self.texts], 12)

    def parts_repeats(self, mostly: bool) -> bool:
        """Whether it differs between rows with one time. A remark may do so now and then, as may parts of one."""
        if len(self.texts) == len(self._times) > 12 and self._count > 1:  # each row's own number
            return False
        return self.pairs - self._count > (self._count / 2 if self.is_remark or mostly else 0)

    def is_grid(self) -> bool:
        """Whether the same few values come back at most times, as the numbers of meters do."""
        return self._count > 1 and self.pairs >= max(1.5, 0.8 * len(self.texts)) * self._count

    def interleaves(self) -> bool:
        """Whether its values take turns in time, though the file lists them apart or they change at most rows."""
        in_time = np.count_nonzero(np.diff(self._codes[np.argsort(self._times, kind="stable")]))
        in_file = np.count_nonzero(np.diff(self._codes))
        return bool(in_time > 2 * in_file or (in_time > 3 and in_time > 0.6 * len(self._codes)))

    def describes_rows(self) -> bool:
        """Whether it is a remark, free text, or a unit that is left out or changes now and then."""
        if self.is_remark or len(self.texts) > max(len(self._codes) / 2, 3):
            return True
        written = [text for text in self.texts[:20] if not is_missing(text)]
        return _are_units(written) and (len(written) == 1 or not self.interleaves())

    def _example(self) -> str:
        """Values that begin alike may share the times between them, as `Import day` and `Import night` do."""
        first = next(filter(None, self.texts))
        start = first.rpartition(" ")[0]
        alike = np.array([text.startswith(f"{start} ") for text in self.texts])
        times = self._times[alike[self._codes]]
        shared = start and self._repeats and alike.sum() > 1 and len(times) == len(pd.unique(times))
        return f"{start} *" if shared else first

    def refusal(self) -> str:
        example = f"{self.name}={self._example()}"
        advice = f'{cure("where")} to one of them, as in "{example}"'
        if not self._repeats and not self.interleaves():
            advice += f', or to "{self.name}=*" if they are parts of one'
        return f"holds several series: {self.name} is {self.listed}; {advice}"
