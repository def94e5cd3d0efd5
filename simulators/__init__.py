"""The mosaik simulators, and the physics and networks inside them."""
