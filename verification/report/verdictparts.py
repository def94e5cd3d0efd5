"""A verdict as a report shows it, and the grid against the limits of its cautions."""

from collections.abc import Mapping

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.grid import GridState
from aggbench.verification.measures.summaries import fault_marks
from aggbench.verification.report.figures import BLUE, ORANGE, RED, figure, line, on_one_scale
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


def grid_sections(runs: Mapping[str, RunFile]) -> list[Section]:
    loadings, voltages = [], []
    for name, run in runs.items():
        if grid := GridState.of(run):
            ends_s, marks = [0, run.simulated_s], fault_marks(run)
            most, low, high = (line("limit", ends_s, [grid.limits[key]] * 2, RED, dash="dash") for key in grid.limits)
            traces = [line("lowest", grid.time_s, grid.min_pu, BLUE), low]
            if "grid/loading" in run.names:
                traces += [line("highest", grid.time_s, grid.max_pu, ORANGE), high | {"showlegend": False}]
                worst = line("most loaded branch", grid.time_s, grid.loading, BLUE)
                loadings.append(figure(name, [worst, most], "Share of its rating", marks=marks, height=300))
            voltages.append(figure(name, traces, "Voltage (pu)", marks=marks, height=300))
    figures = [*on_one_scale(loadings), *on_one_scale(voltages)]
    return [Section("The grid against its limits", figures=figures)] if figures else []
