from pathlib import Path

import h5py
import pytest

from aggbench.formats.tomlfile import read_toml

UNITS = "name,aggregator,bus,kind,rated_kw\n"


def refusal(cli, *args):
    outcome = cli(*args)
    assert outcome.status == 2 and outcome.out == "" and not Path("results").exists()
    return outcome.err


def test_every_problem_is_reported_at_once(cli):
    Path("units.csv").write_text(UNITS + "a,aggregator-1,Bus R99,load,5\nb,aggregator-2,3,batery,5\n")
    Path("load.csv").write_text("time_s,kw\n0,1\n60,2\n")
    Path("study.toml").write_text("""
        base = "tc17-ts2"
        dso.perod_s = 5
        dso.file = "gone.csv"
        ict.loss = 5
        portfolio.file = "units.csv"
        baseload.file = "load.csv"
        faults.main.at_s = 1200
    """)
    said = refusal(cli, "run", "study.toml")
    assert said.startswith("study.toml: 7 problems")
    for part in (
        "dso.perod_s: unknown key; did you mean dso.period_s?",
        "ict.loss: should be less than or equal to 1, not 5",
        "faults.main.at_s: 1200 is after the run ends (duration_s = 900)",
        "gone.csv: no such file",
        "line 2: bus 'Bus R99' is not in the grid",
        "line 3: kind 'batery' is unknown; did you mean battery?",
        "covers 120 s, and the run needs 900 s",
    ):
        assert part in said


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("faults.main.target=agregator-1", "did you mean aggregator-1?"),
        ("faults.main.target=7", "faults.main.target: should be a valid string or list, not 7"),
        ("faults.main.kind=snip", "'cut-up'"),
        ("faults.main.duration_s=nan", "faults.main.duration_s"),
        ("period_s=5", "did you mean dso.period_s?"),
        ("dso=5", "dso: is a table of keys"),
        ("duration_s=soon", "duration_s: should be a valid number"),
        ("duration_s=inf", "duration_s: should be a finite number"),
        ("duration_s=3e7", "limit"),
        ("portfolio.units=1000000000", "1000000"),
        ("portfolio.units=2", "fewer than the 3 aggregators"),
        ("ict.latency_ms=0", "greater than or equal to 1"),
        ("dispatch.timeout_s=0.5", "between two heartbeats"),
        ("dispatch.offers=[{aggregator='x', volume_kw=1, price=1}]", "'x' has no units"),
        ("dispatch.offers=[{aggregator='aggregator-1', volume=1}]", "dispatch.offers[1].price: is missing"),
        ("dispatch.controller=gone.py:Mine", "no such file"),
        ("dispatch.controller=json:JSONDecoder", "is not a controller"),
        ("dispatch.controller=Mine", "file.py:Class"),
        ("baseload.level_kw=90000", "lower baseload.level_kw"),
        ("grid.limit_kw=1", "raise grid.limit_kw"),
        ("dispatch.offers=[{aggregator='aggregator-1', volume_kw=9e4, price=1}]", "lower volume_kw"),
        ("seed", "KEY=VALUE"),
    ],
)
def test_a_bad_setting_is_named_with_its_cure(cli, setting, said):
    assert said in refusal(cli, "run", "tc17-ts2", "--set", setting)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("duration_s = 5", "base: is missing"),
        ('base = "tc17-ts3"', "did you mean tc17-ts"),
        ('base = "study.toml"', "based on this file"),
        ('base = "tc17-ts2"\ndso.margin = 0,05', "line 2"),
        ('format = 9\nbase = "tc17-ts2"', "has format 9"),
    ],
)
def test_a_bad_scenario_file_is_named(cli, text, said):
    Path("study.toml").write_text(text)
    assert said in refusal(cli, "run", "tc17-ts1", "study.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_saved_on_windows_reads_like_a_clean_one(tmp_path, encoding):
    from aggbench.scenarios.engine.loading import read_scenario

    (tmp_path / "a.toml").write_bytes('# Prüfung\r\nbase = "tc17-ts2"\r\n"dso.period_s" = 60\r\n'.encode(encoding))
    assert read_scenario(tmp_path / "a.toml").data["dso"] == {"period_s": 60}


def test_what_is_not_a_run_file_of_ours_is_refused(cli, simulate):
    whole = simulate("tc17-ts2", {"duration_s": 90, "dso.start_s": 5, "faults.main.at_s": 20}).file.read_bytes()
    Path("text.h5").write_text("hello")
    Path("half.h5").write_bytes(whole[: len(whole) // 2])
    Path("newer.h5").write_bytes(whole)
    with h5py.File("newer.h5", "r+") as file:
        file.attrs["format_version"] = 9
    h5py.File("other.h5", "w").close()
    for name, said in {
        "gone": "no such",
        "text": "not a run",
        "half": "damaged",
        "newer": "format 9",
        "other": "not an",
    }.items():
        assert said in refusal(cli, "report", f"{name}.h5")


def test_an_unwritable_folder_is_named(cli):
    Path("taken").write_text("a file")
    assert "taken/out: cannot be written to" in refusal(cli, "run", "tc17-ts1", "--out", "taken/out").replace("\\", "/")


def test_no_break_spaces_from_a_web_page_count_as_spaces_outside_quotes(tmp_path):
    (tmp_path / "web.toml").write_text('base\u00a0=\u00a0"tc17-ts2"\n\u00a0 note = "a\u00a0b"\n', encoding="utf-8")
    assert read_toml(tmp_path / "web.toml") == {"base": "tc17-ts2", "note": "a\u00a0b"}


@pytest.mark.parametrize(
    ("scenario", "second", "said"),
    [
        ("tc17-ts2", "u,B", "line 3: the name 'u' is taken by line 2"),
        ("tc17-ts2", "A,B", "line 3: the name 'A' is taken by an aggregator"),
        ("tc17-ts2", "v,A/units", "line 3: the aggregator's name 'A/units' is taken by the units of 'A'"),
        ("tc17-elected", "A/sc,B", "'A/sc' is the name of a role; rename the unit"),
        ("tc17-elected", "v,A/lc", "'A/lc' is the name of a role; rename the aggregator"),
        ("tc17-elected", "v,sc", "'sc' is the name of a role; rename the aggregator"),
    ],
)
def test_a_name_that_would_stand_for_two_things_is_refused(cli, scenario, second, said):
    Path("units.csv").write_text(f"{UNITS}u,A,Bus R5,load,5\n{second},Bus R6,load,5\n")
    assert said in refusal(cli, "run", scenario, "--set", "portfolio.file=units.csv", "--set", "faults.main.target=A")
