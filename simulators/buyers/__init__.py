"""Who asks for a service or gives its signal: the DSO, a reserve's buyer, the frequency, a forecaster."""
