"""Paths other than a plain circle or helix, on the scanner of ``tests.support.scans``: a beam 24 mm high."""

from dataclasses import replace

import numpy as np

from oslalm_gpu import Geometry
from oslalm_gpu.model.geometry.vectors import rotated, unit

TURN = np.arange(72) * 5.0


def path(angles, heights=0.0, rows=12):
    sizes = {"source_to_axis": 200, "source_to_detector": 400, "pixel_size": 4, "columns": 48}
    return Geometry.axial(angles_deg=angles, source_z=heights, rows=rows, **sizes)


def bed_positions(heights, arc=TURN, alternate=False):
    angles = [arc[::-1] if alternate and number % 2 else arc for number in range(len(heights))]
    return path(np.concatenate(angles), np.repeat(heights, len(arc)))


def swung(geometry, pivot, degrees):
    """The gantry turned about the origin, by one pivot and angle or by one for each view."""
    pivot = unit(np.broadcast_to(pivot, (geometry.views, 3)).astype(float))
    names = "source", "detector", "u", "v"
    return replace(geometry, **{n: rotated(getattr(geometry, n), pivot, np.radians(degrees)) for n in names})


def laminography(degrees):
    circle = path(TURN, rows=32)
    return swung(circle, circle.u, degrees)


def wobbling(height, seed=0):
    shift = np.random.default_rng(seed).uniform(-height, height, (len(TURN), 1)) * (0, 0, 1)
    return path(TURN).with_source_shift(shift)
