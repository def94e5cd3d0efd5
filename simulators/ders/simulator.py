"""The DER simulator: takes set-points, moves the units on, and reports on them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aggbench.controllers import Message
from aggbench.controllers.base import next_multiple
from aggbench.formats.errors import RunError
from aggbench.formats.runfile.facts import UnitTable
from aggbench.simulators.base import Inputs, Simulator
from aggbench.simulators.ders.devices import UnitDevices
from aggbench.simulators.ders.local import Droop, LocalControl
from aggbench.simulators.ders.units import Powers, Units, fleet_name, selector
from aggbench.simulators.ders.voltage import VoltageControl, VoltageSetup
from aggbench.simulators.ders.weather import Weather
from aggbench.simulators.ict.mail import Arrival, arrivals, posted
from aggbench.simulators.lab.devices.monitor import Monitor
from aggbench.simulators.recording import Row
from aggbench.simulators.streams import clock_offset_ms, stream


@dataclass(frozen=True)
class DersSetup:
    units: UnitTable  # with `name` and `aggregator`; `bus` is a row of the grid's bus table
    telemetry_ms: int
    weather: Weather
    readers: dict[str, list[str]] = field(default_factory=dict)  # who gets an aggregator's telemetry, if not itself
    reports_weather: bool = False
    available: list[int] | None = None  # if only some units can be reached, their positions
    noise: float = 0.0  # added to the variance of each building's temperature, in K2 per hour
    droop: dict[str, float] | None = None  # FCR's table `service`, if the units can follow the frequency
    voltage: VoltageSetup | None = None
    start_ms: int | None = None  # before this nothing is activated, and devices' baselines can be measured
    records_room: bool = False  # whether to record what each fleet could give, and what it was asked beyond that
    records_within: bool = False  # whether to record `within_kw` and `overridden_kw`, unless devices take part


class Ders(Simulator[DersSetup]):
    """It holds the `units`, and may have `local` control and `devices`."""

    model = "Ders"
    Setup = DersSetup
    inputs = ("inbox", "frequency_hz", "vm_pu")
    values = ("power_kw", "mean_kw", "neutral_kw", "reactive_kvar", "delivered_kw")
    posts = ("outbox",)

    def setup(self, settings: DersSetup) -> None:
        self.settings, table = settings, settings.units
        self.weather = settings.weather.timed(self.timing.step_ms / 1000)
        self.units = Units(table, self.timing.step_ms, self.weather.at(0.0), settings.records_within)
        self.state, self.next_report_ms = self.units.state, 0
        owners = {owner: number for number, owner in enumerate(dict.fromkeys(table["aggregator"]))}
        self.owner_of = np.array([owners[owner] for owner in table["aggregator"]])
        self.positions = {fleet_name(o): (self.owner_of == number).nonzero()[0] for o, number in owners.items()}
        self.where = {name: slice(i, i + 1) for i, name in enumerate(table["name"])}
        self.where |= {fleet: selector(positions) for fleet, positions in self.positions.items()}
        self.offsets_ms = {o: clock_offset_ms(self.seed, fleet_name(o), self.timing.clock_error_ms) for o in owners}
        self.away = None if settings.available is None else ~np.isin(range(len(self.owner_of)), settings.available)
        self.shocks = stream(self.seed, "houses", "noise")
        for series in ("power_kw", "neutral_kw", "state"):
            self.recorder.name_columns(f"units/{series}", table["name"])
        if settings.records_within:
            self.recorder.name_columns("units/overridden_kw", table["name"])
        self.recorder.name_columns("units/fleet_kw", list(owners))
        if settings.records_room:
            self.recorder.name_columns("units/room_kw", list(owners))

        monitor = Monitor.of(self, grid=False)
        self.devices = UnitDevices(monitor, self.units, settings.start_ms) if monitor else None
        self.local: LocalControl | None = None
        if settings.droop:
            self.local = Droop(self.units, self._command, settings.droop)
        elif settings.voltage:
            self.local = VoltageControl(self.units, self._command, settings.voltage, table, self.seed, self.recorder)
            self.local.devices = self.devices

    def advance(self, time_ms: int, inputs: Inputs) -> int:
        if self.timing.is_over(time_ms):
            return time_ms + 1
        state_before = self.state
        if time_ms:
            self._finish_step(time_ms, inputs)
        now = self.devices.measure(time_ms) if self.devices else self.units.powers
        if self.devices:  # some measure their charge
            self.state = self.units.state
        if self.local:
            self.local.at_step(time_ms, inputs, now.neutral_kw)
        if self.devices:
            self.devices.renew(time_ms)

        fleet_kw = np.bincount(self.owner_of, self.units.at_point(now.relief_kw))
        delivered_kw = float(fleet_kw.sum())
        self.recorder.sample(
            "units",
            self.timing.row_ms(time_ms),
            power_kw=now.power_kw,
            neutral_kw=now.neutral_kw,
            delivered_kw=delivered_kw,
            fleet_kw=fleet_kw,
            state=state_before if self.timing.measured_at_end else self.state,  # a row has that at its step's start
            **self._room(now) if self.settings.records_room else {},
            **self._within() if self.settings.records_within and not self.devices else {},
            **self._last_step() if self.settings.droop and not self.devices else {},
        )
        outbox = posted(time_ms, self._telemetry(time_ms, now) if time_ms >= self.next_report_ms else [])
        if time_ms == 0:
            outbox["passive"] = {fleet: ["setpoint"] for fleet in self.positions}
        self.out.update(power_kw=now.drawn_kw, mean_kw=now.mean_kw, neutral_kw=now.neutral_kw, outbox=outbox)
        self.out.update(delivered_kw=delivered_kw, reactive_kvar=self.local and self.local.reactive_kvar)
        return self.timing.next_step(time_ms)

    def _room(self, now: Powers) -> Row:
        """Return the most relief that each fleet could give, and the power of all set-points that owners forbid."""
        min_kw, max_kw = self.units.min_kw[0], self.units.max_kw[0]
        if self.devices:
            rows, min_kw, max_kw = self.devices.rows, min_kw.copy(), max_kw.copy()
            range_kw = np.where(self.devices.monitor.out_of_use, now.neutral_kw[rows], self.devices.range_kw())
            min_kw[rows], max_kw[rows] = range_kw
        room_kw = self.units.at_point(now.neutral_kw - self.units.utmost_kw(min_kw, max_kw))
        return {"room_kw": np.bincount(self.owner_of, room_kw), "forbidden_kw": self.units.forbidden_kw}

    def _within(self) -> Row:
        return {"within_kw": self.units.within_kw, "overridden_kw": self.units.overridden_kw}

    def _last_step(self) -> Row:
        """Return the mean relief over the step that has just ended, which shows what happened between two rows."""
        mean_kw, neutral_kw = self.units.mean_kw
        return {"last_step_kw": float(self.units.at_point(neutral_kw - mean_kw).sum())}

    def _finish_step(self, time_ms: int, inputs: Inputs) -> None:
        if self.settings.noise:
            self.units.disturb_buildings(self.shocks, math.sqrt(self.settings.noise * self.timing.step_ms / 3.6e6))
        for arrival in arrivals(inputs):
            try:
                self._take(arrival)
            except (KeyError, TypeError, ValueError) as error:
                sent = f"{arrival.sender} sent a bad `{arrival.message.kind}` at {arrival.sent_ms / 1000:.3f} s"
                raise RunError(f"{sent} ({error!r}); it needs its powers and lease_ms, as numbers") from None
        if self.local:
            self.local.before_step_ends(inputs)
        self.units.advance(self.weather.at(time_ms / 1000))
        self.state = self.units.state

    def _take(self, arrival: Arrival) -> None:
        message, body = arrival.message, arrival.message.body
        address = message.receiver
        where = self.where[address] if message.units is None else self.positions[address][message.units]
        if self.away is not None:
            self.units.seq[self.away] = np.inf  # to these units every set-point is stale
        if arrival.is_notice and message.kind == "crash":  # a unit without its controller is neutral
            self.units.seq[where] = -np.inf
            self.units.choose_direction(where, 0, arrival.sent_ms)
            self._command(where, arrival.due_ms, np.nan, 0, arrival.sent_ms)
        elif message.kind == "setpoint":
            seq = body.get("seq", arrival.sent_ms)
            if "cooling" in body:
                direction = np.where(np.isnan(body["power_kw"]), 0, np.where(body["cooling"], -1, 1))
                self.units.choose_direction(where, direction, seq)
            self._command(where, body["due_ms"], body["power_kw"], body["lease_ms"], seq)
        if self.local:
            self.local.take(arrival, where)

    def _command(self, where: Any, arrival_ms: Any, power_kw: Any, lease_ms: float, seq: float) -> None:
        self.units.command(where, arrival_ms, power_kw, lease_ms, seq)
        if self.devices:
            self.devices.pass_on(where, arrival_ms)

    def _telemetry(self, time_ms: int, now: Powers) -> list[Message]:
        """A unit whose device gave no reading sends none, so no controller meets a missing power."""
        self.next_report_ms = next_multiple(time_ms, self.settings.telemetry_ms)
        # Copies, since a receiver must not be able to change what is recorded.
        columns = {
            "power_kw": now.power_kw.copy(),
            "baseline_kw": now.neutral_kw.copy(),
            "min_kw": self.units.min_kw[0].copy(),
            "max_kw": self.units.max_kw[0].copy(),
            "state": self.state.copy(),
        }
        silent, shared = self.away, {}
        if self.local:
            columns |= self.local.telemetry()
        if self.devices:
            columns["min_kw"][self.devices.rows], columns["max_kw"][self.devices.rows] = self.devices.range_kw()
            if (unread := np.isnan(now.power_kw)).any():
                silent = unread if silent is None else silent | unread
        if self.settings.reports_weather:
            weather = self.weather.at(time_ms / 1000)
            shared = {"outdoor_c": weather.outdoor_c, "sun": weather.sun}
        messages = []
        for (owner, offset_ms), (fleet, positions) in zip(self.offsets_ms.items(), self.positions.items(), strict=True):
            where, heard = self.where[fleet], None
            if silent is not None and (self.away is not None or silent[positions].any()):
                heard = (~silent[positions]).nonzero()[0]
                where = positions[heard]
            if heard is None or len(heard):
                body = {"measured_ms": time_ms + offset_ms, **{k: v[where] for k, v in columns.items()}, **shared}
                for reader in self.settings.readers.get(owner, (owner,)):
                    messages.append(Message(reader, "telemetry", body, heard, fleet))
        return messages
