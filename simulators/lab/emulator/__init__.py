"""Emulated devices, to rehearse with."""
