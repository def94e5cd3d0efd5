"""The truth about some links, recorded so that a verdict need not take a controller's word or silence for it."""

import numpy as np

from aggbench.simulators.ict.network import Network, ReachSetup, Watched


class Reach:
    """For each watched link, the share of its far ends that could be reached throughout the last step."""

    def __init__(self, network: Network, settings: ReachSetup) -> None:
        self.network, self.settings = network, settings
        self._now = self._least = self._shares()

    def note_change(self) -> None:
        self._now = self._shares()
        self._least = np.minimum(self._least, self._now)

    def take(self) -> np.ndarray:
        least, self._least = self._least, self._now
        return least

    def _shares(self) -> np.ndarray:
        return np.array([self._share(watched) for watched in self.settings.links.values()])

    def _share(self, watched: Watched) -> float:
        if not watched.others:
            return float(not self.network.is_down(watched.one))
        reached = np.concatenate([self._reached(watched.one, other) for other in watched.others])
        if reached.all() or not reached.any():
            return float(reached.all())
        return float(np.average(reached, weights=np.maximum(watched.weights or np.ones(len(reached)), 1e-9)))

    def _reached(self, one: str, other: str) -> np.ndarray:
        (out_ms, out_loss), (back_ms, back_loss) = self.network.probe(one, other), self.network.probe(other, one)
        works = (out_ms + back_ms < self.settings.within_ms) & (
            np.maximum(out_loss, back_loss) <= self.settings.most_loss
        )
        return np.broadcast_to(works, len(self.network.fleets.get(other, [other])))
