"""What can be wrong with one device's settings, whatever the rest of the scenario."""

import ipaddress
from collections.abc import Iterator
from importlib.util import find_spec

from aggbench.formats.signals import Signal, WireError
from aggbench.scenarios.parts.lab.device_settings import DeviceSettings, SignalSettings
from aggbench.simulators.lab.devices.spec import UDP

_SOCKET = {"emulate", "host", "port", "poll_s", "timeout_s", "revert_s"}
_STREAM = {*_SOCKET, "listen_host", "listen_port", "power", "setpoint", "send"}
# The keys that only some protocols have.
KEYS = {
    "modbus": {*_SOCKET, "unit_id", "power", "setpoint", "revert", "enable", "enable_value", "send"},
    "sunspec": {*_SOCKET, "unit_id", "nameplate_kw"},
    "villas": _STREAM,
    "gtnet": {*_STREAM, "counter"},
    "mosaik": {"simulator", "model", "params", "power", "setpoint", "send"},
}
SIGNAL_KEYS = {"modbus": {"address", "type", "function", "word_order"}, "mosaik": {"attribute"}}
SIGNALS = ("power", "setpoint", "revert", "enable")
Found = Iterator[tuple[str, str]]  # a key and what is wrong with it


def device_problems(device: DeviceSettings, step_s: float, revert_s: float) -> Found:
    protocol = device.protocol
    for key in sorted(_changed(device) & set().union(*KEYS.values()) - KEYS[protocol]):
        yield key, f"means nothing to a {protocol} device; remove it"
    if protocol in ("modbus", "sunspec") and find_spec("pymodbus") is None:
        yield "protocol", "needs pymodbus; install it with: pip install 'aggbench[hil]'"
    if device.poll_s and device.poll_s > step_s / 2:
        yield "poll_s", f"would leave steps without a reading; make it at most half of step_s = {step_s:g}"
    yield from _address_problems(device)
    yield from _limit_problems(device)
    yield from _baseline_problems(device)
    if protocol in ("modbus", *UDP):
        yield from (
            (key, "is missing; say where the value is")
            for key in SIGNALS[: 1 + device.write]
            if not getattr(device, key)
        )
    for key in SIGNALS:
        if (signal := getattr(device, key)) and key in KEYS[protocol]:
            found = list(_signal_problems(protocol, key, signal)) or _unsendable(device, key, revert_s)
            yield from ((f"{key}.{inner}", text) for inner, text in found)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _changed(table: DeviceSettings | SignalSettings) -> set[str]:
    return set(table.model_dump(exclude_defaults=True))


def _address_problems(device: DeviceSettings) -> Found:
    if device.protocol == "mosaik":
        if not device.simulator:
            yield "simulator", "is missing; name one of the scenario's `simulators`"
    elif not device.emulate:
        for key in ("host", "port", "listen_port") if device.protocol in UDP else ("host",):
            if getattr(device, key) is None:
                yield key, "is missing; add it, or rehearse with emulate = true"
        if device.protocol in UDP and device.host and is_loopback(device.listen_host) and not is_loopback(device.host):
            yield "listen_host", f"is loopback, which {device.host} cannot reach; give this machine's address"


def _limit_problems(device: DeviceSettings) -> Found:
    if not device.write:
        return
    for key in ("min_kw", "max_kw", "safe_kw"):
        if getattr(device, key) is None:
            yield key, "is missing; a device that is written to needs min_kw, max_kw and safe_kw"
    if device.min_kw is None or device.max_kw is None:
        return
    if device.min_kw > device.max_kw:
        yield "min_kw", f"{device.min_kw:g} is above max_kw = {device.max_kw:g}; swap them (consumption is positive)"
        return
    for key in ("safe_kw", "baseline_kw"):
        if (kw := getattr(device, key)) is not None and not device.min_kw <= kw <= device.max_kw:
            yield key, f"{kw:g} is outside the limits; put it from {device.min_kw:g} to {device.max_kw:g}"


def _baseline_problems(device: DeviceSettings) -> Found:
    if device.baseline_kw is not None and device.baseline_file:
        yield "baseline_kw", "is given beside baseline_file; keep one"
    for key in ("baseline_column", "baseline_start", "read"):
        if getattr(device, key) is not None and not device.baseline_file:
            yield key, "has no file to go with; set baseline_file"


def _signal_problems(protocol: str, key: str, signal: SignalSettings) -> Found:
    for name in sorted(_changed(signal) - {"scale", "sign"} - SIGNAL_KEYS.get(protocol, {"index", "type"})):
        yield name, f"means nothing to a {protocol} device; remove it"
    for name in ("address", "type") if protocol == "modbus" else ("index",) if protocol in UDP else ():
        if getattr(signal, name) is None:
            yield name, "is missing; take it from the device's manual"
    size = Signal.of(signal.model_dump()).size
    if protocol in UDP and size != 2:
        yield "type", "must have 32 bits; choose float32, int32 or uint32"
    if protocol == "modbus":
        allowed = (3, 4) if key == "power" else (6, 16) if size == 1 or not signal.type else (16,)
        if signal.function not in (None, *allowed):
            yield "function", f"cannot be {signal.function} for this; choose " + " or ".join(map(str, allowed))
        if (signal.address or 0) + size > 2**16:
            yield "address", f"leaves no room for a {signal.type}; the last register is 65535"


def _unsendable(device: DeviceSettings, key: str, revert_s: float) -> list[tuple[str, str]]:
    """Find now what could not be encoded later, above all the safe set-point."""
    if not device.write or key == "power" or device.protocol == "mosaik" or any(_limit_problems(device)):
        return []
    signal, limits = Signal.of(getattr(device, key).model_dump()), (device.min_kw, device.max_kw)
    values: dict[str, list] = {
        "setpoint": [(kw, *limits) for kw in (*limits, device.safe_kw)],
        "revert": [(revert_s, revert_s / 2, revert_s * 2)],
        "enable": [(device.enable_value,)],
    }
    try:
        for value in values[key]:
            signal.to_bytes(*value)
    except WireError as error:
        return [("type", f"the device {error}; check type, scale and sign")]
    return []
