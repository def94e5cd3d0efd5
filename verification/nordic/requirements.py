"""The rules' requirements, each as a value against a limit. docs/reference/nordic-rules.md states them.

Where the rules give no number, the choice is ours. The rise ends at the full response, when a quarter of the capacity
is given up again, or after five minutes. A steady level is the mean over its last minute, and the power at an instant
is the mean over 0.4 s.
"""

import math
from dataclasses import dataclass

import numpy as np

from aggbench.verification.indices import FloatArray
from aggbench.verification.nordic.evidence import Evidence
from aggbench.verification.nordic.loop import MARGIN, RADIUS, Loop
from aggbench.verification.nordic.sequences import STEP_SLACK_S, Played

UNDER, OVER = 0.95, 1.2
EARLY_S, EARLY_POWER, EARLY_ENERGY_S = 7.5, 0.86, 3.2
NADIR_S, AFTER_NADIR_S, OVERSHOOT_S = 4.4, 40.0, 2.5
FALL, ENDURING, GIVEN_UP, LEFT = 0.05, 0.9, 0.25, 0.2  # ours: the rules give these in words
RISE_S, RISE = 60.0, 0.2  # ours: a lag that is too slow for `performance` still gets three times as far
INSTANT_S = 0.4  # the power at an instant is its mean over this long, so that no single reading decides
ROUNDING = 1e-9
DELAY_STEP_S, MOST_DELAY_S = 0.1, 10.0


@dataclass(frozen=True)
class Requirement:
    """With a `factor` below 1 it holds only for that share of the declared capacity, and is shown for that."""

    passed: bool
    value: float
    limit: float
    reason: str
    factor: float = 1.0


@dataclass(frozen=True)
class Judgement:
    declared_kw: float
    requirements: dict[str, Requirement]

    @property
    def failed(self) -> list[str]:
        return [name for name, requirement in self.requirements.items() if not requirement.passed]

    @property
    def passed(self) -> bool:
        return not self.failed

    @property
    def factor(self) -> float:
        return min(requirement.factor for requirement in self.requirements.values())

    @property
    def capacity_kw(self) -> float:
        """What may be sold."""
        return round(self.factor * self.declared_kw, 6) if self.passed else 0.0


@dataclass(frozen=True)
class Response:
    """A played sequence in shares of the declared capacity. Moves count from 0, and `way` is 1 up and -1 down."""

    played: Played
    declared_kw: float
    direction: int

    def rest_kw(self, move: int) -> float:
        """Return the power from which the response to a move is counted."""
        if not self.direction:
            return (self.played.level_kw(2) + self.played.level_kw(5)) / 2
        return self.played.level_kw(0 if move < 2 else 4)

    def way(self, move: int) -> int:
        return self.direction or (1 if move == 2 else -1)

    @property
    def held(self) -> list[int]:
        """The moves to full activation whose steady state counts."""
        return [number for number, move in enumerate(self.played.sequence.moves) if move.endures]

    def steady(self, move: int) -> float:
        return self.way(move) * (self.played.level_kw(move + 1) - self.rest_kw(move)) / self.declared_kw + 0.0

    def mean(self, move: int, from_s: float | FloatArray, to_s: float | FloatArray) -> FloatArray:
        """Return the mean response between two times after a move's start."""
        start_s = self.played.starts_s[move]
        mean_kw = self.played.log.mean_kw(start_s + from_s, start_s + to_s)
        return self.way(move) * (mean_kw - self.rest_kw(move)) / self.declared_kw + 0.0  # never -0

    def at(self, move: int, after_s: float) -> float:
        return float(self.mean(move, after_s - INSTANT_S / 2, after_s + INSTANT_S / 2))

    def way_covered(self, move: int, after_s: float) -> float:
        """Return the share of the change that a move calls for which has come, as a mean over 10 s."""
        from_the_other_side = move - 1 in self.held
        start = -self.steady(move - 1) if from_the_other_side else 0.0
        return (float(self.mean(move, after_s - 5, after_s + 5)) - start) / (2 if from_the_other_side else 1)

    def moving_mean(self, move: int, from_s: float, width_s: float) -> FloatArray:
        """Return the means over `width_s`, from so long after a move's start until the next move."""
        lasts_s = self.played.starts_s[move + 1] - self.played.starts_s[move] - STEP_SLACK_S
        starts_s = np.arange(from_s, lasts_s - width_s, width_s / 10)
        return self.mean(move, starts_s, starts_s + width_s)


