"""From the settings of a scenario's devices to the plan that the lab and the emulator work from."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace

from aggbench.controllers.base import to_ms
from aggbench.formats.errors import InputError, Problems, suggest
from aggbench.formats.runfile.facts import DeviceFacts, UnitTable
from aggbench.formats.signals import Signal
from aggbench.scenarios.parts.lab.device_checks import SIGNALS, device_problems
from aggbench.scenarios.parts.lab.device_settings import DeviceSettings
from aggbench.scenarios.parts.lab.sharing import check_registers, share_lines, share_streams
from aggbench.scenarios.parts.plan import Plan
from aggbench.scenarios.parts.portfolio import at_rest
from aggbench.scenarios.parts.profiles import read_profile
from aggbench.scenarios.parts.settings import RunSettings
from aggbench.simulators.lab.devices.spec import UDP, Choice, DeviceSpec, Habits, Input
from aggbench.simulators.lab.hardware import Hardware

MAX_DEVICES = 500
MODBUS_PORT = 502
LEAST_STEP_S = 0.01  # on the wall clock
PLAUSIBLE = 100  # times the rating: a greater reading is taken for a wrong register or scale
PLAUSIBLE_IN_A_MAP = 5  # where it may also be a code
TOLERANCE = 0.02  # of the rating, within which a power counts as the safe one
GRID_TOLERANCE = 0.01
SETTLE_S, SIMULATED_SETTLE_S = 10, 600
PARITIES = {"N": "none", "E": "even", "O": "odd"}


def check_devices(settings: RunSettings, problems: Problems) -> list[DeviceSpec]:
    """Return each device's settings with the defaults filled in. This much needs no portfolio."""
    if len(settings.devices) > MAX_DEVICES:
        problems.add("devices", f"are {len(settings.devices):,}, and the limit is {MAX_DEVICES}; simulate the rest")
        return []
    step_wall_s = settings.step_s / (settings.speed() or 1)
    if step_wall_s < LEAST_STEP_S and any(device.protocol != "mosaik" for device in settings.devices.values()):
        most = settings.step_s / LEAST_STEP_S
        problems.add("realtime.speed", f"leaves devices no time to answer within a step; make it {most:g} or less")
    specs = []
    for name, device in settings.devices.items():
        revert_s = device.revert_s or min(max(10, math.ceil(3 * step_wall_s)), 65_000)
        found = list(device_problems(device, settings.step_s, revert_s))
        if device.write and revert_s < 2 * step_wall_s:
            found.append(("revert_s", f"could run out between two set-points; make it {2 * step_wall_s:g} or more"))
        if device.simulator and device.simulator not in settings.simulators:
            found.append(("simulator", f"is not placed; add [simulators.{device.simulator}] with cmd or connect"))
        for key, text in found:
            if not any(known.startswith(f"devices.{name}.{key}") for known in problems.found):  # as a bad value
                problems.add(f"devices.{name}.{key}", text)
        if not found:
            specs.append(_spec(name, device, revert_s, settings, problems))
    share_streams(specs, problems)
    share_lines(specs, {name for name, device in settings.devices.items() if device.own_connection}, problems)
    check_registers(specs, problems)
    return specs


def plan_devices(specs: list[DeviceSpec], settings: RunSettings, plan: Plan, problems: Problems) -> None:
    """Put each device in its place, and add them to the plan."""
    units, grid = plan.ders.units, None
    taken: dict[str, str] = {}
    for spec in specs:
        spec.silent_ms = to_ms(max(plan.lease_s, settings.step_s))
        with problems.under(f"devices.{spec.name}.unit"):
            row = _row(spec.name, settings.devices[spec.name], units)
            spec.unit = "grid" if row is None else units["name"][row]
            if taken.setdefault(spec.unit, spec.name) != spec.name:
                raise InputError(spec.unit, f"is the device {taken[spec.unit]} already; choose another")
            if row is None:
                grid = plan.grid
                if grid is None or grid.meters:
                    raise InputError("grid", "must give this study its voltages, and a device gives only the import")
                load_kw = max(map(abs, grid.load().kw)) + sum(units["rated_kw"])
                spec.plausible_kw = spec.plausible_kw or PLAUSIBLE * load_kw
                spec.safe_tolerance_kw = spec.safe_tolerance_kw or GRID_TOLERANCE * load_kw
                continue
            spec.row, spec.twin = row, {key: values[row] for key, values in units.items()}
            _fit_to_unit(spec, settings.devices[spec.name])
            if settings.devices[spec.name].send:
                problems.add(f"devices.{spec.name}.send", 'is for the device whose unit is "grid"; remove it')
    for spec in specs:
        if spec.unit == "grid" and spec.write and grid:
            spec.groups = _groups(spec, settings.devices[spec.name].send, specs, grid.units, problems)
    neutral_kw = at_rest(units, plan.ders.weather.at(0.0))[0].tolist() if grid else []
    speed = settings.speed() or 1.0
    plan.hardware = Hardware(specs, speed, settings.step_s, settings.seed, plan.ders.weather, grid, neutral_kw)
    facts = [
        DeviceFacts(name=s.name, unit=s.unit, protocol=s.protocol, emulate=s.emulate, poll_s=s.poll_s) for s in specs
    ]
    plan.facts["hardware"] = {"devices": facts}


