"""A SunSpec device: choosing among its models, and reading it."""

import asyncio
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from aggbench.formats.signals import WireError
from aggbench.simulators.lab.devices.modbus.dialect import Control, Measured
from aggbench.simulators.lab.devices.modbus.station import Refused, Station
from aggbench.simulators.lab.devices.spec import Choice
from aggbench.simulators.lab.devices.sunspec.control import Span, SunSpecControl
from aggbench.simulators.lab.devices.sunspec.layout import Layout, discover
from aggbench.simulators.lab.devices.sunspec.models import (
    ACTIVE,
    CHARGE,
    CONTROLS,
    DELAYS,
    INVERTERS,
    METERS,
    REACTIVE,
    Block,
    Function,
    reactive_point,
)

PLAUSIBLE = 5  # times the rating that it states
STRINGS = 160  # the model of an inverter's DC inputs


class SunSpec:
    """The map is kept through lost requests and new connections, until the device is another or a model has moved."""

    def __init__(self, station: Station, charge_every_s: float) -> None:
        self.station, self.device, self.spec = station, station.device, station.spec
        self.active: Control | None = None
        self.reactive: Control | None = None
        self._layout: Layout | None = None
        self._identity: list[str] = []
        self._connections = self._meter = self._sign = self._charge_model = 0
        self._soc, self._soc_due_s, self._charge_every_s = math.nan, 0.0, charge_every_s
        self._opening = asyncio.Lock()

    async def open(self) -> None:
        async with self._opening:
            layout = self._layout
            if layout and not layout.stale and self._connections != self.station.line.connections:
                try:
                    layout.stale = await layout.identity() != self._identity
                except Refused:
                    layout.stale = True
            if layout is None or layout.stale:
                await self._learn(await discover(self.station))
            self._connections = self.station.line.connections

    async def measure(self) -> Measured:
        assert self._layout
        block = await self._layout.read(self._meter)
        for name in filter(None, ("W", block.points["W"].factor)):
            if block.raw(name) is None:
                cure = "try again when it is awake, or choose another power.model"
                raise WireError(f"gives {name} as 'not implemented', as some do while they sleep; {cure}")
        power_kw = self._sign * block.value("W") / 1000 + 0.0
        reactive_sign = self._choice("reactive").sign or self._sign
        reactive_kvar = reactive_sign * block.get(reactive_point(self._meter)) / 1000 + 0.0
        if self._charge_model and time.perf_counter() >= self._soc_due_s:
            self._soc, self._soc_due_s = math.nan, time.perf_counter() + self._charge_every_s
            with suppress(WireError, OSError):  # the power is good all the same
                soc = (await self._layout.read(self._charge_model)).value(CHARGE[self._charge_model]) / 100
                self._soc = soc if 0 <= soc <= 1 else math.nan
        return Measured(power_kw, reactive_kvar, self._soc)

    def _choice(self, key: str) -> Choice:
        return self.spec.choices.get(key, Choice())

    async def _learn(self, layout: Layout) -> None:
        device, listed = self.device, ", ".join(map(str, layout.models)) or "none"
        self._identity = await layout.identity()
        device.about = f"{' '.join(self._identity[:2])}; models {listed} at {layout.base}".lstrip("; ")
        await self._choose_meter(layout, listed)
        ratings = await layout.ratings()
        if "WMax" in ratings and self._meter in INVERTERS and "plausible_kw" not in self.spec.named:
            device.plausible_kw = PLAUSIBLE * max(ratings["WMax"], ratings.get("WChaMax", 0))
        wanted = list(CHARGE) if self.spec.kind == "battery" else []
        if self.spec.write:
            wanted += CONTROLS
        blocks = {model: await layout.read(model) for model in dict.fromkeys(wanted) if model in layout.models}
        charges = [model for model in CHARGE if model in blocks and _gives_charge(model, blocks[model])]
        self._charge_model = charges[0] if charges and self.spec.kind == "battery" else 0
        used = [f"reads {self._meter}"]
        if self._charge_model:
            used.append(f"charge from {self._charge_model}")
        if self.spec.write:
            if self.spec.nameplate_kw:
                ratings["WMax"] = self.spec.nameplate_kw
            active = self._choose_active(layout, blocks, ratings)
            reactive = self._choose_reactive(layout, blocks, ratings) if self.spec.sends_kvar else None
            controls = [control for control in (active, reactive) if control]
            used += [f"sets {control.function.value} of {control.function.model}" for control in controls]
            self.active, self.reactive = active, reactive
            device.reverts = self.spec.watchdog or all(control.timed for control in controls)
        device.about += f"; {', '.join(used)}"
        self._layout = layout

    async def _choose_meter(self, layout: Layout, listed: str) -> None:
        choice = self._choice("power")
        known = METERS + INVERTERS if self.spec.unit == "grid" else INVERTERS + METERS
        present = [model for model in known if model in layout.models and choice.model in (None, model)]
        if not present and choice.model:
            raise WireError(f"has no model {choice.model} (it has {listed}); change power.model")
        if not present:
            kinds = "101 to 103, 111 to 113, 201 to 204, 211 to 214 and 701"
            raise WireError(f"has none of the SunSpec models {kinds} (it has {listed}); use a register map")
        # An inverter that is asleep must not be mistaken for the meter behind it.
        alike = [model for model in present if (model in METERS) == (present[0] in METERS)]
        working = [model for model in alike if len(alike) == 1 or (await layout.read(model)).has("W")]
        self._meter = (working or alike)[0]
        self._sign = choice.sign or (1 if self._meter in METERS else -1)
        if self._meter in METERS and not choice.sign:
            cure = "set power.sign = 1 if its display agrees, or else -1"
            self.device.advice["power.sign"] = f"is a meter, read as import positive, but makers differ; {cure}"

    def _choose_active(
        self, layout: Layout, blocks: Mapping[int, Block], ratings: Mapping[str, float]
    ) -> SunSpecControl:
        spec, choice = self.spec, self._choice("setpoint")
        functions = [function for function in ACTIVE if choice.model in (None, function.model)]
        if spec.kind == "pv" and choice.model != 124:  # it is curtailed, and a battery beside it is left alone
            functions = [function for function in functions if function.model != 124]
            functions.sort(key=lambda function: bool(function.rating) and not function.limit)
        lacking = "has no set-point or limit that works in the models 704, 124 and 123; set write = false"
        function = _usable(functions, blocks, ratings, lacking)[0]
        if function.limit and spec.safe_kw > 0:
            raise WireError(f"can only limit its generation (model {function.model}); make safe_kw 0 or negative")
        if function.limit and spec.kind == "battery" and not choice.model:
            limiting = f"offers only a limit on generation (model {function.model}), which cannot charge a battery"
            cure = f"set setpoint.model = {function.model} if that is meant"
            if self._charge_model or not layout.ended:
                raise WireError(f"{limiting}, and may lock one; {cure}, or else write = false")
            self.device.advice["setpoint.model"] = f"{limiting}; {cure}"
        if not spec.timer and (timer_s := blocks[function.model].raw(function.timer)):
            lapse = f"has {function.timer} at {timer_s:g} s, so it will keep its safe set-point no longer"
            self.device.advice["timer"] = f"{lapse}; remove timer = false to have that stopped"
        for name in DELAYS.get(function.model, ()):
            if (delay_s := blocks[function.model].raw(name) or 0) > spec.settle_s / 2:
                cure = "set that to 0 in the device, or else raise settle_s"
                self.device.advice[name] = f"may take {delay_s:g} s over each set-point ({name}); {cure}"
        if function.model == 124:
            self._advise_on_storage(layout, blocks[124])
        span = Span(spec.min_kw, spec.max_kw, spec.safe_kw)
        return _control(layout, function, blocks, ratings, choice.sign or -1, span, "safe_kw")

    def _choose_reactive(
        self, layout: Layout, blocks: Mapping[int, Block], ratings: Mapping[str, float]
    ) -> SunSpecControl:
        spec, model = self.spec, self._choice("reactive").model
        assert spec.min_kvar is not None and spec.max_kvar is not None
        lacking = "has no set-point of reactive power in the models 704 and 123; remove min_kvar and max_kvar"
        usable = _usable(
            [function for function in REACTIVE if model in (None, function.model)], blocks, ratings, lacking
        )
        # Some devices have one mode, which cannot be changed.
        current = [function for function in usable if blocks[function.model].raw(function.mode) == function.mode_value]
        span = Span(spec.min_kvar, spec.max_kvar, spec.safe_kvar)
        return _control(layout, (current or usable)[0], blocks, ratings, -1, span, "safe_kvar")

    def _advise_on_storage(self, layout: Layout, block: Block) -> None:
        if block.raw("ChaGriSet") == 0 and self.spec.max_kw > 0:
            cure = "allow that in the device, or set max_kw = 0"
            self.device.advice["max_kw"] = f"may not charge from the grid (ChaGriSet of model 124); {cure}"
        if STRINGS in layout.models and self._meter in INVERTERS:
            self.device.advice["power.model"] = "may have PV beside its battery, and is read as the sum of the two"