def judge(evidence: Evidence) -> Judgement:
    """Where the steps or ramps were played several times, the worst counts."""
    product, loop, least = evidence.product, evidence.loop, evidence.product.least_factor
    responses = [Response(played, evidence.declared_kw, product.direction) for played in evidence.sequences]
    found = {"steady_state": steady_state(responses, least)}
    found["rise"] = rise(responses)
    found["endurance"] = endurance(responses, found["steady_state"].factor)
    if product.direction:
        power = min(response.at(4, EARLY_S) for response in responses)
        energy_s = min(float(response.mean(4, 0, EARLY_S)) * EARLY_S for response in responses)
        found["power"] = _at_least(power, EARLY_POWER, least, f"{power:.1%} of the capacity, 7.5 s into ramp 5")
        found["energy"] = _at_least(energy_s, EARLY_ENERGY_S, least, f"{energy_s:.2f} s of the capacity by then")
        found["no_fall"], found["deactivation"] = no_fall(responses), deactivation(responses)
        found["release"] = release(responses)
    found["stability"], found["performance"] = stability(loop), performance(loop)
    worst = max(evidence.sines, key=lambda sine: sine.nonlinearity)
    left = f"What the fitted sine leaves, over that sine, is greatest at {worst.period_s:g} s"
    found["linearity"] = Requirement(worst.nonlinearity < 1, worst.nonlinearity, 1.0, left)
    return Judgement(evidence.declared_kw, found)


def steady_state(responses: list[Response], least_factor: float) -> Requirement:
    shares = [response.steady(move) for response in responses for move in response.held]
    ways = ["up" if response.way(move) > 0 else "down" for response in responses for move in response.held]
    each = " and ".join(f"{share:.1%} {way}" for share, way in zip(shares, ways, strict=True))
    reason = f"As a share of the capacity, the steady response is {each}"
    enough = _at_least(min(shares), UNDER, least_factor, reason)
    most = OVER * enough.factor
    if enough.passed and most - max(shares) < enough.value - enough.limit:
        return Requirement(max(shares) <= most + ROUNDING, max(shares), most, reason, enough.factor)
    return enough


def rise(responses: list[Response]) -> Requirement:
    """The sines are to show how quick it is. This keeps a step that belies them from passing on its end alone."""
    least = min(response.way_covered(move, RISE_S) for response in responses for move in response.held)
    reason = f"A minute after a call for all of it, the response has come {least:.0%} of the way"
    return Requirement(least >= RISE, least, RISE, reason)


def endurance(responses: list[Response], factor: float) -> Requirement:
    """Once the response has risen, its mean over 10 s stays up for as long as the frequency is held."""
    lowest, shortest_s = math.inf, math.inf
    for response in responses:
        for move in response.held:
            means = response.moving_mean(move, 0, 10)
            latest = round(response.played.sequence.moves[move].lasts_s) - 10  # there is a mean for each second
            lowest = min(lowest, float(means[min(_risen(means, factor), latest) :].min()))
            shortest_s = min(shortest_s, np.diff(response.played.starts_s)[move])
    reason = f"Held for {shortest_s / 60:.0f} min, the response stays at {lowest:.1%} of the capacity or more"
    return Requirement(lowest >= ENDURING * factor, lowest, ENDURING * factor, reason)


