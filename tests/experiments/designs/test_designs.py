import csv
from collections import Counter
from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggbench.experiments.designs import designfile, fractions
from aggbench.experiments.designs.designfile import read_design


def options(count):
    return "\n".join(f'"aggregator.options.x{number}" = [0, 1]' for number in range(count))


def shortest_word(matrix, longest):
    """By brute force: the fewest columns whose product does not sum to zero."""
    for length in range(1, longest + 1):
        if any(matrix[:, word].prod(1).sum() for word in combinations(range(matrix.shape[1]), length)):
            return length
    return None


def test_each_of_nists_designs_is_matched_by_runs_by_resolution_and_by_generators(data):
    with (data / "doe" / "nist_designs.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 29
    for row in rows:
        factors, runs, resolution = int(row["k"]), int(row["runs"]), int(row["resolution"])
        sized, reaching = fractions.by_runs(factors, runs), fractions.by_resolution(factors, resolution)
        assert sized.shape == (runs, factors) and len(reaching) <= runs, row
        assert shortest_word(sized, resolution - 1) is None and shortest_word(reaching, resolution - 1) is None, row
        theirs = fractions.by_generators(factors, row["generators"].split())
        assert fractions.word_lengths(theirs)[2:] == [int(words) for words in row["wlp"].split()], row
        assert fractions.generators_of(theirs) == row["generators"].split()


@pytest.mark.parametrize(
    ("factors", "resolution", "runs"),
    [(7, 3, 8), (8, 3, 16), (8, 4, 16), (9, 4, 32), (16, 4, 32), (5, 5, 16), (8, 5, 64), (11, 5, 128), (17, 5, 256)],
)
def test_a_resolution_takes_the_fewest_runs_known(factors, resolution, runs):
    assert len(fractions.by_resolution(factors, resolution)) == runs


@given(st.integers(3, 10), st.integers(0, 5))
def test_the_stated_resolution_and_generators_are_those_of_the_matrix(factors, doublings):
    matrix = fractions.by_runs(factors, 2 ** min(factors.bit_length() + doublings, factors))
    assert len(np.unique(matrix, axis=0)) == len(matrix)
    assert fractions.resolution_of(matrix) == shortest_word(matrix, factors)
    assert (fractions.by_generators(factors, fractions.generators_of(matrix)) == matrix).all()


def test_the_screening_design_keeps_main_effects_clear_of_pairs(cli):
    (plan,) = cli("design", "tc17-screening", "--json").json
    matrix = np.array(plan["matrix"])
    assert (plan["runs"], plan["resolution"], shortest_word(matrix, 4)) == (16, 4, 4)

    def column(term):
        return matrix[:, ["ABCDEFG".index(letter) for letter in term.split(":")]].prod(1)

    assert all((column(term) == column(alias)).all() for term, aliases in plan["aliases"].items() for alias in aliases)
    assert [len(aliases) for aliases in plan["aliases"].values()] == [7] * 15


def test_a_negative_generator_gives_a_negative_alias(cli, design_file):
    (plan,) = cli("design", design_file('generators = ["C=-AB"]', options(3)), "--json").json
    assert plan["aliases"] == {"A": ["-B:C"], "B": ["-A:C"], "C": ["-A:B"]}
    assert all(a * b == -c for a, b, c in plan["matrix"])


def test_a_full_factorial_has_every_combination_of_any_levels(design_file):
    factors = '"service.signal" = ["step", "ramp", "continuous"]\nhouses.noise = [0, 0.1, 0.2, 0.3]'
    cells = read_design(design_file("", factors)).layout.cells
    assert sorted(map(tuple, cells)) == sorted(product(["step", "ramp", "continuous"], [0, 0.1, 0.2, 0.3]))


def test_plackett_burman_is_orthogonal_and_its_aliases_are_thirds(cli, design_file):
    (plan,) = cli("design", design_file('design = "plackett-burman"', options(9)), "--json").json
    matrix = np.array(plan["matrix"])
    assert (matrix.T @ matrix == 12 * np.eye(9)).all() and plan["resolution"] == 3
    pairs = [alias for alias in plan["aliases"]["A"] if alias.count(":") == 1]
    assert len(pairs) == 28 and all(alias.lstrip("-").startswith("0.33 ") for alias in pairs)


def test_a_latin_hypercube_has_one_run_in_each_stretch_of_each_range(design_file):
    factors = '"houses.noise" = [0, 2]\n"weather.outdoor_c" = [-10, 10]\n"service.signal" = ["step", "ramp"]'
    noise, outdoor_c, signal = zip(
        *read_design(design_file('design = "latin-hypercube"\nruns = 20', factors)).layout.cells, strict=True
    )
    assert sorted(int(10 * x) for x in noise) == sorted(int(x + 10) for x in outdoor_c) == list(range(20))
    assert Counter(signal) == {"step": 10, "ramp": 10}


def test_centre_points_lie_half_way_at_each_level_that_has_no_middle(design_file):
    factors = '"houses.noise" = [0, 1]\n"service.signal" = ["step", "ramp"]'
    assert read_design(design_file("centre_points = 1", factors)).layout.cells[4:] == [[0.5, "step"], [0.5, "ramp"]]


def test_a_seed_depends_on_the_designs_seed_and_the_replicate_alone(design_file):
    def seeds(top, *factors):
        design = read_design(design_file(top, *factors))
        return sorted({(run.replicate, run.seed) for run in map(design.run, range(1, design.total + 1))})

    assert len(seeds("replicates = 3")) == len({seed for _, seed in seeds("replicates = 3")}) == 3
    assert seeds("replicates = 3") == seeds("replicates = 5", options(3))[:3]
    assert not set(seeds("replicates = 3")) & set(seeds("replicates = 3\nseed = 1"))


def test_a_size_on_the_command_line_takes_the_place_of_the_files(cli, design_file):
    (plan,) = cli("design", design_file("resolution = 3", options(5)), "--set", "runs=16", "--json").json
    assert (plan["runs"], plan["resolution"]) == (16, 5)


@pytest.mark.parametrize(
    ("top", "factors", "expected"),
    [
        ("", '"houses.nois" = [0, 1]', ["did you mean houses.noise?"]),
        ('responses = ["rms_k"]', '"ict.loss" = [0, 2]', ["2 problems", "did you mean rms_kw?", "ict.loss: should"]),
        ("resolution = 8", options(6), ["the highest is 6, in 32 runs"]),
        ("resolution = 2", options(6), ["the nearest that is possible is 3"]),
        ("resolution = 4\nruns = 8", options(6), ["reach resolution 3, not 4", "takes 16 runs"]),
        ("runs = 12", options(6), ["the nearest is 8 or 16"]),
        ('generators = ["D=AB", "E=AB"]', options(5), ["the same column"]),
        ("resolution = 3", options(3) + '\n"ict.loss" = [0, 0.1, 0.2]', ["ict.loss: has 3 levels"]),
        ("", options(20), ["1,048,576 runs per replicate, and the limit is 10,000"]),
        ("replicates = 1000000", options(2), ["the limit is 200,000; use at most 50,000"]),
        ("", '"duration_s" = [420, 600]', ["duration_s: is given twice"]),
        ("", '"ict.loss" = 0.1', ["needs a list"]),
        ("", '"step_s" = [60, 400]', ["(with step_s = 400)"]),
        ("", "", ["factors: there are 0"]),
    ],
)
def test_a_bad_design_is_refused_before_the_first_run(cli, design_file, tmp_path, top, factors, expected):
    outcome = cli("batch", design_file(top, factors))
    assert outcome.status == 2 and all(text in outcome.err for text in expected), outcome.err
    assert not (tmp_path / "results").exists()


def test_a_controller_whose_import_hangs_is_refused(cli, design_file, tmp_path, monkeypatch):
    monkeypatch.setattr(designfile, "LOAD_S", 0.5)
    (tmp_path / "stuck.py").write_text("import time\nwhile True: time.sleep(0.01)\n")
    outcome = cli("design", design_file(fixed='"aggregator.controller" = "stuck.py:Stuck"'))
    assert outcome.status == 2 and "is still loading after 0.5 s" in outcome.err
