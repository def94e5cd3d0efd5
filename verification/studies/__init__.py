"""One module per study, named as the study, with `metrics(run)` and `page(runs, results)`."""
