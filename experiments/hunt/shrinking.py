"""Shrinking a run that fails to the least that still fails in the same way."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from itertools import combinations, permutations, product

from aggbench.experiments.hunt.arena import Arena
from aggbench.experiments.hunt.drawing import NEARLY_ALL
from aggbench.experiments.hunt.sighting import Sighting
from aggbench.experiments.hunt.trial import Strike, Trial

BUDGET = 59  # runs; one more repeats the result
FOR_TIDYING = 17  # of them, which the search for fewer faults leaves alone
LENGTHS_S = (0.1, 0.5, 1, 2, 3, 5, 10, 15, 20, 30, 40, 50, 60, 90, 120, 180, 300, 600)


class Shrinker:
    """`trial`, `sighting` and `requirement` are those of the smallest so far, also if it is interrupted.

    One bug often breaks several requirements, each with the help of other faults. So for the sake of fewer faults it
    takes any of the `others` in place of the first.
    """

    def __init__(
        self,
        arena: Arena,
        trial: Trial,
        sighting: Sighting,
        requirement: str,
        run: Callable[[Trial], Sighting],
        others: Collection[str] = (),
    ) -> None:
        self.trial, self.sighting, self.requirement = trial, sighting, requirement
        self._arena, self._run, self._tried, self._budget = arena, run, {trial}, BUDGET - FOR_TIDYING
        self._others = () if requirement == "runs" else set(others) - {"runs"}

    @property
    def runs(self) -> int:
        return len(self._tried) - 1

    def shrink(self) -> None:
        self._first(self._without_later_faults())
        self._first([replace(self.trial, transport=self._arena.transports[0])])
        ways = (
            self._only_a_longer_delay,
            self._merged,
            self._closed_up,
            self._taking_its_place,
            self._fewer_but_retimed,
            self._merged_from_afar,
            self._fewer_but_harder,
            self._only_a_few,
            self._fewer_under_another_demand,
            self._one_cut_for_two_crashes,
        )
        while self._drop() or any(self._first(way()) for way in ways):
            pass
        self._budget = BUDGET
        for simpler in (self._simpler_kind, self._one_target):
            for index in range(len(self.trial.strikes)):
                self._first(simpler(index))
        self._first(self._steadier())
        self._budget = BUDGET - 4  # what makes it fit to be a case comes last, and must get its turn
        self._drop()
        self._first(self._taking_its_place())  # plain cuts may do what the drawn kinds did not
        for index in reversed(range(len(self.trial.strikes))):
            self._shorten(index)
        self._first(self._earlier())
        for index in range(len(self.trial.strikes)):
            self._first(self._rounder(index))
        while self._first(self._fewer_moves()):
            pass
        self._budget = BUDGET
        self._first(self._shorter_run())
        self._first(self._with_a_demand_to_meet())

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
                others = [name for name in sighting.failed if name in self._others]
                if others and len(trial.strikes) < len(self.trial.strikes):
                    self.trial, self.sighting, self.requirement = trial, sighting, others[0]
                    return True
        return False

    def _without_later_faults(self) -> Iterator[Trial]:
        yield self.trial.with_strikes(())
        yield self.trial.with_strikes(strike for strike in self.trial.strikes if strike.at_s <= self._failed_s)

    def _drop(self) -> bool:
        """Try to do without each fault in turn, the last first."""
        before = len(self.trial.strikes)
        for index in reversed(range(before)):
            self._first([self.trial.replacing(index)])
        return len(self.trial.strikes) < before

    def _only_a_few(self) -> Iterator[Trial]:
        """Keep only one fault, or two: a fault may only be undoing another."""
        strikes = self.trial.strikes
        for count in (1, 2):
            if count < len(strikes) - 1:  # dropping a single one has been tried
                yield from map(self.trial.with_strikes, combinations(strikes, count))

    def _only_a_longer_delay(self) -> Iterator[Trial]:
        """A controller may raise at messages out of order. Other faults then only make up for too short a delay."""
        arena, strikes = self._arena, self.trial.strikes
        if self.requirement != "runs" or len(strikes) < 2:
            return
        least_s = 2 * max(arena.period_s, arena.notice_s)
        for strike in reversed(strikes):
            if strike.kind == "delay":
                length_s = min(max(strike.duration_s, least_s), arena.longest_s)
                longer = replace(strike, duration_s=length_s, delay_ms=max(strike.delay_ms, round(1000 * least_s)))
                yield arena.finished(self.trial.with_strikes([longer]))

    def _without_one(self) -> list[Trial]:
        count = len(self.trial.strikes)
        return [self.trial.replacing(index) for index in reversed(range(count)) if count > 1]

    def _merged(self) -> Iterator[Trial]:
        """Faults on one aggregator that overlap, or nearly do, may be acting as one."""
        for first, second in combinations(self.trial.strikes, 2):
            related = first.target.owner == second.target.owner or "dispatch" in (first.target.role, second.target.role)
            if related and second.at_s <= first.end_s + self._arena.notice_s:
                yield from self._joined(first, second)

    def _merged_from_afar(self) -> Iterator[Trial]:
        """So may two on targets of one sort, however far apart."""
        for first, second in combinations(self.trial.strikes, 2):
            if first.target.role == second.target.role:
                yield from self._joined(first, second)

    def _closed_up(self) -> Iterator[Trial]:
        """A fault may only put off what the one before it has set going. Without it, the later ones come sooner."""
        strikes = self.trial.strikes
        for index in range(1, len(strikes) - 1):
            by_s, later = strikes[index].end_s - strikes[index - 1].at_s, strikes[index + 1 :]
            if later[0].at_s >= strikes[index].end_s:
                moved = (strike.between(strike.at_s - by_s, strike.end_s - by_s) for strike in later)
                yield self.trial.with_strikes([*strikes[:index], *moved])

    def _taking_its_place(self) -> Iterator[Trial]:
        """A fault may only bring about the state in which the next one strikes. A later one like it can do that too."""
        strikes = self.trial.strikes
        for index, (first, middle, last) in enumerate(zip(strikes, strikes[1:], strikes[2:], strict=False)):
            if first.target.role == last.target.role != middle.target.role:
                sooner = last.between(max(first.at_s, middle.at_s - 2 * self._arena.notice_s), last.end_s)
                yield self.trial.with_strikes([*strikes[:index], sooner, middle, *strikes[index + 3 :]])

    def _fewer_but_retimed(self) -> Iterator[Trial]:
        """A fault may only shift the moment from which a timer runs during another. Then that one can end on time."""
        arena, plain = self._arena, replace(self.trial, transport=self._arena.transports[0])
        timers_s = [timer.seconds for timer in arena.timers if timer.after == "start"]
        for off_s in (0.0, -arena.blur_s / 2, arena.blur_s / 2):
            for dropped, kept in permutations(plain.strikes, 2):
                if dropped.at_s > kept.end_s or dropped.end_s < kept.at_s - arena.notice_s:
                    continue
                length_s = kept.end_s - (max(kept.at_s, dropped.end_s) if dropped.kind == "crash" else kept.at_s)
                timer_s = min(timers_s, key=lambda seconds: abs(seconds - length_s))
                if abs(timer_s - length_s) <= min(arena.notice_s, timer_s / 4) and timer_s + off_s >= arena.shortest_s:
                    others = [strike for strike in plain.strikes if strike is not dropped and strike is not kept]
                    at_s = max(kept.end_s - timer_s - off_s, 0.0)
                    yield arena.finished(plain.with_strikes([*others, kept.between(at_s, at_s + timer_s + off_s)]))

    def _joined(self, first: Strike, second: Strike) -> Iterator[Trial]:
        others = [strike for strike in self.trial.strikes if strike is not first and strike is not second]
        for kept in (first, second):
            yield self.trial.with_strikes([*others, kept.between(first.at_s, max(first.end_s, second.end_s))])

    def _fewer_but_harder(self) -> Iterator[Trial]:
        """A fault may only put load on what another has broken, as a greater demand would; or make that one last."""
        arena = self._arena
        if self.requirement != "runs":
            for share, each in product((NEARLY_ALL, 0.5), self._without_one()):
                yield arena.finished(replace(each, demand=((0.0, arena.level_kw(share)),)))
        for each in self._without_one():
            last = each.strikes[-1]
            yield arena.finished(each.replacing(len(each.strikes) - 1, replace(last, duration_s=arena.longest_s)))

    def _fewer_under_another_demand(self) -> Iterator[Trial]:
        """Or it may only make the orders move, as a demand that steps would."""
        arena = self._arena
        for low, high in ((0.15, 0.55), (0.55, 0.15)):
            for each in self._without_one():
                requests = math.ceil((each.strikes[-1].at_s + arena.notice_s - arena.start_s) / arena.period_s)
                move_s = round(arena.start_s + max(requests, 1) * arena.period_s, 3)
                yield replace(each, demand=((0.0, arena.level_kw(low)), (move_s, arena.level_kw(high))))

    def _one_cut_for_two_crashes(self) -> Iterator[Trial]:
        """Two crashes may only leave an entity behind the others, as one cut would."""
        arena, strikes = self._arena, self.trial.strikes
        if "cut" in arena.kinds and [strike.kind for strike in strikes] == ["crash", "crash"]:
            first, length_s = strikes[0], max(strike.end_s for strike in strikes) - strikes[0].at_s
            # An elected aggregator's crash is that of its SC.
            hosts = (target for target in arena.targets.get("sc", ()) if target.owner == first.target.owner)
            target = next(hosts, first.target) if first.target.role == "aggregator" else first.target
            yield self.trial.with_strikes([Strike("cut", target, first.at_s, round(length_s, 3))])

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
            yield replace(trial, demand=demand, strikes=strikes, duration_s=arena.steps(trial.duration_s - by_s))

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
        least_s = max(arena.calm_s(trial), arena.start_s) + arena.tail_s
        for length_s in (least_s, max(least_s, self._failed_s + arena.tail_s)):
            if (rounded_s := arena.steps(math.ceil(length_s / 10) * 10)) < trial.duration_s:
                yield trial.lasting(rounded_s)

    def _with_a_demand_to_meet(self) -> Iterator[Trial]:
        """If nothing is asked for, or more than all can give, a mended controller's run is inconclusive."""
        arena, trial = self._arena, self.trial
        if not any(0 < kw <= arena.level_kw(NEARLY_ALL) for _, kw in trial.demand):
            half_kw = arena.level_kw(0.5)
            yield replace(trial, demand=((0.0, half_kw),))
            then = replace(trial, demand=(*trial.demand, (trial.duration_s, half_kw)))
            yield then.lasting(arena.steps(trial.duration_s + arena.tail_s))
