"""Analytic phantoms and noise, for test scans that share nothing with the projectors."""
