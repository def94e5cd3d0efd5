"""Signs that a verdict rests on a wrong unit or a wrong sign. They change no result."""

import numpy as np

from aggbench.verification.contracts.scoring import Scored
from aggbench.verification.indices import FloatArray

FAR = 100
_LIMITS = ("reference", "bid", "low", "high", "min", "max")


def cautions(scored: Scored) -> list[str]:
    rows = scored.weights_s > 0
    return [text for text in (_far_apart(scored, rows), _baseline_sign(scored, rows)) if text]


def _far_apart(scored: Scored, rows: np.ndarray) -> str | None:
    """Sizes are compared by their peaks and their means, since two signals seldom cross zero together."""
    values = scored.evidence.values
    peak, mean = _size(scored.measured, rows)
    limits = {key: _size(values[key], rows) for key in _LIMITS if key in values}
    if "bid" in limits:  # a quiet frequency asks for little of it
        limits = {"ideal response": _size(scored.ideal[0], rows)}
    ratios = {key: (peak / size[0], mean / size[1]) for key, size in limits.items() if size[1] > 0}
    if not ratios or not peak:
        return None
    if all(min(pair) >= FAR for pair in ratios.values()):
        side = f"at least {FAR} times"
    elif all(max(pair) <= 1 / FAR for pair in ratios.values()):
        side = "at most a hundredth of"
    else:
        return None
    key = max(ratios, key=lambda key: limits[key][0])
    sizes = f"up to {peak:.4g} against {limits[key][0]:.4g}"
    return f"the measurement is {side} its {key} throughout ({sizes}), so a unit is likely wrong"


def _size(values: FloatArray, rows: np.ndarray) -> tuple[float, float]:
    """Return the greatest and the mean size."""
    sizes = np.abs(values[rows] if values.ndim else values)
    return float(sizes.max()), float(sizes.mean())


def _baseline_sign(scored: Scored, rows: np.ndarray) -> str | None:
    service, values = scored.service, scored.evidence.values
    if service.baseline is None or service.measured.scale * service.baseline.scale >= 0:
        return None
    if _size(values["measured"] + values["baseline"], rows)[1] >= _size(scored.measured, rows)[1] / 2:
        return None
    advice = "turn its sign" if service.baseline.value is not None else "give both the same sign of scale"
    return f"the baseline has the other sign than the measurement once that is scaled, so they add up; {advice}"
