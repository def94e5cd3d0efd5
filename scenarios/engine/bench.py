"""What a scenario script builds with: a mosaik world that knows how our simulators are joined."""

import asyncio
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import mosaik
from mosaik.exceptions import ScenarioError
from mosaik.starters import PythonStarter

from aggbench.formats.errors import RunError
from aggbench.simulators.base import Part, Timing
from aggbench.simulators.buyers.dso import Dso
from aggbench.simulators.grid.simulator import Grid
from aggbench.simulators.hosts.controllers import Controllers
from aggbench.simulators.lab.clock import Pacer
from aggbench.simulators.lab.devices.monitor import Attached
from aggbench.simulators.lab.remote.connection import Remote
from aggbench.simulators.lab.remote.roles import ForeignDso, ForeignGrid, foreign_controller
from aggbench.simulators.lab.remote.serving import Proxy, request_for
from aggbench.simulators.lab.remote.thirdparty import Stepper
from aggbench.simulators.lab.session import Lab

PACER = "wall-clock"
STAND_INS: dict[type[Part], Any] = {Grid: ForeignGrid, Dso: ForeignDso}


class Bench:
    """Starts simulators, here or where the scenario places them, and joins each to the collector."""

    def __init__(self, loop: asyncio.AbstractEventLoop, timing: Timing, seed: int, lab: Lab) -> None:
        self.world = mosaik.World(
            time_resolution=0.001,
            cache=False,
            skip_greetings=True,
            configure_logging=False,
            asyncio_loop=loop,
        )
        self.timing, self.lab = timing, lab
        self._params = {"seed": seed, **asdict(timing)}
        self.parts: dict[str, Any] = {}  # to be called between steps, without mosaik
        self.simulators: dict[str, Any] = {}
        self.entities: dict[str, Any] = {}

    def start(self, name: str, kind: type[Part], settings: Mapping[str, Any]) -> Any:
        """Start a simulator and return its entity. Settings are plain data, so that they can cross a socket."""
        remote = self._reach(name, kind) if name in self.lab.places else None
        if remote and "aggbench" in remote.meta:
            part: Any = Proxy(remote)
        elif kind is Controllers:
            part, settings = kind(), {**settings, "members": self._members(settings["members"], remote)}
        elif remote and kind in STAND_INS:
            part = STAND_INS[kind](Stepper(remote), self.lab.clock)
        elif remote:
            cure = f"use `aggbench serve {name}`; docs/simulators.md lists the roles that yours can take"
            raise remote.error("is not aggbench's own", cure)
        else:
            part = kind()
        if isinstance(part, Attached):
            part.lab = self.lab
        self.parts[name] = part
        starter = PythonStarter(lambda: part)  # type: ignore[arg-type]
        simulator = self.simulators[name] = self.world.start(starter, name, **self._params)
        entity = self.entities[name] = getattr(simulator, kind.model)(settings=settings)
        if name != "collector":
            self.connect(entity, self.entities["collector"], ("record", "records"))
        return entity

    def connect(self, source: Any, destination: Any, *attributes: str | tuple[str, str], **options: Any) -> None:
        with warnings.catch_warnings():
            # mosaik expects an output that is delivered once to trigger a step. Ours name their own steps.
            warnings.filterwarnings("ignore", "A connection between the non-persistent")
            try:
                self.world.connect(source, destination, *attributes, **options)
            except ScenarioError as error:
                if not (placed := {source.sid, destination.sid} & set(self.lab.places)):
                    raise
                problem = f"cannot pass on {', '.join(map(str, attributes))}, as this study needs"
                raise RunError(f"simulator {min(placed)} {problem}; use `aggbench serve {min(placed)}`") from error

    def network(
        self,
        entity: Any,
        names: Sequence[str] = (),
        fleets: Mapping[str, Sequence[str]] | None = None,
        clocked: bool = False,
    ) -> None:
        """Join a simulator to the ICT simulator. A `clocked` one steps only at electrical steps."""
        port = self.simulators["ict"].Port(name=entity.sid, names=list(names), fleets=fleets or {}, clocked=clocked)
        self.connect(port, entity, "inbox")
        self.connect(entity, port, "outbox", time_shifted=1, initial_data={"outbox": None})

    def pace(self, watch: Callable[[int], None]) -> None:
        """Hold the wired simulators to the wall clock. `watch` is called with the time after each electrical step."""
        others = [entity for name, entity in self.entities.items() if name != "collector"]
        pacer = self.start(PACER, Pacer, {"clock": self.lab.clock, "watch": watch})
        self.parts["collector"].postpone = self.lab.clock.chores.append
        for entity in others:
            self.connect(entity, pacer, ("record", "after"))
        self.connect(pacer, self.entities["ict"], ("go", "pace"), time_shifted=1, initial_data={"go": 0})

    def _reach(self, name: str, kind: type[Part]) -> Remote:
        return self.lab.remote(name, **self._params, aggbench=request_for(kind))

    def _members(self, members: Mapping[str, Any], whole: Remote | None) -> dict[str, Any]:
        """Put someone else's simulator in the place of each controller that has one."""
        if whole and len(members) > 1:
            raise whole.error("is not aggbench's own", f"place each by itself, as simulators.{next(iter(members))}")
        placed = dict(members)
        for name, member in members.items():
            if remote := whole or (self._reach(name, Controllers) if name in self.lab.places else None):
                placed[name] = {**member, "controller": foreign_controller(Stepper(remote), name, member["settings"])}
        return placed
