"""Devices that share a stream, a connection or registers, and what they must then agree on."""

import os
from collections.abc import Collection, Sequence
from itertools import combinations
from typing import Any

from aggbench.formats.errors import Problems
from aggbench.scenarios.parts.lab.device_checks import SIGNALS
from aggbench.simulators.lab.devices.spec import MODBUS, UDP, DeviceSpec


def share_streams(specs: Sequence[DeviceSpec], problems: Problems) -> None:
    """Devices with one `listen_port` share their datagrams, so they must agree, and fill them without a gap."""
    streams: dict[Any, list[DeviceSpec]] = {}
    for spec in (spec for spec in specs if spec.protocol in UDP):
        streams.setdefault(spec.listen_port or spec.name, []).append(spec)
    for number, members in enumerate(streams.values()):
        first, place = members[0], 0
        read = {spec.counter: "the counter" for spec in members}
        for spec in members:
            spec.stream = number
            for key in ("protocol", "emulate", "host", "port", "listen_host", "byte_order"):
                if getattr(spec, key) != getattr(first, key):
                    cure = "make them the same, or give it another listen_port"
                    problems.add(f"devices.{spec.name}.{key}", f"differs from that of {first.name}; {cure}")
            for key, count in (("power", 1), ("echo", spec.values if "echo" in spec.signals else 0)):
                for offset in range(count):
                    if (index := spec.signals[key].index + offset) in read:
                        taken = f"is taken by {read[index]}; give each value its own"
                        problems.add(f"devices.{spec.name}.{key}.index", taken)
                    read[index] = spec.name
        writers = sorted((spec for spec in members if spec.write), key=lambda spec: spec.signals["setpoint"].index)
        _check_widths("power", members, problems)
        _check_widths("setpoint", writers, problems)
        for spec in writers:
            if "echo" in spec.signals and spec.signals["echo"].size != spec.signals["power"].size:
                problems.add(f"devices.{spec.name}.echo", "needs a set-point as wide as the power; give both one type")
            if spec.signals["setpoint"].index != place:
                cure = f"a datagram has no gap and no overlap, so make it {place}"
                problems.add(f"devices.{spec.name}.setpoint.index", f"is {spec.signals['setpoint'].index}; {cure}")
            place += spec.values
            if len(writers) > 1 and spec.unit != "grid" and not spec.baseline:
                reason = "it shares its datagrams, and so is sent a set-point from the start"
                problems.add(f"devices.{spec.name}.baseline_kw", f"is missing; {reason}")


def _check_widths(key: str, members: Sequence[DeviceSpec], problems: Problems) -> None:
    for spec in members:
        if spec.signals[key].size != members[0].signals[key].size:
            cure = "a datagram holds either doubles or 32-bit values, so change one"
            problems.add(f"devices.{spec.name}.{key}.type", f"is not as wide as that of {members[0].name}; {cure}")


def share_lines(specs: Sequence[DeviceSpec], apart: Collection[str], problems: Problems) -> None:
    """Modbus devices at one address take turns on one connection, unless they are kept `apart`."""
    lines: dict[str, list[DeviceSpec]] = {}
    for spec in (spec for spec in specs if spec.protocol in MODBUS):
        spec.line = f"emulated {_place(spec)}" if spec.emulate else _place(spec)
        # The emulator cannot put two devices' registers under one unit id.
        clashes = spec.emulate and any(other.unit_id == spec.unit_id for other in lines.get(spec.line, ()))
        if clashes or spec.name in apart:
            spec.line += f" for {spec.name}"
        lines.setdefault(spec.line, []).append(spec)
        first = lines[spec.line][0]
        for key in ("framing", "baud", "parity", "stop_bits"):
            if getattr(spec, key) != getattr(first, key):
                cure = "they share a line, so make them the same"
                problems.add(f"devices.{spec.name}.{key}", f"differs from that of {first.name}; {cure}")


def _place(spec: DeviceSpec) -> str:
    if spec.serial:
        return os.path.realpath(spec.serial)
    return f"{spec.host.lower()}:{spec.port}" if spec.host else f"device {spec.name}"


def check_registers(specs: Sequence[DeviceSpec], problems: Problems) -> None:
    """Two things must not be written to one register."""
    written: dict[Any, list[tuple[str, set[int]]]] = {}
    for spec in (spec for spec in specs if spec.write and spec.protocol in MODBUS):
        spans = written.setdefault((_place(spec), spec.unit_id), [])
        if spec.protocol == "sunspec":
            spans.append((f"{spec.name}.unit_id", {-1}))
        for key in (key for key in SIGNALS[1:] if key in spec.signals):
            signal = spec.signals[key]
            spans.append((f"{spec.name}.{key}", set(range(signal.address, signal.address + signal.size))))
    for spans in written.values():
        for (first, registers), (second, others) in combinations(spans, 2):
            if registers & others:
                problems.add(f"devices.{second}", f"writes to the same registers as devices.{first}; move one")
