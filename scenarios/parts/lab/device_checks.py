"""What can be wrong with one device's settings, whatever the rest of the scenario."""

import ipaddress
from collections.abc import Iterator
from importlib.util import find_spec

from aggbench.formats.settings import Table
from aggbench.formats.signals import Signal, WireError
from aggbench.scenarios.parts.lab.device_settings import DeviceSettings, SignalSettings
from aggbench.simulators.lab.devices.spec import MODBUS, UDP
from aggbench.simulators.lab.devices.sunspec.models import CONTROLS, INVERTERS, METERS, POINTS

_SOCKET = {"emulate", "host", "port", "poll_s", "timeout_s", "revert_s", "habits"}
_STREAM = {*_SOCKET, "listen_host", "listen_port", "byte_order", "echo", "send"}
_SERIAL = ("baud", "parity", "stop_bits")
_MODBUS = {*_SOCKET, *_SERIAL, "serial", "framing", "own_connection", "unit_id", "at_end", "enable_edge"}
_MODBUS |= {"retries", "connect_delay_s", "request_gap_s"}
# The keys that only some protocols have.
KEYS = {
    "modbus": {*_MODBUS, "revert", "enable", "enable_value", "disable_value", "send"},
    "sunspec": {*_MODBUS, "base", "nameplate_kw", "timer", "reactive", "min_kvar", "max_kvar", "safe_kvar"},
    "villas": _STREAM,
    "gtnet": {*_STREAM, "counter"},
    "mosaik": {"simulator", "model", "params", "inputs", "send"},
}
SIGNAL_KEYS = {
    "modbus": {"address", "type", "function", "word_order", "scale", "scale_address", "missing", "write_only"},
    "sunspec": {"model"},
    **dict.fromkeys(UDP, frozenset({"index", "type", "scale", "missing"})),
    "mosaik": {"attribute", "scale"},
}
NEEDED_IN_A_SIGNAL = {"modbus": ("address", "type"), **dict.fromkeys(UDP, ("index",))}
_ANY_HABITS = {"lose_every", "no_value_every", "ignores_writes", "ignores_setpoints"}
_MODBUS_HABITS = {"delay_s", "deaf_s", "gap_s", "busy_every", "one_connection", "framing", "lacks", "enable_edge"}
HABITS = {
    "modbus": {*_ANY_HABITS, *_MODBUS_HABITS},
    "sunspec": {*_ANY_HABITS, *_MODBUS_HABITS, "models", "base", "silent_past_end", "percent_only"},
    "villas": {*_ANY_HABITS, "byte_order"},
    "gtnet": {*_ANY_HABITS, "byte_order", "doubles"},
}
SIGNALS = ("power", "setpoint", "revert", "enable")
Found = Iterator[tuple[str, str]]  # a key and what is wrong with it


def device_problems(device: DeviceSettings, step_s: float, revert_s: float) -> Found:
    protocol = device.protocol
    for key in sorted(_changed(device) & set().union(*KEYS.values()) - KEYS[protocol]):
        yield key, f"means nothing to a {protocol} device; remove it"
    if protocol in MODBUS and find_spec("pymodbus") is None:
        yield "protocol", "needs pymodbus; install it with: pip install 'aggbench[hil]'"
    elif protocol in MODBUS and device.serial and find_spec("serial") is None:
        yield "serial", "needs pyserial; install it with: pip install 'aggbench[hil]'"
    if device.poll_s and device.poll_s > step_s / 2:
        yield "poll_s", f"would leave steps without a reading; make it at most half of step_s = {step_s:g}"
    yield from _address_problems(device)
    yield from _limit_problems(device)
    yield from _baseline_problems(device)
    if protocol in MODBUS:
        yield from _serial_problems(device)
        yield from _switch_problems(device) if protocol == "modbus" else _reactive_problems(device)
    yield from _input_problems(device) if protocol == "mosaik" else _habit_problems(device)
    if device.echo and not device.write and protocol in UDP:
        yield "echo", "has no set-point to go with; remove it, or set write = true"
    if protocol in ("modbus", *UDP):
        for key in ("power", "setpoint") if device.write else ("power",):
            if not getattr(device, key):
                yield key, "is missing; say where the value is"
    for key in SIGNALS:
        if (signal := getattr(device, key)) and (key in KEYS[protocol] or key in SIGNALS[:2]):
            found = list(_signal_problems(protocol, key, signal)) or _unsendable(device, key, revert_s)
            yield from ((f"{key}.{inner}", text) for inner, text in found)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _changed(table: Table) -> set[str]:
    return set(table.model_dump(exclude_defaults=True))


def _address_problems(device: DeviceSettings) -> Found:
    if device.protocol == "mosaik":
        if not device.simulator:
            yield "simulator", "is missing; name one of the scenario's `simulators`"
    elif not device.emulate:
        needed = [] if device.serial else ["host"]
        if device.protocol in UDP:
            needed = ["host", "port", "listen_port"]
        for key in needed:
            if getattr(device, key) is None:
                yield key, "is missing; add it, or rehearse with emulate = true"
        if device.protocol in UDP and device.host and is_loopback(device.listen_host) and not is_loopback(device.host):
            yield "listen_host", f"is loopback, which {device.host} cannot reach; give this machine's address"


