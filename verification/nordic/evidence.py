"""All of a product's tests, gathered from logs. Logs that cannot show them are refused."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aggbench.formats.errors import Problems
from aggbench.verification.nordic.log import Log, NotTheTest, check_rate
from aggbench.verification.nordic.loop import Loop
from aggbench.verification.nordic.rules import PRODUCTS, Product
from aggbench.verification.nordic.sequences import Played, find_sequences
from aggbench.verification.nordic.sines import Sine, find_sines

GAP_SAMPLES = 5  # a gap of up to so many is bridged by a straight line


@dataclass(frozen=True)
class Evidence:
    """The sines run from the longest period to the shortest. `meter_lag_s` is that of a meter that tests bypassed."""

    product: Product
    declared_kw: float
    sequences: list[Played]
    sines: list[Sine]
    meter_lag_s: float = 0.0

    @property
    def logs(self) -> list[Log]:
        """The stretches that are judged."""
        return [each.log for each in self.sequences] + [sine.log for sine in self.sines]

    @property
    def loop(self) -> Loop:
        periods_s = np.array([sine.period_s for sine in self.sines], dtype=float)
        response = np.array([sine.response for sine in self.sines]) * self.product.band_hz / self.declared_kw
        return Loop(self.product, periods_s, response / (self.meter_lag_s * 2j * np.pi / periods_s + 1))

    def delayed(self, by_s: float) -> "Evidence":
        """Return what the tests would show if the whole response came so much later."""
        sequences, sines = [each.delayed(by_s) for each in self.sequences], [each.delayed(by_s) for each in self.sines]
        return replace(self, sequences=sequences, sines=sines)


def gather(product: Product, logs: Sequence[Log], problems: Problems) -> tuple[list[Played], list[Sine]]:
    """Find the tests, and raise if any is lacking. No log is passed over, or the worst one could be."""
    sequences, sines, explained = list[Played](), list[Sine](), set[float]()
    for log in logs:
        played, swung, misses = _tests_in(log, product)
        sequences += played
        sines += swung
        explained |= misses.keys()
        for miss in misses.values():
            problems.add(log.source, f"{miss}{_gap(log, product)}")
        if not (played or swung or misses):
            problems.add(log.source, _why_none(log, product))
    by_period: dict[float, Sine] = {}
    for sine in sines:
        if (other := by_period.setdefault(sine.period_s, sine)) is not sine:
            problems.add(
                sine.log.source, f"has the sine of {sine.period_s:g} s, and so has {other.log.source}; keep one"
            )
    if not sequences and 0 not in explained:
        problems.add(f"the {product.sequence.name}", "no log has this test; add one")
    if lacking := [f"{period_s:g}" for period_s in product.periods_s if period_s not in (*by_period, *explained)]:
        noun = "sines" if len(lacking) > 1 else "sine"
        problems.add(f"the {noun} of {', '.join(lacking)} s", "no log has this test; add one")
    problems.raise_any()
    return sequences, sorted(sines, key=lambda sine: -sine.period_s)


def _tests_in(log: Log, product: Product) -> tuple[list[Played], list[Sine], dict[float, NotTheTest]]:
    """Also return what was begun and cannot be used: a sine by its period, and the steps or ramps under 0."""
    sequences, sines, misses, attempts = list[Played](), list[Sine](), dict[float, NotTheTest](), list[NotTheTest]()
    for piece in log.pieces(GAP_SAMPLES * product.sample_s):
        if len(piece.time_s) > GAP_SAMPLES:
            played, failed = find_sequences(piece, product)
            swung, unfit = find_sines(piece, product)
            sequences, sines, misses, attempts = sequences + played, sines + swung, misses | unfit, attempts + failed
    usable = {sine.period_s for sine in sines}
    misses = {period_s: miss for period_s, miss in misses.items() if period_s in {*product.periods_s} - usable}
    # A sine's first swing looks like the first step or ramp, and no more.
    nearest = max(attempts, key=lambda miss: miss.progress, default=None)
    if nearest and nearest.progress >= (2 if sequences or sines or misses else 1):
        misses[0] = nearest
    return sequences, sines, misses


def _gap(log: Log, product: Product) -> str:
    gaps = log.gaps(GAP_SAMPLES * product.sample_s)
    return f". The log has a gap from {gaps[0][0]:.1f} to {gaps[0][1]:.1f} s, which no test may span" if gaps else ""


def _why_none(log: Log, product: Product) -> str:
    for other in PRODUCTS.values():
        if other is not product and any(_tests_in(log, other)[:2]):
            return f"is a test of {other.title}; leave it out, or judge it with {other.name}"
    try:
        check_rate(log, product.sample_s, "all")
    except NotTheTest as miss:
        return str(miss)
    span = f"its frequency runs from {log.hz.min():.3f} to {log.hz.max():.3f} Hz"
    cure = "leave it out, or set logs.frequency to the column of the applied frequency"
    return f"has no whole test of {product.title}: {span}; {cure}{_gap(log, product)}"
