"""Metrics are declared as a TypedDict. Each that a report lists is annotated with its label."""

from functools import cache
from typing import get_type_hints

Number = float | None  # None is what did not happen


@cache
def labels_of(metrics: type) -> dict[str, str]:
    hints = get_type_hints(metrics, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items() if hasattr(hint, "__metadata__")}
