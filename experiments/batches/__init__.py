"""Running many scenarios on workers, and the folder that keeps their results."""
