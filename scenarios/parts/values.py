"""The kinds of value that settings take, and their limits."""

import math
from datetime import date, datetime
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

MAX_DURATION_S = 366 * 86400
MAX_UNITS = 100_000


def _whole_milliseconds(seconds: float) -> float:
    if math.isfinite(seconds) and abs(seconds * 1000 - round(seconds * 1000)) > 1e-4:
        raise ValueError(f"should be a whole number of milliseconds, not {seconds} s")
    return seconds


def _as_text(value: Any) -> Any:
    """TOML reads an unquoted timestamp as one."""
    return value.isoformat() if isinstance(value, datetime | date) else value


Start = Annotated[str | float | None, BeforeValidator(_as_text)]
Period = Annotated[float, Field(ge=0.001, le=MAX_DURATION_S)]
Moment = Annotated[float, Field(ge=0, le=MAX_DURATION_S)]
Share = Annotated[float, Field(ge=0, le=1)]
Whole = AfterValidator(_whole_milliseconds)
Step = Annotated[float, Field(ge=0.1, le=3600), Whole]


def as_pair(given: Any) -> Any:
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise ValueError(f"should be a list of pairs, each a time in seconds and a level, not {given!r:.60}")
    return tuple(given)
