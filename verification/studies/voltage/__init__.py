"""Hybrid voltage control: its metrics and its report."""
