"""The DER simulator: takes set-points, moves the units on, and reports on them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggbench.controllers import Message
from aggbench.controllers.base import next_multiple
from aggbench.formats.errors import RunError
from aggbench.simulators.base import Part, only
from aggbench.simulators.ders.kinds import Conditions
from aggbench.simulators.ders.units import Units, selector
from aggbench.simulators.streams import clock_offset_ms


def fleet_name(aggregator: str) -> str:
    """Return the address of an aggregator's units."""
    return f"{aggregator}/units"


class Ders(Part):
    """Settings: `units` (a list per column, with `name` and `aggregator`), `telemetry_ms` and `weather`.

    The weather's `outdoor_c` and `sun` are numbers, or lists with an entry per step.
    """

    model = "Ders"
    inputs = ("inbox",)
    values = ("power_kw", "neutral_kw", "delivered_kw")
    posts = ("outbox",)

    def setup(self, settings: Mapping[str, Any]) -> None:
        table = settings["units"]
        self.weather = settings["weather"]
        self.units = Units(table, self.timing.step_ms, self.conditions(0))
        self.telemetry_ms, self.next_report_ms = settings["telemetry_ms"], 0
        owners = {owner: number for number, owner in enumerate(dict.fromkeys(table["aggregator"]))}
        self.owner_of = np.array([owners[owner] for owner in table["aggregator"]])
        self.positions = {fleet_name(o): (self.owner_of == number).nonzero()[0] for o, number in owners.items()}
        self.where = {fleet: selector(positions) for fleet, positions in self.positions.items()}
        self.where_unit = {name: slice(i, i + 1) for i, name in enumerate(table["name"])}
        error_ms = settings.get("clock_error_ms", 0)
        self.offsets_ms = {owner: clock_offset_ms(self.seed, fleet_name(owner), error_ms) for owner in owners}
        for series in ("power_kw", "neutral_kw", "state"):
            self.recorder.name_columns(f"units/{series}", table["name"])
        self.recorder.name_columns("units/fleet_kw", list(owners))

    def conditions(self, time_ms: int) -> Conditions:
        outdoor_c, sun = self.weather["outdoor_c"], self.weather["sun"]
        if isinstance(sun, list):
            step = time_ms // self.timing.step_ms
            outdoor_c, sun = outdoor_c[step], sun[step]
        return Conditions(time_ms / 1000, outdoor_c, sun)

    def advance(self, time_ms: int, inputs: Mapping[str, Mapping[str, Any]]) -> int:
        if 0 < time_ms < self.timing.end_ms:
            for due_ms, sent_ms, _, _, message in sorted(only(inputs, "inbox", {"messages": ()})["messages"]):
                self._take(due_ms, sent_ms, message)
            self.steer(inputs)
            self.units.advance(self.conditions(time_ms))
        power_kw, neutral_kw = self.units.power_kw
        fleet_kw = np.bincount(self.owner_of, neutral_kw - power_kw)
        self.out.update(power_kw=power_kw, neutral_kw=neutral_kw, delivered_kw=float(fleet_kw.sum()))
        state = self.units.state
        self.recorder.sample("units", time_ms, **self.out, fleet_kw=fleet_kw, state=state)
        self.out["outbox"] = {"messages": self._telemetry(time_ms, state)}
        if time_ms == 0:
            self.out["outbox"]["passive"] = {fleet: ["setpoint"] for fleet in self.where}
        return self.timing.next_step(time_ms)

    def steer(self, inputs: Mapping[str, Mapping[str, Any]]) -> None:
        """Let a study's units act by themselves in the step that is about to be finished."""

    def further_telemetry(self) -> dict[str, np.ndarray]:
        """Return what a study's units report besides the usual, as new arrays over all units."""
        return {}

    def _take(self, due_ms: int, sent_ms: int, message: Message) -> None:
        body, fleet = message.body, message.receiver
        if message.kind == "crash" and sent_ms < 0:  # a unit without its controller is neutral
            where = self.where.get(fleet, self.where_unit.get(fleet))
            self.units.seq[where] = -np.inf
            self.units.choose_direction(where, 0, sent_ms)
            self.units.command(where, due_ms, np.nan, 0, sent_ms)
        elif message.kind == "setpoint":
            where = self.where[fleet] if message.units is None else self.positions[fleet][message.units]
            try:
                if "cooling" in body:
                    direction = np.where(np.isnan(body["power_kw"]), 0, np.where(body["cooling"], -1, 1))
                    self.units.choose_direction(where, direction, body.get("seq", sent_ms))
                self.units.command(where, body["due_ms"], body["power_kw"], body["lease_ms"], body.get("seq", sent_ms))
            except (KeyError, TypeError, ValueError) as error:
                problem = f"{message.sender} sent a bad `setpoint` at {sent_ms / 1000:.3f} s ({error!r})"
                raise RunError(f"{problem}; it needs power_kw and lease_ms, as numbers") from None

    def _telemetry(self, time_ms: int, state: np.ndarray) -> list[tuple[int, Message]]:
        if time_ms < self.next_report_ms:
            return []
        self.next_report_ms = next_multiple(time_ms, self.telemetry_ms)
        # Copies, since a receiver must not be able to change what is recorded.
        power_kw, baseline_kw = self.units.power_kw.copy()
        min_kw, max_kw, state = self.units.min_kw[0].copy(), self.units.max_kw[0].copy(), state.copy()
        messages, extras = [], self.further_telemetry()
        for (owner, offset_ms), (fleet, where) in zip(self.offsets_ms.items(), self.where.items(), strict=True):
            body = {
                "measured_ms": time_ms + offset_ms,
                "power_kw": power_kw[where],
                "baseline_kw": baseline_kw[where],
                "min_kw": min_kw[where],
                "max_kw": max_kw[where],
                "state": state[where],
            }
            if extras:
                body |= {key: values[where] for key, values in extras.items()}
            messages.append((time_ms, Message(owner, "telemetry", body, None, fleet)))
        return messages
