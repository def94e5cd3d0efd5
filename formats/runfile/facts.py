"""What a run file records beside its settings: all that was derived from them, and that verification needs."""

from typing import Any

from typing_extensions import TypedDict  # pydantic takes no other before Python 3.12

UnitTable = dict[str, list[Any]]  # a list for each of the portfolio's columns, with an entry per unit
Change = tuple[int, int, str]  # when a node is told, how much later it acts, and its new group ("" to leave)


class FaultFacts(TypedDict):
    """A scheduled fault between `targets` and `peers`; None is everyone."""

    name: str
    kind: str
    targets: list[str]
    peers: list[str] | None
    at_ms: int
    end_ms: int
    loss: float
    delay_ms: int


class OfferFacts(TypedDict):
    aggregator: str
    volume_kw: float
    price: float


class ZoneFacts(TypedDict):
    buses: list[str]
    meter: str


class DeviceFacts(TypedDict):
    name: str
    unit: str
    protocol: str
    emulate: bool
    poll_s: float


class HardwareFacts(TypedDict):
    devices: list[DeviceFacts]


class Facts(TypedDict, total=False):
    faults: list[FaultFacts]
    units: UnitTable  # with each `bus` by its name
    hardware: HardwareFacts
    level_kw: float
    # TC17
    limit_kw: float
    offers: list[OfferFacts]
    lease_s: float  # how long a unit keeps an order that is not renewed
    timeout_s: float
    # Elections
    flexibility_kw: float
    ids: dict[str, int]
    changes: dict[str, list[Change]]
    # FRR
    houses: int
    available_houses: int
    min_c: list[float]
    max_c: list[float]
    # Voltage control
    far_bus: str
    zones: list[ZoneFacts]
