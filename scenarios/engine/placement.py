"""The simulators that a scenario has, found by wiring it on paper, and whether it places them rightly."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

from aggbench.controllers.base import to_ms
from aggbench.formats.errors import Problems, suggest
from aggbench.simulators.base import Part
from aggbench.simulators.hosts.controllers import Controllers
from aggbench.simulators.lab.devices.monitor import Attached


class Roles:
    """Takes a Bench's place in a study's `wire`, and only notes the names."""

    def __init__(self, study: ModuleType, plan: Any) -> None:
        self.kinds: dict[str, type[Part]] = {}
        self.hosts: dict[str, str] = {}  # the simulator that each controller runs in
        study.wire(self, plan)

    def start(self, name: str, kind: type[Part], settings: Mapping[str, Any]) -> None:
        self.kinds[name] = kind
        if kind is Controllers:
            self.hosts |= dict.fromkeys(settings["members"], name)

    def connect(self, *args: Any, **options: Any) -> None:
        """Connections make no difference here."""

    network = connect


def check_places(study: ModuleType, settings: Any, plan: Any, problems: Problems) -> None:
    roles = Roles(study, plan)
    for_devices = {device.simulator for device in getattr(settings, "devices", {}).values()}
    for name, place in settings.simulators.items():
        key, host = f"simulators.{name}", roles.hosts.get(name, name)
        if name in for_devices and host in roles.kinds:
            problems.add(key, "is a name of the scenario's own; give the devices' simulator another")
        elif host not in roles.kinds and name not in for_devices:
            problems.add(
                key, f"is not in this scenario, and no device uses it; {suggest(name, [*roles.kinds, *roles.hosts])}"
            )
        elif host != name and host in settings.simulators:
            problems.add(key, f"runs inside simulators.{host}; place one or the other")
        elif name in roles.kinds and issubclass(roles.kinds[name], Attached):
            problems.add(key, "drives devices, and so must stay in this process; remove it")
        elif (name in roles.hosts or name in roles.hosts.values() or name == "ict") and place.time_resolution != 0.001:
            problems.add(f"{key}.time_resolution", "must be 0.001, since messages are timed to the millisecond")
        elif to_ms(settings.step_s) % to_ms(place.time_resolution):
            problems.add(f"{key}.time_resolution", f"does not divide step_s = {settings.step_s:g}; change one")
