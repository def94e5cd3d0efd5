"""Which factors matter: effects and interactions from a table of runs."""
