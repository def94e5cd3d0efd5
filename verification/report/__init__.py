"""Reports: a page as data, its figures, and the report of runs."""
