"""A market that pays for capability: its formulas, tenders and their clearing."""

from aggbench.verification.market.formulas import capability, response_cover, settlement

__all__ = ["capability", "response_cover", "settlement"]
