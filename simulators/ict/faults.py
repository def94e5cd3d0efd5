"""Which links a fault or a link setting applies to."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aggbench.formats.runfile.writer import FATES
from aggbench.simulators.ict.mail import Roles

DELIVERED, LOST, CUT, CRASHED, IN_FLIGHT = range(len(FATES))
Fleets = Mapping[str, Sequence[str]]
Match = Any  # a bool, or on a fleet's link an array with a bool per unit


def member(side: Collection[str] | None, name: str, fleets: Fleets) -> Match:
    """Tell whether an entity, or each unit of a fleet, is on a side. None is everyone."""
    if side is None or name in side:
        return True
    return np.array([unit in side for unit in fleets[name]]) if name in fleets else False


def holder(target: str, roles: Roles, taken: Collection[str]) -> str | None:
    """Return the node that a target such as `aggregator-1/lc` means: the highest id among the least busy."""
    aggregator, _, role = target.rpartition("/")
    holders = [
        (-len(held.split()), number, node)
        for node, (owner, number, held) in roles.items()
        if owner == aggregator and role in held.split() and node not in taken
    ]
    return max(holders)[2] if holders else None


@dataclass
class Fault:
    """One scheduled fault between `targets` and `peers`."""

    name: str
    kind: str
    targets: list[str]
    at_ms: int
    end_ms: int
    peers: list[str] | None = None
    loss: float = 0.0
    delay_ms: int = 0
    _matches: dict[tuple[str, str], Match] = field(default_factory=dict, repr=False)

    @property
    def fate(self) -> int | None:
        """What becomes of a message in flight on a link that this fault takes down."""
        return None if self.kind in ("loss", "delay") else CRASHED if self.kind == "crash" else CUT

    def hits(self, sender: str, receiver: str, fleets: Fleets) -> Match:
        link = (sender, receiver)
        if link not in self._matches:
            match = self._match(sender, receiver, fleets)
            self._matches[link] = match if match is True or np.any(match) else False
        return self._matches[link]

    def _match(self, sender: str, receiver: str, fleets: Fleets) -> Match:
        sends, receives = member(self.targets, sender, fleets), member(self.targets, receiver, fleets)
        if self.kind == "crash":
            return sends | receives
        if self.kind == "partition":
            return sends ^ receives
        up = sends & member(self.peers, receiver, fleets)
        down = receives & member(self.peers, sender, fleets)
        return up if self.kind == "cut-up" else down if self.kind == "cut-down" else up | down
