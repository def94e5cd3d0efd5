"""A scenario's lab: setting it up, what to warn of, and reading its devices without writing to them."""

import statistics
import threading
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict
from typing import Any

from aggbench.formats.errors import InputError, RunError
from aggbench.scenarios.engine.loading import Scenario
from aggbench.scenarios.engine.placement import Roles
from aggbench.scenarios.parts.lab.device_settings import DeviceSettings
from aggbench.simulators.hosts.controllers import Controllers
from aggbench.simulators.lab.clock import WallClock
from aggbench.simulators.lab.devices.device import COUNTS, Device
from aggbench.simulators.lab.remote.connection import Place
from aggbench.simulators.lab.remote.serving import request_for
from aggbench.simulators.lab.session import Lab

LISTEN_S = 1.0


def lab_for(scenario: Scenario, stop: threading.Event) -> Lab:
    settings = scenario.settings
    speed, realtime = settings.speed() or 1.0, settings.realtime
    clock = WallClock(speed, realtime.max_lag_ms or 1000 * settings.step_s / speed, realtime.on_overrun == "stop", stop)
    places = {name: Place(**place.model_dump(exclude_none=True)) for name, place in settings.simulators.items()}
    return Lab(places, scenario.plan.hardware, clock, stop)


def refuse_equipment(scenario: Scenario) -> None:
    """A batch runs side by side and kills a run that overstays, so it must not write to anything real."""
    for spec in scenario.plan.hardware.devices if scenario.plan.hardware else ():
        if spec.write and not spec.emulate and not spec.simulator:
            cure = "set emulate = true, or run each case with `aggbench run`"
            raise InputError(scenario.draft.source, f"devices.{spec.name}: a batch writes to no real device; {cure}")


def cautions(lab: Lab) -> Iterator[str]:
    """Yield what to know before a run, once its devices have been read."""
    wired = [device for device in lab.devices.values() if not device.spec.simulator]
    for device in wired:
        if device.spec.write and device.readings and not device.reverts:
            yield f"{device} has no revert timer: after a kill or a lost link it keeps its last set-point"
    if lab.clock.speed != 1 and (real := [device.name for device in wired if not device.spec.emulate]):
        yield f"realtime.speed is {lab.clock.speed:g}, which only emulators follow; set it to 1 if {real[0]} is real"


def survey(scenario: Scenario, stop: threading.Event) -> tuple[list[dict[str, object]], list[str]]:
    """Return a row for each device and each remote simulator, and the cautions. The lab is never armed."""
    with closing(lab_for(scenario, stop)) as lab:
        lab.open()
        lab.read_simulated(0)
        if any(not device.spec.simulator for device in lab.devices.values()):
            stop.wait(LISTEN_S)
        rows = [_device_row(device, scenario.settings.devices[name]) for name, device in lab.devices.items()]
        roles = Roles(scenario)
        params = {"seed": scenario.settings.seed, **asdict(scenario.settings.timing())}
        for name, place in lab.places.items():
            if name in roles.kinds or name in roles.hosts:
                row: dict[str, object] = {"name": name, "protocol": "mosaik", "address": place.connect or place.cmd}
                rows.append(row | _greet(lab, name, **params, aggbench=request_for(roles.kinds.get(name, Controllers))))
        return rows, list(cautions(lab))


def _device_row(device: Device, given: DeviceSettings) -> dict[str, object]:
    spec, readings = device.spec, list(device.readings)
    trips_ms = [reading.round_trip_s * 1000 for reading in readings]
    return {
        "name": device.name,
        "protocol": spec.protocol,
        "address": device.address,
        "unit": spec.unit,
        "ok": bool(readings),
        "power_kw": readings[-1].power_kw if readings else None,
        "round_trip_ms": round(statistics.median(trips_ms), 2) if readings else None,
        "readings": len(readings),
        **{key: device.counts[key] for key in COUNTS},
        **given.model_dump(include={"write", "min_kw", "max_kw", "safe_kw"}),
        "revert_timer": device.reverts if spec.write and readings else None,
        "about": device.about,
        "problem": device.trouble or None,
    }


def _greet(lab: Lab, name: str, **params: Any) -> dict[str, object]:
    try:
        remote = lab.remote(name, **params)
    except RunError as error:
        return {"ok": False, "problem": str(error)}
    whose = f"aggbench {remote.meta['aggbench']}; " if "aggbench" in remote.meta else ""
    about = f"{whose}models {', '.join(remote.meta['models'])}"
    return {"ok": True, "round_trip_ms": round(remote.round_trip_s * 1000, 2), "about": about, "problem": None}
