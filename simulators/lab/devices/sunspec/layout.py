"""Finding where a device's models are, and reading them."""

import math
import struct
from contextlib import suppress
from dataclasses import dataclass, field

from aggbench.formats.signals import WireError
from aggbench.simulators.lab.devices.modbus.station import Refused, Station, Unserved
from aggbench.simulators.lab.devices.sunspec.models import (
    BASES,
    END,
    MARKER,
    NOT_IMPLEMENTED,
    POINTS,
    RATINGS,
    Block,
    extent,
    signal_of,
)

MAX_MODELS = 200
COMMON = 1
COMMON_SIZE = 64  # up to the end of the serial number
TEXT_SIZE = 16
TEXTS = (0, 16, 48)  # where its maker, its model and its serial number start


class NoMarker(WireError):
    """A device answers, but has no SunSpec marker where it was looked for."""


@dataclass
class Layout:
    station: Station
    base: int
    models: dict[int, range] = field(default_factory=dict)  # the registers of each, from its ID on
    ended: bool = False  # whether the list has SunSpec's mark at its end, and so is known to be whole
    stale: bool = False  # a model was not where it had been
    piecemeal: set[int] = field(default_factory=set)  # the models that it does not serve in one request

    async def read(self, model: int) -> Block:
        """The ID is read along, so that nothing is believed of, or written to, a model that has moved."""
        span = self.models[model]
        try:
            registers = await self._registers(model, span[: extent(model)])
        except Refused:
            self.stale = True
            raise
        if registers[0] != model:
            self.stale = True
            raise WireError(f"no longer has model {model} at {span.start}")
        return Block(model, registers)

    async def identity(self) -> list[str]:
        """Return its maker, its model and its serial number; nothing if it does not say."""
        if len(self.models.get(COMMON, ())) < COMMON_SIZE + 2:
            return []
        first = self.models[COMMON].start + 2
        try:
            whole = await self.station.read(first, COMMON_SIZE)
            parts = [whole[start : start + TEXT_SIZE] for start in TEXTS]
        except Unserved:
            parts = [await self._if_served(first + start, TEXT_SIZE) or [] for start in TEXTS]
        texts = [struct.pack(f">{len(part)}H", *part) for part in parts]
        return [text.split(b"\0")[0].decode(errors="replace").strip() for text in texts]

    async def ratings(self) -> dict[str, float]:
        """Return those of `RATINGS` that it states, in kW or kvar."""
        numbers = sorted({model for places in RATINGS.values() for model, _ in places} & set(self.models))
        blocks = {model: await self.read(model) for model in numbers}
        found = {}
        for rating, places in RATINGS.items():
            stated = (blocks[model].get(name) / 1000 for model, name in places if model in blocks)
            if not math.isnan(value := next((value for value in stated if value > 0), math.nan)):
                found[rating] = value
        return found

    async def _registers(self, model: int, span: range) -> list[int]:
        """Some devices refuse a long request, or one that takes in a point which they lack."""
        if model not in self.piecemeal and (whole := await self._if_served(span.start, len(span))):
            return whole
        registers = await self.station.read(span.start, 2) + [0] * (len(span) - 2)
        if registers[0] != model:
            return registers
        self.piecemeal.add(model)
        points = [point for point in POINTS[model].values() if point.offset + signal_of(point.type).size <= len(span)]
        factors = [POINTS[model][name] for name in sorted({point.factor for point in points} - {""})]
        factors = [point for point in factors if point in points]
        for point in [*factors, *(point for point in points if point not in factors)]:
            size = signal_of(point.type).size
            registers[point.offset : point.offset + size] = await self._point(span.start + point.offset, point.type)
        for point in factors:
            if await self._point(span.start + point.offset, point.type) != [registers[point.offset]]:
                raise WireError("changed a scale factor while it was being read")
        return registers

    async def _point(self, address: int, kind: str) -> list[int]:
        return await self._if_served(address, signal_of(kind).size) or NOT_IMPLEMENTED[kind]

    async def _if_served(self, address: int, count: int) -> list[int] | None:
        """One refusal is not believed, since a point that seems to be missing could change the control."""
        for _ in range(2):
            with suppress(Unserved):
                return await self.station.read(address, count)
        return None


async def discover(station: Station) -> Layout:
    """Return the whole list of models, or raise. A part of it could make us choose the wrong control."""
    layout = Layout(station, await find_base(station, BASES if station.spec.base is None else (station.spec.base,)))
    address = layout.base + 2
    for _ in range(MAX_MODELS):
        if (header := await _header(station, address, layout.base)) is None:
            break
        model, length = header
        if model in (END, 0):
            layout.ended = model == END
            break
        layout.models.setdefault(model, range(address, address + length + 2))
        address += length + 2
    return layout


async def find_base(station: Station, bases: tuple[int, ...]) -> int:
    silences: list[TimeoutError] = []
    last = ""
    for base in bases:
        try:
            if await station.read(base, 2) == MARKER:
                return base
        except Refused as error:
            last = f" (it {error})"
        except TimeoutError as error:  # some devices ignore an address that they lack
            silences.append(error)
    if len(silences) == len(bases):
        raise silences[0]
    places = " or ".join(", ".join(map(str, bases)).rsplit(", ", 1))
    raise NoMarker(f"shows no SunSpec marker at {places}{last}; check base and unit_id, or use a register map")


async def _header(station: Station, address: int, base: int) -> list[int] | None:
    """Not every device marks the end of its list: some refuse what lies beyond, and some say nothing.

    Either counts as the end only if it happens twice, while the device still shows its marker.
    """
    for _ in range(2):
        try:
            return await station.read(address, 2)
        except (Refused, TimeoutError):
            await station.read(base, 2)
    return None
