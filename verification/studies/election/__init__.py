"""The election study: its metrics and its report."""
