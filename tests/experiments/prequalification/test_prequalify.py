import json
import tomllib

import numpy as np
import pytest
from scipy import stats

from aggbench.experiments.batches.folder import open_batch
from aggbench.experiments.batches.parcel import pack
from aggbench.experiments.prequalification.bounds import judge, scale_of
from aggbench.experiments.prequalification.dossier import Requirement, read_dossier

FEW = ("replicates=2", "disturbances.portfolio.availability=[0.7, 1.0]", "disturbances.houses.noise=[0.0, 0.1]")
HALF_HEARTED = """
from aggbench.controllers.frr import FrrAggregator

class HalfHearted(FrrAggregator):
    def on_message(self, now_ms, message):
        if message.kind == "activate":
            message.body["kw"] /= 2
        return super().on_message(now_ms, message)
"""
SLUGGISH = """
from aggbench.controllers.frr import FrrAggregator

class Sluggish(FrrAggregator):
    def on_message(self, now_ms, message):
        return () if message.kind == "activate" and 300_000 <= now_ms < 420_000 else super().on_message(now_ms, message)

class Stuck(FrrAggregator):
    def on_message(self, now_ms, message):
        return () if message.kind == "activate" and not message.body["kw"] else super().on_message(now_ms, message)
"""


@pytest.fixture
def prequalify(cli):
    def run(*changes, dossier="frr-houses"):
        sets = [word for change in (*FEW, *changes) for word in ("--set", change)]
        return cli("prequalify", dossier, *sets, "--workers", 1, "--out", "out", "--json")

    return run


def verdict(values, scale="yes or no", **requirement):
    values = np.array(values, float)
    return judge(Requirement(metric="x", **requirement), values, np.ones(values.shape, bool), 0.95, scale)


def test_the_shipped_dossier_is_the_published_grid():
    dossier = read_dossier("frr-houses")
    assert (len(dossier.design.layout.cells), dossier.design.total, dossier.missing) == (49, 4900, [])


@pytest.mark.system
def test_our_aggregator_passes_until_a_function_is_missing_or_the_limit_is_tight(prequalify, browser):
    outcome = prequalify()
    assert outcome.status == 0 and outcome.json[0]["passed"]

    outcome = prequalify("checklist.H=false")
    assert (outcome.status, outcome.json[0]["missing_functions"], outcome.json[0]["reused"]) == (1, ["H"], 8)
    text = browser("out/report.html")
    assert "Missing functions: H (client management)" in text and "55.33" in text

    outcome = prequalify("requirements.accuracy.max=10")
    failing = outcome.json[0]["requirements"]["accuracy"]["failing_cells"]
    assert outcome.status == 1 and [cell["levels"]["portfolio.availability"] for cell in failing] == [0.7, 0.7]


@pytest.mark.system
def test_an_aggregator_that_delivers_half_fails_in_every_cell(prequalify, tmp_path):
    (tmp_path / "poor.py").write_text(HALF_HEARTED)
    outcome = prequalify("aggregator.controller=poor.py:HalfHearted")
    accuracy = outcome.json[0]["requirements"]["accuracy"]
    assert (outcome.status, accuracy["passed"], len(accuracy["failing_cells"])) == (1, False, 4)
    assert accuracy["mean"] == pytest.approx(125, abs=2)


@pytest.mark.system
@pytest.mark.parametrize(
    ("controller", "unmet"),
    [
        ("aggbench.controllers.frr:FrrAggregator", []),
        ("aggbench.controllers.aggregator:Aggregator", ["comfort"]),  # TC17's, which reads no temperature
        ("slow.py:Sluggish", ["response"]),
        ("slow.py:Stuck", ["release"]),
    ],
)
def test_the_shipped_requirements_tell_aggregators_apart(prequalify, tmp_path, controller, unmet):
    (tmp_path / "slow.py").write_text(SLUGGISH)
    outcome = prequalify(f"aggregator.controller={controller}", "replicates=3", "disturbances.houses.noise=[0, 0.3]")
    found = outcome.json[0]["requirements"]
    assert [name for name in found if not found[name]["passed"]] == unmet and outcome.status == len(unmet)
    assert found["response"]["spread"] > 0


def test_the_bound_counts_each_replicate_once_since_its_cells_share_a_seed():
    random = np.random.default_rng(4)
    values = 50 + random.normal(0, 5, (10, 1)) + random.normal(0, 1, (10, 6))
    once = verdict(values.mean(1, keepdims=True), max=60).overall
    assert verdict(values, max=60).overall.bound == pytest.approx(once.bound)
    students = stats.ttest_1samp(values, 0, alternative="greater").confidence_interval()[0]
    assert all(cell.bound <= t + 1e-9 for cell, t in zip(verdict(values, min=40).cells, students, strict=True))


def test_ten_successes_in_ten_show_a_share_of_74_percent_however_many_cells_share_their_seeds():
    found = verdict(np.ones((10, 6)), min=0.99)
    assert [figures.bound for figures in (found.overall, *found.cells)] == pytest.approx([0.05**0.1] * 7)
    assert not found.passed and found.failing.all()
    assert verdict(np.ones((299, 1)), min=0.99).passed and not verdict(np.ones((298, 1)), min=0.99).passed


def test_a_limit_that_no_bound_can_reach_means_that_none_was_seen():
    assert verdict([[0], [0], [0]], max=0, max_spread=0, max_never=0, every_cell=True).passed
    assert verdict([[1], [1], [1]], min=1).passed
    assert not verdict([[0], [0], [1]], max=0).passed and not verdict([[1], [1], [0]], min=1).passed
    assert not verdict([[0], [np.nan]], max=0, max_never=0.99).passed


