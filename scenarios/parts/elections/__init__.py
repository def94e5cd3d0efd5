"""Elected hierarchies in a study: their timers, their nodes, and who is in which group."""
