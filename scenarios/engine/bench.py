"""What a scenario script builds with: a mosaik world that knows how our simulators are joined."""

import asyncio
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any, cast

import mosaik
from mosaik.async_scenario import Entity
from mosaik.exceptions import ScenarioError
from mosaik.scenario import ModelFactory
from mosaik.starters import PythonStarter

from aggbench.formats.errors import RunError
from aggbench.simulators.base import S, Simulator, Timing
from aggbench.simulators.buyers.dso import DsoSetup
from aggbench.simulators.collector import Collector, is_comparison
from aggbench.simulators.grid import Grid
from aggbench.simulators.grid.setup import GridSetup
from aggbench.simulators.hosts.controllers import Controllers, HostSetup
from aggbench.simulators.ict.mail import Port
from aggbench.simulators.ict.simulator import Ict
from aggbench.simulators.lab.clock import Pacer, PacerSetup
from aggbench.simulators.lab.remote.connection import Remote
from aggbench.simulators.lab.remote.mqtt.bridge import Bridge, BridgeSetup
from aggbench.simulators.lab.remote.mqtt.stepped import stepped_controller
from aggbench.simulators.lab.remote.roles import ThirdPartyDso, ThirdPartyGrid, third_party_controller
from aggbench.simulators.lab.remote.serving import Proxy, request_for
from aggbench.simulators.lab.remote.thirdparty import ThirdParty
from aggbench.simulators.lab.session import Lab

PACER, BRIDGE = "wall-clock", "mqtt-bridge"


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
        self.collector = Collector()
        self.simulators: dict[str, Simulator[Any] | Proxy] = {}  # to be called between steps, without mosaik
        self._factories: dict[str, ModelFactory] = {}
        self._entities: dict[str, Entity] = {}

    def start(self, name: str, kind: type[Simulator[S]], settings: S) -> Entity:
        """Start a simulator and return its entity."""
        remote = self._reach(name, kind) if name in self.lab.places else None
        given: object = settings
        simulator: Simulator[Any] | Proxy = self.collector if name == "collector" else kind()
        if remote and "aggbench" in remote.meta:
            simulator = Proxy(remote)
        elif isinstance(settings, HostSetup) and not is_comparison(name):
            given = self._members(settings, remote)
        elif remote and isinstance(settings, DsoSetup):
            simulator = ThirdPartyDso(ThirdParty(remote), self.lab.clock)
        elif remote and isinstance(simulator, Grid) and isinstance(settings, GridSetup) and not settings.meters:
            simulator.solver = ThirdPartyGrid(ThirdParty(remote), self.lab.clock, settings, simulator.recorder)
        elif remote:
            cure = f"use `aggbench serve {name}`; docs/reference/simulators.md lists the roles that yours can take"
            raise remote.error("is not aggbench's own", cure)
        if isinstance(simulator, Simulator) and not is_comparison(name):
            simulator.lab = self.lab
        self.simulators[name] = simulator
        starter = PythonStarter(lambda: simulator)  # type: ignore[arg-type]
        factory = self._factories[name] = self.world.start(starter, name, **self._params)
        entity = self._entities[name] = getattr(factory, kind.model)(settings=given)
        if name != "collector":
            self.connect(entity, self._entities["collector"], ("record", "records"))
        return entity

    def connect(self, source: Entity, destination: Entity, *attributes: str | tuple[str, str], **options: Any) -> None:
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
        entity: Entity,
        names: Sequence[str] = (),
        fleets: dict[str, list[str]] | None = None,
        clocked: bool = False,
        ict: str = "ict",
        rests: bool = False,
    ) -> None:
        """Join a simulator to the ICT simulator. `Port` explains `clocked` and `rests`."""
        described = Port(names=list(names), fleets=fleets or {}, clocked=clocked, rests=rests)
        port = self._factories[ict].Port(name=entity.sid, port=described)
        self.connect(port, entity, "inbox")
        self.connect(entity, port, "outbox", time_shifted=1, initial_data={"outbox": None})

    def host(self, name: str, settings: HostSetup, ict: str = "ict") -> None:
        """Start a simulator that runs controllers, and put them on the network. The bridge has those in real time."""
        on_wall = [product.spec.name for product in self.lab.products.values() if product.spec.wall]
        if members := {name: member for name, member in settings.members.items() if name not in on_wall}:
            host = self.start(name, Controllers, replace(settings, members=members))
            self.network(host, list(members), ict=ict, rests=True)

    def pace(self, watch: Callable[[int], None]) -> None:
        """Hold the wired simulators to the wall clock. `watch` is called with the time after each electrical step."""
        others = [entity for name, entity in self._entities.items() if name != "collector"]
        pacer = self.start(PACER, Pacer, PacerSetup(self.lab.clock, watch, self.collector.write_first))
        self.collector.postpone = self.lab.clock.chores.append
        for entity in others:
            self.connect(entity, pacer, ("record", "after"))
        self.connect(pacer, self._entities["ict"], ("go", "pace"), time_shifted=1, initial_data={"go": 0})
        if products := [product for product in self.lab.products.values() if product.spec.wall]:
            bridge = self.start(BRIDGE, Bridge, BridgeSetup(products, self.lab.clock, self.lab.news))
            self.network(bridge, [product.spec.name for product in products])
            for entity in (*others, pacer):
                self.connect(entity, bridge, ("record", "after"))

    def progress_ms(self) -> int:
        """Return the time before which everything has happened."""
        return cast(Ict, self.simulators["ict"]).progress_ms()

    def _reach(self, name: str, kind: type[Simulator[Any]]) -> Remote:
        return self.lab.remote(name, **self._params, aggbench=request_for(kind))

    def _members(self, settings: HostSetup, whole: Remote | None) -> HostSetup:
        """Put someone else's simulator or product in the place of each controller that has one."""
        members = dict(settings.members)
        if whole and len(members) > 1:
            raise whole.error("is not aggbench's own", f"place each by itself, as simulators.{next(iter(members))}")
        for name, member in settings.members.items():
            if product := self.lab.products.get(name):
                members[name] = replace(
                    member, controller=stepped_controller(product, self.timing.controller_timeout_s)
                )
            elif remote := whole or (self._reach(name, Controllers) if name in self.lab.places else None):
                controller = third_party_controller(ThirdParty(remote), name, member.settings)
                members[name] = replace(member, controller=controller)
        return replace(settings, members=members)
