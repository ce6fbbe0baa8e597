"""Small scans, and ways to run a back end on host arrays."""

from contextlib import closing

import numpy as np

from oslalm_gpu import Geometry, Grid
from oslalm_gpu.backends.interface import Device, Domain
from oslalm_gpu.backends.selection import open_backend
from oslalm_gpu.core.arrays import chunks

CPU = Device("cpu", threads=2)
CUDA = Device("cuda")
GRID = Grid((7, 11, 13), (2.5, 3.0, 3.0), (0.4, -1.0, 2.0))
DETECTORS = ("flat", "curved")


def is_real(device):
    return device.kind == "cuda" and not device.description.startswith("Stand-in")


def forward_tolerance(device, on_gpu=2e-2):
    """A real texture unit interpolates with 8-bit weights, which shows most on white noise."""
    return on_gpu if is_real(device) else 1e-4


def orbit(detector="flat", views=12, turns=1.0, feed=0.0, **changes):
    keywords = {
        "source_to_axis": 90,
        "source_to_detector": 160,
        "rows": 9,
        "columns": 23,
        "pixel_size": (3.7, 4.1),
    }
    angles = {"angles_deg": 7 + 360 * turns / views * np.arange(views)}
    return Geometry.helical(feed_per_turn=feed, detector=detector, **(keywords | angles | changes))


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def opened(device, geometry, grid=GRID, **domain):
    return closing(open_backend(device, geometry, Domain(grid, **domain), "joseph"))


def volume_of(backend, array):
    volume = backend.images.zeros()
    backend.images.upload(array, volume)
    return volume


def batches(backend, views):
    for part in chunks(views, 1, backend.rays.batch_size):
        yield part, backend.rays.batch(np.arange(part.start, part.stop))


def forward(device, geometry, array, grid=GRID, **domain):
    out = np.empty(geometry.shape, np.float32)
    with opened(device, geometry, grid, **domain) as backend:
        x = volume_of(backend, array)
        for part, batch in batches(backend, geometry.views):
            backend.rays.project(x, batch)
            out[part] = backend.rays.fetch(batch)
    return out


def back(device, geometry, projections, grid=GRID, **domain):
    with opened(device, geometry, grid, **domain) as backend:
        out = volume_of(backend, np.full(grid.shape, 7.0))
        for part, batch in batches(backend, geometry.views):
            backend.rays.store(batch, projections[part])
            backend.rays.back_project(batch, out, add=part.start > 0)
        return backend.images.download(out)


def assert_close(actual, expected, tolerance=1e-5):
    """The largest error, over the largest expected value."""
    assert np.shape(actual) == np.shape(expected)
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()
