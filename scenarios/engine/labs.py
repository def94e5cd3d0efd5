"""A scenario's lab: setting it up, what to warn of, and reading its devices without writing to them."""

import math
import statistics
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from aggbench.formats.errors import InputError, RunError
from aggbench.scenarios.engine.loading import Scenario
from aggbench.scenarios.engine.placement import Roles
from aggbench.scenarios.parts.lab.device_settings import DeviceSettings
from aggbench.simulators.hosts.controllers import Controllers
from aggbench.simulators.lab.clock import WallClock
from aggbench.simulators.lab.devices.device import COUNTS, Device, Reading
from aggbench.simulators.lab.devices.spec import MODBUS
from aggbench.simulators.lab.remote.connection import Place
from aggbench.simulators.lab.remote.serving import request_for
from aggbench.simulators.lab.session import Lab

LISTEN_S = 1.0


def lab_for(scenario: Scenario, stop: threading.Event) -> Lab:
    settings = scenario.settings
    speed, realtime = settings.speed() or 1.0, settings.realtime
    clock = WallClock(speed, realtime.max_lag_ms or 1000 * settings.step_s / speed, realtime.on_overrun == "stop", stop)
    keys = {field.name for field in fields(Place)}
    given = {name: place for name, place in settings.simulators.items() if not place.is_product}
    places = {name: Place(**place.model_dump(include=keys, exclude_none=True)) for name, place in given.items()}
    return Lab(places, scenario.plan.products, scenario.plan.hardware, clock, scenario.timing, stop)


def refuse_equipment(scenario: Scenario) -> None:
    """A batch runs side by side and kills a run that overstays, so it must not write to anything real."""
    if not scenario.plan.hardware:
        return
    for spec in scenario.plan.hardware.devices:
        if spec.write and not spec.emulate and not spec.simulator:
            cure = "set emulate = true, or run each case with `aggbench run`"
            raise InputError(scenario.draft.source, f"devices.{spec.name}: a batch writes to no real device; {cure}")


def cautions(lab: Lab) -> Iterator[str]:
    """Yield what to know before a run, once its devices have been read."""
    for product in lab.products.values():
        yield from product.cautions()
    wired = [device for device in lab.devices.values() if not device.spec.simulator]
    for device in wired:
        if device.spec.write and device.readings and not device.reverts:
            yield f"{device} has no revert timer: after a kill or a lost link it keeps its last set-point"
        for text in filter(None, (device.misread, device.unwritable, *device.advice.copy().values())):
            yield f"{device} {text}"
    if real := [d.name for d in wired if d.spec.write and d.spec.protocol in MODBUS and not d.spec.emulate]:
        wear = "some devices keep set-points in flash, which wears out, and a run may write several times a step"
        yield f"{wear}; see that the manual allows that for {', '.join(real)}"
    if lab.clock.speed != 1 and (real := [device.name for device in wired if not device.spec.emulate]):
        yield f"realtime.speed is {lab.clock.speed:g}, which only emulators follow; set it to 1 if {real[0]} is real"


@contextmanager
def answering_for(lab: Lab, file: Path) -> Iterator[None]:
    """Close the lab. However the run ends, a device that is not confirmed safe makes that a RunError."""
    failure: BaseException | None = None
    try:
        with closing(lab):
            yield
    except BaseException as error:
        failure = error
    unsafe = [
        f"{device} may not have its safe set-point, so check it now: it {device.trouble or 'was not sent it'}"
        for device in lab.written_to
        if not device.safe
    ]
    if unsafe:
        if isinstance(failure, KeyboardInterrupt):
            unsafe.insert(0, "Interrupted.")
        elif failure:
            unsafe.insert(0, str(failure) if isinstance(failure, RunError | InputError) else repr(failure))
        refusal = RunError("\n".join(unsafe))
        refusal.file = file if file.is_file() else None
        raise refusal from failure
    if failure:
        raise failure


def survey(scenario: Scenario, stop: threading.Event) -> tuple[list[dict[str, object]], list[str]]:
    """Return a row for each device and each remote simulator, and the cautions. The lab is never armed."""
    with closing(lab_for(replace(scenario, plan=replace(scenario.plan, products={})), stop)) as lab:
        lab.open()
        lab.read_simulated(0)
        if any(not device.spec.simulator for device in lab.devices.values()):
            stop.wait(LISTEN_S)
        habits, given = lab.diagnose(), scenario.settings.devices
        rows = [_device_row(device, given[name], habits.get(name)) for name, device in lab.devices.items()]
        roles = Roles(scenario)
        params = {"seed": scenario.settings.seed, **asdict(scenario.timing)}
        for name, place in lab.places.items():
            if name in roles.kinds or name in roles.hosts:
                row: dict[str, object] = {"name": name, "protocol": "mosaik", "address": place.connect or place.cmd}
                rows.append(row | _greet(lab, name, **params, aggbench=request_for(roles.kinds.get(name, Controllers))))
        problems = {f"{d} {text}" for d in lab.devices.values() for text in (d.misread, d.unwritable)}
        return rows, [text for text in cautions(lab) if text not in problems]


def _device_row(device: Device, given: DeviceSettings, habit: str | None) -> dict[str, object]:
    spec, readings = device.spec, list(device.readings)
    last = readings[-1] if readings else Reading(math.nan, math.nan)
    trips_ms = [reading.round_trip_s * 1000 for reading in readings]
    doubts = filter(None, (device.misread, device.unwritable if readings else ""))
    return {
        "name": device.name,
        "protocol": spec.protocol,
        "address": device.address,
        "unit": spec.unit,
        "ok": bool(readings) and not device.unwritable and not device.misread,
        "power_kw": readings[-1].power_kw if readings else None,
        "reactive_kvar": None if math.isnan(last.reactive_kvar) else last.reactive_kvar,
        "soc": None if math.isnan(last.soc) else last.soc,
        "round_trip_ms": round(statistics.median(trips_ms), 2) if readings else None,
        "readings": len(readings),
        **{key: device.counts[key] for key in COUNTS},
        "write": spec.write and (not device.unwritable if readings else None),
        **given.model_dump(include={"min_kw", "max_kw", "safe_kw"}),
        "revert_timer": device.reverts if spec.write and readings else None,
        "about": device.about,
        "problem": "; and it ".join(doubts) or device.trouble or None,
        "habit": habit,
    }


def _greet(lab: Lab, name: str, **params: Any) -> dict[str, object]:
    try:
        remote = lab.remote(name, **params)
    except RunError as error:
        return {"ok": False, "problem": str(error)}
    whose = f"aggbench {remote.meta['aggbench']}; " if "aggbench" in remote.meta else ""
    about = f"{whose}models {', '.join(remote.meta['models'])}"
    return {"ok": True, "round_trip_ms": round(remote.round_trip_s * 1000, 2), "about": about, "problem": None}
