from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.formula.api import ols

from aggbench.experiments.batches.batch import Batch
from aggbench.experiments.effects.analysis import Response, analyse
from aggbench.experiments.effects.figures import figures_of
from aggbench.experiments.effects.terms import Cells, Column

CUBE = pd.DataFrame(list(product([-1, 1], repeat=3)), columns=["A", "B", "C"])


@pytest.fixture
def effects(cli, tmp_path):
    def run(table, *args):
        table.to_csv(tmp_path / "table.csv", index=False)
        outcome = cli("effects", "table.csv", "--response", "y", "--json", *args)
        assert outcome.status == 0, outcome.err
        return outcome.json[0]

    return run


def replicated(count):
    return pd.concat([CUBE.assign(seed=seed) for seed in range(count)], ignore_index=True)


def analysis_of(table, seeds=None):
    cells = Cells([Column.of(name, table[name].tolist(), [-1, 1]) for name in "ABC"])
    found = analyse(cells, Response("y", table.y.to_numpy(float), np.ones(len(table), bool)), seeds)
    return {effect.term.name: effect for effect in found.effects}


def test_the_reactor_experiment_gives_its_known_effects(cli, data):
    (found,) = cli("effects", data / "doe" / "reactor_2_5_1.csv", "--response", "y", "--json").json
    known = pd.read_csv(data / "doe" / "reactor_2_5_1_effects.csv")[1:]
    assert found["mean"] == 65.25 and found["method"] == "lenth"
    assert found["effects"] == pytest.approx({":".join(row.term): row.effect for row in known.itertuples()})
    assert found["aliases"] == {":".join(row.term): [":".join(row.alias)] for row in known.itertuples()}
    clear = {term for term, (low, high) in found["intervals"].items() if low * high > 0}
    assert clear == {"B", "D", "E", "B:D", "D:E"}
    # The ten effects that are left have a median size of 1.25.
    assert found["intervals"]["B"][1] - 20.5 == pytest.approx(1.5 * 1.25 * stats.t.ppf(0.975, 5))


@given(st.lists(st.integers(-99, 99), min_size=8, max_size=8), st.permutations(range(8)))
def test_an_effect_is_the_mean_at_high_less_the_mean_at_low_in_any_row_order(values, order):
    table = CUBE.assign(y=values).iloc[order]
    for name, effect in analysis_of(table).items():
        sign = table[name.split(":")].prod(axis=1)
        assert effect.size == pytest.approx(table.y[sign > 0].mean() - table.y[sign < 0].mean(), abs=1e-9)


def test_shared_seeds_give_the_interval_of_the_replicates_own_effects(effects):
    table, random = replicated(5), np.random.default_rng(1)
    table["y"] = 100 * table.seed + table.A + random.normal(0, 0.1, 40)
    own = table.assign(signed=table.y * table.A).groupby("seed").signed.sum() / 4
    paired, unpaired = effects(table), effects(table.drop(columns="seed"))
    assert paired["method"] == "shared seeds"
    assert paired["intervals"]["A"] == pytest.approx(list(stats.ttest_1samp(own, 0).confidence_interval()))
    error = np.sqrt(table.groupby(["A", "B", "C"]).y.var().mean() * 4 / 40)
    assert unpaired["intervals"]["A"] == pytest.approx(list(stats.t.interval(0.95, 32, own.mean(), error)))


@pytest.mark.parametrize("lost_share", [0, 0.15])
def test_intervals_hold_the_true_effect_95_times_in_100(lost_share):
    table, random, hits = replicated(6), np.random.default_rng(2), 0
    for _ in range(400):
        level, slope = random.normal(0, 1, (2, 6))[:, table.seed]
        table["y"] = 3 * level + (2 + slope) * table.A + random.normal(0, 1, 48)
        table.loc[random.random(48) < lost_share, "y"] = np.nan
        effect = analysis_of(table, table.seed.to_numpy())["A"]
        hits += abs(effect.size - 4) <= effect.margin
    assert 0.92 <= hits / 400 <= 0.98


