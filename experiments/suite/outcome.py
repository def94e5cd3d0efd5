"""What came of a suite: each case's verdict over its seeds, and the whole's."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypedDict

from aggbench.experiments.suite.building import Case
from aggbench.formats.phrases import counted
from aggbench.verification.verdicts.verdict import Result, VerdictData, told_waived

# A made-up demand leaves the grid in a made-up state, and some cases ask for more than anyone could give.
BY_DESIGN = ("overload", "voltage", "service_lost")
IN_ANY_CASE = ("unasked",)  # since other cases ask for all that there is
WORST_FIRST: tuple[Result, ...] = ("failed", "inconclusive", "passed", "skipped")


class CaseData(TypedDict):
    result: Result
    failed: list[str]
    scenario: Path | None
    cautions: list[str]
    reason: str


def worst(results: list[Result]) -> Result:
    return min(results, key=WORST_FIRST.index, default="skipped")


@dataclass
class CaseOutcome:
    case: Case
    seeds: list[int]
    scenario: Path | None  # repeats the run that is `shown`
    verdicts: dict[int, VerdictData] = field(default_factory=dict)  # by seed
    run_file: Path | None = None  # of that run, unless it passed

    @property
    def shown(self) -> int:
        """The first of the seeds with the worst result."""
        return min(self.verdicts or self.seeds, key=lambda s: (WORST_FIRST.index(self._result(s)), s))

    @property
    def result(self) -> Result:
        return worst([self._result(seed) for seed in self.seeds]) if self.case.draft else "skipped"

    def results(self, requirement: str) -> list[Result]:
        checks = (self.verdicts[seed]["requirements"].get(requirement) for seed in sorted(self.verdicts))
        return [check["result"] for check in checks if check]

    @property
    def requirements(self) -> list[str]:
        return list(dict.fromkeys(name for verdict in self.verdicts.values() for name in verdict["requirements"]))

    @property
    def failed(self) -> list[str]:
        return [name for name in self.requirements if "failed" in self.results(name)]

    @property
    def cautions(self) -> dict[str, str]:
        found = {
            name: why for seed in sorted(self.verdicts) for name, why in self.verdicts[seed]["caution_reasons"].items()
        }
        expected = IN_ANY_CASE + BY_DESIGN if self.case.scripted else IN_ANY_CASE
        return {name: why for name, why in found.items() if name not in expected}

    @property
    def reason(self) -> str:
        """Why it did not pass: for each requirement, what the first seed to miss it says."""
        if self.result in ("passed", "skipped"):
            return f"{self.case.about}." if self.result == "skipped" else ""
        said: dict[str, str] = {}
        for seed in sorted(self.verdicts):
            for name, check in self.verdicts[seed]["requirements"].items():
                if check["result"] == self.result:
                    said.setdefault(name, f"{check['reason']} ({name}, seed {seed}).")
        if not said and self._result(self.shown) == self.result and self.shown in self.verdicts:
            return self.verdicts[self.shown]["reason"]
        return " ".join(said.values()) or "It was not run with every seed, since the controller hung in another run."

    def _result(self, seed: int) -> Result:
        return self.verdicts[seed]["result"] if seed in self.verdicts else "inconclusive"


@dataclass
class SuiteOutcome:
    """`result`, `report` and `cases` are public."""

    name: str
    outcomes: list[CaseOutcome]
    report: Path
    waived: Sequence[str]  # by `require.skip`
    mistakes: list[str] = field(default_factory=list)

    def having(self, result: Result) -> list[CaseOutcome]:
        return [outcome for outcome in self.outcomes if outcome.result == result]

    @property
    def result(self) -> Result:
        """A suite in which most cases were left out has proven too little."""
        thin = 2 * len(self.having("skipped")) > len(self.outcomes)
        return worst([*(outcome.result for outcome in self.outcomes), "inconclusive" if thin else "passed"])

    @property
    def cases(self) -> dict[str, CaseData]:
        return {
            o.case.name: CaseData(
                result=o.result, failed=o.failed, scenario=o.scenario, cautions=[*o.cautions], reason=o.reason
            )
            for o in self.outcomes
        }

    @property
    def cautions(self) -> dict[str, str]:
        found: dict[str, str] = {}
        for outcome in self.having("passed"):
            for name, why in outcome.cautions.items():
                found.setdefault(name, f"in the case {outcome.case.name}, {why}")
        return found

    @property
    def headline(self) -> str:
        seeds = len(self.outcomes[0].seeds)
        counts = ", ".join(f"{len(found)} {result}" for result in WORST_FIRST if (found := self.having(result)))
        tried = f"{len(self.outcomes)} cases, each over {counted(seeds, 'seed')}"
        said = f"{self.result.capitalize()}. Of {tried}: {counts}."
        if failed := dict.fromkeys(name for outcome in self.outcomes for name in outcome.failed):
            said += f" Requirements not met: {', '.join(failed)}."
        elif self.result == "inconclusive" and not self.having("inconclusive"):
            said += " Too many were left out."
        return (
            said
            + told_waived(self.waived)
            + "".join(f" Caution: {why} ({name})." for name, why in self.cautions.items())
        )
