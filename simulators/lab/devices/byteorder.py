"""Telling from a stream's values that its bytes are in the other order."""

from collections.abc import Sequence

from aggbench.formats.signals import Signal, WireError, reordered

LEAD = 3  # samples, by which the given order must lead before it is trusted for good
# Of the greatest plausible power. A model that has settled may give less, so a scenario that names the order is
# doubted only for what no model gives for long.
TINY, TINY_IF_NAMED = 1e-6, 1e-25
WILD, SMALL, SANE = range(3)


class OrderCheck:
    """Each sample votes for the order in which its powers are the more credible: sane, or else at least not wild."""

    def __init__(self, powers: Sequence[Signal], plausible_kw: Sequence[float], byte_order: str, named: bool) -> None:
        self.powers, self.plausible_kw = powers, plausible_kw
        self.other = "little" if byte_order == "big" else "big"
        self._tiny = TINY_IF_NAMED if named else TINY
        self._lead = self._samples = 0

    @property
    def is_doubted(self) -> bool:
        return self._lead < 0

    def admit(self, values: bytes) -> bool:
        """Tell whether a sample may be used yet. Raise WireError while the other order is the likelier."""
        if self._lead >= LEAD:
            return True
        swapped = reordered(values, "little", 2 * self.powers[0].size)
        (ours, ours_kw), (theirs, theirs_kw) = self._read(values), self._read(swapped)
        self._lead = max(self._lead + (ours > theirs) - (ours < theirs), -LEAD)
        self._samples += 1
        if self.is_doubted or ours < theirs:
            would = f", in which it reads {theirs_kw[0]:.4g} kW" if theirs_kw else ""
            raise WireError(f'seems to send in the other byte order{would}; set byte_order = "{self.other}"')
        return self._lead > 0 or not ours_kw or ours_kw == theirs_kw or self._samples > LEAD

    def _read(self, values: bytes) -> tuple[int, list[float]]:
        try:
            found_kw = [power.from_values(values) for power in self.powers]
        except WireError:  # "no value" is no sign of either order
            return SMALL, []
        pairs = list(zip(found_kw, self.plausible_kw, strict=True))
        if any(abs(kw) > most_kw for kw, most_kw in pairs):
            return WILD, []
        return SMALL if any(0 < abs(kw) < self._tiny * most_kw for kw, most_kw in pairs) else SANE, found_kw
