"""What any study measures in a run file: delivery, owners' limits, the grid, leaders, devices and lag."""
