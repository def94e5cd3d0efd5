"""A link's key that can have no effect is warned of, or a pass would seem to cover it."""

import pytest

from aggbench.scenarios.engine.loading import check_scenario, read_scenario

LINK = {"between": ["dispatch", "aggregator-1"]}


@pytest.mark.parametrize(
    ("ict", "unused"),
    [
        ({"burst_s": 3, "queue_kb": 1, "give_up_s": 8}, ["ict.burst_s", "ict.queue_kb", "ict.give_up_s"]),
        ({"burst_s": 3, "loss": 0.1, "queue_kb": 1, "rate_kbit_s": 64, "reconnect_s": 8, "transport": "tcp"}, []),
        ({"burst_s": 3, "links": {"a": LINK | {"loss": 0.1}}}, []),
        ({"burst_s": 3, "links": {"a": LINK | {"loss": 0.1, "burst_s": 1}}}, ["ict.burst_s"]),
        ({"loss": 0.1, "links": {"a": LINK | {"burst_s": 3, "reconnect_s": 5}}}, ["ict.links.a.reconnect_s"]),
    ],
)
def test_a_key_that_no_link_acts_on(ict, unused):
    plan = check_scenario(read_scenario("tc17-ts2").changed({"portfolio.units": 9, "ict": ict})).plan
    assert [text.partition(": has no effect")[0] for text in plan.unused] == unused
