"""Designs of experiments: their files, their cells, and what they can tell apart."""
