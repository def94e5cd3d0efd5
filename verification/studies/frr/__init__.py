"""Frequency restoration reserve: its metrics and its report."""
