"""An aggregator's picture of its units: who reports, who delivers, and how to share a volume among them.

A unit is set aside if it is silent for 4.5 reports, or misses its share for 12 s. If its reports come late, each new
share gets that time. One that lets go of what it already gave gets half of it, since it is not merely slow. It stays
aside for a minute. Several that are set aside together stay so until one of them follows a small set-point, on trial.
A report that is over 4.5 reports late counts as lost.

A unit that comes back from such a trial or silence, or from a shorter silence without its relief, is used last, by the
dispatch unit too, until its link has been steady for 27 s.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

SILENT_PERIODS = 4.5
GRACE_MS = 12_000  # how long a unit may miss its share before it is set aside
PENALTY_MS = 60_000  # and how long it then stays aside
PROBE_SLACKS = 5  # the share that tries a unit which is set aside: a tenth of its rating
MISS = 0.3  # of its share
GAP_PERIODS = 2.5
SHAKY_MS = 27_000  # a unit that has dropped out is used last, until it has reported without a gap for so long


class Portfolio:
    """Arrays over one fleet. Relief is a unit's baseline less its power, times its effect on the congestion point.

    So a unit whose effect is negative relieves by drawing more, and one with none is left alone.
    """

    def __init__(
        self,
        now_ms: int,
        rated_kw: Sequence[float],
        telemetry_ms: int,
        lease_ms: int,
        effects: Sequence[float] | None = None,
    ) -> None:
        size = len(rated_kw)
        self.effect = np.ones(size) if effects is None else np.asarray(effects, dtype=float)
        self.kw_per_relief = np.divide(1, self.effect, out=np.zeros(size), where=self.effect != 0)
        self.draws_more = self.effect < 0 if (self.effect < 0).any() else None
        self.slack_kw = 0.02 * np.asarray(rated_kw, dtype=float) * abs(self.effect)
        self.joint_slack_kw = float(np.linalg.norm(self.slack_kw))  # independent errors add up by their squares
        self.silent_ms = SILENT_PERIODS * telemetry_ms
        self.grace_ms = max(GRACE_MS, 3 * telemetry_ms)
        self.lease_ms = lease_ms
        self.baseline_kw, self.relief_kw, self.flex_kw, self.share_kw = np.zeros((4, size))
        self.heard_ms, self.obeyed_ms, self.aside_until_ms = np.full((3, size), float(now_ms))
        self.usable = np.ones(size, dtype=bool)
        self.held = np.zeros(size, dtype=bool)
        self.gap_ms = GAP_PERIODS * telemetry_ms
        self.last_kw, self.shaky_until_ms = np.zeros((2, size))  # the relief that each last reported
        self.shaky: np.ndarray | None = None  # None while no unit is
        self.telemetry_ms = telemetry_ms
        self.late = np.zeros(size, dtype=bool)  # whether its last report was over a period old when it came
        self.judged_kw = self.share_kw  # the share from which each unit's grace runs
        self.reached_kw = np.zeros(size)  # what each gave when its grace began, but no more than any share since
        self.measured_ms = -1
        self.probed: int | None = None
        self.failed_trials = np.zeros(size, dtype=int)

    def aside(self, now_ms: int) -> np.ndarray:
        """Return which units are set aside for missing their shares."""
        return self.aside_until_ms > now_ms

    def keep_aside(self, now_ms: int, aside: np.ndarray) -> None:
        """Go on from before a restart: to count on those units again would only cost another outage."""
        self.aside_until_ms[aside], self.usable[aside] = now_ms + PENALTY_MS, False

    def note(self, now_ms: int, units: Any, body: Mapping[str, Any]) -> bool:
        """Take in telemetry, unless newer has been seen."""
        if body["measured_ms"] < self.measured_ms - self.silent_ms:
            return False
        self.measured_ms = max(self.measured_ms, body["measured_ms"])
        where = slice(None) if units is None else units
        baseline_kw, utmost_kw, effect = body["baseline_kw"], body["min_kw"], self.effect[where]
        if self.draws_more is not None:
            utmost_kw = np.where(self.draws_more[where], body["max_kw"], utmost_kw)
        self.baseline_kw[where] = baseline_kw
        self.relief_kw[where] = effect * (baseline_kw - body["power_kw"])
        self.flex_kw[where] = effect * (baseline_kw - utmost_kw)
        if now_ms - self.heard_ms[where].min() > self.gap_ms:
            self._note_returns(now_ms, where)
        self.heard_ms[where], self.last_kw[where] = now_ms, self.relief_kw[where]
        self.late[where] = now_ms - body["measured_ms"] > self.telemetry_ms
        return True

    def _note_returns(self, now_ms: int, where: Any) -> None:
        """After a short gap, one unit that has lost its relief tells on the rest: a quick one has it back already."""
        gap_ms, until_ms = now_ms - self.heard_ms[where], self.shaky_until_ms[where]
        back = gap_ms > self.gap_ms
        dropped = back & (self.relief_kw[where] < (1 - MISS) * self.last_kw[where] - self.slack_kw[where])
        shaky = back & (dropped.any() | (gap_ms > self.silent_ms) | (until_ms > self.heard_ms[where]))
        self.shaky_until_ms[where] = np.where(shaky, now_ms + SHAKY_MS, until_ms)

    def supervise(self, now_ms: int) -> np.ndarray:
        """Set aside units that are silent or do not deliver, take back the rest, and return who changed."""
        slack_kw = self._slack_now_kw()
        allowed_kw = MISS * abs(self.share_kw) + slack_kw
        obeying = abs(self.relief_kw - self.share_kw) <= allowed_kw
        excused = obeying | ~self.usable
        if self.late.any():  # on a slow link, each new share needs its own time, and so does a ramp of small steps
            excused |= self.late & (abs(self.share_kw - self.judged_kw) > allowed_kw)
        self.obeyed_ms[excused] = now_ms
        self.judged_kw = np.where(excused, self.share_kw, self.judged_kw)
        self.reached_kw = np.minimum(np.where(excused, self.relief_kw, self.reached_kw), self.share_kw)
        if not excused.all():
            let_go = self.relief_kw < (1 - MISS) * self.reached_kw - slack_kw
            grace_ms = np.where(let_go, max(self.grace_ms / 2, self.gap_ms), self.grace_ms)
            self.aside_until_ms[self.obeyed_ms < now_ms - grace_ms] = now_ms + PENALTY_MS
        if self.probed is not None:  # until a restarted aggregator has a volume it sends no share, and none is followed
            self._judge_trial(now_ms, self.probed, obeying[self.probed] and self.share_kw[self.probed] > 0)
        heard, aside = self.heard_ms >= now_ms - self.silent_ms, self.aside(now_ms)
        self.held = ~heard & ~aside  # it may still hear us, and must not be released while it is counted on
        usable, self.probed = heard & ~aside, self._to_probe(heard & aside) if aside.any() else None
        # A silent unit holds its last set-point until the lease runs out, and is neutral after that.
        self.relief_kw[self.heard_ms < now_ms - max(self.lease_ms, self.silent_ms)] = 0.0
        changed = (usable != self.usable).nonzero()[0]
        self.usable = usable
        self.shaky = self.shaky_until_ms > now_ms if self.shaky_until_ms.max() > now_ms else None
        return changed

    def _judge_trial(self, now_ms: int, probed: int, obeying: bool) -> None:
        together = ~self.usable & (abs(self.aside_until_ms - self.aside_until_ms[probed]) <= self.grace_ms)
        if obeying:  # so it was their link, and that works again
            self.aside_until_ms[together] = now_ms
            self.shaky_until_ms[together] = now_ms + SHAKY_MS - self.gap_ms  # the trial took about that gap
        elif self.aside_until_ms[together].min() <= now_ms:  # to count on them again would only cost another outage
            self.aside_until_ms[together] = now_ms + PENALTY_MS
            self.failed_trials[probed] += 1

    def _slack_now_kw(self) -> np.ndarray:
        """A small volume gives shares within the units' slack. If it is missed as a whole, they share one slack."""
        counted = self.usable & (self.share_kw > 0)
        asked_kw = self.share_kw @ counted
        if self.relief_kw @ counted >= (1 - MISS) * asked_kw - self.joint_slack_kw:
            return self.slack_kw
        return np.where(counted, self.slack_kw * (self.joint_slack_kw / self.slack_kw.sum()), self.slack_kw)

    def _to_probe(self, aside: np.ndarray) -> int | None:
        """Units that miss their shares together may have lost their link. They take turns on trial, smallest first."""
        fit = aside & (self.flex_kw > PROBE_SLACKS * self.slack_kw)
        if np.count_nonzero(fit) < 2:
            return None
        due = fit & (self.failed_trials == self.failed_trials[fit].min())
        return int(np.where(due, self.slack_kw, np.inf).argmin())

    def available_kw(self) -> float:
        return float(np.where(self.usable, self.flex_kw, self.relief_kw).sum())

    def shaky_kw(self) -> float:
        """Return the part of `available_kw` that lies with units which have lately dropped out."""
        if self.shaky is None:
            return 0.0
        return float(np.maximum(np.where(self.usable, self.flex_kw, self.relief_kw), 0.0)[self.shaky].sum())

    def share(self, volume_kw: float) -> np.ndarray:
        """Return power set-points that share a volume by flexibility; NaN leaves a unit neutral."""
        # Units set aside deliver what they do, and one at its owner's limit may have to draw extra.
        given_kw = np.where(self.usable, np.minimum(self.flex_kw, 0.0), self.relief_kw)
        if self.held.any():  # silent units may hear us, so they are not kept at more than is wanted
            held_kw = np.maximum(given_kw, 0.0) * self.held
            if (excess_kw := min(given_kw.sum() - volume_kw, held_kw.sum())) > 0:
                given_kw -= held_kw * (excess_kw / held_kw.sum())
        room_kw = np.maximum(self.flex_kw, 0.0) * self.usable
        self.share_kw = given_kw
        for part_kw in (room_kw,) if self.shaky is None else (room_kw * ~self.shaky, room_kw * self.shaky):
            if (total_kw := part_kw.sum()) > 0:
                fraction = min(max((volume_kw - self.share_kw.sum()) / total_kw, 0.0), 1.0)
                self.share_kw = self.share_kw + fraction * part_kw
        ordered = np.where(self.usable, self.flex_kw, self.relief_kw * self.held) != 0
        if self.probed is not None:
            self.share_kw[self.probed], ordered[self.probed] = PROBE_SLACKS * self.slack_kw[self.probed], True
        return np.where(ordered, self.baseline_kw - self.share_kw * self.kw_per_relief, np.nan)