def test_one_missing_run_spoils_no_effect(effects):
    table = replicated(3)
    table["y"] = (80 + 20 * table.seed + table.A + np.random.default_rng(7).normal(0, 0.07, 24))[:-1]
    found, fitted = effects(table), ols("y ~ A * B * C + seed", table.astype({"seed": str})).fit()
    assert found["effects"] == pytest.approx({name: 2 * fitted.params[name] for name in found["effects"]})
    assert (len(found["effects"]), found["blocks"], found["confounded"]) == (7, 3, [])
    assert 1.8 < found["intervals"]["A"][0] < 2 < found["intervals"]["A"][1] < 2.2
    shifted = effects(table.assign(y=table.y - 20 * table.seed))
    assert np.array([*shifted["intervals"].values()]) == pytest.approx(np.array([*found["intervals"].values()]))


@settings(max_examples=15)
@given(st.sets(st.integers(0, 31), max_size=3))
def test_effects_are_those_of_least_squares_with_a_level_for_each_seed(missing):
    table = replicated(4)
    table["y"] = 9 * table.seed + np.random.default_rng(8).normal(0, 1, 32)
    table.loc[list(missing), "y"] = np.nan
    fitted = ols("y ~ A * B * C + seed", table.astype({"seed": str})).fit()
    for name, effect in analysis_of(table, table.seed.to_numpy()).items():
        assert effect.size == pytest.approx(2 * fitted.params[name])


def test_the_plots_are_free_of_the_seeds_levels():
    table = replicated(3)[:-1]
    cells = Cells([Column.of(name, table[name].tolist(), [-1, 1]) for name in "ABC"])
    response = Response("y", (20.0 * table.seed + table.A).to_numpy(), np.ones(23, bool))
    (plot,) = [f for f in figures_of(analyse(cells, response, table.seed.to_numpy()), "y") if "Main effects" in str(f)]
    low, high = plot["data"][0]["y"]
    assert high - low == pytest.approx(2, abs=1e-3)


def test_what_is_confounded_with_blocks_is_named_and_not_estimated(effects, cli, tmp_path):
    table = CUBE.assign(block=(CUBE.A * CUBE.B * CUBE.C > 0) * 1)
    table["y"] = 10 * table.block + table.A + np.random.default_rng(9).normal(0, 0.1, 8)
    found = effects(table)
    assert (found["confounded"], found["lost"], found["method"]) == (["A:B:C"], [], "lenth")
    assert set(found["effects"]) == {"A", "B", "C", "A:B", "A:C", "B:C"}
    said = " ".join(cli("effects", "table.csv", "--response", "y", "--out", "report").out.split())
    sentence = "Confounded with the blocks, and so not estimated: A:B:C."
    assert sentence in said and sentence in (tmp_path / "report" / "effects.html").read_text()


@pytest.mark.slow
def test_a_batch_names_what_its_missing_values_confound_with_the_seeds(cli, design_file, monkeypatch, tmp_path):
    one_noise_each = np.array([[1, 3, np.nan, np.nan], [np.nan, np.nan, 21, 23]])
    monkeypatch.setattr(Batch, "values", lambda batch, metric: one_noise_each)
    command = ("batch", design_file('replicates = 2\nresponses = ["rms_kw"]'), "--workers", 1, "--out", "out")
    assert cli(*command, "--json").json[0]["confounded"] == {"rms_kw": ["houses.noise"]}
    sentence = "Confounded with the blocks, and so not estimated: houses.noise."
    assert sentence in " ".join(cli(*command).out.split())
    assert sentence in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("lost_share", [0, 0.15, 0.3])
@pytest.mark.parametrize("replicates", [2, 3, 6])
def test_intervals_keep_their_level_when_the_seed_changes_an_effect_far_more_than_noise(replicates, lost_share):
    table, random, hits = replicated(replicates), np.random.default_rng(12), []
    for _ in range(1000):
        level, slope = random.normal(0, 1, (2, replicates))[:, table.seed]
        y = 20 * level + (2 + 3 * slope) * table.A + random.normal(0, 1, len(table))
        table["y"] = y.mask(random.random(len(table)) < lost_share)
        if (effect := analysis_of(table, table.seed.to_numpy()).get("A")) and effect.margin:
            hits.append(abs(effect.size - 4) <= effect.margin)
    print(f"\n{replicates} replicates, {lost_share:.0%} lost: {np.mean(hits):.1%}")
    assert 0.92 <= np.mean(hits) <= 0.98


