"""Scan and volume formats, one module each. They know nothing of solvers."""
