"""Products that share a broker must not share a topic, or they would hear each other past the simulated network."""

from collections.abc import Iterable, Iterator
from itertools import combinations, product

from aggbench.simulators.lab.remote.mqtt.product import is_loopback, overlap
from aggbench.simulators.lab.remote.mqtt.spec import EMBEDDED, PEER, UNIT, ProductSpec, Route


def shared_topics(products: Iterable[ProductSpec]) -> Iterator[tuple[str, str]]:
    """Yield the key and the problem of each topic that an earlier product has too."""
    for first, second in combinations(products, 2):
        if not first.broker.port or _broker(first) != _broker(second):
            continue
        for one, other in product(_routes(first), _routes(second)):
            if _clash(first, one, second, other):
                yield (
                    f"simulators.{second.name}.map.{other.kind}.topic",
                    f"is also that of {first.name}'s `{one.kind}` on the same broker, so messages would get past the"
                    " simulated network; give each product a broker or topics of its own",
                )


def _broker(spec: ProductSpec) -> tuple[str, int]:
    host = spec.broker.host.lower()
    return "localhost" if host == EMBEDDED or is_loopback(host) else host, spec.broker.port


def _routes(spec: ProductSpec) -> list[Route]:
    return [*spec.inward.values(), *spec.outward]


def _clash(first: ProductSpec, one: Route, second: ProductSpec, other: Route) -> bool:
    """Two that go the same way can be told apart by their `fixed` values, or by the units that they are for."""
    if not overlap(one.filter.split("/"), other.filter.split("/")):
        return False
    if (one.kind in first.inward) != (other.kind in second.inward):
        return True
    if any(other.fixed.get(path, value) != value for path, value in one.fixed.items()):
        return False
    return one.kind not in first.inward or bool(_topics(first, one) & _topics(second, other))


def _topics(spec: ProductSpec, route: Route) -> set[str]:
    """Return those on which the bench may publish."""
    topics = {route.topic}
    for level, names in ((UNIT, spec.units), (PEER, ["dispatch"] if spec.units else ["dso", *spec.peers])):
        if level in route.topic:
            topics = {topic.replace(level, spec.names.get(name, name)) for topic in topics for name in names}
    return topics
