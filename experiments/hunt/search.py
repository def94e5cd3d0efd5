"""Choosing the next run from those before it. Given the same seed and the same history, it chooses the same."""

import statistics
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, replace
from random import Random

from aggbench.experiments.hunt.arena import Arena
from aggbench.experiments.hunt.coverage import Coverage
from aggbench.experiments.hunt.drawing import CANDIDATES, Drawer
from aggbench.experiments.hunt.sighting import Moment
from aggbench.experiments.hunt.trial import Strike, Trial
from aggbench.verification.verdicts.verdict import VerdictData

PLAIN, AT_MOMENTS, AT_MARGINS = 0.04, 0.22, 0.08  # shares of the runs; the rest aim at the timers
BRIEF = 0.75  # of the runs: they end before the time to recover has run out
NEEDS_ALL = 0.55  # of the runs: they end on a demand that takes every aggregator
KEPT = 40  # moments of each sort, and margins of each requirement
TRIES = 4  # variations of one close run
CLOSE = 0.1  # by this much a margin must lie under the usual one


@dataclass
class CloseRun:
    margin: float
    trial: Trial
    tries: int = 0


class Search:
    """With `aiming` off it draws plainly at random, which the benchmark sets beside it."""

    def __init__(self, arena: Arena, seed: int, aiming: bool = True) -> None:
        self._arena, self._aiming = arena, aiming
        self._random, self._coverage = Random(seed), Coverage(arena)
        self._moments: defaultdict[str, deque[tuple[Trial, Moment]]] = defaultdict(lambda: deque(maxlen=KEPT))
        self._aimed_at: Counter[str] = Counter()
        self._margins: defaultdict[str, deque[float]] = defaultdict(lambda: deque(maxlen=KEPT))
        self._close: defaultdict[str, list[CloseRun]] = defaultdict(list)
        self._by_name = {str(target): target for alike in arena.targets.values() for target in alike}

    def draw(self) -> Trial:
        drawer, choice = Drawer(self._arena, self._random, self._coverage), self._random.random()
        if not self._aiming or choice < PLAIN:
            trial = drawer.plain()
        elif choice < PLAIN + AT_MOMENTS and self._moments:
            trial = self._at_a_moment(drawer)
        elif choice > 1 - AT_MARGINS and any(self._close.values()):
            trial = self._near_a_margin(drawer)
        else:
            trial = drawer.aimed()
        if self._random.random() < NEEDS_ALL:
            trial = drawer.needing_all(trial)
        self._coverage.add(trial := self._arena.finished(trial, brief=self._random.random() < BRIEF))
        return trial

    def learn(self, trial: Trial, verdict: VerdictData, moments: dict[str, list[Moment]]) -> None:
        """Only a run that passed teaches: one that failed would lead to the same failure."""
        if verdict["result"] == "failed":
            return
        latest_s = self._arena.start_s + self._arena.period_s + 3 * self._arena.span_s
        for label, found in moments.items():
            for moment in found:
                if moment.at_s < latest_s:
                    self._moments[label].append((trial, moment))
        for name, check in verdict["requirements"].items():
            if check["result"] == "passed" and (margin := check["margin"]) is not None:
                self._margins[name].append(margin)
                if margin < statistics.median(self._margins[name]) - CLOSE:
                    close = [*self._close[name], CloseRun(margin, trial)]
                    self._close[name] = sorted(close, key=lambda run: run.margin)[:KEPT]

    def _at_a_moment(self, drawer: Drawer) -> Trial:
        """Repeat a run exactly up to one of its moments. There, end a fault or start one; and draw the rest anew."""
        random, arena = self._random, self._arena
        label = min(self._moments, key=lambda label: (self._aimed_at[label] + 1) * random.uniform(1, 2))
        self._aimed_at[label] += 1
        trial, moment = random.choice(self._moments[label])
        at_s = moment.at_s if moment.in_flight else random.choice([moment.at_s + 0.005, drawer.near(moment.at_s)])
        kept = [strike for strike in trial.strikes if strike.at_s < moment.at_s][: arena.counts[-1]]
        trial = trial.with_strikes(kept)
        on = [n for n, strike in enumerate(kept) if strike.at_s + arena.shortest_s < at_s < strike.end_s]
        if on and not moment.in_flight and (random.random() < 0.3 or len(kept) == arena.counts[-1]):
            index = next((n for n in on if kept[n].target.owner in moment.names), random.choice(on))
            trial = trial.replacing(index, kept[index].between(kept[index].at_s, at_s))
        else:
            trial = trial.with_strikes(kept[: arena.counts[-1] - 1])
            trial = drawer.with_best(trial, [self._at(drawer, trial, moment, at_s) for _ in range(CANDIDATES // 2)])
        return drawer.filled(trial, random.choice(arena.counts), after_s=at_s)

    def _at(self, drawer: Drawer, trial: Trial, moment: Moment, at_s: float) -> Strike:
        concerned = [self._by_name[name] for name in moment.names if name in self._by_name]
        aimed = concerned and (moment.in_flight or self._random.random() < 0.6)
        target = self._random.choice(concerned) if aimed else drawer.target(trial.strikes)
        return drawer.strike(target, at_s, drawer.length_s(at_s, trial.strikes))

    def _near_a_margin(self, drawer: Drawer) -> Trial:
        """Vary one of the runs that came closest to failing: lengthen, move or repeat a fault, or change the demand."""
        random = self._random
        close = random.choice([runs for runs in self._close.values() if runs])
        close[0].tries += 1
        trial = (close.pop(0) if close[0].tries == TRIES else close[0]).trial
        for _ in range(random.randint(1, 3)):
            index, choice = random.randrange(len(trial.strikes)), random.random()
            strike = trial.strikes[index]
            if choice < 0.4:
                longer_s = drawer.bounded(strike.duration_s * random.uniform(1.2, 2.5))
                trial = trial.replacing(index, replace(strike, duration_s=longer_s))
            elif choice < 0.6:
                trial = trial.replacing(index, replace(strike, at_s=round(max(drawer.near(strike.at_s), 0.0), 3)))
            elif choice < 0.8 and len(trial.strikes) < self._arena.counts[-1]:
                again_s = round(strike.end_s + random.uniform(0, self._arena.span_s / 2), 3)
                trial = trial.replacing(index, strike, replace(strike, at_s=again_s))
            else:
                trial = replace(trial, demand=drawer.demand())
        return trial
