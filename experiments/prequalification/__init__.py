"""Prequalifying an aggregator: its dossier, the confidence bounds and the report."""
