"""Products on the wall clock. The bridge stands for them on the simulated network.

Such a product may send at any moment, so the bridge spends each round waiting on the wall clock. It publishes what the
ICT simulator delivers when that is due, and posts what a product sends at the time at which it came.
It ends a round half a latency sooner than it might, so that the next is worked out before any of its messages is due.
"""

import math
import sys
import threading
import time
from dataclasses import dataclass, replace
from heapq import heappop, heappush
from typing import ClassVar

from aggbench.controllers import Context, Event, Message
from aggbench.formats.errors import RunError
from aggbench.simulators.base import Inputs, Simulator, only
from aggbench.simulators.hosts.controllers import log_event
from aggbench.simulators.hosts.guests import Review
from aggbench.simulators.ict.mail import Arrival, Inbox, Outbox, Post
from aggbench.simulators.lab.clock import WallClock
from aggbench.simulators.lab.processes import NAP_S
from aggbench.simulators.lab.remote.mqtt.client import Packet
from aggbench.simulators.lab.remote.mqtt.product import Product
from aggbench.simulators.recording import Record
from aggbench.simulators.streams import stream_key

ASKING = ("request", "activate")  # the kinds that call for an answer
SWITCH_S = 0.0005  # Python's own 5 ms would keep the client's thread from noting when a message came
HELD_UP_MS = 1000  # from which a message is part of a backlog
LAST_WORDS_S = 1.0  # after a kill, in which what it had sent may still come
CHORE_S = 0.1  # the least idle time in which the run file is written


@dataclass(frozen=True)
class BridgeSetup:
    products: list[Product]
    clock: WallClock
    news: threading.Event  # all the products'


@dataclass
class Seat:
    product: Product
    review: Review
    up: bool = True
    killed_s: float = 0.0
    since_killed: int = 0  # its payloads after its last words
    spoke: bool = False
    asked_ms: int | None = None  # when an answer was first due
    second: tuple[int, int] = (0, 0)  # of the wall clock, and its messages in that


