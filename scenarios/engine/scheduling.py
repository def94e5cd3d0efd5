"""Spares mosaik's scheduler work that changes nothing. The order of steps stays mosaik's own.

This leans on mosaik's insides, which is why pyproject.toml bounds its version closely.
"""

import asyncio
from typing import Any

from mosaik import scheduler
from mosaik.progress import Progress

_advance_progress = scheduler.advance_progress


class _Progress(Progress):
    """How far one simulator has come, and who waits for it."""

    def __init__(self, initial: Any, done: "asyncio.Future[None]") -> None:
        super().__init__(initial)
        self._done = done  # one for all inputs that are ready, so that `gather` waits for it once
        self._inputs: list[tuple[int, asyncio.Future[None]]] = []

    def set(self, time: Any) -> None:
        super().set(time)
        now, waiting, self._inputs = time.time, self._inputs, []
        for passed, future in waiting:
            if now <= passed:
                self._inputs.append((passed, future))
            elif not future.done():
                future.set_result(None)

    def has_passed(self, target: Any, shift: Any = None) -> Any:
        """Return a future, where mosaik would start a task for each input of each step."""
        if shift is None or len(target.tiers) > 1:
            return super().has_passed(target, shift)
        if self.time.time > (passed := target.time - shift.tiers[0]):
            return self._done
        self._inputs.append((passed, future := self._done.get_loop().create_future()))
        return future


def _advance_unless_idle(sim: Any, world: Any) -> None:
    """After any step mosaik works out every simulator's progress. One that stands at its next step cannot move."""
    if not (type(sim.progress) is _Progress and sim.next_steps and sim.next_steps[0] is sim.progress.time):
        _advance_progress(sim, world)


def skip_idle_checks(world: Any, loop: asyncio.AbstractEventLoop) -> None:
    """Call this on a wired AsyncWorld, just before it runs. Other worlds run as they did."""
    scheduler.advance_progress = _advance_unless_idle
    (done := loop.create_future()).set_result(None)
    for runner in world.compile(use_cache=True).values():
        runner.progress = _Progress(runner.progress.time, done)
