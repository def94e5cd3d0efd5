"""The DSO's congestion rule."""


def relief_request_kw(neutral_flow_kw: float, limit_kw: float, margin: float) -> float:
    """Return the relief that brings the flow to a margin (a share of the limit) below the limit.

    It starts from the flow with every unit neutral. Asking for more while an overload lasts would
    make up for a failed aggregator, and hide what the test measures.
    """
    return max(0.0, neutral_flow_kw - limit_kw + margin * abs(limit_kw))
