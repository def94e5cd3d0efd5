"""The standard fault suite: its cases, running them on the user's set-up, and its report.

A case strikes an aggregator that has a share to lose and for which the others can cover. If only one aggregator is the
user's, it prefers that one. The demands `low` and `high` are derived from the offers and units, and `all` is 92 % of
what they can give together. Times are stretched if the timers or the `[require]` limits are slower than the defaults.

A made-up demand leaves the grid in a made-up state. So the cautions `overload`, `voltage` and `service_lost` are raised
only in cases that keep the user's own demand.
"""
