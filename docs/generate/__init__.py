"""Writes docs/reference/generated/ from the source's own declarations: `make reference`."""
