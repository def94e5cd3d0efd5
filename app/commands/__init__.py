"""One module per command or family of commands, each with `register(app)`. Heavy imports stay inside."""
