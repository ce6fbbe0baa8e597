"""Paths other than a plain circle or helix, on the scanner of ``tests.support.scans``: a beam 24 mm high."""

from dataclasses import replace

import numpy as np

from oslalm_gpu import Geometry
from oslalm_gpu.model.geometry.vectors import rotated, unit
from tests.support.scans import scanner

TURN = np.arange(72) * 5.0


def path(angles, heights=0.0, rows=12):
    sizes = {"source_to_axis": 200, "source_to_detector": 400, "pixel_size": 4, "columns": 48}
    return Geometry.axial(angles_deg=angles, source_z=heights, rows=rows, **sizes)


def bed_positions(heights, arc=TURN, alternate=False):
    angles = [arc[::-1] if alternate and number % 2 else arc for number in range(len(heights))]
    return path(np.concatenate(angles), np.repeat(heights, len(arc)))


def offset_scan(angles, columns_aside, rows=4, source_z=0.0, **more):
    """A detector of 56 pixels, 1 mm at the axis, moved sideways by one offset or by one for each view."""
    centred = scanner(angles=angles, rows=rows, columns=56, pixel_size=2, **more)
    lift = np.reshape(source_z, (-1, 1)) * (0, 0, 1)
    aside = np.reshape(columns_aside, (-1, 1)) * centred.u
    return replace(centred, source=centred.source + lift, detector=centred.detector + lift + aside)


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
