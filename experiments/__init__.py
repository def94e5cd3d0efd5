"""Designs of experiments, batches, effects and prequalification."""
