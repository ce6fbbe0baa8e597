"""From a plan to its volume, slab by slab."""
