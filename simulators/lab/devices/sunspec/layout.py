"""Finding where a device's models are, and reading them."""

import math
import struct
from dataclasses import dataclass, field

from aggbench.formats.signals import WireError
from aggbench.simulators.lab.devices.modbus.station import Refused, Station
from aggbench.simulators.lab.devices.sunspec.models import BASES, END, MARKER, RATINGS, Block, extent

MAX_MODELS = 200
COMMON = 1
COMMON_SIZE = 64  # up to the end of the serial number


class NoMarker(WireError):
    """A device answers, but has no SunSpec marker where it was looked for."""


@dataclass
class Layout:
    station: Station
    base: int
    models: dict[int, range] = field(default_factory=dict)  # the registers of each, from its ID on
    ended: bool = False  # whether the list has SunSpec's mark at its end, and so is known to be whole
    stale: bool = False  # a model was not where it had been

    async def read(self, model: int) -> Block:
        """The ID is read along, so that nothing is believed of, or written to, a model that has moved."""
        span = self.models[model]
        try:
            registers = await self.station.read(span.start, min(extent(model), len(span)))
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
        text = struct.pack(f">{COMMON_SIZE}H", *await self.station.read(self.models[COMMON].start + 2, COMMON_SIZE))
        return [text[start : start + 32].split(b"\0")[0].decode(errors="replace").strip() for start in (0, 32, 96)]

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
