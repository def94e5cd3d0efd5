"""The Python API for what needs no simulation: verifying a contract, and clearing a tender."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from aggbench.formats.errors import Problems
from aggbench.formats.settings import validate
from aggbench.formats.tomlfile import anchor_paths, merge, read_toml
from aggbench.scenarios.engine.catalog import locate

if TYPE_CHECKING:
    from aggbench.verification.contracts.judging import Verdict
    from aggbench.verification.market.tender import Market

Terms = str | Path | Mapping[str, Any]  # a shipped name, a TOML file, or what such a file holds


def verify(contract: Terms, data: str | Path | pd.DataFrame, overrides: Mapping[str, Any] | None = None) -> "Verdict":
    """Judge a run file, a CSV or xlsx file, or a table by a contract. Raises InputError on bad input."""
    from aggbench.verification.contracts.judging import judge
    from aggbench.verification.contracts.terms import check_contract

    terms, source, folder = _read(contract, "contract", overrides)
    return judge(check_contract(terms, source), data if isinstance(data, pd.DataFrame) else Path(data), source, folder)


def clear(tender: Terms, bids: str | Path, overrides: Mapping[str, Any] | None = None) -> "Market":
    """Clear and settle a tender on a file of bids. Raises InputError on bad input."""
    from aggbench.verification.market.tender import Tender, clear_market, read_bids

    terms, source, _ = _read(tender, "tender", overrides)
    problems = Problems(source)
    checked = validate(Tender, terms, problems)
    problems.raise_any()
    return clear_market(checked, read_bids(Path(bids), checked))


def _read(terms: Terms, kind: str, overrides: Mapping[str, Any] | None) -> tuple[dict[str, Any], str, Path]:
    changes = anchor_paths(overrides or {}, Path())
    if isinstance(terms, Mapping):
        return merge(terms, changes), f"the {kind}", Path()
    path = locate(terms, kind)
    return merge(read_toml(path), changes), str(terms), path.parent
