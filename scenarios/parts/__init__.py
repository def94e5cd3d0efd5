"""The settings and plans that every study shares: network, grid, load, weather, portfolio and devices."""
