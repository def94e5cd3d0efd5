"""The election layer: Bully, the node that holds the offices, and the controllers that fill them."""
