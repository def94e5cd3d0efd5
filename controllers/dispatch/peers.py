"""What the dispatch unit knows of each aggregator, and how it moves returned ones back to their shares."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

from aggbench.controllers.dispatch.detectors import PhiDetector, TimeoutDetector


class Standing(Enum):
    RESPONSIVE = auto()
    UNRESPONSIVE = auto()
    STRUCK = auto()


@dataclass
class Peer:
    """What the dispatch unit knows of one aggregator."""

    name: str
    detector: TimeoutDetector | PhiDetector
    heard_ms: int
    heard: bool = False  # since our own start
    standing: Standing = Standing.RESPONSIVE
    available_kw: float = math.inf
    firm_kw: float = math.inf
    reported_kw: float = 0.0  # the volume that it last said it holds
    delivered_kw: float = 0.0
    ordered_kw: float = 0.0
    ordered_ms: int = 0
    seq: int = -1
    acked_ms: int = 0
    unacked: dict[int, int] = field(default_factory=dict)  # when each order that awaits its ack was sent, by seq
    retry_ms: int = 0
    limited: bool = False  # the last plan took all that it had available
    forgot: bool = False  # it restarted, and lost our order
    lost_ms: int = 0  # when the silence began
    probes: dict[int, int] = field(default_factory=dict)  # when each handshake was sent, by seq
    steady_since_ms: int | None = None  # since when handshakes have succeeded without a break
    pinned_kw: float | None = None  # its share while it is being taken back
    overdue: bool = False  # at the last review, an order had waited for its ack for more than a round trip

    @property
    def steady_kw(self) -> float:
        """What it can give without the units that have lately dropped out."""
        return min(self.available_kw, self.firm_kw)

    @property
    def unacked_since_ms(self) -> int | None:
        return next(iter(self.unacked.values()), None)


def hand_back(peers: list[Peer], ideal_kw: Mapping[str, float], step_kw: float) -> None:
    """Move those that have returned by one step between them: if they all fail again at once, no more is lost.

    They arrive together, since one that was let go early would be given all that the others still lack, at a stroke.
    """
    pinned_kw = {peer.name: peer.pinned_kw for peer in peers if peer.pinned_kw is not None}
    moving = [peer for peer in peers if peer.name in pinned_kw and not peer.overdue]
    gaps_kw = [ideal_kw[peer.name] - pinned_kw[peer.name] for peer in moving]
    way_kw = max(sum(kw for kw in gaps_kw if kw > 0), -sum(kw for kw in gaps_kw if kw < 0))
    for peer, gap_kw in zip(moving, gaps_kw, strict=True):
        if way_kw > step_kw:
            peer.pinned_kw = pinned_kw[peer.name] + gap_kw * step_kw / way_kw
        else:
            peer.pinned_kw = ideal_kw[peer.name] if len(moving) < len(pinned_kw) else None
