"""Reports name a fault by what it is, and never by its key in the scenario."""

import re

import pytest

from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.measures.summaries import HOURS, fault_marks
from aggbench.verification.report.gridfigures import grid_sections
from aggbench.verification.report.runreport import study_page, verdict_of

SHORT = {"duration_s": 14, "dso.start_s": 1}
FAULTS = {
    "main": {"kind": "crash", "target": "sc", "at_s": 3},
    "a": {"kind": "loss", "target": "group-1", "at_s": 4, "loss": 0.1},
    "b": {"kind": "delay", "target": ["node-1", "node-2"], "at_s": 5, "delay_ms": 50},
    "c": {"kind": "cut-up", "target": "node-5", "peer": "node-6", "at_s": 6, "duration_s": 1},
    "d": {"kind": "cut-up", "target": "node-5", "peer": "node-6", "at_s": 8, "duration_s": 1},
}


def test_marks_say_what_struck_whom(simulate):
    marks = fault_marks(RunFile(simulate("election", SHORT | {"faults": FAULTS}).file))
    assert {label: at_s for label, at_s in marks.items() if at_s is not None} == {
        "crash of node-12 (SC)": 3,
        "10 % loss at node-1 and 3 more": 4,
        "0.05 s delay at node-1 and node-2": 5,
        "cut from node-5 (link with node-6)": 6,
        "cut from node-5 (link with node-6) ends": 7,
        "cut from node-5 (link with node-6) (2)": 8,
        "cut from node-5 (link with node-6) (2) ends": 9,
    }


@pytest.mark.parametrize(
    ("scenario", "changes"),
    [
        ("election", SHORT | {"faults": FAULTS}),
        ("tc17-ts2", SHORT | {"faults.main": {"at_s": 5, "duration_s": 2}, "faults.more.at_s": 9}),
        ("fcr", {"duration_s": 20, "faults.main": {"kind": "crash", "at_s": 5, "duration_s": 5}}),
    ],
)
def test_no_report_calls_a_fault_main(simulate, scenario, changes):
    run = simulate(scenario, changes)
    file = RunFile(run.file)
    page = repr(study_page({"run": file}, {"run": run.metrics}, {"run": verdict_of(file, run.metrics)}))
    assert re.search(r"(crash|cut) of (node|aggregator)-", page) and not re.search(r"\bmain\b", page)


def test_the_labels_of_a_faults_start_and_end_have_a_line_each(simulate):
    run = simulate("fcr", {"duration_s": 20, "faults.main": {"kind": "crash", "at_s": 5, "duration_s": 6}})
    file = RunFile(run.file)
    page = study_page({"run": file}, {"run": run.metrics}, {"run": verdict_of(file, run.metrics)})
    end, start = page.sections[1].figures[0]["layout"]["annotations"]
    assert start["yshift"] > end["yshift"] and (start["xanchor"], end["xanchor"]) == ("left", "right")


def test_a_long_runs_grid_is_plotted_in_hours_with_its_fault_in_place(simulate):
    run = simulate("voltage-none", {"duration_s": 7200, "faults.main": {"kind": "cut", "at_s": 1800}})
    (voltage,) = grid_sections({"run": RunFile(run.file)})[-1].figures[-1:]
    assert voltage["layout"]["xaxis"]["title"]["text"] == HOURS and max(voltage["data"][0]["x"]) == pytest.approx(
        2, 0.1
    )
    assert [mark["x"] for mark in voltage["layout"]["annotations"]] == [0.5]


def test_tc17_names_its_first_fault_and_draws_a_crashed_dispatch_unit(simulate):
    faults = {"main": {"kind": "crash", "target": "dispatch", "at_s": 3, "duration_s": 4}}
    faults["more"] = {"kind": "partition", "target": ["aggregator-1", "aggregator-2"], "at_s": 9}
    run = simulate("tc17-ts2", SHORT | {"faults": faults})
    file = RunFile(run.file)
    page = study_page({"run": file}, {"run": run.metrics}, {"run": verdict_of(file, run.metrics)})
    (states,) = next(section.figures for section in page.sections if "states" in section.title)
    labels = {note["text"] for note in states["layout"]["annotations"]}
    assert {"t2: crash of dispatch", "partition of aggregator-1 and aggregator-2"} <= labels
    assert [(bar["base"], bar["x"]) for bar in states["data"] if "crashed" in bar["name"]] == [([3], [4])] * 4


def test_a_study_with_no_request_for_relief_maps_its_grid_at_its_most_loaded(simulate):
    file = RunFile(simulate("voltage-none", {"duration_s": 7200, "faults.main": {"kind": "cut", "at_s": 1800}}).file)
    (drawn,) = grid_sections({"run": file})[0].figures
    worst_s = file.time_s("grid")[file.series("grid/loading").max(axis=1).argmax()]
    assert drawn["layout"]["title"]["text"] == f"run: most loaded, at {worst_s:g} s"
