"""A product in one aggregator's place meets the faults itself, however dear its offers are."""

import pytest

from aggbench.experiments.suite.building import build_cases
from aggbench.scenarios.engine.loading import check_scenario, read_scenario


@pytest.mark.parametrize(("name", "key"), [("aggregator-2", "mqtt"), ("aggregator-3", "mqtt"), ("aggregator-3", "cmd")])
def test_the_suite_strikes_the_product(name, key):
    place = {"mqtt": "127.0.0.1:1883", "cmd": "%(python)s mine.py %(addr)s"}[key]
    scenario = check_scenario(read_scenario("tc17-ts2").changed({f"simulators.{name}.{key}": place}))
    faults = {case.name: case.draft.data["faults"] for case in build_cases(scenario)}
    for case in ("quick-restart", "crash-healing-rising", "cut-healing-falling", "backlog-tcp"):
        assert {fault["target"] for fault in faults[case].values()} == {name}
    assert {fault["target"] for fault in faults["crash-of-aggregator-1"].values()} == {"aggregator-1"}
