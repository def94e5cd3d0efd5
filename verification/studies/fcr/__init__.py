"""Frequency containment reserve: its metrics and its report."""
