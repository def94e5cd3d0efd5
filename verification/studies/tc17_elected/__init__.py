"""TC17 with elected aggregators: its metrics and its report."""
