"""Our values as JSON, for simulators in other processes.

The exact form keeps every type, and so every bit of a result. The plain form is for any language.

In the exact form, `{"$": [type, ...]}` marks the types. Messages may hold numbers, text, lists, tuples, sets, dicts and
numeric arrays.
"""

import base64
import math
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from aggbench.controllers import Message
from aggbench.simulators.ict.mail import Arrival
from aggbench.simulators.recording import Logged

TAG = "$"
RECORDS: dict[str, Callable[..., object]] = {"message": Message, "arrival": Arrival, "logged": Logged}
COLLECTIONS: dict[str, type] = {"tuple": tuple, "set": set, "frozenset": frozenset}


def pack(value: Any) -> Any:
    """Return the exact form."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [pack(item) for item in value]
    if isinstance(value, Mapping):
        if TAG not in value and all(isinstance(key, str) for key in value):
            return {key: pack(item) for key, item in value.items()}
        return {TAG: ["dict", *([pack(key), pack(item)] for key, item in value.items())]}
    if isinstance(value, Message):
        return {TAG: ["message", *map(pack, (value.receiver, value.kind, value.body, value.units, value.sender))]}
    if isinstance(value, Arrival | Logged):
        return {TAG: [type(value).__name__.lower(), *map(pack, value)]}
    if _is_setup(value):
        return {field.name: pack(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {TAG: ["array", value.dtype.str, list(value.shape), base64.b64encode(value.tobytes()).decode()]}
    if isinstance(value, np.ndarray | np.generic):
        return pack(value.tolist())
    for name, kind in COLLECTIONS.items():
        if isinstance(value, tuple | set | frozenset) and isinstance(value, kind):
            return {TAG: [name, *map(pack, value)]}
    raise TypeError(f"a {type(value).__name__} cannot be sent to another process; use numbers, text, lists and dicts")


def unpack(value: Any) -> Any:
    if isinstance(value, list):
        return [unpack(item) for item in value]
    if not isinstance(value, dict):
        return value
    if TAG not in value:
        return {key: unpack(item) for key, item in value.items()}
    name, *parts = value[TAG]
    if name == "array":
        return np.frombuffer(base64.b64decode(parts[2]), parts[0]).reshape(parts[1]).copy()
    parts = unpack(parts)
    if name in RECORDS:
        return RECORDS[name](*parts)
    return dict(parts) if name == "dict" else COLLECTIONS[name](parts)


def plain(value: Any) -> Any:
    """Return the plain form: lists for arrays, objects for messages, and null for what is not a finite number."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Message):
        value = {key: getattr(value, key) for key in ("sender", "receiver", "kind", "body", "units")}
    elif _is_setup(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def number(value: Any) -> float:
    """Return a plain number; null is a missing one."""
    if isinstance(value, bool) or not isinstance(value, int | float | None):
        raise TypeError(f"{value!r:.40} is not a number")
    return float(value) if value is not None and math.isfinite(value) else math.nan


def _is_setup(value: Any) -> bool:
    """Our simulators' settings travel as plain tables, from which the other end makes them again."""
    return is_dataclass(value) and type(value).__module__.startswith("aggbench.")
