"""One of our own simulators in another process: the bench's end, and the end that `aggbench serve` runs.

If it fails, its series end up to 60 steps before the run's.
"""

import importlib
import socket
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from typing import Any

import mosaik_api_v3
import numpy as np
from mosaik_api_v3.connection import FAILURE, SUCCESS, encode

from aggbench.formats.errors import RunError
from aggbench.simulators.base import Simulator
from aggbench.simulators.lab.remote.connection import Remote, read_message
from aggbench.simulators.lab.remote.wireform import pack, plain, unpack
from aggbench.simulators.recording import Record, Row

HOME = "aggbench.simulators."
# What a name stands for, unless the bench says which class its study needs.
TC17_SIMULATORS = {
    "ict": "ict.simulator:Ict",
    "ders": "ders:Ders",
    "grid": "grid:Grid",
    "dso": "buyers.dso:Dso",
    "dispatch": "hosts.controllers:Controllers",
    "aggregators": "hosts.controllers:Controllers",
}
METHODS = ("create", "setup_done", "step", "get_data")


def request_for(kind: type[Simulator[Any]]) -> dict[str, str]:
    """Return the parameter of `init` that asks an aggbench server for a class, in the exact form."""
    return {"part": f"{kind.__module__.removeprefix(HOME)}:{kind.__name__}", "version": version("aggbench")}


class Proxy(mosaik_api_v3.Simulator):
    """Passes each of mosaik's calls on to a remote that has answered `init`."""

    latest: Callable[[], Row]
    drain: Callable[[int], list[Record]]

    def __init__(self, remote: Remote) -> None:
        super().__init__(remote.meta)  # type: ignore[arg-type]
        self.remote = remote
        for method in ("create", "setup_done", "get_data", *remote.meta["extra_methods"]):
            setattr(self, method, partial(self._call, method))

    def init(self, sid: str, time_resolution: float = 0.001, **params: Any) -> Any:
        return self.meta

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        self.remote.time_ms = time
        return self._call("step", time, inputs, max_advance)

    def _call(self, method: str, *args: Any, **kwargs: Any) -> Any:
        try:
            packed = pack([list(args), kwargs])
        except TypeError as error:
            raise self.remote.error(f"cannot be given its `{method}`", str(error)) from None
        return unpack(self.remote.call(method, *packed[0], **packed[1]))


class Session:
    """One client's simulator. A client other than the bench is answered in the plain form."""

    def __init__(self, name: str) -> None:
        self.name, self.exact = name, False
        self.simulator: Simulator[Any] | None = None

    def answer(self, method: str, args: list[Any], kwargs: dict[str, Any]) -> Any:
        if method == "init":
            return self._init(*args, **kwargs)
        if self.simulator is None or method not in (*METHODS, *self.simulator.meta["extra_methods"]):
            raise RunError(f"`{method}` is not among its methods, or came before `init`")
        if self.exact:
            return pack(getattr(self.simulator, method)(*unpack(args), **unpack(kwargs)))
        if method == "step":
            args[1] = _with_arrays(args[1])
        return plain(getattr(self.simulator, method)(*args, **kwargs))

    def _init(self, sid: str, aggbench: Mapping[str, str] | None = None, **params: Any) -> Any:
        if aggbench and sid != self.name:
            raise RunError(f"it serves {self.name}, not {sid}; check the address, or the name after `aggbench serve`")
        if aggbench and aggbench["version"] != version("aggbench"):
            raise RunError(f"it is aggbench {version('aggbench')}; install {aggbench['version']} on both sides")
        module, _, name = (aggbench["part"] if aggbench else TC17_SIMULATORS[self.name]).partition(":")
        kind = getattr(importlib.import_module(HOME + module), name)
        if not (isinstance(kind, type) and issubclass(kind, Simulator)) or module == "collector":
            raise RunError(f"{name} is not a simulator that can be served")
        self.simulator, self.exact = kind(), bool(aggbench)
        return {**self.simulator.init(sid, **params), "aggbench": version("aggbench")}


def _with_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_arrays(item) for key, item in value.items()}
    return np.array(value, dtype=float) if isinstance(value, list) else value


def serve_connection(connection: socket.socket, name: str) -> None:
    """Answer one client until it says `stop`, goes away or stops making sense."""
    session = Session(name)
    with connection, suppress(OSError, ValueError, TypeError):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while True:
            _, request, (method, args, kwargs) = read_message(connection.recv)
            if method == "stop":
                return
            try:
                reply = encode([SUCCESS, request, session.answer(method, args, kwargs)])
            except Exception as error:  # the client is told of anything that a simulator raises
                reply = encode([FAILURE, request, [type(error).__name__, str(error)]])
            connection.sendall(reply)
