"""The shape of every controller, ours or the user's."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

DAY_S = 86400


@dataclass(slots=True)
class Message:
    """One message. A controller gives the first three fields, and the bench fills in the rest.

    A message to or from a fleet stands for one message per unit: arrays in its body have an entry
    per unit, and `units` holds those units' positions in the fleet (None: all of them).
    """

    receiver: str
    kind: str
    body: dict[str, Any] = field(default_factory=dict)
    units: Any = None
    sender: str = ""


@dataclass(frozen=True, slots=True)
class Event:
    """A line for the run's event log."""

    event: str
    subject: str = ""
    detail: str = ""


Actions = Iterable[Message | Event]


@dataclass(frozen=True)
class Context:
    """What a controller knows when it starts."""

    name: str
    settings: Mapping[str, Any]
    seed: int = 0  # its own, derived from the run's
    store: dict[str, Any] = field(default_factory=dict)  # its disk: all that outlives a crash


class Controller:
    """Given the time and a message or a timer, returns or yields messages to send and events to log.

    Times are whole milliseconds on the controller's own clock. After a crash a new object is made.
    """

    wake_ms: int | None = None
    """When `on_timer` is next due; None for never."""

    passive: frozenset[str] = frozenset()
    """Kinds of message that it only takes note of: it sends nothing in reply, and does not bring
    `wake_ms` forward. Naming them makes a run faster and changes no result."""

    def __init__(self, context: Context) -> None:
        self.context = context

    def on_start(self, now_ms: int) -> Actions:
        return ()

    def on_message(self, now_ms: int, message: Message) -> Actions:
        return ()

    def on_timer(self, now_ms: int) -> Actions:
        return ()


def to_ms(seconds: float) -> int:
    """Return whole milliseconds; a time that never comes is one far beyond any run."""
    return round(min(seconds, 1e15) * 1000)


def next_multiple(now_ms: int, period_ms: int, phase_ms: int = 0) -> int:
    """Return the first time after `now_ms` that is `phase_ms` past a multiple of the period."""
    return now_ms + period_ms - (now_ms - phase_ms) % period_ms
