"""Filtered back-projection: the start image, and the algorithm `fbp`."""
