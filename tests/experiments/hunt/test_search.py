"""Drawing and shrinking, with rules about the faults in place of runs."""

from dataclasses import replace
from functools import cache
from itertools import permutations
from typing import get_args

import pytest

from aggbench.experiments.hunt.arena import arena_of
from aggbench.experiments.hunt.search import Search
from aggbench.experiments.hunt.shrinking import Shrinker
from aggbench.experiments.hunt.sighting import Moment, Sighting
from aggbench.experiments.hunt.trial import Strike, Trial
from aggbench.scenarios.engine.loading import check_scenario, read_scenario
from aggbench.scenarios.parts.network import FaultKind
from aggbench.verification.verdicts.verdict import Check, Verdict


def arena_for(scenario="tc17-ts2", **hunt):
    small = {} if scenario == "election" else {"portfolio.units": 9}
    return arena_of(check_scenario(read_scenario(scenario).changed(small | {"hunt": hunt})))


usual = cache(arena_for)


def last_end_s(trial):
    return max((strike.end_s for strike in trial.strikes), default=0.0)


def verdict(margin, at_s=None):
    check = Check("passed" if margin >= 0 else "failed", "", margin, at_s)
    return Verdict({"runs": Check("passed", ""), "rides_through": check}, {}).data()


def drawn(arena, count, seed=0, aiming=True, moments=None):
    search, trials = Search(arena, seed, aiming), []
    for number in range(count):
        trials.append(search.draw())
        search.learn(trials[-1], verdict(0.2 if number % 7 == 6 else 1), moments or {})
    return trials


@pytest.mark.parametrize("scenario", ["tc17-ts2", "election", "tc17-elected"])
def test_every_kind_and_role_is_drawn_and_makes_a_scenario(scenario):
    arena = arena_for(scenario)
    trials = drawn(arena, 80)
    strikes = [strike for trial in trials for strike in trial.strikes]
    assert {strike.kind for strike in strikes} == set(get_args(FaultKind))
    assert {strike.target.role for strike in strikes} == set(arena.targets)
    assert all(trial.duration_s >= arena.calm_s(trial) + arena.outage_s for trial in trials)
    every = replace(trials[0], strikes=tuple(strikes), duration_s=max(trial.duration_s for trial in trials))
    assert len(check_scenario(arena.draft(every)).plan.ict.faults) == len(strikes)


@pytest.mark.parametrize("seed", range(3))
def test_no_way_of_drawing_leaves_the_bounds(seed):
    bounds = {"min_faults": 2, "max_faults": 3, "min_duration_s": 3, "max_duration_s": 12}
    arena = arena_for(kinds=["loss", "cut"], targets=["dispatch", "aggregator-2"], **bounds)
    moments = {"alarm": [Moment(30.0, ("aggregator-1",))], "message": [Moment(21.0, ("dso", "dispatch"), True)]}
    for trial in drawn(arena, 120, seed, moments=moments):
        assert 2 <= len(trial.strikes) <= 3
        for strike in trial.strikes:
            assert strike.kind in ("loss", "cut") and str(strike.target) in ("dispatch", "aggregator-2")
            assert 3 <= strike.duration_s <= 12 and strike.at_s >= 0


def test_a_message_in_flight_is_struck_in_a_run_that_is_the_same_until_then():
    trials = drawn(usual(), 40, moments={"message ack": [Moment(33.011, ("aggregator-2", "dispatch"), True)]})
    aimed = [trial for trial in trials if any(strike.at_s == 33.011 for strike in trial.strikes)]
    assert aimed and all(sum(other.seed == trial.seed for other in trials) > 1 for trial in aimed)


def returns_as_it_is_struck(trial):
    return any(s.target.role == "aggregator" and 29.5 < s.duration_s < 31 for s in trial.strikes)


def relapses(trial):
    return any(
        a.target == b.target and a.target.role == "aggregator" and a.duration_s > 5 and 1 < b.at_s - a.end_s < 3
        for a, b in permutations(trial.strikes, 2)
    )


@pytest.mark.parametrize(("breaks", "needs"), [(returns_as_it_is_struck, 1), (relapses, 2)])
def test_aiming_hits_a_narrow_window_more_often_and_shrinking_leaves_only_what_is_needed(breaks, needs):
    hits = [trial for trial in drawn(usual(), 150) if breaks(trial)]
    assert len(hits) > 2 * sum(map(breaks, drawn(usual(), 150, aiming=False)))

    def run(trial):
        return Sighting(verdict(-1, last_end_s(trial)) if breaks(trial) else verdict(1))

    for trial in hits:
        shrinker = Shrinker(usual(), trial, run(trial), "rides_through", run)
        shrinker.shrink()
        small = shrinker.trial
        assert breaks(small) and len(small.strikes) == needs and shrinker.runs < 60
        assert len(small.demand) == 1 and {strike.kind for strike in small.strikes} == {"cut"}


def shrunk(arena, strikes, fails):
    def run(trial):
        return Sighting(verdict(-1, last_end_s(trial)) if fails(trial.strikes) else verdict(1))

    trial = arena.finished(Trial(0, ((0.0, 50.0),), strikes, 0))
    shrinker = Shrinker(arena, trial, run(trial), "rides_through", run)
    shrinker.shrink()
    return [strike.kind for strike in shrinker.trial.strikes]


def test_a_fault_that_only_sets_the_stage_gives_way_to_a_later_one():
    arena = usual()
    one, other = arena.targets["aggregator"][:2]
    strikes = (
        Strike("cut", one, 10, 42),
        Strike("crash", *arena.targets["dispatch"], 51, 30),
        Strike("cut", other, 80, 38),
    )

    def fails(strikes):
        """A crash soon after a cut began, and a cut at the restart."""
        cuts = [strike for strike in strikes if strike.kind == "cut"]
        return any(
            any(5 < crash.at_s - cut.at_s < 45 and cut.duration_s < 80 for cut in cuts)
            and any(cut.at_s < crash.end_s < cut.end_s - 30 for cut in cuts)
            for crash in strikes
            if crash.kind == "crash" and crash.duration_s == 30
        )

    assert shrunk(arena, strikes, fails) == ["cut", "crash"]


