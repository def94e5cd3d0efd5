"""Offline verification: metrics and reports from files alone."""
