"""What a hunt says and leaves behind, with made-up verdicts in place of runs."""

from pathlib import Path

import pytest

from aggbench.experiments.batches.batch import Where
from aggbench.experiments.hunt.arena import arena_of
from aggbench.experiments.hunt.coverage import Tally
from aggbench.experiments.hunt.outcome import Found, HuntOutcome
from aggbench.experiments.hunt.running import cleared_folder
from aggbench.experiments.hunt.sighting import Sighting
from aggbench.experiments.hunt.trial import Strike, Trial
from aggbench.formats.errors import InputError
from aggbench.scenarios.engine.loading import check_scenario, read_scenario
from aggbench.verification.report.figures import figure
from aggbench.verification.verdicts.verdict import Check, Verdict


@pytest.fixture(scope="module")
def arena():
    own = {"portfolio.units": 9, "require.bite": False, "require.outage_s": 20}
    return arena_of(check_scenario(read_scenario("tc17-ts2").changed(own)))


def one_run(arena, waived=(), **results):
    hunt = HuntOutcome("mine", 0, Path("report.html"), Tally(arena), waived)
    strikes = tuple(Strike("crash", arena.targets[role][0], 20, 5) for role in ("dispatch", "aggregator"))
    checks = {name: Check(result, "") for name, result in ({"runs": "passed"} | results).items()}
    hunt.add(Trial(0, ((0, 10),), strikes, 100), Verdict(checks, {}).data())
    return hunt


def test_faults_must_bite_whatever_the_scenario_says(arena):
    assert arena.base.data["require"] == {"outage_s": 20}


def test_a_kind_counts_once_in_a_run(arena):
    assert one_run(arena).tried["kinds"]["crash"] == 1


def test_an_inconclusive_hunt_says_that_it_proves_little(arena):
    idle, sound = one_run(arena, rides_through="inconclusive"), one_run(arena, rides_through="passed")
    assert idle.thin and "1 was inconclusive. That proves little" in idle.headline
    assert not sound.thin and "proves little" not in sound.headline and "No run" not in sound.headline


@pytest.mark.parametrize(("name", "amber"), [("detects", False), ("recovers", True)])
def test_a_requirement_that_no_run_judged_is_named(arena, name, amber):
    hunt = one_run(arena, ["calm"], rides_through="passed", calm="skipped", **{name: "skipped"})
    assert f"No run put these to the test: {name}." in hunt.headline and hunt.thin == amber


@pytest.mark.parametrize(
    ("reason", "hung"),
    [
        ("on its timer: it was still running after controller_timeout_s = 2 (mine.py, line 3, in on_timer)", True),
        ("The run was lost: still running after timeout_s = 600", True),
        ("gave no answer to `step` in 8 s; see its own log, or raise simulators.dispatch.timeout_s", True),
        ("on its timer: KeyError: 'timeout_s' (mine.py, line 3, in on_timer)", False),
    ],
)
def test_an_error_that_names_a_timeout_is_no_hang(reason, hung):
    assert Sighting(Verdict({"runs": Check("failed", reason)}, {}).data()).hung == hung


def test_any_earlier_finding_is_guarded_and_cleared(tmp_path):
    for name in ("found-2.toml", "found-3.h5", "found-by-me.toml"):
        (tmp_path / name).touch()
    with pytest.raises(InputError, match=r"already holds found-2\.toml, found-3\.h5; "):
        cleared_folder(Where(tmp_path), "hunt")
    cleared_folder(Where(tmp_path, force=True), "hunt")
    assert [file.name for file in tmp_path.iterdir()] == ["found-by-me.toml"]


def test_a_finding_keeps_the_users_options_as_they_are(tmp_path):
    options = '{ "x y" = { none = {} }, rows = [{ "a/units" = [] }] }'
    (file := tmp_path / "mine.toml").write_text(f'base = "tc17-ts2"\nportfolio.units = 9\ndispatch.options = {options}')
    mine = check_scenario(read_scenario(file))
    sighting = Sighting(Verdict({"runs": Check("failed", "It raised")}, {}).data())
    found = Found("runs", 1, Trial(0, ((0, 10),), (), 100), sighting, tmp_path / "found-1.toml")
    found.write(arena_of(mine))
    kept = check_scenario(read_scenario(found.scenario)).settings.dispatch.options
    assert kept == {"x y": {"none": {}}, "rows": [{"a/units": []}]}


def test_a_fault_that_comes_again_and_again_is_told_once(arena):
    target = arena.targets["aggregator"][0]
    strikes = [Strike("crash", target, at_s, 5) for at_s in (20, 30.5, 41)] + [Strike("crash", target, 60, 1)]
    sighting = Sighting(Verdict({"runs": Check("failed", "It raised")}, {}).data())
    story = Found("runs", 1, Trial(0, ((0, 10),), tuple(strikes), 100), sighting, Path("found-1.toml")).story
    assert story.startswith(
        "If aggregator-1 crashes for 5 s at 20 s, 30.5 s and 41 s, and aggregator-1 crashes at 60 s for 1 s, while"
    )


def test_marks_get_a_line_each_in_the_order_of_time():
    layout = figure("", [], "", marks={"calm fails": 3, "a": 1, "b": 1.1, "never": None})["layout"]
    assert {note["text"]: note["yshift"] for note in layout["annotations"]} == {"a": 0, "b": 16, "calm fails": 32}
    assert layout["margin"]["t"] == 50 + 32
    assert {shape["x0"]: shape["y1"] for shape in layout["shapes"] if "yanchor" in shape} == {1: 16, 1.1: 32, 3: 48}
