"""The form of a case of the fault suite: one of the standard ones, or the user's own under `suite.cases`."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from aggbench.formats.settings import Table
from aggbench.scenarios.parts.network import FaultSettings
from aggbench.scenarios.parts.values import Moment, Period


def as_pair(given: Any) -> Any:
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise ValueError(f"should be a list of pairs, each a time in seconds and a level, not {given!r:.60}")
    return tuple(given)


Level = Literal["low", "high", "all"]


class CaseSettings(Table):
    about: str = ""
    """What it tries, for the report."""
    demand: list[Annotated[tuple[Moment, Level], BeforeValidator(as_pair)]] | None = Field(
        None, min_length=1, examples=[[[0, "low"], [30, "high"]]]
    )
    """From when on the DSO asks for `low`, `high` or `all`. By default it asks as in the scenario itself."""
    duration_s: Period = 130
    """The run's length."""
    faults: dict[str, FaultSettings] = Field(default_factory=dict)
    file: str | None = Field(None, examples=["found.toml"])
    """Or a whole scenario, which is run as it is."""


class SuiteSettings(Table):
    skip: list[str] = Field([], examples=[["long-delay"]])
    """The standard cases that `aggbench test` is to leave out."""
    cases: dict[str, CaseSettings] = Field(default_factory=dict)