def _spec(name: str, device: DeviceSettings, revert_s: int, settings: RunSettings, problems: Problems) -> DeviceSpec:
    signals = {key: Signal.of(signal.model_dump()) for key in SIGNALS if (signal := getattr(device, key))}
    same = {field.name for field in fields(DeviceSpec)} - {"unit", "inputs", "habits"}
    settle_s = SIMULATED_SETTLE_S if device.protocol == "mosaik" else SETTLE_S / min(settings.speed() or 1, 1)
    given = {"poll_s": settings.step_s / 4, "revert_s": revert_s, "settle_s": settle_s}
    given |= device.model_dump(include=same, exclude_none=True)
    spec = DeviceSpec(**given, name=name, signals=signals, values=len(device.send or [0]))  # type: ignore[arg-type]
    spec.named, spec.parity = sorted(device.model_fields_set), PARITIES.get(device.parity, device.parity)
    spec.named += [f"power.{key}" for key in sorted(device.power.model_fields_set if device.power else ())]
    spec.habits = Habits(**device.habits.model_dump()) if device.habits else Habits()
    spec.unit = "grid" if (device.unit or name) == "grid" else ""
    if device.protocol == "mosaik":
        for key, attribute in (("power", "power_kw"), ("setpoint", "setpoint_kw")):
            signal = signals.get(key, Signal())
            signals[key] = replace(signal, attribute=signal.attribute or attribute)
        for attribute, each in device.inputs.items():
            spec.inputs[attribute] = Input(each.weather, each.scale * (1 if each.value is None else each.value))
    elif device.protocol in UDP:
        if device.echo:
            signals["echo"] = replace(signals["setpoint"], index=device.echo.index)
    else:
        _fill_in_modbus(spec, device)
    if device.baseline_kw is not None:
        spec.baseline = [[0.0], [device.baseline_kw]]
    if device.baseline_file:
        with problems.under(f"devices.{name}.baseline_file"):
            file, column, start = device.baseline_file, device.baseline_column, device.baseline_start
            times_s, kw = read_profile(file, column, settings.duration_s, start, "kW", options=device.read)
            spec.baseline = [times_s.tolist(), kw.tolist()]
    return spec


def _fill_in_modbus(spec: DeviceSpec, device: DeviceSettings) -> None:
    if device.host:
        spec.port = device.port or MODBUS_PORT
    if device.serial:
        spec.framing = "rtu"
    if device.protocol == "sunspec":
        tables = {"power": device.power, "setpoint": device.setpoint, "reactive": device.reactive}
        spec.choices = {key: Choice(table.model, table.sign) for key, table in tables.items() if table}
        spec.signals = {}
    elif device.power and device.power.missing is None:
        spec.signals["power"] = replace(spec.signals["power"], missing=spec.signals["power"].usual_missing)


def _fit_to_unit(spec: DeviceSpec, device: DeviceSettings) -> None:
    """Fill in the defaults that go by the unit's kind and rating."""
    rated_kw = spec.twin["rated_kw"]
    known_kw = [rated_kw, spec.twin.get("cooling_kw") or 0, spec.safe_kw, *(spec.baseline[1] if spec.baseline else ())]
    times = PLAUSIBLE_IN_A_MAP if spec.protocol == "modbus" else PLAUSIBLE
    spec.plausible_kw = spec.plausible_kw or times * max(map(abs, known_kw))
    spec.safe_tolerance_kw = spec.safe_tolerance_kw or TOLERANCE * rated_kw
    spec.limit_only = spec.kind == "pv" if device.limit_only is None else device.limit_only


def _row(name: str, device: DeviceSettings, units: UnitTable) -> int | None:
    unit, owner = name if device.unit is None else device.unit, device.aggregator
    if owner is not None:
        rows = [row for row, its in enumerate(units["aggregator"]) if its == owner]
        if not rows:
            raise InputError(owner, f"has no units; {suggest(owner, units['aggregator'])}")
        if not isinstance(unit, int) or not 0 < unit <= len(rows):
            raise InputError(unit, f"is not among the units of {owner}; give a number from 1 to {len(rows)}")
        return rows[unit - 1]
    if unit != "grid" and str(unit) not in units["name"]:
        raise InputError(unit, f"is not in the portfolio; {suggest(str(unit), ['grid', *units['name']])}")
    return None if unit == "grid" else units["name"].index(str(unit))


def _groups(
    spec: DeviceSpec, send: list[str] | None, specs: Sequence[DeviceSpec], units: UnitTable, problems: Problems
) -> list[list[int] | None]:
    """Return the units whose sum each value for the grid is; None stands for the base load."""
    link = (spec.stream, spec.simulator)
    inside = {other.row for other in specs if (other.stream, other.simulator) == link != (-1, "")}
    named: dict[str, list[int]] = {}
    for row, names in enumerate(zip(units["name"], units["aggregator"], units["bus"], strict=True)):
        for name in {*names, "units"}:
            named.setdefault(name, []).extend([] if row in inside else [row])
    key = f"devices.{spec.name}.send"
    groups = [None if name == "base" else named.get(name, []) for name in send or ["units"]]
    for name in send or ():
        if name != "base" and name not in named:
            problems.add(key, f"{name!r} has no units; {suggest(name, ['base', 'units', *named])}")
    rows = [row for group in groups for row in ([-1] if group is None else group)]
    if len(set(rows)) < len(rows):
        problems.add(key, "would send some power twice; name each unit once")
    if len(groups) > 1 and spec.protocol not in UDP:
        problems.add(key, f"has {len(groups)} entries, and a {spec.protocol} device takes one; keep one")
    return groups
