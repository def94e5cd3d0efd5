"""Where a file keeps its names, its times and its numbers."""
