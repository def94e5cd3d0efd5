"""The truth about some links, recorded so that a verdict need not take a controller's word or silence for it."""

import numpy as np

from aggbench.simulators.ict.network import Network, ReachSetup, Watched


class Reach:
    """For each watched link, the share of its far ends that could be reached throughout the last step."""

    def __init__(self, network: Network, settings: ReachSetup) -> None:
        self.network, self.settings = network, settings
        self._now = self._least = self._shares(0)

    def note_change(self, now_ms: int) -> None:
        self._now = self._shares(now_ms)
        self._least = np.minimum(self._least, self._now)

    def take(self, now_ms: int) -> np.ndarray:
        if not self.network.is_plain:  # then links change without any fault doing so
            self.note_change(now_ms)
        least, self._least = self._least, self._now
        return least

    def _shares(self, now_ms: int) -> np.ndarray:
        return np.array([self._share(now_ms, watched) for watched in self.settings.links.values()])

    def _share(self, now_ms: int, watched: Watched) -> float:
        if not watched.others:
            return float(not self.network.is_down(watched.one))
        works = [self._works(now_ms, watched.one, other) for other in watched.others]
        if all(each is True or np.all(each) for each in works):
            return 1.0
        sizes = (len(self.network.fleets.get(other, [other])) for other in watched.others)
        reached = np.concatenate([np.full(size, each) for size, each in zip(sizes, works, strict=True)])
        return float(np.average(reached, weights=np.maximum(watched.weights or np.ones(len(reached)), 1e-9)))

    def _works(self, now_ms: int, one: str, other: str) -> bool | np.ndarray:
        """Return one answer, or one for each unit of a fleet."""
        out_ms, out_loss = self.network.probe(now_ms, one, other)
        back_ms, back_loss = self.network.probe(now_ms, other, one)
        most_loss = self.settings.most_loss
        return (out_ms + back_ms < self.settings.within_ms) & (out_loss <= most_loss) & (back_loss <= most_loss)
