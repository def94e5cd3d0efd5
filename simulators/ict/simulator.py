"""The ICT simulator and fault injector. Every message crosses it, and it logs them all."""

from typing import Any

from aggbench.simulators.base import Inputs, Simulator, only
from aggbench.simulators.ict.mail import Inbox, Outbox, Port
from aggbench.simulators.ict.network import IctSetup
from aggbench.simulators.ict.rounds import Rounds
from aggbench.simulators.recording import Record

PACK_FLIGHTS = 5000


class Ict(Simulator[IctSetup]):
    """One `Ict` entity, and a `Port` for each simulator that sends or receives messages."""

    model = "Ict"
    Setup = IctSetup
    inputs = ("pace",)  # whatever is wired to it must have stepped before a round starts

    def __init__(self) -> None:
        super().__init__()
        self.meta["extra_methods"].append("progress_ms")
        self.meta["models"]["Port"] = {
            "public": True,
            "params": ["name", "port"],
            "attrs": ["outbox", "inbox"],
            "non-persistent": ["inbox"],
        }
        self._ports: dict[str, Port] = {}
        self._outboxes: dict[str, Outbox] = {}
        self._inboxes: dict[str, Inbox] = {}
        self._now_ms = 0
        self._stopped = False

    def setup(self, settings: IctSetup) -> None:
        self._settings = settings

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        if model != "Port":
            return super().create(num, model, **params)
        self._ports[params["name"]] = params["port"]
        return [{"eid": params["name"], "type": model}]

    def setup_done(self) -> None:
        self.rounds = Rounds(self.seed, self.timing, self._ports, self._settings, self.recorder)

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        self._outboxes = {port: box for port in self._ports if (box := only(inputs.get(port, {}), "outbox"))}
        return super().step(time, inputs, max_advance)

    def advance(self, time_ms: int, inputs: Inputs) -> int:
        self._now_ms = time_ms
        self._inboxes, next_ms = self.rounds.play(time_ms, self._outboxes)
        if len((log := self.rounds.network.log).pending) > PACK_FLIGHTS and time_ms % self.timing.step_ms == 0:
            log.pack(time_ms)
        return next_ms

    def get_data(self, outputs: Any) -> Any:
        return {self.model: self.out, **{port: {"inbox": inbox} for port, inbox in self._inboxes.items()}}

    def progress_ms(self) -> int:
        """Return the time before which everything has happened."""
        return self._now_ms

    def drain(self, before_ms: int) -> list[Record]:
        self._stopped = True
        return super().drain(before_ms)

    def record(self, before_ms: int) -> Record:
        final = self._stopped or before_ms == self.timing.end_ms
        return {**super().record(before_ms), "messages": self.rounds.network.log.release(before_ms, final)}
