"""The reader of time series, as people and programs really save them."""
