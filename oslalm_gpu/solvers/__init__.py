"""The solvers: each a state and a step, written once for every device."""
