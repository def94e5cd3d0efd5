from pathlib import Path

import pytest

import aggbench
from aggbench.formats.errors import RunError
from aggbench.formats.runfile.reader import RunFile
from aggbench.verification.studies.tc17.reach import Options

SMALL = {"duration_s": 70, "dso.start_s": 5, "faults.main.at_s": 30, "portfolio.units": 18, "service.hold_s": 10}
EXAMPLE = Path(__file__).parents[2] / "examples" / "my_aggregator.py"


def test_the_successor_takes_over_before_the_dispatch_unit_notices(simulate, browser, tmp_path):
    run = simulate("tc17-elected", SMALL | {"faults.main.at_s": 35})  # the leases end between two requests
    found, log = run.metrics, run.messages
    assert found["takeover_s"] < 1.5 and found["takeover_s"] < found["link_s"] < 3
    assert (found["detection_s"], found["false_alarms"], found["false_elections"]) == (None, 0, 0)
    assert found["fixed_detection_s"] > 3 and found["unserved_kwh"] < found["fixed_unserved_kwh"]
    acks = log[(log.kind == "ack") & (log.receiver == "aggregator-1")]
    assert (acks.sender.iloc[0], acks.sender.iloc[-1]) == ("pv-6", "battery-5")
    assert "With fixed aggregators it was out of the band" in browser(run.report(tmp_path))


@pytest.mark.parametrize("kind", ["crash", "cut"])
def test_the_fixed_side_is_exactly_tc17_under_the_same_fault(simulate, kind):
    same = SMALL if kind == "crash" else SMALL | {"faults.main.kind": kind}
    elected, fixed = simulate("tc17-elected", same), simulate("tc17-ts2", same | {"faults.main.kind": kind})
    assert RunFile(elected.file).series("fixed/delivered_kw").tolist() == fixed.service.delivered_kw.tolist()
    assert elected.metrics["fixed_detection_s"] == fixed.metrics["detection_s"]
    if kind == "cut":  # no election helps against that
        assert elected.metrics["detection_s"] > 3 and elected.metrics["restoration_s"] is not None


def test_the_users_aggregator_is_hosted_too(simulate):
    run = simulate("tc17-elected", SMALL | {"aggregator.controller": f"{EXAMPLE}:MyAggregator"})
    last = run.service.iloc[-1]
    assert run.metrics["link_s"] < 3 and last.delivered_kw == pytest.approx(last.requested_kw, rel=0.02)


def test_a_failure_of_the_users_aggregator_is_reported_as_its_own(tmp_path):
    code = "from aggbench import Controller\nclass Bad(Controller):\n    def on_start(self, now_ms):\n        1 / 0\n"
    (tmp_path / "bad.py").write_text(code)
    overrides = {"aggregator.controller": f"{tmp_path / 'bad.py'}:Bad", "election.compare": False}
    with pytest.raises(RunError, match=r"your Bad, running as .*bad\.py, line 4"):
        aggbench.run("tc17-elected", SMALL | overrides, out=tmp_path)


def test_lockstep_gives_the_same_results(simulate):
    busy = SMALL | {"duration_s": 8, "dso.start_s": 1, "faults.main.at_s": 3.5, "ict.loss": 0.02}
    assert (
        simulate("tc17-elected", busy).fingerprint
        == simulate("tc17-elected", busy | {"ict.lockstep": True}).fingerprint
    )


@pytest.mark.system
@pytest.mark.parametrize(("down_s", "usable_from_s"), [(10, 10 + 10 + 1), (30, 10 + 30 + 1 + 35)])
def test_with_all_its_nodes_down_it_is_excused_as_a_silent_aggregator_is(simulate, down_s, usable_from_s):
    crash = {"kind": "crash", "target": "aggregator-1/units", "at_s": 10, "duration_s": down_s}
    run = simulate("tc17-elected", SMALL | {"duration_s": 90, "faults.main": crash, "election.compare": False})
    usable = Options.of(RunFile(run.file)).usable
    assert (~usable["aggregator-1"]).nonzero()[0][[0, -1]] == pytest.approx([10, usable_from_s], abs=1)
    assert usable["aggregator-2"].all()
