"""The hunt's report: each finding with its plots and the messages around its moment, and what was tried."""

from aggbench.experiments.hunt.outcome import UNSTEADY, Found, HuntOutcome
from aggbench.experiments.hunt.sighting import NUMBER
from aggbench.experiments.suite.report import set_up_table
from aggbench.formats.runfile.reader import RunFile
from aggbench.scenarios.engine.loading import Scenario
from aggbench.verification.measures.delivery import Delivery
from aggbench.verification.measures.summaries import fault_marks
from aggbench.verification.report.page import Figure, Finding, Page, Section, Table, write_page
from aggbench.verification.report.runfigures import delivery_figure, messages_figure, shares_figure

MAX_LANES, MAX_EVENTS = 14, 40
PAIRS = (
    "Each cell counts runs. Two faults are a pair if the second starts before the first one's last timer has run out. "
    "A link fault is any kind but a crash."
)


def findings(hunt: HuntOutcome) -> list[Finding]:
    said = [Finding(hunt.name, hunt.headline, not hunt.findings, hunt.thin and not hunt.findings)]
    said += [Finding(found.scenario.name, _story(found), False) for found in hunt.findings]
    if not hunt.repeats:
        said.append(Finding(hunt.name, UNSTEADY, amber=True))
    return said + [Finding(hunt.name, mistake) for mistake in sorted(hunt.mistakes)]


def _story(found: Found) -> str:
    return found.story.replace(f"`{found.requirement}`", found.requirement)


def tried_table(hunt: HuntOutcome) -> Table:
    tally, kinds = hunt.tally, hunt.tally.arena.kinds
    rows = [[role, *(tally.strikes[kind, role] for kind in kinds)] for role in tally.arena.targets]
    return Table(["Runs that struck", *kinds], rows)


def write_hunt_report(hunt: HuntOutcome, scenario: Scenario) -> None:
    tally, shapes = hunt.tally, hunt.tally.shapes
    pairs = Table(["First, and then", *shapes], [[a, *(tally.pairs[a, b] for b in shapes)] for a in shapes])
    judged = [[name, runs, tally.margins.get(name)] for name, runs in tally.judged.items()]
    tables = [Table(["Requirement", "Runs that judged it", "Least margin"], judged), tried_table(hunt), pairs]
    results = ", ".join(f"{tally.results[result]:,} {result}" for result in ("passed", "failed", "inconclusive"))
    sections = [_finding(hunt, found) for found in hunt.findings]
    tried = f"Runs: {results}. Over TCP: {tally.transports['tcp']:,}. {PAIRS}"
    sections.append(Section("What was tried", tried, tables=tables))
    sections.append(Section("What was tested", tables=[set_up_table(scenario, "hunt", ["Seed", hunt.seed])]))
    write_page(Page(f"Hunt: {hunt.name}", findings(hunt), sections), hunt.report)


def _finding(hunt: HuntOutcome, found: Found) -> Section:
    title = f"{found.scenario.name}: {found.requirement}"
    how = f"It was found in run {found.found_at:,}, and shrunk in {found.shrink_runs} more."
    text = f"{_story(found)} {how} Repeat it with: aggbench run {found.scenario.name}"
    if not found.sighting.content:
        return Section(title, text)
    run, arena = RunFile(found.scenario.with_suffix(".h5")), hunt.tally.arena
    at_s = run.simulated_s if found.at_s is None else found.at_s
    marks, figures = fault_marks(run) | {f"{found.requirement} fails": found.at_s}, list[Figure]()
    if len((delivery := Delivery.of(run)).time_s):
        figures += [delivery_figure("Delivery", delivery, marks), shares_figure("By aggregator", run, marks)]
    edges_s = [edge_s for strike in found.trial.strikes for edge_s in (strike.at_s, strike.end_s) if edge_s <= at_s]
    moments_s = {"the failure": at_s}
    if edges_s and at_s - max(edges_s) > 2 * arena.notice_s:
        moments_s = {"the last change before it": max(edges_s), **moments_s}
    for name, moment_s in moments_s.items():
        span_s = max(moment_s - 2 * arena.notice_s, 0.0), moment_s + arena.notice_s
        figures.append(messages_figure(f"Messages around {name}", run, _lanes(run, found, *span_s), *span_s, marks))
    events = run.events[(run.events.time_s <= at_s + arena.notice_s) & (run.events.event != "role")]
    said = events.event + events.subject + events.detail.str.replace(NUMBER, "", regex=True)
    events = events[said != said.groupby(events.source).shift()].tail(MAX_EVENTS)  # what is repeated stands once
    log = Table(["At (s)", "Who", "Event", "About", "Detail"], events.to_numpy().tolist(), prose=True)
    return Section(title, text, figures, [log])


def _lanes(run: RunFile, found: Found, start_s: float, end_s: float) -> list[str]:
    """Return the controllers that talk most. Units have a lane only where they are nodes, or struck."""
    log, struck = run.messages(None, start_s, end_s), [name for s in found.trial.strikes for name in s.target.names]
    counts = log.sender.value_counts().add(log.receiver.value_counts(), fill_value=0).sort_values(ascending=False)
    silent = set() if "ids" in run.facts else set(run.facts["units"]["name"]) - set(struck)
    names = [name for name in counts.index[counts > 0] if name not in silent]
    names = sorted(names, key=lambda name: name not in (*struck, "dso", "dispatch"))[:MAX_LANES]
    return sorted(names, key=lambda name: (name != "dso", name != "dispatch", len(name), name))
