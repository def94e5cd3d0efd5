"""One wiring script per study, with its settings and its shipped TOML files."""
