"""When a power shows that set-points reach a unit."""

from types import SimpleNamespace

import pytest

from aggbench.simulators.lab.devices import trail as module
from aggbench.simulators.lab.devices.trail import Trail

SLOWLY = [3 * 0.7**step for step in range(1, 11)]
# Each story starts at 3 kW, and has set-points with the power at each step of a second. The last is the safe one.
STORIES = {
    "goes from its own power to the safe one": (True, [(0, [0])]),
    "follows each": (True, [(1, [1] * 5), (-2, [-2] * 5), (0, [0])]),
    "was sent the safe one early": (True, [(1, [1] * 5), (0, [0] * 50), (0, [0])]),
    "is slow": (True, [(0, SLOWLY), (0, [0])]),
    "is slow to start": (True, [(0, [3] * 6 + [0]), (0, [0])]),
    "cannot reach one": (True, [(1, [1] * 5), (5, [2] * 9), (0, [0])]),
    "ignores one, and switches off at the end": (False, [(-2, [3] * 5), (0, [0])]),
    "switches off long after it was told": (False, [(0, [3] * 30 + [0]), (0, [0])]),
    "switches off and on by itself": (False, [(0, [0] * 5 + [3] * 5 + [0] * 5), (0, [0])]),
    "leaves its set-point for the safe one": (False, [(1, [1] * 5), (2, [2] * 5), (2, [0] * 5), (0, [0])]),
    "cycles through its baseline": (False, [(3, ([3] * 5 + [0] * 5) * 3 + [3]), (0, [0])]),
    "is there before it is told": (False, [(3, [3, 0]), (0, [0])]),
}


@pytest.mark.parametrize("story", STORIES)
def test_only_a_power_that_answers_its_set_points_is_evidence(monkeypatch, story):
    clock = SimpleNamespace(now_s=0.0, perf_counter=lambda: clock.now_s)
    monkeypatch.setattr(module, "time", clock)
    trail = Trail(SimpleNamespace(safe_kw=0.0, safe_tolerance_kw=0.1, settle_s=10, limit_only=False))
    trail.measured(3.0)
    follows, spells = STORIES[story]
    for setpoint_kw, powers_kw in spells:
        for power_kw in powers_kw:
            trail.sent([setpoint_kw])
            clock.now_s += 1
            for _ in range(4):
                trail.measured(power_kw)
    assert trail.follows == follows