def _serial_problems(device: DeviceSettings) -> Found:
    if not device.serial:
        for key in sorted(_changed(device) & {*_SERIAL}):
            yield key, "has no serial port to go with; set serial, or remove it"
    else:
        for key in sorted(_changed(device) & {"host", "port", "own_connection"}):
            yield key, "means nothing on a serial port; remove it, or remove serial"
        if device.framing == "tcp":
            yield "framing", "is always rtu on a serial port; remove it"
    if device.unit_id == 0 and (device.serial or device.framing == "rtu"):
        yield "unit_id", "is 0, which in RTU every device obeys and none answers; give its own"


def _switch_problems(device: DeviceSettings) -> Found:
    """Handing back, and an edge, both switch a register map off."""
    for key, asked in (("at_end", device.at_end == "release"), ("enable_edge", device.enable_edge)):
        if asked and device.write and not device.enable:
            yield key, "needs the register that switches control off; add enable, or remove this"
        elif asked and device.write and device.disable_value is None and device.enable_value != 1:
            yield "disable_value", f"is missing, and {key} needs it; take it from the device's manual"
    if device.disable_value == device.enable_value:
        yield "disable_value", "is the same as enable_value; take both from the device's manual"


def _reactive_problems(device: DeviceSettings) -> Found:
    if device.min_kvar is None or device.max_kvar is None:
        wanted = _changed(device) & {"min_kvar", "max_kvar", "safe_kvar"}
        for key in ("min_kvar", "max_kvar"):
            if wanted and getattr(device, key) is None:
                yield key, "is missing; a device that is sent reactive power needs min_kvar and max_kvar"
    elif not device.min_kvar <= device.safe_kvar <= device.max_kvar:
        cure = f"put it from {device.min_kvar:g} to {device.max_kvar:g}"
        yield "safe_kvar", f"{device.safe_kvar:g} is outside the limits; {cure}"


def _input_problems(device: DeviceSettings) -> Found:
    for name, given in device.inputs.items():
        if (given.weather is None) == (given.value is None):
            yield f"inputs.{name}", "needs either weather or value; give one"
        if device.write and name == ((device.setpoint and device.setpoint.attribute) or "setpoint_kw"):
            yield f"inputs.{name}", "is the set-point's attribute; remove it"


def _habit_problems(device: DeviceSettings) -> Found:
    if not (habits := device.habits):
        return
    for key in sorted(_changed(habits) - HABITS[device.protocol]):
        yield f"habits.{key}", f"is no habit of a {device.protocol} device; remove it"
    if unknown := [model for model in habits.models or () if model not in POINTS]:
        yield "habits.models", f"has {unknown[0]}, which is not emulated; choose from {sorted(POINTS)}"
    if device.protocol == "sunspec" and set(habits.lacks) - {"revert"}:
        yield "habits.lacks", "can only hold revert for SunSpec; leave out a control with habits.models"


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
    for name in sorted(_changed(signal) - {"sign"} - set(SIGNAL_KEYS[protocol])):
        yield name, f"means nothing to a {protocol} device; remove it"
    for name in NEEDED_IN_A_SIGNAL.get(protocol, ()):
        if getattr(signal, name) is None:
            yield name, "is missing; take it from the device's manual"
    plain = Signal.of(signal.model_dump())
    size, models = plain.size, INVERTERS + METERS if key == "power" else CONTROLS
    if protocol == "sunspec" and signal.model not in (None, *models):
        yield "model", f"cannot be {signal.model} for this; choose from {', '.join(map(str, sorted(models)))}"
    if protocol == "villas" and size != 2:
        yield "type", "must have 32 bits; choose float32, int32 or uint32"
    if protocol == "gtnet" and size != 2 and signal.type != "float64":
        yield "type", "must have 32 bits, or be a double; choose float32, int32, uint32 or float64"
    if signal.type and not signal.type.startswith("float"):
        least = 0 if plain.type.startswith("u") else -(2 ** (16 * size - 1))
        for code in plain.missing:
            if code != int(code) or not least <= code < 2 ** (16 * size):
                yield "missing", f"has {code}, which {signal.type} cannot hold; give raw values, before scale and sign"
    if plain.scale_address is not None and plain.scale_address - plain.address in range(size):
        yield "scale_address", "is within the value itself; take it from the device's manual"
    if protocol == "modbus":
        allowed = (3, 4) if key == "power" else (6, 16) if size == 1 or not signal.type else (16,)
        if signal.function not in (None, *allowed):
            yield "function", f"cannot be {signal.function} for this; choose " + " or ".join(map(str, allowed))
        if (signal.address or 0) + size > 2**16:
            yield "address", f"leaves no room for a {signal.type}; the last register is 65535"


def _unsendable(device: DeviceSettings, key: str, revert_s: float) -> list[tuple[str, str]]:
    """Find now what could not be encoded later, above all the safe set-point."""
    if not device.write or key == "power" or device.protocol in ("mosaik", "sunspec") or any(_limit_problems(device)):
        return []
    signal, limits = Signal.of(getattr(device, key).model_dump()), (device.min_kw, device.max_kw)
    if signal.scale_address is not None:  # only the device can tell
        return []
    values: dict[str, list] = {
        "setpoint": [(kw, *limits) for kw in (*limits, device.safe_kw)],
        "revert": [(revert_s, revert_s / 2, revert_s * 2)],
        "enable": [(device.enable_value,), (device.disable_value or 0,)],
    }
    try:
        for value in values[key]:
            signal.to_bytes(*value)
    except WireError as error:
        return [("type", f"the device {error}; check type, scale and sign")]
    return []
