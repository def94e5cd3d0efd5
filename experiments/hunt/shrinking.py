"""Shrinking a run that fails to the least that still fails in the same way."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import combinations

from aggbench.experiments.hunt.arena import Arena
from aggbench.experiments.hunt.sighting import Sighting
from aggbench.experiments.hunt.trial import Strike, Trial

BUDGET = 59  # runs; one more repeats the result
FOR_TIDYING = 20  # of them, which the search for fewer faults leaves alone
LENGTHS_S = (0.1, 0.5, 1, 2, 3, 5, 10, 15, 20, 30, 40, 50, 60, 90, 120, 180, 300, 600)


class Shrinker:
    """`trial` and `sighting` are the smallest so far, also if it is interrupted."""

    def __init__(
        self, arena: Arena, trial: Trial, sighting: Sighting, requirement: str, run: Callable[[Trial], Sighting]
    ) -> None:
        self.trial, self.sighting, self.requirement = trial, sighting, requirement
        self._arena, self._run, self._tried, self._budget = arena, run, {trial}, BUDGET - FOR_TIDYING

    @property
    def runs(self) -> int:
        return len(self._tried) - 1

    def shrink(self) -> None:
        self._first(self._without_later_faults())
        while self._first(self._fewer()) or self._first(self._merged()) or self._first(self._fewer_but_harder()):
            pass
        self._budget = BUDGET
        for simpler in (self._simpler_kind, self._one_target):
            for index in range(len(self.trial.strikes)):
                self._first(simpler(index))
        self._first(self._steadier())
        self._budget = BUDGET - 3  # the run's length comes last, and must get its turn
        while self._first(self._fewer()):
            pass
        for index in reversed(range(len(self.trial.strikes))):
            self._shorten(index)
        self._first(self._earlier())
        for index in range(len(self.trial.strikes)):
            self._first(self._rounder(index))
        while self._first(self._fewer_moves()):
            pass
        self._budget = BUDGET
        self._first(self._shorter_run())

    @property
    def _failed_s(self) -> float:
        at_s = self.sighting.verdict["requirements"][self.requirement]["at_s"]
        return self.trial.duration_s if at_s is None else at_s

    def _first(self, candidates: Iterable[Trial]) -> bool:
        """Go on from the first that fails in the same way, and tell whether there was one."""
        for trial in candidates:
            if self.runs >= self._budget:
                break
            if trial not in self._tried:
                self._tried.add(trial)
                if (sighting := self._run(trial)).fails_as(self.sighting, self.requirement):
                    self.trial, self.sighting = trial, sighting
                    return True
        return False

    def _without_later_faults(self) -> Iterator[Trial]:
        yield self.trial.with_strikes(())
        yield self.trial.with_strikes(strike for strike in self.trial.strikes if strike.at_s <= self._failed_s)

    def _fewer(self) -> Iterator[Trial]:
        """Drop one fault, the last first. Then keep only one, or two: a fault may only be undoing another."""
        strikes = self.trial.strikes
        yield from (self.trial.replacing(index) for index in reversed(range(len(strikes))))
        for count in (1, 2)[: len(strikes) - 2] if len(strikes) > 2 else ():
            yield from map(self.trial.with_strikes, combinations(strikes, count))

    def _merged(self) -> Iterator[Trial]:
        """Faults on one aggregator that overlap, or nearly do, may be acting as one."""
        strikes = self.trial.strikes
        for first, second in combinations(strikes, 2):
            if first.target.owner == second.target.owner or "dispatch" in (first.target.role, second.target.role):
                others = [strike for strike in strikes if strike is not first and strike is not second]
                if second.at_s <= first.end_s + self._arena.notice_s:
                    for kept in (first, second):
                        merged = kept.between(first.at_s, max(first.end_s, second.end_s))
                        yield self.trial.with_strikes([*others, merged])

    def _fewer_but_harder(self) -> Iterator[Trial]:
        """A fault may only bring out the harm of another, as a longer fault or another demand would."""
        arena, trial = self._arena, self.trial
        fewer = [trial.replacing(index) for index in reversed(range(len(trial.strikes))) if len(trial.strikes) > 1]
        for each in fewer:
            last = each.strikes[-1]
            yield arena.finished(each.replacing(len(each.strikes) - 1, replace(last, duration_s=arena.longest_s)))
        for low, high in ((0.15, 0.55), (0.55, 0.15)):
            for each in fewer:
                requests = math.ceil((each.strikes[-1].at_s + arena.notice_s - arena.start_s) / arena.period_s)
                move_s = round(arena.start_s + max(requests, 1) * arena.period_s, 3)
                before_kw, after_kw = (float(f"{share * arena.most_kw:.2g}") for share in (low, high))
                yield replace(each, demand=((0.0, before_kw), (move_s, after_kw)))

    def _simpler_kind(self, index: int) -> Iterator[Trial]:
        if "cut" in self._arena.kinds:
            strike = self.trial.strikes[index]
            yield self.trial.replacing(index, Strike("cut", strike.target, strike.at_s, strike.duration_s))

    def _one_target(self, index: int) -> Iterator[Trial]:
        strike = self.trial.strikes[index]
        for name in strike.target.names:
            alone = next(target for target in self._arena.targets[strike.target.role] if target.names == (name,))
            yield self.trial.replacing(index, replace(strike, target=alone))
        if strike.shape == "link of dispatch":  # which is every aggregator's link at once
            for alone in self._arena.targets.get("aggregator", [])[:3]:
                yield self.trial.replacing(index, replace(strike, target=alone))

    def _steadier(self) -> Iterator[Trial]:
        """Keep only the level at the failure; or that and the one before it; or all up to the failure."""
        demand = self.trial.demand
        past = [move for move in demand if move[0] <= self._failed_s]
        for kept in (past[-1:], past[-2:], past, demand[: len(past) + 1]):
            yield replace(self.trial, demand=((0.0, kept[0][1]), *kept[1:]))

    def _fewer_moves(self) -> Iterator[Trial]:
        demand = self.trial.demand
        for index in reversed(range(len(demand) if len(demand) > 1 else 0)):
            kept = (*demand[:index], *demand[index + 1 :])
            yield replace(self.trial, demand=((0.0, kept[0][1]), *kept[1:]))

    def _shorten(self, index: int) -> None:
        """Bisect among round lengths."""
        strike = self.trial.strikes[index]
        lengths_s = [length_s for length_s in LENGTHS_S if self._arena.shortest_s <= length_s < strike.duration_s]
        while lengths_s:
            middle = len(lengths_s) // 2
            shorter = self._first([self.trial.replacing(index, replace(strike, duration_s=lengths_s[middle]))])
            lengths_s = lengths_s[:middle] if shorter else lengths_s[middle + 1 :]

    def _earlier(self) -> Iterator[Trial]:
        """Move all by whole periods of the requests, so that what happens when stays the same."""
        arena, trial = self._arena, self.trial
        first_s = min((strike.at_s for strike in trial.strikes), default=0.0)
        if (by_s := (first_s - arena.start_s - arena.notice_s) // arena.period_s * arena.period_s) > 0:
            moves = [(round(at_s - by_s, 3), kw) for at_s, kw in trial.demand]
            before = [move for move in moves if move[0] <= arena.start_s]
            strikes = tuple(strike.between(strike.at_s - by_s, strike.end_s - by_s) for strike in trial.strikes)
            demand = ((0.0, before[-1][1]), *moves[len(before) :])
            yield Trial(trial.seed, demand, strikes, arena.steps(trial.duration_s - by_s))

    def _rounder(self, index: int) -> Iterator[Trial]:
        strike = self.trial.strikes[index]
        for digits in (0, 1):
            rounded = replace(strike, at_s=round(strike.at_s, digits), duration_s=round(strike.duration_s, digits))
            if rounded == strike:
                return
            if rounded.duration_s >= self._arena.shortest_s:
                yield self.trial.replacing(index, rounded)

    def _shorter_run(self) -> Iterator[Trial]:
        """It stays long enough for a mended controller to pass it, so that it can serve as a case."""
        arena, trial = self._arena, self.trial
        least_s = max(trial.calm_s, arena.start_s) + arena.tail_s
        for length_s in (least_s, max(least_s, self._failed_s + arena.tail_s)):
            if (rounded_s := arena.steps(math.ceil(length_s / 10) * 10)) < trial.duration_s:
                yield trial.lasting(rounded_s)
