"""One set-point of a device through a run: written when it must be, and left safe at the end."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from aggbench.formats.signals import WireError
from aggbench.simulators.lab.devices.device import Device
from aggbench.simulators.lab.devices.modbus.dialect import READ_BACK_S, Control, NotTaken, patiently
from aggbench.simulators.lab.devices.modbus.station import Refused
from aggbench.simulators.lab.devices.safety import Hold, Unconfirmed

STUCK_S = 3.0  # of simulated time
STUCK_READINGS = 3
TRIALS = 3
VERIFY_EVERY_S = 5.0
REST_S = 3.0
Measure = Callable[[], Awaitable[float]]


class EdgeWatch:
    """Finds out whether a device takes a new set-point only when its switch goes from off to on.

    When the power makes no way towards the set-point, that is tried once. If the power then moves, it is `needed`.
    """

    def __init__(self, slack: float, patience_s: float, trials: float) -> None:
        self.slack, self.patience_s, self._trials_left = slack, patience_s, trials
        self.needed = self._on_trial = False
        self._from = self._tried = math.nan
        self._since_s, self._readings = 0.0, 0

    def wants_trial(self, setpoint: float, measured: float, now_s: float) -> bool:
        nearer = (measured - self._from) * math.copysign(1, setpoint - self._from) > self.slack
        self.needed |= self._on_trial and nearer
        if nearer or math.isnan(self._from) or abs(setpoint - measured) <= 2 * self.slack:
            self._on_trial = False
            self._restart(measured, now_s)
        self._readings += 1
        if self.needed or self._readings < STUCK_READINGS or now_s - self._since_s < self.patience_s:
            return False
        self._restart(measured, now_s)
        self._on_trial = self._trials_left > 0 and not abs(setpoint - self._tried) <= 2 * self.slack
        if self._on_trial:
            self._tried, self._trials_left = setpoint, self._trials_left - 1
        return self._on_trial

    def _restart(self, measured: float, now_s: float) -> None:
        self._from, self._since_s, self._readings = measured, now_s, 0


class Channel:
    """It writes only when the simulation gives it a set-point, so that a run that hangs lets the timer run out."""

    def __init__(self, control: Control, device: Device, safe: float, speed: float, step_s: float) -> None:
        self.control, self.device, self.spec, self.safe = control, device, device.spec, safe
        self.step_s, self.poll_s = step_s / speed, min(self.spec.poll_s / speed, 0.25)
        self.refusal = self._not_kept = ""
        self._sent: float | None = None
        self._sent_s = self._verified_s = self._rests_until_s = -math.inf
        self._edge, self._edge_once = bool(self.spec.enable_edge), False
        self._searching = control.finds_edge and self.spec.enable_edge is None
        # Lifting a limit that does not bind changes nothing, so that may be tried any number of times.
        self._watch = EdgeWatch(self.spec.safe_tolerance_kw, STUCK_S / speed, math.inf if control.limit else TRIALS)

    def forget(self) -> None:
        """The device may have lost its set-point, so the next is written even if it is the same."""
        self._sent = None

    async def deliver(self, value: float) -> None:
        if time.perf_counter() < self._rests_until_s:
            return
        try:
            await self._check_kept()
            if self._is_due(value):
                repeat = self._sent is not None and not self.control.timed and self.control.is_same(value, self._sent)
                self._sent, started_s = None, time.perf_counter()
                edge = self._edge_once or (self._edge and not repeat)
                await self.control.send(value, self.spec.revert_s, edge, safe=False)
                self._sent, self._sent_s, self._edge_once = value, started_s, False
            self.refusal = self._not_kept
        except WireError as error:  # it can still be read
            self.device.counts["errors"] += 1
            self.refusal = str(error)
            if isinstance(error, NotTaken):  # waiting for each write to show would leave no time for readings
                self._rests_until_s = time.perf_counter() + REST_S

    def observe(self, measured: float) -> None:
        if self._searching and self._sent is not None and not math.isnan(measured):
            self._edge_once |= self._watch.wants_trial(self._sent, measured, time.perf_counter())
            if self._watch.needed:
                self._edge, self._searching = True, False
                cure = "set enable_edge = true to do that from the start"
                self.device.advice["enable_edge"] = f"follows only when its enable goes from 0 to 1; {cure}"

    async def secure(self, hold: Hold, measure: Measure) -> None:
        """The timer keeps running until both the registers and the power show the safe set-point."""
        # A limit that does not bind shows nothing, so the edge is given to any device that might need it.
        self._edge |= self._searching and self.control.limit
        try:
            await self._settle(self.spec.revert_s, hold, measure)
        except Unconfirmed:
            if self._edge or not self._searching:
                raise
            self._edge = True
            await self._settle(self.spec.revert_s, hold, measure)
        if self.spec.at_end == "release":
            try:
                await self.control.release()
            except WireError as error:
                raise WireError(f"was not handed back: it {error}") from None
        elif self.control.stoppable:
            try:
                await self._settle(0, hold, measure)
            except WireError:
                with suppress(WireError, OSError):
                    await self.control.send(self.safe, self.spec.revert_s, self._edge, safe=True)
                raise

    def _is_due(self, value: float) -> bool:
        if self._sent is None or self._edge_once or self.spec.watchdog or not self.control.timed:
            return True
        renew = time.perf_counter() - self._sent_s + self.step_s >= self.spec.revert_s / 2
        return renew or not self.control.is_same(value, self._sent)

    async def _check_kept(self) -> None:
        """Now and then, read back a set-point that has had its time to show."""
        now_s = time.perf_counter()
        standing = 0.9 * READ_BACK_S < now_s - self._sent_s < self.spec.revert_s
        if self._sent is not None and standing and now_s - self._verified_s > VERIFY_EVERY_S:
            self._verified_s = now_s
            try:
                await self.control.verify(self._sent)
                self._not_kept = ""
            except NotTaken as error:
                self._sent, self._not_kept = None, str(error)
            except (Refused, TimeoutError):  # it cannot be read back, which the user was told at the start
                self._verified_s = math.inf

    async def _settle(self, timer_s: int, hold: Hold, measure: Measure) -> None:
        send = partial(self.control.send, self.safe, timer_s, self._edge, safe=True)
        # A timer that will not start is no reason to doubt the set-point, but one that will not stop is.
        verify = partial(self.control.verify, self.safe, None if timer_s else 0)
        await send()
        sent_s = time.perf_counter()
        await patiently(verify)
        deadline_s, trouble = time.perf_counter() + self.spec.settle_s, ""
        renew_s = self.step_s if self.spec.watchdog else timer_s / 2 if self.control.timed and timer_s else math.inf
        hold.restart()
        while not hold.met:
            if (now_s := time.perf_counter()) > deadline_s and (trouble or not hold.is_begun):
                raise hold.failure(trouble)
            if now_s - sent_s > renew_s:
                await send()
                sent_s = now_s
            await asyncio.sleep(self.poll_s)
            try:
                hold.add(await measure(), time.perf_counter())
                trouble = ""
            except WireError as error:
                trouble = str(error)
        await verify()
