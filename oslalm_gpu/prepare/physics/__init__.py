"""Scatter, metal, and the hardening of the beam in water and bone: modelled on a binned scan of the scan."""
