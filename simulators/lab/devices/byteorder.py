"""Telling from a stream's values that its bytes are in the other order, or that it holds doubles."""

import math
import struct
from collections.abc import Sequence

from aggbench.formats.signals import Signal, WireError, reordered

LEAD = 3  # samples, by which the given order must lead before it is trusted for good
TINY = 1e-10  # of the greatest plausible power: a model that settles passes through less, but does not start there


class OrderCheck:
    """A value is sane if it is 0, or neither tiny nor beyond the rating. Samples vote for the order that fits."""

    def __init__(self, powers: Sequence[Signal], plausible_kw: Sequence[float], byte_order: str) -> None:
        self.powers, self.plausible_kw = powers, plausible_kw
        self.other = "little" if byte_order == "big" else "big"
        self._lead = self._undecided = 0

    def admit(self, values: bytes) -> bool:
        """Tell whether a sample may be used yet. Raise WireError while the other order is the likelier."""
        if self._lead >= LEAD:
            return True
        swapped = reordered(values, "little", 2 * self.powers[0].size)
        ours, theirs = self._read(values), self._read(swapped)
        if theirs and not ours:
            self._lead = max(self._lead - 1, -LEAD)
        elif ours and not theirs:
            self._lead += 1
        if self._lead < 0 or (theirs and not ours):
            would = f", in which it reads {theirs[0]:.4g} kW" if theirs else ""
            raise WireError(f'seems to send in the other byte order{would}; set byte_order = "{self.other}"')
        self._undecided += 1
        return self._lead > 0 or not (ours and theirs) or ours == theirs or self._undecided > LEAD

    def _read(self, values: bytes) -> list[float] | None:
        try:
            found_kw = [power.from_values(values) for power in self.powers]
        except WireError:
            return None
        return found_kw if all(map(_is_sane, found_kw, self.plausible_kw)) else None


def doubles_in(datagram: bytes) -> str | None:
    """Return the byte order in which a datagram looks like doubles rather than pairs of 32-bit floats, if it does.

    The high half of a double is a float of a similar size, and its low half is zero or noise.
    """
    if len(datagram) % 8 or not any(datagram):
        return None
    for order, code, low in (("big", ">", 1), ("little", "<", 0)):
        doubles = struct.unpack(f"{code}{len(datagram) // 8}d", datagram)
        low_halves = struct.unpack(f"{code}{len(datagram) // 4}f", datagram)[low::2]
        if all(_is_sane(value, 1e10, 1e-7) for value in doubles) and not any(
            value and _is_sane(value, 1e10, 1e-7) for value in low_halves
        ):
            return order
    return None


def _is_sane(value: float, most: float, least: float | None = None) -> bool:
    return value == 0 or (math.isfinite(value) and (least or TINY * most) <= abs(value) <= most)
