"""Scan readers and volume writers, one module for each format. They know nothing of solvers."""
