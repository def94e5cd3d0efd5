"""The user's own dispatch unit or aggregator under test, honest or not."""

from pathlib import Path

import pytest

import aggbench
from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.studies.tc17.findings import findings

EXAMPLES = Path(__file__).parents[3] / "examples"
RELEASED = Path(__file__).parents[2] / "fixtures" / "released" / "examples"
QUICK = {"duration_s": 240, "dso.start_s": 10, "faults.main.at_s": 60}


def variant(folder, body):
    """Write a dispatch unit that differs from the released example in these methods."""
    text = (RELEASED / "my_dispatch.py").read_text() + "\n\nclass Mine(MyDispatch):\n" + body
    (folder / "mine.py").write_text(text)
    return QUICK | {"dispatch.controller": f"{folder / 'mine.py'}:Mine"}


@pytest.mark.parametrize(
    "setting",
    [("dispatch.controller", "my_dispatch.py:MyDispatch"), ("aggregator.controller", "my_aggregator.py:MyAggregator")],
)
def test_the_examples_pass_the_test(simulate, setting):
    own = QUICK | {setting[0]: f"{EXAMPLES}/{setting[1]}"}
    run = simulate("tc17-ts2", own)
    assert run.metrics["restoration_s"] < 6 and run.metrics["comparable"]
    assert run.fingerprint == simulate("tc17-ts2", own | {"ict.lockstep": True}).fingerprint


def test_logging_a_detection_and_rescheduling_nothing_is_not_a_restoration(simulate, tmp_path):
    idle = """
    def dispatch(self, now_ms):
        silent, self.silent = self.silent, set()
        yield from super().dispatch(now_ms)
        self.silent = silent
"""
    found = simulate("tc17-ts2", variant(tmp_path, idle)).metrics
    assert found["detection_s"] < 6 and found["exercised"] and found["restoration_s"] is None


def test_moving_the_whole_volume_shows_as_over_delivery(simulate, tmp_path):
    doubling = """
    def dispatch(self, now_ms):
        self.metered_kw = sum(kw for name, kw in self.delivered_kw.items() if name not in self.silent)
        return super().dispatch(now_ms)
"""
    found = simulate("tc17-ts2", variant(tmp_path, doubling)).metrics
    assert found["restoration_s"] is None and found["rms_fault_kw"] > 25
    assert found["excess_kwh"] > 20 * found["unserved_kwh"]  # only the seconds before the alarm are short


def test_a_service_that_comes_back_worse_is_restored_but_not_comparable(simulate, tmp_path):
    stingy = """
    def on_message(self, now_ms, message):
        if message.kind == "request" and self.silent:
            message.body["kw"] *= 0.968
        return super().on_message(now_ms, message)
"""
    run = simulate("tc17-ts2", variant(tmp_path, stingy) | {"baseload.variability": 0})
    assert run.metrics["restoration_s"] is not None and run.metrics["comparable"] is False
    assert "(not comparable: over 2 times as much)" in findings("", RunFile(run.file), run.metrics)[0].text


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("1 / 0", r"your Mine, running as dispatch, failed at 100\.\d+ s .*ZeroDivisionError.*mine.py, line \d+"),
        ("raise SystemExit", "SystemExit"),
        ("yield 'hello'", "neither a Message nor an Event"),
        ("yield Message('agregator-1', 'activate')", "did you mean aggregator-1"),
        ("yield Message('aggregator-1/units', 'setpoint', {'power_kw': [1, 2]})", "2 entries for 20 units"),
        ("self.wake_ms = now_ms", "later time"),
    ],
)
def test_a_failing_controller_is_named_and_the_run_so_far_is_kept(tmp_path, line, said):
    failing = f"""
    def on_timer(self, now_ms):
        yield from super().on_timer(now_ms)
        if now_ms > 100_100:
            {line}
"""
    with pytest.raises(aggbench.RunError, match=said) as failure:
        aggbench.run("tc17-ts2", variant(tmp_path, failing), out=tmp_path)
    run = aggbench.open_run(failure.value.file)
    assert not run.complete and run.service.time_s.tolist() == list(range(101))
    assert run.metrics["detection_s"] < 6 and run.messages.sent_s.max() >= 100


def test_acting_on_a_kind_declared_passive_is_refused(tmp_path):
    with pytest.raises(aggbench.RunError, match="take that out of its `passive`"):
        aggbench.run("tc17-ts2", variant(tmp_path, "    passive = frozenset({'request'})\n"), out=tmp_path)


RAISES = "    def dispatch(self, now_ms):\n        assert now_ms < 5_000\n        return ()\n"
BRIEF = ("--set=duration_s=20", "--set=dso.start_s=1", "--set=faults.main.at_s=5", "--out=out")


@pytest.mark.parametrize("order", [1, -1])
def test_a_failed_run_and_a_good_one_both_get_their_verdict(cli, tmp_path, order):
    controller = variant(tmp_path, RAISES)["dispatch.controller"]
    (tmp_path / "bad.toml").write_text(f"base = 'tc17-ts2'\ndispatch.controller = '{controller}'\n")
    done = cli("run", *["bad.toml", "tc17-ts2"][::order], *BRIEF, "--json", "--strict")
    results = [(run["scenario"], run["verdict"]["requirements"]["runs"]["result"]) for run in done.json]
    assert results[::order] == [("bad", "failed"), ("tc17-ts2", "passed")] and done.status == 3
    assert "<strong>bad:</strong> Failed" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_a_report_does_not_outlive_the_run_that_it_judged(cli, tmp_path):
    (report := tmp_path / "out/report.html").parent.mkdir()
    report.write_text("of another run")
    assert cli("run", "tc17-ts2", *BRIEF, "--no-report").status == 0 and report.exists()
    raises = "--set=dispatch.controller=" + variant(tmp_path, RAISES)["dispatch.controller"]
    assert cli("run", "tc17-ts2", *BRIEF, raises, "--force").status == 3 and not report.exists()
    report.write_text("Failed")
    aggbench.run("tc17-ts2", {"duration_s": 3, "dso.start_s": 1, "faults.main.at_s": 2}, out="out", force=True)
    assert not report.exists()


def test_what_a_controller_prints_stays_out_of_the_json_and_its_failure_is_status_3(cli, tmp_path):
    noisy = "    def dispatch(self, now_ms):\n        print('hm')\n        assert now_ms < 30_000\n        return ()\n"
    sets = [f"--set={key}={value}" for key, value in variant(tmp_path, noisy).items()]
    done = cli("run", "tc17-ts2", *sets, "--set=duration_s=20", "--set=faults.main.at_s=15", "--json", "--no-report")
    assert done.json[0]["complete"] and "hm" in done.err
    failed = cli("run", "tc17-ts2", *sets)
    assert failed.status == 3 and "The run so far is in" in failed.err and "Traceback" not in failed.err
