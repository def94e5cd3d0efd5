"""A verdict: named requirements over the whole run, and cautions. Every headline and colour is made from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypedDict

if TYPE_CHECKING:
    from aggbench.formats.runfile.reader import RunFile

Result = Literal["passed", "failed", "inconclusive", "skipped"]


@dataclass(frozen=True)
class Check:
    """One requirement's result. The `margin` is the share of its limit that was left: negative once it is broken."""

    result: Result
    reason: str
    margin: float | None = None
    at_s: float | None = None  # the worst moment


def against(limit: float, value: float, at_s: float | None, reason: str) -> Check:
    """Judge a value that may be at most `limit`. Against a limit of 0, the margin is in the value's own unit."""
    margin = round(float(limit - value) / (limit or 1), 6) + 0.0
    return Check("passed" if margin >= 0 else "failed", reason, margin, None if at_s is None else round(float(at_s), 3))


def skipped(reason: str) -> Check:
    return Check("skipped", reason)


def inconclusive(reason: str) -> Check:
    return Check("inconclusive", reason)


class CheckData(TypedDict):
    result: Result
    margin: float | None
    at_s: float | None
    reason: str


class VerdictData(TypedDict):
    result: Result
    cautions: list[str]
    requirements: dict[str, CheckData]
    reason: str
    caution_reasons: dict[str, str]


def told_waived(names: Sequence[str]) -> str:
    return f" Not judged, by the scenario's own wish (require.skip): {', '.join(names)}." if names else ""


def waives_the_service(names: Sequence[str]) -> bool:
    """Tell whether a pass without these says nothing about the service itself. It is then amber."""
    return bool({"runs", "rides_through", "recovers", "elects", "follows", "cap", "feeder", "voltage"} & set(names))


@dataclass(frozen=True)
class Verdict:
    """`cautions` are what went wrong in the system, whoever is to blame. `doubt` keeps it from being a pass."""

    requirements: dict[str, Check]
    cautions: dict[str, str]
    doubt: str = ""
    waived: Sequence[str] = ()  # by `require.skip`

    def having(self, result: Result) -> list[str]:
        return [name for name, check in self.requirements.items() if check.result == result]

    @property
    def result(self) -> Result:
        if self.having("failed"):
            return "failed"
        return "inconclusive" if self.doubt or self.having("inconclusive") else "passed"

    @property
    def headline(self) -> str:
        cautions = [f"{reason} ({name})" for name, reason in self.cautions.items()]
        if self.result == "passed":
            but = f", with a caution: {'; '.join(cautions)}" if cautions else ""
            return f"Passed{but}. Requirements met: {', '.join(self.having('passed'))}.{told_waived(self.waived)}"
        reasons = [f"{self.requirements[name].reason} ({name})" for name in self.having(self.result)] or [self.doubt]
        if self.result == "inconclusive" and "incomplete" in self.cautions:  # the cautions give the cause
            reasons = ["The run stopped early"]
        return ". ".join([self.result.capitalize(), *reasons, *(f"Caution: {caution}" for caution in cautions)]) + "."

    def data(self) -> VerdictData:
        return {
            "result": self.result,
            "cautions": list(self.cautions),
            "requirements": {
                name: CheckData(result=check.result, margin=check.margin, at_s=check.at_s, reason=check.reason)
                for name, check in self.requirements.items()
            },
            "reason": self.headline,
            "caution_reasons": self.cautions,
        }


def limit(run: "RunFile", key: str, default: float) -> float:
    """Return a limit of the table `require`. Files of format 1 have no such table."""
    given = run.settings.get("require", {}).get(key)
    return default if given is None else given
