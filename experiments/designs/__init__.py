"""Designs of experiments: their files, their cells, and what they can tell apart.

pydoe proposes a design's matrix. The resolution, the generators and the aliases are computed from the matrix itself.
"""
