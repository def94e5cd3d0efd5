"""What the bench knows of a product: its broker, its command, and its own topics and fields."""

from dataclasses import dataclass, field
from typing import Any

from aggbench.controllers import Event, Message

EMBEDDED = "embedded"
PEER, UNIT = "{peer}", "{unit}"  # levels of a topic


@dataclass(frozen=True)
class BrokerSpec:
    host: str  # or EMBEDDED, whose port is 0 for any
    port: int
    username: str | None = None
    password_env: str | None = None  # the password itself is read only where it is used
    tls: bool = False
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None


@dataclass(frozen=True)
class FieldSpec:
    """Our value is theirs times `factor`. With no `path` it is the constant `value`."""

    path: tuple[str, ...] | None
    factor: float = 1.0
    value: float | None = None
    decimals: int | None = None


@dataclass(frozen=True)
class Route:
    """The product's own form of one kind of message or event. With no `fields`, its payload is our body."""

    kind: str
    topic: str
    fields: dict[str, FieldSpec]
    fixed: dict[tuple[str, ...], Any]
    peer: str = ""  # the receiver, where there can be only one
    required: tuple[str, ...] = ()

    @property
    def filter(self) -> str:
        return self.topic.replace(PEER, "+").replace(UNIT, "+")


@dataclass(frozen=True)
class Heard:
    """A payload from the product, and what the bench made of it."""

    topic: str
    payload: str
    read_as: str
    action: Message | Event | None = None


@dataclass(frozen=True)
class ProductSpec:
    name: str
    role: str
    settings: dict[str, Any]  # the controller's
    broker: BrokerSpec
    wall: bool
    prefix: str
    timeout_s: float
    startup_s: float
    cmd: str = ""
    folder: str = ""
    inward: dict[str, Route] = field(default_factory=dict)  # to the product, by kind
    outward: list[Route] = field(default_factory=list)
    names: dict[str, str] = field(default_factory=dict)  # the product's names for ours
    heard: list[Heard] | None = None  # `aggbench check` has this filled

    def topic(self, last: str) -> str:
        return f"{self.prefix}/{self.name}/{last}"

    @property
    def units(self) -> list[str]:
        return list(self.settings.get("units", ()))

    @property
    def peers(self) -> list[str]:
        """An aggregator's units, or a dispatch unit's aggregators."""
        return self.units or sorted({offer["aggregator"] for offer in self.settings.get("offers", ())})