class Bridge(Simulator[BridgeSetup]):
    """It steps `after` everyone else, who would otherwise have to wait with it."""

    model = "Bridge"
    Setup = BridgeSetup
    inputs: ClassVar[tuple[str, ...]] = ("inbox", "after")
    posts: ClassVar[tuple[str, ...]] = ("outbox",)

    def __init__(self) -> None:
        super().__init__()
        self._switch_s = sys.getswitchinterval()

    def setup(self, settings: BridgeSetup) -> None:
        self.clock, self.news = settings.clock, settings.news
        self.seats = {p.spec.name: Seat(p, Review(p.spec.role, "product")) for p in settings.products}
        self._due: list[Arrival] = []
        self._sent: list[Post] = []
        self._reached_ms = self._until_ms = self._least_ms = self._answer_ms = self._row_ms = 0
        self._late_s = 0.0
        self.clock.before_start = self._launch
        sys.setswitchinterval(SWITCH_S)

    def finalize(self) -> None:
        sys.setswitchinterval(self._switch_s)

    def advance(self, time_ms: int, inputs: Inputs) -> int:
        inbox: Inbox = only(inputs, "inbox")
        if not time_ms:
            for seat in self.seats.values():
                self._start(seat, 0)
        elif time_ms % self.timing.step_ms == 0 or time_ms == self.timing.end_ms:
            self._sample()
            self._row_ms = time_ms
            self._see_that_they_answer(time_ms)
        for arrival in inbox["messages"]:
            heappush(self._due, arrival)
        until_ms, next_ms, window_ms = inbox["until_ms"], inbox["next_ms"], inbox["window_ms"]
        self._least_ms = next_ms if next_ms >= inbox["limit_ms"] else next_ms - window_ms + 1
        self._answer_ms = window_ms - window_ms // 2
        self._until_ms = until_ms
        if until_ms < inbox["limit_ms"]:
            self._expect_news(until_ms - window_ms)
        self._work()
        self._reached_ms = max(self._reached_ms, self._until_ms)
        self.out["outbox"], self._sent = Outbox(messages=self._sent, wake_ms=self._reached_ms), []
        return next_ms

    def drain(self, before_ms: int) -> list[Record]:
        self._sample()
        return super().drain(before_ms)

    def _launch(self) -> None:
        products = [seat.product for seat in self.seats.values()]
        for product in products:
            product.launch()
        ready_s = time.perf_counter() + max(product.spec.startup_s for product in products)
        while (left_s := ready_s - time.perf_counter()) > 0:
            for product in products:
                product.check()
            time.sleep(min(left_s, NAP_S))
        for product in products:  # the network is not there yet
            product.packets.clear()

    def _start(self, seat: Seat, time_ms: int) -> None:
        spec = seat.product.spec
        more = {"seed": stream_key(self.seed, "controller", spec.name), "speed": self.clock.speed}
        seat.product.send(time_ms, Message(spec.name, "start", spec.settings, sender="bench"), 0.0, **more)

    def _work(self) -> None:
        """Go through what happens before `_until_ms`, in order, waiting for the wall clock where it is behind."""
        while True:
            self.news.clear()
            now_s = time.perf_counter()
            next_ms = min(self._until_ms, self._due[0].due_ms) if self._due else self._until_ms
            next_s = self.clock.deadline_s(next_ms)
            for seat in self.seats.values():
                seat.product.time_ms = max(0, min(self._simulated_ms(now_s), next_ms))
                seat.product.check()
            waiting = [
                (seat.product.packets[0].at_s, name) for name, seat in self.seats.items() if seat.product.packets
            ]
            if waiting and min(waiting)[0] < next_s and self._reached_ms < self._until_ms:
                seat = self.seats[min(waiting)[1]]
                self._post(seat, seat.product.packets.popleft())
            elif next_s - now_s > CHORE_S and self.clock.chores:
                self.clock.chores.pop(0)()
            elif now_s < next_s:
                self.news.wait(min(next_s - now_s, NAP_S))
            elif next_ms < self._until_ms:
                self._deliver(heappop(self._due))
            else:
                return

    def _expect_news(self, cause_ms: int) -> None:
        """End the round in time for the messages that something at this time may lead to."""
        self._until_ms = min(self._until_ms, max(self._least_ms, cause_ms + self._answer_ms))

    def _deliver(self, arrival: Arrival) -> None:
        time_ms, message = arrival.due_ms, arrival.message
        seat = self.seats[message.receiver]
        if arrival.is_notice and message.kind == "crash":
            seat.up, seat.asked_ms = False, None
            seat.product.kill()
            seat.killed_s, seat.since_killed = time.perf_counter(), 0
        elif arrival.is_notice:
            seat.up = True
            self._start(seat, time_ms)
            seat.product.launch()
        elif seat.up:
            if time_ms - arrival.sent_ms >= HELD_UP_MS:
                seat.product.allow_for_backlog()
            seat.product.send(time_ms, message, (time_ms - arrival.sent_ms) / 1000 / self.clock.speed)
            self._late_s = max(self._late_s, time.perf_counter() - self.clock.deadline_s(time_ms))
            if seat.asked_ms is None and message.kind in ASKING:
                seat.asked_ms = time_ms

    def _post(self, seat: Seat, packet: Packet) -> None:
        product, spec = seat.product, seat.product.spec
        if not seat.up:
            self._see_that_it_is_dead(seat, packet)
            return
        time_ms = product.time_ms = min(max(self._simulated_ms(packet.at_s), self._reached_ms), self._until_ms - 1)
        self._late_s = max(self._late_s, self.clock.deadline_s(time_ms) - packet.at_s)
        actions, (second, count) = product.read(packet), seat.second
        if second != int(packet.at_s):
            second, count = int(packet.at_s), 0
        seat.second = (second, count + len(actions))
        if seat.second[1] > product.most_per_s:
            raise product.error(*product.flood(packet.topic))
        for action in actions:
            for each in (*seat.review.of(action, Context(spec.name, spec.settings)), action):
                if isinstance(each, Event):
                    log_event(self.recorder.events, time_ms, 0, spec.name, each)
                else:
                    seat.spoke = True
                    self._sent.append((time_ms, replace(each, sender=spec.name)))
                    self._expect_news(time_ms)

    def _see_that_it_is_dead(self, seat: Seat, packet: Packet) -> None:
        """One that lives through its crash forgets nothing, and would pass too easily. A last will may come late."""
        seat.since_killed += packet.at_s > seat.killed_s + LAST_WORDS_S
        if seat.since_killed > 1:
            name, topic = seat.product.spec.name, seat.product.client.hide(packet.topic)
            raise RunError(
                f"{name} still sends on {topic} after its cmd was killed, so its crash cannot be tested; stop any other"
                f" copy of it, and give a simulators.{name}.cmd that runs it directly, not through docker, ssh or sudo"
            )

    def _see_that_they_answer(self, time_ms: int) -> None:
        """Others may cover for a product that does nothing, so one that has sent no message in the end has failed."""
        for seat in (seat for seat in self.seats.values() if seat.up and not seat.spoke):
            spec = seat.product.spec
            waited_s = 0 if seat.asked_ms is None else (time_ms - seat.asked_ms) / 1000 / self.clock.speed
            if waited_s >= spec.timeout_s or time_ms == self.timing.end_ms:
                seat.product.time_ms = time_ms
                cure = (
                    f"`aggbench check` shows what it sends. If it is only slow, raise simulators.{spec.name}.timeout_s"
                )
                raise seat.product.error(f"gave no answer on {' or '.join(seat.product.topics)},", cure)

    def _sample(self) -> None:
        """Record the worst of the step that has just ended, in milliseconds on the wall clock."""
        broker_s = max(seat.product.client.take_slowest_s() for seat in self.seats.values())
        self.recorder.sample("bridge", self._row_ms, late_ms=1000 * self._late_s, broker_ms=1000 * broker_s)
        self._late_s = 0.0

    def _simulated_ms(self, at_s: float) -> int:
        return math.floor((at_s - self.clock.deadline_s(0)) * 1000 * self.clock.speed)