def test_the_aliases_of_a_confounded_term_are_confounded_too(effects):
    table = CUBE.assign(D=CUBE.A * CUBE.B * CUBE.C, block=CUBE.A * CUBE.B, y=range(8))
    assert effects(table)["confounded"] == ["A:B", "C:D"]


def test_blocks_may_be_numbered_anew_in_each_replicate_and_confound_another_term(effects):
    table = replicated(2).rename(columns={"seed": "replicate"})
    table["block"] = table.A * table.B * table.C.where(table.replicate == 0, 1)
    table["both"] = (3 * table.replicate + table.block).astype(str)
    table["y"] = table.both.astype(int) ** 2 + np.random.default_rng(10).normal(0, 1, 16)
    found, fitted = effects(table.drop(columns="both")), ols("y ~ A * B * C + both", table).fit()
    assert (found["blocks"], found["confounded"], len(found["effects"])) == (4, [], 7)
    assert found["effects"] == pytest.approx({name: 2 * fitted.params[name] for name in found["effects"]})


def test_blocks_without_repeats_are_judged_by_the_residuals(effects):
    table = pd.DataFrame(list(product([-1, 0, 1], repeat=3)), columns=["u", "v", "w"])
    table["block"] = ((table.u + table.v + table.w) % 3).astype(str)
    table["y"] = 5 * table.block.astype(int) + table.u + np.random.default_rng(11).normal(0, 1, 27)
    fitted = ols("y ~ (u + v + w) ** 2 + I(u**2) + I(v**2) + I(w**2) + block", table).fit()
    assert effects(table)["intervals"]["u"] == pytest.approx(list(2 * fitted.conf_int().loc["u"]))


def test_seeds_that_few_rows_share_are_no_blocks(effects):
    found = effects(replicated(2).assign(seed=[0, *range(15)], y=np.arange(16) ** 2))
    assert (found["blocks"], found["method"], len(found["effects"])) == (1, "replicates", 7)


def test_what_never_happened_is_counted_and_costs_the_effects_that_need_it(effects, cli):
    table = CUBE.assign(y=(10 + CUBE.A).where(CUBE.B > 0))
    found = effects(table)
    assert (found["mean"], found["never"], found["rows"]) == (10, 4, 8)
    assert found["effects"] == pytest.approx({"A": 2, "C": 0, "A:C": 0})
    assert found["lost"] == ["B", "A:B", "B:C", "A:B:C"]
    said = " ".join(cli("effects", "table.csv", "--response", "y").out.split())
    assert "never happened in 4 of 8 runs, among them all with B = -1" in said
    assert "tell apart the main effects of A, C" in said


def test_the_headline_names_no_effect_that_a_lost_cell_has_mixed_up(effects, cli):
    table = replicated(2).assign(y=lambda rows: 1.0 * rows.A + 0.01 * rows.seed * rows.B)
    effects(table)
    assert "noise: A (+2)" in cli("effects", "table.csv", "--response", "y").out
    effects(table.assign(y=table.y.where((table.A < 0) | (table.B < 0))))
    assert "No effect stands out that" in " ".join(cli("effects", "table.csv", "--response", "y").out.split())


def test_missing_rows_can_make_two_main_effects_one(effects):
    found = effects(CUBE.assign(y=(CUBE.A * 1.0).where(CUBE.A == CUBE.B)))
    assert found["aliases"]["A"] == ["B"] and "B" in found["lost"]


def test_a_response_that_never_happened_at_all_has_no_mean(effects):
    found = effects(CUBE.assign(y=np.nan), "--out", "report")
    assert (found["mean"], found["effects"], found["never"]) == (None, {}, 8)


