"""Two-level fractions, as matrices of -1 and 1. pydoe proposes them, and their properties come from the matrix."""

import re
from collections.abc import Sequence
from itertools import count
from math import comb
from string import ascii_letters

import numpy as np

LETTERS = "".join(letter for letter in ascii_letters.swapcase() if letter not in "Ii")  # I is the identity
MAX_RUNS = 4096
POLISH_UP_TO_RUNS = 256


class Impossible(ValueError):
    """No such fraction; the text names the nearest that exists."""


def word_lengths(matrix: np.ndarray) -> list[float]:
    """Return how many defining words have 1, 2, ... letters, by the MacWilliams identity on the rows' distances.

    Partial aliasing, as in a Plackett-Burman design, gives fractions of a word.
    """
    runs, factors = matrix.shape
    signs = matrix.astype(np.float32)
    pairs = np.bincount(((factors - signs @ signs.T) / 2).astype(np.int8).ravel(), minlength=factors + 1).tolist()
    return [sum(k * n for k, n in zip(row, pairs, strict=True)) / runs**2 for row in _krawtchouk(factors)]


def resolution_of(matrix: np.ndarray) -> int | None:
    """Return the length of the shortest defining word; None for a full factorial, which has none."""
    return next((length for length, words in enumerate(word_lengths(matrix), 1) if words), None)


def generators_of(matrix: np.ndarray) -> list[str]:
    """Return each column of a regular fraction that is a product of earlier ones, as `E=ABC`."""
    masks = _masks(matrix)
    base = [masks.index(1 << bit) for bit in range(max(masks).bit_length())]
    generators = []
    for column, mask in enumerate(masks):
        if column not in base:
            word = [factor for bit, factor in enumerate(base) if mask >> bit & 1]
            sign = "" if matrix[0, word].prod() == matrix[0, column] else "-"
            generators.append(f"{LETTERS[column]}={sign}{''.join(LETTERS[factor] for factor in word)}")
    return generators


def by_resolution(factors: int, resolution: int) -> np.ndarray:
    """Return the fraction with the fewest runs that reaches it. Up to resolution 5, that may be the full factorial."""
    if resolution > max(factors, 5):
        half = f"the highest is {factors}, in {2 ** (factors - 1):,} runs; or " if factors > 2 else ""
        raise Impossible(f'{factors} factors have no fraction of resolution {resolution}; {half}use design = "full"')
    if (masks := _smallest(factors, resolution, MAX_RUNS)) is None:
        nearest = resolution_of(by_runs(factors, MAX_RUNS))
        raise Impossible(
            f"{resolution} takes more than the limit of {MAX_RUNS:,} runs; the highest within it is {nearest}"
        )
    return by_runs(factors, 2 ** max(masks).bit_length())


def by_runs(factors: int, runs: int) -> np.ndarray:
    """Return the fraction with the best resolution in so many runs."""
    possible = [2**bits for bits in range(factors.bit_length(), factors + 1) if 2**bits <= MAX_RUNS]
    if runs not in possible:
        nearest = sorted(sorted(possible, key=lambda size: abs(np.log(size / runs)))[:2])
        raise Impossible(
            f"{factors} factors take a power of 2 from {possible[0]} to {possible[-1]:,} runs, not {runs:,}; "
            f"the nearest is {' or '.join(map(str, nearest))}"
        )
    bits = runs.bit_length() - 1
    masks = [1 << bit for bit in range(factors)]
    resolution = 3
    while bits < factors and (better := _smallest(factors, resolution, runs)):
        masks, resolution = better, resolution + 1
    for bit in range(max(masks).bit_length(), bits):  # freeing a generated factor only takes words away
        masks[bit] = 1 << bit
    return _matrix(_polished(masks, bits) if runs <= POLISH_UP_TO_RUNS else masks, bits)


