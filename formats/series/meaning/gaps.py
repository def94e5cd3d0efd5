"""Numbers that stand for no reading."""

import re

import numpy as np

from aggbench.formats.series.layouts.layout import Layout
from aggbench.formats.series.meaning.labels import is_remark
from aggbench.formats.series.quantities import words_of
from aggbench.formats.series.sheets import Sheet

_SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0)
_NO_READING = re.compile(r"(is )?(missing|invalid)|bad|no data|not available|fehlt|fehlend|ungültig|mangler")


def drop_sentinels(name: str, values: np.ndarray) -> list[str]:
    """Loggers write -9999 for a missing value. It is one only where the real values are nowhere near."""
    marked = np.isin(values, _SENTINELS)
    if not marked.any() or np.nanmin(values[~marked], initial=0) < values[marked].max() / 5:
        return []
    doubt = f"{name}: {values[marked][0]:g} is read as a missing value, in {np.count_nonzero(marked):,} rows"
    values[marked] = np.nan
    return [doubt]


def drop_flagged(sheet: Sheet, layout: Layout, lines: np.ndarray, values: np.ndarray) -> list[str]:
    """Portals fill a gap with 0, and say so in a status. Any other number may be a violation, and so it stays."""
    doubts = []
    for column in layout.text_columns:
        label = layout.label(column)
        if not is_remark(label):
            continue
        codes, texts = sheet.texts(lines, column)
        is_flag = _NO_READING.fullmatch(words_of(label))
        marks = [t.casefold() in ("true", "yes", "y") if is_flag else _NO_READING.fullmatch(words_of(t)) for t in texts]
        flagged = np.array(list(map(bool, marks)))[codes] & ~np.isnan(values)
        if flagged.any():
            values[flagged & (values == 0)] = np.nan
            said = f"{label} is {texts[codes[flagged.argmax()]]!r} in {np.count_nonzero(flagged):,} rows"
            doubts.append(f"{said}: a 0 there is a gap, and any other number counts")
    return doubts
