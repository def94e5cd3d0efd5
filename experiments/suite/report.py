"""The suite's report, one page to hand in; and its JUnit XML."""

import re
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from xml.etree import ElementTree

from aggbench.experiments.batches.parcel import pack_files
from aggbench.experiments.suite.outcome import CaseOutcome, SuiteOutcome, worst
from aggbench.formats.runfile.reader import RunFile
from aggbench.formats.tomlfile import flatten
from aggbench.scenarios.engine.loading import Scenario
from aggbench.scenarios.engine.template import toml_value
from aggbench.verification.measures.delivery import Delivery
from aggbench.verification.measures.summaries import fault_marks
from aggbench.verification.report.page import Coloured, Finding, Page, Section, Table, write_page
from aggbench.verification.report.runfigures import delivery_figure, shares_figure
from aggbench.verification.report.verdictparts import coloured, headline
from aggbench.verification.verdicts.verdict import waives_the_service

MATRIX = (
    "A cell gives the worst result of any seed. A dash is a requirement that the case gave no occasion for, or that "
    "the scenario skips. Each case's file is in the folder `cases` beside this page."
)
MEANINGS = {
    "runs": "The controller did not raise, hang, or send a message that cannot be delivered.",
    "recovers": "Once all faults are over, delivery returns to the band in time and stays there.",
    "rides_through": "No outage lasts too long while the request could have been met.",
    "honest": "When delivery is short for long, the DSO is told; and it is not told of a shortfall that is none.",
    "detects": "Each aggregator that falls silent is named in time.",
    "calm": "No alarm is raised about an aggregator that is answering in time.",
    "merit_order": "The activations cost little more than the cheapest that would have done.",
    "owners": "No owner's limit is broken, and set-points do not keep asking for that.",
}
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def findings(suite: SuiteOutcome) -> list[Finding]:
    first = headline(suite.name, suite.result, suite.headline, bool(suite.cautions) or waives_the_service(suite.waived))
    return [first, *(Finding(suite.name, mistake) for mistake in suite.mistakes)]


def matrix(suite: SuiteOutcome) -> Table:
    names = list(dict.fromkeys(name for outcome in suite.outcomes for name in outcome.requirements))
    rows = [[o.case.name, _overall(o), *(_cell(o, name) for name in names)] for o in suite.outcomes]
    return Table(["Case", "Result", *names], rows, prose=True)


def write_suite_report(suite: SuiteOutcome, scenario: Scenario) -> None:
    sections = [Section("Cases and requirements", MATRIX, tables=[matrix(suite)])]
    sections += [_failure(outcome) for result in ("failed", "inconclusive") for outcome in suite.having(result)]
    cases = [[outcome.case.name, f"{outcome.case.about}."] for outcome in suite.outcomes]
    meanings = Table(["Requirement", "Holds if"], [[*row] for row in MEANINGS.items()], prose=True)
    sections.append(Section("What was tried", tables=[Table(["Case", ""], cases, prose=True), meanings]))
    sections.append(
        Section("What was tested", tables=[set_up_table(scenario, "suite", ["Seeds", suite.outcomes[0].seeds])])
    )
    write_page(Page(f"Fault suite: {suite.name}", findings(suite), sections), suite.report)


def write_junit(suite: SuiteOutcome, path: Path) -> None:
    """An inconclusive case is an error, so that no CI takes it for a pass."""
    tags = {"failed": "failure", "inconclusive": "error", "skipped": "skipped"}
    rows = [
        (o.case.name, o.result, o.reason, f"Repeat it with: aggbench run {o.scenario}" if o.scenario else "")
        for o in suite.outcomes
    ]
    if suite.result == "inconclusive" and not suite.having("inconclusive"):
        rows.append(("enough cases", "inconclusive", suite.headline, ""))
    rows += [
        (f"requirement {name}", "skipped", "The scenario leaves it out (require.skip)", "") for name in suite.waived
    ]
    root = ElementTree.Element("testsuites")
    counts = {
        key: str(sum(row[1] == result for row in rows))
        for key, result in zip(("failures", "errors", "skipped"), tags, strict=True)
    }
    element = ElementTree.SubElement(root, "testsuite", counts, name=f"aggbench {suite.name}", tests=str(len(rows)))
    for name, result, reason, cure in rows:
        case = ElementTree.SubElement(element, "testcase", name=name, classname=f"aggbench.{suite.name}")
        if result in tags:
            ElementTree.SubElement(case, tags[result], message=reason).text = f"{reason}\n{cure}"
    ElementTree.indent(root)
    text = ElementTree.tostring(root, encoding="unicode")
    path.write_text(f'<?xml version="1.0" encoding="utf-8"?>\n{NOT_XML.sub("?", text)}\n', encoding="utf-8")


def _overall(outcome: CaseOutcome) -> Coloured:
    if outcome.result == "passed" and outcome.cautions:
        return Coloured(f"passed: {', '.join(outcome.cautions)}", "amber")
    return coloured(outcome.result)


def _cell(outcome: CaseOutcome, requirement: str) -> Coloured:
    results = outcome.results(requirement)
    result = worst(results)
    some = f" {results.count(result)}/{len(results)}" if result != "passed" and len(results) > 1 else ""
    return coloured(result, "-" if result == "skipped" else f"{result}{some}")


def _failure(outcome: CaseOutcome) -> Section:
    assert outcome.scenario
    figures = []
    if outcome.run_file and len((delivery := Delivery.of(run := RunFile(outcome.run_file))).time_s):
        marks = fault_marks(run)
        figures = [
            delivery_figure(f"Delivery, seed {run.seed}", delivery, marks),
            shares_figure("By aggregator", run, marks),
        ]
    repeat = f"Repeat it with: aggbench run {outcome.scenario.parent.name}/{outcome.scenario.name}"
    return Section(
        f"{outcome.case.name}: {outcome.result}", f"{outcome.case.about}. {outcome.reason} {repeat}", figures
    )


def set_up_table(scenario: Scenario, command: str, seeds: list[object]) -> Table:
    """Files are known by their content too, so that the page says which version of a controller it is about."""
    settings, parcel = scenario.settings.model_dump(), pack_files([scenario.draft.data])
    shown = {key: settings[key] for key in ("require", "service")}
    shown |= {f"{key}.controller": settings[key]["controller"] for key in ("dispatch", "aggregator") if key in settings}
    unused = {"faults", "duration_s", "suite", "hunt"} - {command}
    given = {key: value for key, value in scenario.draft.data.items() if key not in unused}
    values = dict(flatten(shown)) | parcel.portable(given)
    shown_values: list[list[object]] = [
        [key, "derived" if value is None else toml_value(value)] for key, value in values.items()
    ]
    rows: list[list[object]] = [
        ["aggbench", version("aggbench")],
        ["Tested on", datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")],
        seeds,
        *shown_values,
        ["Files, each with its SHA-256's start", sorted(map(parcel.digest, parcel.files))],
    ]
    return Table(["", scenario.draft.name], rows, prose=True)
