"""Judging any measurements by a contract."""
