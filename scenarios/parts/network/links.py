"""The table `ict`: the links' settings, checked and made into the ICT simulator's."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from aggbench.controllers.base import to_ms
from aggbench.formats.errors import Problems
from aggbench.formats.roundtrips import read_round_trips
from aggbench.formats.series.readoptions import ReadOptions
from aggbench.formats.settings import Table
from aggbench.scenarios.parts.values import Period, Share
from aggbench.simulators.ict.links.settings import GIVE_UP_MS, QUEUE_BYTES, LinkSetup, Trace

Transport = Literal["datagram", "tcp"]
Latency = Annotated[float, Field(ge=1, le=3_600_000)]
Jitter = Annotated[float, Field(ge=0, le=3_600_000)]
Burst = Annotated[float, Field(ge=0, le=86400)]
Rate = Annotated[float, Field(ge=0.01, allow_inf_nan=True)]
Queue = Annotated[float, Field(ge=0, le=1e6)]
Reconnect = Annotated[float, Field(ge=0.1, le=86400)]
LARGE_BYTES = 500  # few messages are larger
NEEDS: list[tuple[tuple[str, ...], Callable[["IctSettings"], object], str, str]] = [
    (("burst_s",), lambda link: link.loss, "without loss on the link itself", "loss"),
    (("queue_kb",), lambda link: link.rate_kbit_s, "without a rate", "rate_kbit_s"),
    (("give_up_s", "reconnect_s"), lambda link: link.transport == "tcp", "on datagrams", 'transport = "tcp"'),
]


class LinkSettings(Table):
    between: list[str] = Field(min_length=2, max_length=2, examples=[["dispatch", "aggregator-2"]])
    """The link's two ends. `aggregator-1/units` stands for all of an aggregator's units."""
    latency_ms: Latency | None = None
    """This link's least latency."""
    jitter_ms: Jitter | None = None
    """This link's jitter."""
    loss: Share | None = None
    """This link's loss."""
    burst_s: Burst | None = None
    """This link's mean spell of loss."""
    transport: Transport | None = None
    """This link's transport."""
    give_up_s: Period | None = None
    """How long this link's TCP tries a message."""
    reconnect_s: Reconnect | None = None
    """This link's time between tries to connect."""
    rate_kbit_s: Rate | None = None
    """This link's rate; `inf` for no limit."""
    queue_kb: Queue | None = None
    """This link's queue."""
    trace: str | None = Field(None, examples=["ping.txt"])
    """This link's measured round trips."""
    trace_column: str | int | None = Field(None, examples=["rtt_ms"])
    """Their column."""
    trace_step_s: Period | None = None
    """The time between their pings."""
    read: ReadOptions = ReadOptions()


class IctSettings(Table):
    latency_ms: Latency = 20
    """The least latency of a message, rounded to a millisecond."""
    jitter_ms: Jitter = 5
    """Added to the latency: uniform, from 0 to this."""
    loss: Share = 0.0
    """The share of messages that are lost; over TCP, of packets."""
    burst_s: Burst = 0
    """The mean length of a spell of loss. With 0, each message is lost by itself."""
    transport: Transport = "datagram"
    """With `datagram` a lost message is gone. With `tcp` it is sent again, and later ones wait behind it."""
    give_up_s: Period = GIVE_UP_MS / 1000
    """How long TCP tries a message, before it closes the connection and loses all that waits."""
    reconnect_s: Reconnect = 1
    """The time between TCP's tries to connect again."""
    rate_kbit_s: Rate | None = Field(None, examples=[9.6])
    """Each link's rate, each way. Messages queue behind each other. By default there is no limit."""
    queue_kb: Queue = QUEUE_BYTES / 1000
    """With a rate, a datagram is lost if more kilobytes than this are waiting."""
    trace: str | None = Field(None, examples=["ping.txt"])
    """Measured round trips to play back in place of latency and jitter: `ping`'s output, or a time series."""
    trace_column: str | int | None = Field(None, examples=["rtt_ms"])
    """In a time series, the round trips' column, by name or by number from 1."""
    trace_step_s: Period | None = Field(None, examples=[0.2])
    """The time from one ping to the next, where `ping`'s output does not tell it."""
    read: ReadOptions = ReadOptions()
    processing_ms: float = Field(0, ge=0, le=60_000)
    """The time that an entity takes for each message that it receives, one after another."""
    clock_error_ms: float = Field(1, ge=0, le=60_000)
    """Each entity's clock is off by a constant of at most this, either way."""
    lockstep: bool = False
    """Simulate one millisecond at a time. It is slower and gives the same results, which it serves to prove."""
    unit_log: Literal["auto", "each", "counts"] = "auto"
    """Log traffic with units as a row for `each` message, or as `counts`; `auto` counts above 200 units."""
    links: dict[str, LinkSettings] = Field(default_factory=dict)

    def round_trip_ms(self) -> int:
        """Return how long to allow for a message and its answer on the slowest link, whatever the clocks' errors."""
        one_way_ms = max(_slowest_ms(link) for link in plan_links(self, 0, Problems("")))
        return 2 * round(one_way_ms + self.processing_ms + self.clock_error_ms) + 100