def test_two_crashes_that_act_as_one_cut_become_one():
    arena = usual()
    crashes = tuple(Strike("crash", arena.targets["aggregator"][0], at_s, 2) for at_s in (10, 20))
    assert shrunk(arena, crashes, lambda strikes: len(strikes) == 2 or "cut" in (s.kind for s in strikes)) == ["cut"]


def test_a_cut_that_only_helps_a_short_delay_to_reorder_messages_is_shrunk_away():
    arena = usual()
    target = arena.targets["aggregator"][0]

    def run(trial):
        least_ms = 1000 if any(strike.kind == "cut" for strike in trial.strikes) else 1000 * arena.period_s
        raises = any(strike.kind == "delay" and strike.delay_ms > least_ms for strike in trial.strikes)
        return Sighting(Verdict({"runs": Check("failed" if raises else "passed", "")}, {}).data())

    strikes = (Strike("cut", target, 18, 58), Strike("delay", target, 99, 1, delay_ms=1300))
    trial = arena.finished(Trial(0, ((0.0, 50.0),), strikes, 0))
    shrinker = Shrinker(arena, trial, run(trial), "runs", run)
    shrinker.shrink()
    assert [strike.kind for strike in shrinker.trial.strikes] == ["delay"]


@pytest.mark.parametrize("needs_it", [False, True])
@pytest.mark.parametrize("share", [0, 1.1])
def test_a_finding_ends_with_a_demand_that_a_mended_controller_can_meet(share, needs_it):
    arena = usual()
    level_kw = arena.level_kw(share)

    def run(trial):
        fails = trial.strikes and (trial.demand[0][1] == level_kw or not needs_it)
        return Sighting(verdict(-1, last_end_s(trial)) if fails else verdict(1))

    trial = arena.finished(Trial(0, ((0.0, level_kw),), (Strike("cut", arena.targets["aggregator"][0], 19, 35),), 0))
    shrinker = Shrinker(arena, trial, run(trial), "rides_through", run)
    shrinker.shrink()
    from_s, kw = shrinker.trial.demand[-1]
    assert 0 < kw < arena.most_kw and shrinker.trial.duration_s - from_s >= arena.tail_s
    assert len(shrinker.trial.demand) == 1 + needs_it


def test_a_fault_that_only_shifts_a_timer_is_shrunk_away():
    arena = usual()
    cut, crash = (
        Strike("cut", arena.targets["aggregator"][0], 19, 35),
        Strike("crash", *arena.targets["dispatch"], 20, 3),
    )

    def run(trial):
        """The silence that counts starts anew when the dispatch unit does."""
        restart_s = max((strike.end_s for strike in trial.strikes if strike.kind == "crash"), default=0)
        hit = any(29.5 < s.end_s - max(s.at_s, restart_s) < 31.5 for s in trial.strikes if s.target == cut.target)
        return Sighting(verdict(-1, last_end_s(trial)) if hit else verdict(1))

    trial = arena.finished(Trial(0, ((0.0, 50.0),), (cut, crash), 0))
    shrinker = Shrinker(arena, trial, run(trial), "rides_through", run)
    shrinker.shrink()
    assert [(strike.target, strike.duration_s) for strike in shrinker.trial.strikes] == [(cut.target, 30)]


@pytest.mark.parametrize(
    ("args", "said"),
    [
        (["fcr"], "needs TC17 or an election"),
        (["tc17-hil"], "drives no device"),
        (["election", "--set", 'hunt.targets=["node1"]'], "did you mean node-1?"),
        (["election", "--set", "hunt={min_faults=3, max_faults=2}"], "hunt.max_faults"),
        (["election", "--set", "hunt.max_duration_s=1e6"], "over 100,000 steps"),
        (["election", "--set", "hunt.kinds=[]"], "hunt.kinds: should have at least 1 item, not 0\n"),
        (["election", "--runs", "0"], "give from 1"),
    ],
)
def test_what_cannot_be_hunted_is_refused_before_anything_runs(cli, tmp_path, args, said):
    done = cli("hunt", *args)
    assert done.status == 2 and said in done.err and not list(tmp_path.iterdir())


def test_shrinking_moves_to_another_requirement_only_for_fewer_faults_and_only_if_it_may():
    trial = next(trial for trial in drawn(usual(), 20) if len(trial.strikes) > 3)

    def run(trial):
        checks = verdict(-1, last_end_s(trial))["requirements"]
        failed, passed = checks["rides_through"], verdict(1)["requirements"]["rides_through"]
        checks["honest"] = failed if len(trial.strikes) >= 3 else passed
        checks["rides_through"] = failed if trial.strikes else passed
        return Sighting(verdict(-1) | {"requirements": checks})

    for others, left in [((), (3, "honest")), (["rides_through"], (1, "rides_through"))]:
        shrinker = Shrinker(usual(), trial, run(trial), "honest", run, others)
        shrinker.shrink()
        assert (len(shrinker.trial.strikes), shrinker.requirement) == left


def test_times_over_tcp_stay_plain_numbers():
    """NumPy's compare to booleans that do not add up, which stopped a hunt once a fault was aimed at such a time."""
    trials = [trial for trial in drawn(usual("election"), 100) if trial.transport == "tcp"]
    assert trials and {type(at_s) for trial in trials for at_s, _ in trial.demand} <= {int, float}
