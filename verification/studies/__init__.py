"""One package per study, named as the study."""

import importlib
import pkgutil
from collections.abc import Mapping
from typing import Any, Protocol, cast

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.report.page import Page
from aggbench.verification.verdicts.verdict import Verdict


class Study(Protocol):
    """What each package gives. `Metrics` is a TypedDict: `measure` returns one, and `judge` and `draw` take it."""

    Metrics: type

    def measure(self, run: RunFile) -> Mapping[str, object]: ...

    def judge(self, run: RunFile, found: Any) -> Verdict:
        """Return the study's own requirements and cautions. Those that every study has are added to them."""

    def draw(self, runs: Mapping[str, RunFile], results: Mapping[str, Any]) -> Page: ...


def study_named(name: str) -> Study | None:
    known = name in {module.name for module in pkgutil.iter_modules(__path__)}
    return cast(Study, importlib.import_module(f"{__name__}.{name}")) if known else None
