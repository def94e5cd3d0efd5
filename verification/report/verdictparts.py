"""A verdict as a report shows it."""

from collections.abc import Mapping

from aggbench.verification.report.page import Coloured, Finding, Section, Table
from aggbench.verification.verdicts.verdict import Result, Verdict

ABOUT = (
    "The margin is the share of a requirement's limit that was left, and is negative once it is broken. "
    "A requirement is skipped where the run gave no occasion for it, or the scenario says that it does not apply."
)


def coloured(result: Result, text: str = "") -> Coloured:
    return Coloured(text or result, "amber" if result == "inconclusive" else result)


def headline(subject: str, result: Result, text: str, cautions: bool) -> Finding:
    return Finding(subject, text, result == "passed", result == "inconclusive" or (result == "passed" and cautions))


def verdict_section(verdicts: Mapping[str, Verdict]) -> Section:
    tables = [
        Table(
            [name, "Result", "Margin", "At (s)", "Why"],
            [
                [key, coloured(check.result), check.margin and round(check.margin, 2), check.at_s, f"{check.reason}."]
                for key, check in verdict.requirements.items()
            ],
            prose=True,
        )
        for name, verdict in verdicts.items()
    ]
    return Section("Requirements", ABOUT, tables=tables)
