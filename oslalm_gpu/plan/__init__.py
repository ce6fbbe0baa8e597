"""The choices made before a run: grid, margin, subsets and the strength of the penalty."""
