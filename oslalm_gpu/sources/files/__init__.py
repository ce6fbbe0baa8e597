"""Scans in files, as sources. They rest on ``io`` and ``prepare``, which rest on the other sources."""
