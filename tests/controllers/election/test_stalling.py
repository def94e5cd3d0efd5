import random

import pytest

from aggbench.controllers import Message
from aggbench.controllers.election.bully import Timers
from aggbench.controllers.election.lossy import ECHO, PROBE, Links
from aggbench.controllers.election.stalling import PROBES, StallingLinks

TIMERS = Timers(check_ms=500, check_timeout_ms=3500, reliable=True)
TICK_MS = 250


def probing(trips_ms):
    """Return a node that has had a late message, and its state at each probe. Their echoes take so long, in order."""
    node, echoes, states = StallingLinks(["node"], "point", {}, TIMERS), [], []
    for tick, trip_ms in enumerate(trips_ms, 1):
        now_ms = TICK_MS * tick
        while echoes and echoes[0][0] < now_ms:
            due_ms, body = echoes.pop(0)
            node.receives(due_ms, Message("node", ECHO, body, None, "point"))
        node.receives(now_ms - 1, Message("node", "lc-alive", {"sent_ms": now_ms - 300}, None, "point"))
        for probe in node.on_timeout(now_ms):
            if isinstance(probe, Message):
                echoes.append((max(now_ms + trip_ms, echoes[-1][0] if echoes else 0), probe.body))
        states.append(node.state)
    return node, states


def resent_ms(loss, count, seed):
    """Return round trips in which TCP sends each lost packet again, ever later."""
    draw = random.Random(seed)

    def one_way_ms():
        wait_ms = 0
        while draw.random() < loss:
            wait_ms = max(250, 2 * wait_ms)
        return 22 + wait_ms

    return [one_way_ms() + one_way_ms() for _ in range(count)]


def test_it_bears_a_tenth_of_loss_and_stays_apart_at_four_tenths():
    for seed in range(5):
        assert "apart" not in probing(resent_ms(0.1, 160, seed))[1]
        assert set(probing(resent_ms(0.4, 160, seed))[1][80:]) == {"apart"}


@pytest.mark.parametrize("trips_ms", [[3000] * 80, [45] * 20 + [3000] * 60, [1500] * 20 + [45] * 60])
def test_a_delay_that_a_check_can_bear_sets_no_node_apart(trips_ms):
    assert "apart" not in probing(trips_ms)[1]


def test_a_longer_delay_does_until_it_is_over():
    states = probing([4000] * 60 + [45] * 2 * PROBES)[1]
    assert states[59] == "apart" and "clear" in states[60:]


def test_a_node_that_takes_office_goes_apart_on_less():
    for trips_ms, state in (([45] * 9, "slow"), ([45, 300, 300] * 3 + [45], "apart")):
        node, states = probing(trips_ms)
        node.vet(TICK_MS * len(trips_ms) + 100)
        assert (states[-1], node.state) == ("slow", state)


def test_nothing_is_copied():
    assert len(Links(["node"], "point", {}, reliable=True).send([Message("point", PROBE, {"seq": 0})])) == 1


def test_a_node_is_patient_only_until_its_links_have_proved_sound():
    node = StallingLinks(["node"], "point", {}, TIMERS)

    def timeout_after(ages_ms):
        for age_ms in ages_ms:
            node.receives(1000, Message("node", "lc-alive", {"sent_ms": 1000 - age_ms}, None, "point"))
        return node.timeout_ms

    ages_ms = ([22] * 29, [22], [270], [22] * 119, [22])
    assert [timeout_after(each) for each in ages_ms] == [3500, 1150, 3500, 3500, 1150]