def by_generators(factors: int, generators: Sequence[str]) -> np.ndarray:
    """Return the fraction for generators such as `D=ABC` or `E=-BC`."""
    letters, words = LETTERS[:factors], {}
    for generator in generators:
        text = generator if factors > 25 else generator.upper()
        if not (match := re.fullmatch(r"([A-Za-z])=([+-]?)([A-Za-z]+)", re.sub(r"[\s:*]", "", text))):
            raise Impossible(f'{generator!r} is no generator; write it as "D=ABC" or "D=-ABC"')
        if unknown := sorted(set(match[1] + match[3]) - set(letters)):
            raise Impossible(f"{generator!r} names {', '.join(unknown)}; the factors, in their order, are {letters}")
        if match[1] in words or len(set(match[3])) < len(match[3]):
            raise Impossible(f"{generator!r} repeats a factor; name each once")
        words[match[1]] = (-1 if match[2] == "-" else 1, match[3])
    base = [letter for letter in letters if letter not in words]
    if generated := sorted({letter for _, word in words.values() for letter in word} & set(words)):
        raise Impossible(f"{', '.join(generated)} is on both sides; build generators from {''.join(base)} alone")
    if 2 ** len(base) > MAX_RUNS:
        raise Impossible(f"these give {2 ** len(base):,} runs, and the limit is {MAX_RUNS:,}; add generators")
    signs, spelled = zip(*(words.get(letter, (1, letter)) for letter in letters), strict=True)
    matrix = _matrix([sum(1 << base.index(letter) for letter in word) for word in spelled], len(base)) * signs
    if (resolution_of(matrix) or 3) < 3:
        raise Impossible("these give two factors the same column; give each its own word of two letters or more")
    return matrix


def _smallest(factors: int, resolution: int, most_runs: int) -> list[int] | None:
    """Return each factor's base factors as bits, the base factors first; or None if that takes too many runs."""
    if resolution >= factors:
        bits = factors - (resolution == factors)
        masks = [1 << bit for bit in range(bits)] + [2**bits - 1] * (factors - bits)
        return masks if 2**bits <= most_runs else None
    reach, even = divmod(resolution - 1, 2)
    if 2**even * sum(comb(factors - even, j) for j in range(reach + 1)) > most_runs:  # Rao's bound
        return None
    if _griesmer(factors, resolution) > most_runs:
        return None
    import pydoe  # it takes a second, which most commands need not pay

    try:
        matrix = pydoe.fracfact_by_res(factors, resolution)
    except ValueError:
        return None
    if len(matrix) > most_runs or (resolution_of(matrix) or resolution) < resolution:
        return None
    return sorted(_masks(matrix), key=lambda mask: (mask.bit_count() > 1, mask))


def _griesmer(factors: int, resolution: int) -> int:
    """Return a least number of runs: p generators need `sum(ceil(resolution / 2**i), i < p)` factors."""
    generators = next(p for p in count() if sum(-(-resolution // 2**i) for i in range(p + 1)) > factors)
    return 2 ** (factors - generators)


def _polished(masks: list[int], bits: int) -> list[int]:
    """Swap generators one at a time for as long as that leaves fewer short words."""
    rows = np.arange(2**bits)
    odd = (np.bitwise_count(rows[:, None] & rows) & 1).astype(int)
    polynomials = np.array(_krawtchouk(len(masks))[:8])
    improved = True
    while improved:
        improved = False
        for column in range(bits, len(masks)):
            others = odd[:, masks].sum(1) - odd[:, masks[column]]
            words = polynomials[:, others[:, None] + odd].sum(1)
            best = int(np.lexsort(words[::-1])[0])
            if words[:, best].tolist() < words[:, masks[column]].tolist():
                masks[column], improved = best, True
    return masks


def _matrix(masks: Sequence[int], bits: int) -> np.ndarray:
    """Return the runs in standard order: the first base factor changes fastest."""
    low = np.bitwise_count(~np.arange(2**bits)[:, None] & np.array(masks))
    return np.where(low & 1, -1, 1)


def _masks(matrix: np.ndarray) -> list[int]:
    """Write each column in the earliest independent ones, by elimination over GF(2)."""
    pivots: list[tuple[int, int]] = []
    masks = []
    for column in (matrix != matrix[0]).T:
        rest, mask = int.from_bytes(np.packbits(column).tobytes()), 0
        for vector, word in pivots:
            if rest ^ vector < rest:
                rest, mask = rest ^ vector, mask ^ word
        if rest:
            pivots.append((rest, mask | 1 << len(pivots)))
            mask = 1 << len(pivots) - 1
        masks.append(mask)
    return masks


def _krawtchouk(factors: int) -> list[list[int]]:
    return [
        [sum((-1) ** s * comb(i, s) * comb(factors - i, j - s) for s in range(j + 1)) for i in range(factors + 1)]
        for j in range(1, factors + 1)
    ]
