"""What passes between the ICT simulator and the simulators on its network."""

from typing import NamedTuple, NotRequired, TypedDict

from aggbench.controllers import Message
from aggbench.simulators.base import Inputs, only

NEVER = 2**62
NOTICE = -1  # in place of the time of sending: a crash or restart, which comes before that instant's messages
Post = tuple[int, Message]  # when it is sent
Passive = dict[str, list[str]]  # for each entity, the kinds of message that it only notes
Roles = dict[str, tuple[str, int, str]]  # for each node: its aggregator, its id, and the roles that it holds


class Arrival(NamedTuple):
    """The first four fields order simultaneous messages the same way in every run."""

    due_ms: int
    sent_ms: int
    sender: str
    number: int  # counts the sender's messages
    message: Message

    @property
    def is_notice(self) -> bool:
        return self.sent_ms == NOTICE


class Arrivals(TypedDict):
    messages: list[Arrival]


class Inbox(Arrivals):
    until_ms: int  # the simulator may work through all that comes before this
    next_ms: int  # its next round
    window_ms: int  # the least latency
    limit_ms: int  # the next electrical step or fault: by the round at that time, all before it must be done
    passive: NotRequired[Passive]


class Outbox(TypedDict):
    messages: list[Post]
    wake_ms: NotRequired[int]  # when it next has work of its own
    passive: NotRequired[Passive]
    roles: NotRequired[Roles]


class Port(TypedDict):
    """A simulator's entities and fleets of units. A `clocked` one steps only at electrical steps.

    One that `rests` has nothing to do at an electrical step as such, and may be left out of that round.
    """

    names: list[str]
    fleets: NotRequired[dict[str, list[str]]]
    clocked: NotRequired[bool]
    rests: NotRequired[bool]


def arrivals(inputs: Inputs) -> list[Arrival]:
    """Return the messages in a simulator's inbox, in order."""
    inbox: Arrivals | None = only(inputs, "inbox")
    return sorted(inbox["messages"]) if inbox else []


def posted(time_ms: int, messages: list[Message]) -> Outbox:
    return {"messages": [(time_ms, message) for message in messages]}