def plan_links(ict: IctSettings, duration_s: float, problems: Problems) -> list[LinkSetup]:
    """Return the usual link, and then those of `ict.links`."""
    usual = _trace("ict", ict, duration_s, problems)
    links = [_link(ict, [], usual)]
    for name, link in ict.links.items():
        trace = _trace(f"ict.links.{name}", link, duration_s, problems)
        if not link.trace and link.latency_ms is None and link.jitter_ms is None:
            trace = usual
        links.append(_link(_in_force(ict, link), link.between, trace))
    return links


def unused_link_keys(ict: IctSettings) -> Iterator[str]:
    """Yield the keys that were set and that no link can act on, with the reason."""
    for keys, acts, why, cure in NEEDS:
        for key in keys:
            heirs = [_in_force(ict, link) for link in ict.links.values() if getattr(link, key) is None]
            if getattr(ict, key) != IctSettings.model_fields[key].default and not any(map(acts, (ict, *heirs))):
                yield f"ict.{key}: has no effect {why}; set ict.{cure}"
            for name, link in ict.links.items():
                if getattr(link, key) and not acts(_in_force(ict, link)):
                    yield f"ict.links.{name}.{key}: has no effect {why}; set ict.links.{name}.{cure}"


def _in_force(ict: IctSettings, link: LinkSettings) -> IctSettings:
    return ict.model_copy(update=link.model_dump(exclude_none=True))


def _link(ict: IctSettings, between: list[str], trace: Trace | None) -> LinkSetup:
    return LinkSetup(
        latency_ms=int(trace.latency_ms.min()) if trace else round(ict.latency_ms),
        jitter_ms=0 if trace else round(ict.jitter_ms),
        loss=ict.loss,
        between=between,
        tcp=ict.transport == "tcp",
        burst_ms=max(1000 * ict.burst_s, 1) if ict.loss and ict.burst_s else 0.0,
        byte_ms=8 / ict.rate_kbit_s if ict.rate_kbit_s else 0.0,
        queue_bytes=round(1000 * ict.queue_kb),
        trace=trace,
        give_up_ms=to_ms(ict.give_up_s),
        reconnect_ms=to_ms(ict.reconnect_s),
    )


def _trace(table: str, link: IctSettings | LinkSettings, duration_s: float, problems: Problems) -> Trace | None:
    if not link.trace:
        for key in ("trace_column", "trace_step_s"):
            if getattr(link, key) is not None:
                problems.add(f"{table}.{key}", f"has no file to go with; set {table}.trace")
        return None
    with problems.under(f"{table}.trace"):
        trips = read_round_trips(Path(link.trace), link.trace_column, link.read, link.trace_step_s)
        doubts = list(trips.doubts if duration_s else ())
        if trips.length_s < duration_s:
            doubts.append(f"covers {trips.length_s:.6g} s, so it is played again and again")
        for doubt in doubts:
            logging.getLogger("aggbench").warning("%s: %s", link.trace, doubt)
        lost = np.isnan(trips.trips_ms)
        answered = np.maximum.accumulate(np.where(lost, lost.argmin(), np.arange(len(lost))))  # the last that was
        latency_ms = np.maximum(np.rint(trips.trips_ms[answered] / 2), 1).astype(int)
        at_ms = np.rint(1000 * trips.seconds).astype(int)
        return Trace(at_ms, latency_ms, lost, to_ms(trips.length_s))
    return None


def _slowest_ms(link: LinkSetup) -> float:
    most_ms = int(link.trace.latency_ms.max()) if link.trace else link.latency_ms + link.jitter_ms
    return most_ms + LARGE_BYTES * link.byte_ms
