"""Drawing demands and faults: plainly at random, or aimed at the scenario's timers."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from random import Random

from aggbench.experiments.hunt.arena import Arena
from aggbench.experiments.hunt.coverage import Coverage, marks, weight
from aggbench.experiments.hunt.trial import Demand, Strike, Target, Trial

KIND_WEIGHTS = {"cut": 4, "crash": 4}  # each other kind has 1
LEVELS = {(0.08, 0.55): 0.72, (0.55, 0.92): 0.21, (0.92, 1.15): 0.04, (0.0, 0.0): 0.03}  # of all that can be given
NEARLY_ALL = 0.86
OVER_TCP = 0.2  # of the runs, if the scenario leaves the transport open
CANDIDATES = 10
SEEDS = 1000


class Drawer:
    """Draws for one run, which has its own mix of kinds."""

    def __init__(self, arena: Arena, random: Random, coverage: Coverage) -> None:
        self.arena, self.random, self._coverage = arena, random, coverage
        self._kinds = [kind for kind in arena.kinds if random.random() < (0.8 if kind in KIND_WEIGHTS else 0.5)]
        self._kinds = self._kinds or arena.kinds
        # With requests far apart, the faults gather about the second.
        self._first_s = arena.start_s + max(0.0, arena.period_s - arena.span_s / 2)

    def plain(self) -> Trial:
        arena, trial = self.arena, self.empty()
        last_s = self._first_s + 2 * arena.span_s
        strikes = [
            self.strike(self.target(()), self.random.uniform(self._first_s, last_s), self._any_length_s())
            for _ in range(self.random.choice(arena.counts))
        ]
        return trial.with_strikes(strikes)

    def aimed(self) -> Trial:
        """Each fault is the one of several drawn that brings most that is new."""
        trial, counts = self.empty(), self.arena.counts
        count = max(self.random.choice(counts) for _ in range(3))
        if count > 1 and self.random.random() < 0.08:
            return self._flapping(trial, count)
        if count > 1 and self.random.random() < 0.25:
            return self._outlasted(trial, max(counts[0], min(count, self.random.randint(2, 4))))
        return self.filled(self.with_best(trial, [self._first_strike(trial) for _ in range(2)]), count)

    def filled(self, trial: Trial, count: int, after_s: float = 0.0) -> Trial:
        while len(trial.strikes) < count:
            trial = self.with_best(trial, [self._aimed_strike(trial, after_s) for _ in range(CANDIDATES)])
        return trial

    def with_best(self, trial: Trial, candidates: Sequence[Strike]) -> Trial:
        best = max(candidates, key=lambda strike: self._coverage.novelty(strike, trial.strikes, trial.demand))
        return trial.with_strikes([*trial.strikes, best])

    def empty(self) -> Trial:
        transport = self.arena.transports[-1 if self.random.random() < OVER_TCP else 0]
        return Trial(self.random.randrange(SEEDS), self.demand(), (), math.inf, transport)

    def demand(self) -> Demand:
        """Some faults show only if the demand moves, and some only if it then stands still."""
        arena, random = self.arena, self.random
        busy_s = self._first_s + 3 * arena.span_s
        gaps, until_s = random.choice(
            [((0.3, 1), 2 * busy_s), ((0.3, 1.3), busy_s * random.random()), ((1.5, 2.5), 2 * busy_s)]
        )
        moves, at_s = [(0.0, self.level_kw())], arena.start_s
        if until_s > busy_s:
            until_s += arena.longest_s
        while len(moves) < 2 or at_s < until_s:
            at_s += max(1, round(random.uniform(*gaps) * arena.outage_s / arena.period_s)) * arena.period_s
            levels_kw = (self.level_kw(), self.level_kw())
            moves.append(
                (round(at_s, 3), max(levels_kw, key=lambda kw: min(abs(kw - moves[-1][1]), arena.most_kw / 6)))
            )
        return tuple(moves)

    def needing_all(self, trial: Trial) -> Trial:
        """As its faults end, ask for so much that anything which they have left broken is missed."""
        arena = self.arena
        requests = max((arena.calm_s(trial) - arena.start_s) // arena.period_s, 0)
        at_s = round(arena.start_s + requests * arena.period_s, 3)
        before = [move for move in trial.demand if move[0] < at_s]
        return replace(trial, demand=(*before, (at_s, arena.level_kw(NEARLY_ALL))) if before else trial.demand)

    def level_kw(self) -> float:
        share = self.random.uniform(*self.random.choices(list(LEVELS), list(LEVELS.values()))[0])
        return self.arena.level_kw(share)

    def target(self, others: Sequence[Strike]) -> Target:
        """Return any, or now and then one that has been struck already."""
        if others and self.random.random() < 0.2:
            return self.random.choice(others).target
        roles = list(self.arena.targets)
        alike = self.arena.targets[self.random.choices(roles, [weight(role) for role in roles])[0]]
        if len(alike) == 1 or self.random.random() > 0.08:
            return self.random.choice(alike)
        several = sorted(self.random.sample(range(len(alike)), self.random.randint(2, min(len(alike), 4))))
        return replace(alike[several[0]], names=tuple(alike[n].names[0] for n in several))

    def strike(self, target: Target, at_s: float, length_s: float) -> Strike:
        arena, random = self.arena, self.random
        kind = random.choices(self._kinds, [KIND_WEIGHTS.get(kind, 1) for kind in self._kinds])[0]
        if target.role == "dispatch" and "crash" in arena.kinds and random.random() < 0.5:
            kind = "crash"  # any other fault of its own is much like one of each aggregator
        strike = Strike(kind, target, round(max(at_s, 0.0), 3), self.bounded(length_s))
        if kind == "loss":
            return replace(strike, loss=random.choice([0.1, 0.3, 0.5, 0.7, 0.9]))
        if kind == "delay":  # from what only reorders messages, to what makes them stale
            delay_ms = 1000 * self._log_uniform(arena.notice_s / 10, max(arena.span_s, arena.notice_s))
            return replace(strike, delay_ms=min(round(float(f"{delay_ms:.2g}")), 3_600_000))
        return strike

    def bounded(self, length_s: float) -> float:
        return round(min(max(length_s, self.arena.shortest_s), self.arena.longest_s), 3)

    def near(self, at_s: float) -> float:
        return at_s + self.arena.blur_s * self.random.uniform(-1, 1)

    def length_s(self, at_s: float, others: Sequence[Strike]) -> float:
        """Return one that ends at a deadline, its own or another fault's; one that outlasts an outage; or a blip."""
        arena, choice = self.arena, self.random.random()
        ahead_s = [mark.at_s - at_s for other in others for mark in marks(arena, other)]
        ahead_s = [length_s for length_s in ahead_s if arena.shortest_s < length_s < arena.longest_s]
        if choice < 0.1 and ahead_s:
            return self.near(self.random.choice(ahead_s))
        if choice < 0.25:
            return self._at_a_timer_s()
        if choice < 0.42:
            return self._long_s()
        return self._log_uniform(arena.blur_s / 4, 4 * arena.notice_s)

    def _at_a_timer_s(self) -> float:
        timers = [timer for timer in self.arena.timers if timer.after == "start"]
        return self.near(self.random.choices(timers, [timer.weight for timer in timers])[0].seconds)

    def _long_s(self) -> float:
        arena = self.arena
        return self.random.uniform(min(arena.outage_s + arena.notice_s, arena.longest_s), arena.longest_s)

    def _first_strike(self, trial: Trial) -> Strike:
        """The others are aimed at its deadlines, so it is mostly a long one on a target that matters."""
        target = max((self.target(()) for _ in range(2)), key=lambda target: weight(target.role))
        choice, at_s = self.random.random(), self._any_moment_s(trial, self.arena.span_s / 2)
        length_s = self._long_s() if choice < 0.5 else self._at_a_timer_s() if choice < 0.8 else self.length_s(at_s, ())
        return self.strike(target, at_s, length_s)

    def _aimed_strike(self, trial: Trial, after_s: float) -> Strike:
        moments_s = (self._moment_s(trial) for _ in range(10))
        at_s = next((at_s for at_s in moments_s if at_s >= after_s), after_s + self.arena.span_s * self.random.random())
        strike = self.strike(self.target(trial.strikes), at_s, self.length_s(at_s, trial.strikes))
        if strike.target.role == "dispatch" and self.random.random() < 0.7:  # for as long as it is away, nothing shows
            return replace(
                strike, duration_s=self.bounded(self._log_uniform(self.arena.blur_s / 4, self.arena.notice_s))
            )
        return strike

    def _moment_s(self, trial: Trial) -> float:
        """Return a time near an earlier fault's deadline, or between two of them; or else any."""
        arena, random, choice = self.arena, self.random, self.random.random()
        if trial.strikes and choice < 0.95:
            known = marks(arena, random.choices(trial.strikes, [*map(self._coverage.worth, trial.strikes)])[0])
            if choice < 0.65:
                at_s = self.near(random.choices(known, [mark.weight for mark in known])[0].at_s)
            else:
                at_s = random.uniform(*random.choice([*pairwise(mark.at_s for mark in known)]))
            if at_s < self._first_s + 3.5 * arena.span_s:
                return at_s
        return self._any_moment_s(trial, arena.span_s)

    def _any_moment_s(self, trial: Trial, within_s: float) -> float:
        """Now and then it is near a move of the demand, or before the service has begun."""
        arena, random, last_s = self.arena, self.random, self._first_s + within_s
        moves_s = [arena.start_s, *(at_s for at_s, _ in trial.demand[1:] if at_s < last_s + arena.period_s)]
        if random.random() < 0.3:
            return self.near(random.choice(moves_s))
        return random.uniform(0 if random.random() < 0.1 else self._first_s + arena.notice_s / 2, last_s)

    def _outlasted(self, trial: Trial, count: int) -> Trial:
        """One fault goes on for an outage's time after all the others, so that harm which needs it can show."""
        arena, first = self.arena, self._first_strike(trial)
        trial = trial.with_strikes([first := replace(first, duration_s=arena.longest_s)])
        until_s = first.end_s - arena.outage_s - arena.notice_s
        while len(trial.strikes) < count:
            drawn = [self._aimed_strike(trial, first.at_s) for _ in range(2 * CANDIDATES)]
            trial = self.with_best(trial, [strike for strike in drawn if strike.end_s < until_s] or drawn)
        return trial

    def _flapping(self, trial: Trial, count: int) -> Trial:
        """One fault, again and again."""
        arena, at_s = self.arena, self._moment_s(trial)
        first = self.strike(self.target(()), at_s, self._log_uniform(0.7 * arena.notice_s, 3 * arena.notice_s))
        every_s = first.duration_s + self._log_uniform(arena.blur_s / 2, max(arena.span_s / 2, arena.blur_s))
        return trial.with_strikes(replace(first, at_s=round(first.at_s + n * every_s, 3)) for n in range(count))

    def _any_length_s(self) -> float:
        draw = self.random.choice([self.random.uniform, self._log_uniform])
        return draw(self.arena.shortest_s, self.arena.longest_s)

    def _log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.random.uniform(math.log(low), math.log(high)))