def test_seconds_and_kwh_are_no_shares_even_if_they_are_all_0_or_1():
    scales = [scale_of("powermax", metric) for metric in ("passed", "ndc", "ev_unmet_kwh")]
    assert scales == ["yes or no", "plain", "measured"]
    nothing = verdict([[0], [0], [0]], "measured", max=0.5, max_spread=0.1)
    assert nothing.passed and nothing.overall.bound == 0
    assert nothing.overall.unseen == pytest.approx(1 - 0.05 ** (1 / 3))
    seconds, ms = (verdict([[0], [one], [one]], "measured", max=one) for one in (1, 1000))
    assert not seconds.passed and 1000 * seconds.overall.bound == pytest.approx(ms.overall.bound)


def test_a_metric_that_an_earlier_version_lacked_is_not_taken_for_a_fail(prequalify, tmp_path):
    design = read_dossier("frr-houses", tomllib.loads("\n".join(FEW))).design
    with open_batch(tmp_path / "out", design, pack(design), force=False) as folder:
        for number in range(1, design.total + 1):
            folder.add(number, {"status": "done", "metrics": {"rms_kw": 1, "response_s": None, "unasked_s": 0}})
    header = tmp_path / "out" / "batch.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"results_revision": 5}))
    outcome = prequalify()
    assert outcome.status == 2 and "had no pushed_s; add --force" in outcome.err


def test_a_count_of_zeros_and_ones_gets_the_wider_bound():
    assert not verdict([[0], [1], [1]], "plain", max=1).passed
    assert not verdict([[0], [0], [0]], "plain", max=0.1).passed and verdict([[0], [0], [0]], "plain", max=0).passed


def test_max_never_is_judged_by_its_bound_in_each_cell_too():
    values = np.full((30, 2), 5.0)
    assert verdict(values, max=6, max_never=0.1).passed and not verdict(values[:28], max=6, max_never=0.1).passed
    values[:2, 1] = np.nan
    found = verdict(values, max=6, max_never=0.16)
    assert found.passed and found.failing.tolist() == [False, True]
    assert found.cells[1].never_bound == pytest.approx(stats.binomtest(2, 30, alternative="less").proportion_ci().high)


def test_a_cell_fails_by_its_own_spread():
    values = np.random.default_rng(6).normal(5, [0.1, 0.1, 0.1, 1], (100, 4))
    found = verdict(values, max=6, max_spread=0.9)
    assert found.passed and found.failing.tolist() == [False, False, False, True]


@pytest.mark.slow
def test_the_bounds_of_the_spread_and_of_never_are_reported(prequalify, tmp_path):
    outcome = prequalify("requirements.response.max_never=0.1", "requirements.response.max_spread=30")
    response = outcome.json[0]["requirements"]["response"]
    assert (outcome.status, response["never"], response["never_bound"]) == (1, 0, pytest.approx(1 - 0.05**0.5))
    text = (tmp_path / "out" / "report.html").read_text()
    assert "a share of 0.776 (at most 0.1)" in text and "The spread is 0." in text


def test_a_mean_within_the_limit_fails_if_its_bound_is_not():
    found = verdict([[50], [58], [66]], max=60)
    assert found.overall.mean == 58 and not found.passed


def test_a_failing_cell_is_shown_and_fails_the_requirement_only_if_asked():
    values = [[10, 70], [11, 71]]
    assert verdict(values, max=60).passed and verdict(values, max=60).failing.tolist() == [False, True]
    assert not verdict(values, max=60, every_cell=True).passed


def test_what_never_happened_is_not_a_pass():
    values = [[1], [1], [1], [np.nan]]
    assert verdict(values, max=60).reasons == ["it never happened in 1 runs"]
    assert verdict(values, max=60, max_never=0.8).passed and not verdict(values, max=60, max_never=0.25).passed
    assert not verdict([[np.nan], [np.nan]], max=60, max_never=0.9).passed


def test_a_spread_is_judged_by_its_bound():
    values = np.random.default_rng(5).normal(5, 1, (400, 1))
    assert verdict(values, max=6, max_spread=1.2).passed and not verdict(values, max=6, max_spread=values.std()).passed


def test_a_disturbance_is_drawn_for_each_replicate_from_its_distribution():
    design = read_dossier(
        "frr-houses", {"disturbances.ict.loss": {"uniform": [0, 0.05]}, "public_network": True}
    ).design
    losses = np.reshape([design.run(number).levels["ict.loss"] for number in range(1, 4901)], (100, 49))
    assert not np.ptp(losses, axis=1).any() and stats.kstest(losses[:, 0], "uniform", (0, 0.05)).pvalue > 0.01


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("requirements.accuracy.metric=rms", "'rms' is no metric"),
        ("requirements.accuracy.min=1", "needs max or min"),
        ("checklist.Z=true", "checklist.Z: is no function"),
        ("public_network=true", "no network outage"),
        ("aggregator.controller=gone.py:Gone", "no such file"),
        ("replicates=1", "replicates: should be greater than or equal to 2"),
    ],
)
def test_a_bad_dossier_is_refused_before_the_first_run(prequalify, tmp_path, change, expected):
    outcome = prequalify(change)
    assert outcome.status == 2 and expected in outcome.err, outcome.err
    assert not (tmp_path / "out").exists()
