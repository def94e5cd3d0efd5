"""An analysis in words and tables, for the terminal and for a report."""

import numpy as np

from aggbench.experiments.effects.analysis import METHODS, Analysis
from aggbench.experiments.effects.figures import figures_of
from aggbench.experiments.effects.terms import Cells, in_brief
from aggbench.formats.phrases import abridged
from aggbench.verification.report.page import Finding, Section, Table, show

MOST_ROWS, MOST_NAMED = 40, 5
NEGLIGIBLE = 0.01  # of the largest effect; with shared seeds, even a tiny one can be clear


def finding(analysis: Analysis) -> Finding:
    response = analysis.response
    seen, never, failed = (int(rows.sum()) for rows in (response.seen, response.never, ~response.done))
    sentences = []
    if never:
        sentences.append(f"It never happened in {never:,} of {seen + never:,} runs{_where_never(analysis)}.")
    if failed:
        sentences.append(f"{failed:,} of {len(response.values):,} runs have no result.")
    if seen:
        among = f" of the other {seen:,}" if never or failed else ""
        steady = not np.ptp(response.values[response.seen])
        if steady:
            sentences.append(f"It is {_rounded(analysis.mean)} in each{among or ' run'}.")
        else:
            sentences += [f"The mean{among} is {_rounded(analysis.mean)}.", _largest(analysis)]
    if analysis.confounded:
        sentences.append(f"Confounded with the blocks, and so not estimated: {abridged(analysis.confounded, 12)}.")
    return Finding(response.name, " ".join(filter(None, sentences)))


def told_apart(analysis: Analysis) -> str:
    """Return what the rows without a value have cost; nothing if every row has one."""
    if analysis.response.seen.all() or not analysis.response.seen.any():
        return ""
    if not analysis.lost:
        return "" if analysis.confounded else "The remaining rows still tell apart all that the design does."
    mains = [effect.term.name for effect in analysis.effects if effect.term.order == 1]
    kept = f"the main effects of {', '.join(mains)}" if mains else "no main effects"
    return (
        f"The remaining rows tell apart {kept}, and the other terms of the table, each with the aliases shown there. "
        f"They cannot give {abridged(analysis.lost, 12)}."
    )


def effects_table(analysis: Analysis) -> Table:
    rows = [
        [
            effect.term.name,
            in_brief(effect.aliases, 3),
            _rounded(effect.size),
            None if effect.margin is None else f"+- {_rounded(effect.margin)}",
            "yes" if effect.clear else "",
        ]
        for effect in analysis.effects[:MOST_ROWS]
    ]
    return Table(["Term", "Aliases", "Effect", "95 % interval", "Stands out"], rows)


def how_made(analysis: Analysis) -> str:
    hidden = len(analysis.effects) - MOST_ROWS
    blocks = f"Rows that share a seed or a block are compared only with each other, in {analysis.blocks:,} blocks."
    parts = [
        blocks if analysis.blocks > 1 else "",
        METHODS[analysis.method],
        told_apart(analysis),
        f"{hidden} smaller effects are not listed." if hidden > 0 else "",
    ]
    return " ".join(filter(None, parts))


def section(analysis: Analysis, label: str | None = None) -> Section:
    name = analysis.response.name
    about = f"An effect is the change from a factor's first level to its last. {how_made(analysis)}"
    tables = [effects_table(analysis)] if analysis.effects else []
    return Section(f"{label}: {name}" if label else name, about, figures_of(analysis, name), tables)


def levels_table(cells: Cells) -> Table:
    rows = [[column.name, column.levels[0], column.levels[-1], len(column.levels)] for column in cells.columns]
    return Table(["Factor", "From", "To", "Levels"], rows)


def _rounded(value: float | None) -> str:
    return show(value and float(f"{value:.4g}") + 0.0)


def _largest(analysis: Analysis) -> str:
    if analysis.method == "none":
        return ""
    # With whole cells missing, an effect that has twins is mostly theirs, and even its sign can mislead.
    clear = [effect for effect in analysis.effects if effect.clear and not (analysis.lost and effect.twins)]
    if not clear and any(effect.clear for effect in analysis.effects):
        return "No effect stands out that the remaining runs can tell from an interaction."
    named = [effect for effect in clear[:MOST_NAMED] if abs(effect.size) >= NEGLIGIBLE * abs(clear[0].size)]
    parts = []
    for effect in named:
        twins = f"; it may as well be {abridged([*map(str, effect.twins)], 3)}" if effect.twins else ""
        parts.append(f"{effect.term.name} ({'+' if effect.size > 0 else ''}{_rounded(effect.size)}{twins})")
    rest = f" and {len(clear) - len(named)} smaller" if len(clear) > len(named) else ""
    return f"What stands out from the noise: {', '.join(parts)}{rest}." if clear else "No effect stands out."


def _where_never(analysis: Analysis) -> str:
    """Name the levels at which it did not happen even once."""
    response = analysis.response
    barren = [
        f"{column.name} = {show(column.levels[at])}"
        for column in analysis.cells.columns
        for at in sorted(set(column.at[response.never].tolist()) - set(column.at[response.seen].tolist()))
        if len(column.levels) <= 12
    ]
    return f", among them all with {' or '.join(barren[:MOST_NAMED])}" if barren and response.seen.any() else ""
