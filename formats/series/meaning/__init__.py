"""What the numbers mean: their series, their unit, and energy as power."""
