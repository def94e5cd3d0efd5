"""What emulated devices' habits have in common, whatever their protocol."""

import math
import struct

from aggbench.formats.signals import CODES, Signal


def is_turn(count: int, every: int) -> bool:
    """Tell whether a habit of one time in `every` (0: never) shows at a count from 1."""
    return every > 0 and count % every == 0


def no_value(signal: Signal) -> bytes:
    """Return the first of a signal's codes for "no value", or else the usual one."""
    code = [*signal.missing, *signal.usual_missing, math.nan][0]
    if signal.type.startswith("float"):
        return struct.pack(">" + CODES[signal.type], code)
    return (int(code) % 2 ** (16 * signal.size)).to_bytes(2 * signal.size, "big")
