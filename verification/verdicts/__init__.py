"""A run's verdict: its form, the cautions, and the requirements that several studies share."""