def test_many_levels_give_slopes_curvatures_and_contrasts(effects):
    table = pd.DataFrame(list(product([0, 1, 4, 10], ["a", "b", "c"])), columns=["x", "kind"])
    found = effects(table.assign(y=table.x**2 + table.kind.map({"a": 0, "b": 3, "c": -5})))["effects"]
    assert {name: size for name, size in found.items() if size} == pytest.approx(
        {"x": 100, "x^2": 50 - 25, "kind[b]": 3, "kind[c]": -5}
    )


def test_centre_points_show_curvature_and_give_the_error(effects):
    centre = pd.DataFrame({"A": 0, "B": 0, "C": 0, "y": [6.0, 7.0, 8.0]})
    found = effects(pd.concat([CUBE.assign(y=10 + CUBE.A), centre]))
    assert found["effects"]["curvature"] == pytest.approx(3)
    assert found["intervals"]["A"] == pytest.approx(list(stats.t.interval(0.95, 2, 2, np.sqrt(4 / 8))))


def test_a_sample_of_ranges_is_judged_by_regression(effects):
    random = np.random.default_rng(3)
    table = pd.DataFrame({"u": random.random(5)}).assign(y=lambda t: 3 * t.u + random.normal(0, 0.1, 5))
    (_, slope, _), covariance = np.polyfit(table.u - (table.u.min() + table.u.max()) / 2, table.y, 2, cov=True)
    expected = stats.t.interval(0.95, 2, slope * np.ptp(table.u), np.sqrt(covariance[1, 1]) * np.ptp(table.u))
    assert effects(table)["intervals"]["u"] == pytest.approx(list(expected))


def test_a_spreadsheets_table_with_words_for_levels_is_read(cli, tmp_path):
    lines = ["Trial of 3 May", "", "Run;Température;Stirring;Yield [kW];Cost", "1;high;-;4,5;1", "2;low;-;1,5;7"]
    (tmp_path / "t.csv").write_text("\r\n".join([*lines, "3;high;+;5,5;3", "4;low;+;2,5;9"]), encoding="cp1252")
    outcome = cli("effects", "t.csv", "--response", "yield", "--json")
    assert outcome.json[0]["effects"] == pytest.approx({"Température": 3, "Stirring": 1, "Température:Stirring": 0})
    assert "Cost: not taken as a factor" in outcome.err


@pytest.mark.parametrize(
    ("text", "args", "expected"),
    [
        ("A,yield\n-1,1\n1,2\n", ["--response", "yeild"], "did you mean yield?"),
        ("A,y\n-1,1\n1,high\n", ["--response", "y"], "line 3: y is 'high'"),
        ("A,y\n-1,1\n,2\n1,3\n", ["--response", "y", "--factor", "A"], "line 3: A is empty"),
        ("A,y\nlow,1\nhigh,2\nlow,3\nLow,4\n", ["--response", "y"], "line 5: A is 'Low', and elsewhere 'low'"),
        ("A,y\n-1,1\n1,2\n-1,3\nn/a,4\n", ["--response", "y"], "line 5: A has no value"),
        ("A,y\n1,1\n1,2\n", ["--response", "y"], "--factor"),
        ("A,y\n", ["--response", "y"], "has 0 runs"),
    ],
)
def test_a_bad_table_is_refused(cli, tmp_path, text, args, expected):
    (tmp_path / "t.csv").write_text(text)
    outcome = cli("effects", "t.csv", *args)
    assert outcome.status == 2 and expected in outcome.err, outcome.err


def test_the_report_draws_every_plot_and_names_stay_text(effects, browser):
    name = "<img src=x onerror=alert(1)>"
    table = CUBE.assign(y=(CUBE.A * CUBE.B + 3.0 * CUBE.C)[1:]).rename(columns={"A": name})
    text = browser(effects(table, "--out", "report")["report"])
    for title in ("Pareto", "Half-normal", "Mean at each level", "How often it happened", f"{name} by B", "y, mean"):
        assert title in text