def _gives_charge(model: int, block: Block) -> bool:
    """Inverters without a battery may have these models too, and then say 0 % of a size of 0."""
    size = {713: "WHRtg", 124: "WChaMax"}.get(model)
    charge = block.get(CHARGE[model])
    return charge > 0 or (charge == 0 and (size is None or block.get(size) > 0))


def _usable(
    functions: Sequence[Function], blocks: Mapping[int, Block], ratings: Mapping[str, float], lacking: str
) -> list[Function]:
    """Return those whose points are implemented, and of whose percentages the rating is known."""
    present = [
        function
        for function in functions
        if (block := blocks.get(function.model))
        and all(block.has(name) for name in (function.value, function.switch, function.mirror) if name)
        and (function.rating != "WChaMax" or ratings.get("WChaMax"))  # or it has no battery
    ]
    if not present:
        raise WireError(lacking)
    if present[0].rating == "WMax" and "WMax" not in ratings:
        raise WireError(f"takes {present[0].value} in per cent, and does not say of what; set nameplate_kw")
    if not (usable := [function for function in present if not function.rating or function.rating in ratings]):
        raise WireError(lacking)
    return usable


def _control(
    layout: Layout,
    function: Function,
    blocks: Mapping[int, Block],
    ratings: Mapping[str, float],
    sign: int,
    span: Span,
    key: str,
) -> SunSpecControl:
    """Find now, and not at the end, that the safe set-point cannot be sent."""
    control = SunSpecControl(layout, function, blocks[function.model], ratings.get(function.rating, 0), sign, span)
    low, high, safe = control.span
    if low > high or safe > high or (safe < low and not function.limit):
        raise WireError(
            f"is rated for {ratings[function.rating]:g}, so it cannot be sent {key} = {safe:g}; change that"
        )
    control.raw(safe)
    return control
