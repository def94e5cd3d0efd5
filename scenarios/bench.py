"""What a scenario script builds with: a mosaik world that knows how our simulators are joined."""

import asyncio
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import mosaik
from mosaik.starters import PythonStarter

from aggbench.simulators.part import Part, Timing


class Bench:
    """Starts simulators, and joins each to the collector."""

    def __init__(self, loop: asyncio.AbstractEventLoop, timing: Timing, seed: int) -> None:
        self.world = mosaik.World(
            time_resolution=0.001,
            cache=False,
            skip_greetings=True,
            configure_logging=False,
            asyncio_loop=loop,
        )
        self.timing, self.seed = timing, seed
        self.simulators: dict[str, Any] = {}
        self.entities: dict[str, Any] = {}

    def start(self, name: str, kind: type[Part], settings: Mapping[str, Any]) -> Any:
        """Start a simulator and return its entity. Settings are plain data, so that they can cross a socket."""
        simulator = self.world.start(PythonStarter(kind), name, seed=self.seed, **asdict(self.timing))
        self.simulators[name] = simulator
        entity = self.entities[name] = getattr(simulator, kind.model)(settings=settings)
        if name != "collector":
            self.connect(entity, self.entities["collector"], ("record", "records"))
        return entity

    def connect(self, source: Any, destination: Any, *attributes: str | tuple[str, str], **options: Any) -> None:
        with warnings.catch_warnings():
            # mosaik expects an output that is delivered once to trigger a step. Ours name their own steps.
            warnings.filterwarnings("ignore", "A connection between the non-persistent")
            self.world.connect(source, destination, *attributes, **options)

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
