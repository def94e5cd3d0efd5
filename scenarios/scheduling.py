"""Spares mosaik's scheduler work that changes nothing."""

from typing import Any

from mosaik.progress import Progress


class _Progress(Progress):
    """After each step of any simulator, mosaik sets every simulator's progress and rechecks all who wait on it.

    Where the time is the very one that it holds, nobody can have been waiting for that. Those checks
    are a fifth of the time of a TC17 run.
    """

    def set(self, time: Any) -> None:
        if time is not self.time:
            super().set(time)


def skip_idle_checks(world: Any) -> None:
    """Call this on a wired AsyncWorld, just before it runs. It touches that world alone."""
    for runner in world.compile(use_cache=True).values():
        runner.progress = _Progress(runner.progress.time)