def _risen(means: FloatArray, factor: float) -> int:
    """Return where the rise ends: at its first top at the full response, or where much of it is given up again."""
    given = np.maximum(means, 0)
    full = means >= min(UNDER * factor, means.max())
    end = int(np.argmax(full | (np.maximum.accumulate(given) - given > GIVEN_UP)))
    return end + int(np.argmax(np.diff(means[end:], append=-np.inf) <= 0))


def no_fall(responses: list[Response]) -> Requirement:
    falls = [response.at(4, EARLY_S) - response.moving_mean(4, EARLY_S, 1).min() for response in responses]
    fall = max(0.0, float(max(falls)))
    return Requirement(fall <= FALL, fall, FALL, f"From then until ramp 6 it falls by {fall:.1%} of the capacity")


def deactivation(responses: list[Response]) -> Requirement:
    lengths_s = np.arange(0.1, AFTER_NADIR_S + 0.05, 0.1)
    overshoot_s = 0.0
    for response in responses:
        above = response.mean(0, NADIR_S, NADIR_S + lengths_s) - min(abs(response.at(0, NADIR_S)), 0.5)
        overshoot_s = max(overshoot_s, float((above * lengths_s).max()))
    reason = f"After the turn of ramp 1 it gives {overshoot_s:.2f} s of the capacity too much"
    return Requirement(overshoot_s <= OVERSHOOT_S, overshoot_s, OVERSHOOT_S, reason)


def release(responses: list[Response]) -> Requirement:
    left = max(0.0, *(response.steady(5) for response in responses))
    return Requirement(left <= LEFT, left, LEFT, f"Five minutes after ramp 6, {left:.1%} of the capacity is left on")


def stability(loop: Loop) -> Requirement:
    limit, right = RADIUS * MARGIN, loop.passes_on_the_right
    side = "passes to the right of -1" if right else "does not pass to the right of -1, so the system is unstable"
    reason = f"The Nyquist curve {side}; its least distance is {loop.distance:.3f}"
    return Requirement(right and loop.distance >= limit, loop.distance, limit, reason)


def performance(loop: Loop) -> Requirement:
    def ratios(factor: float) -> FloatArray:
        return loop.closed_gain(factor) / loop.allowed_gain

    factors = (thousandths / 1000 for thousandths in range(1000, round(1000 * loop.product.least_factor) - 1, -1))
    factor = next((factor for factor in factors if ratios(factor).max() < 1), 1.0)
    worst, period_s = float(ratios(factor).max()), loop.periods_s[ratios(factor).argmax()]
    reason = f"The closed loop's gain, over what is allowed, is greatest at {period_s:g} s"
    return Requirement(worst < 1, worst, 1.0, reason, factor)


def _at_least(value: float, limit: float, least_factor: float, reason: str) -> Requirement:
    """A miss is cured by the least reduction of the capacity that will do, if the rules allow as much."""
    factor = min(1.0, math.floor(1000 * value / limit + 1e-6) / 1000)
    if factor < least_factor:
        return Requirement(False, value, limit, reason)
    return Requirement(True, value, limit * factor, reason, factor)


def spare_delay_s(evidence: Evidence, least_s: float = 0.0) -> float | None:
    """Return how much later the whole response could come before it first fails, to a millisecond.

    For one that fails now it is negative, or None if it would not pass at `least_s` either.
    """

    def passes(delay_s: float) -> bool:
        return judge(evidence.delayed(delay_s)).passed

    good_s = 0.0
    while not passes(good_s):
        if good_s <= max(least_s, -MOST_DELAY_S):
            return None
        good_s = max(good_s - DELAY_STEP_S, least_s)
    while good_s < MOST_DELAY_S and passes(good_s + DELAY_STEP_S):
        good_s += DELAY_STEP_S
    for half in range(1, 8):
        if passes(later_s := good_s + DELAY_STEP_S / 2**half):
            good_s = later_s
    return math.floor(1000 * good_s) / 1000
