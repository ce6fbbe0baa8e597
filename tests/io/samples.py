"""Small scans of balls, with exact line integrals, and the folders that they are saved in."""

import numpy as np
import tifffile

from oslalm_gpu import Geometry
from oslalm_gpu.io.options import ReadOptions
from oslalm_gpu.sources.files.opening import open_scan

AIR = 50_000
BALLS = [((0, 0, 0), 9.0, 0.02), ((4, -3, 1), 2.5, 0.04), ((-5, -1, -2), 1.5, 0.06)]
NUMBERS = {"source_to_axis": 200, "source_to_detector": 400, "pixel_size": 1.0}
DESCRIPTION = """
[projections]
files = "projections/*.tif"
values = "counts"
flat = 50000

[geometry]
source_to_axis = 200
source_to_detector = 400
pixel_size = 1.0
angle_step_deg = 30
"""


def ball_integrals(sources, pixels, balls=BALLS):
    """Along the rays from (view, 3) sources to (view, row, column, 3) pixels."""
    sources = sources[:, None, None]
    rays = pixels - sources
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0
    for center, radius, attenuation in balls:
        offset = center - sources
        miss = np.sum(offset**2, axis=-1) - np.einsum("...i,...i", offset, rays) ** 2
        total = total + 2 * attenuation * np.sqrt(np.maximum(radius**2 - miss, 0))
    return total


def integrals(geometry, balls=BALLS):
    return ball_integrals(geometry.source, geometry.pixel_positions(), balls)


def as_counts(line_integrals):
    return np.rint(AIR * np.exp(-line_integrals)).astype(np.uint16)


def circle(views=12, rows=10, columns=44, sense=1, **changes):
    angles = sense * np.arange(views) * 360 / views
    return Geometry.axial(**{"angles_deg": angles, "rows": rows, "columns": columns, **NUMBERS, **changes})


def save_images(folder, images, name="view_{}.tif", first=0):
    folder.mkdir(parents=True, exist_ok=True)
    for number, image in enumerate(images, first):
        tifffile.imwrite(folder / name.format(number), image)


def described(folder, text=DESCRIPTION, images=None, name="view_{}.tif"):
    """A description with its images, by default those of ``circle()``."""
    save_images(folder / "projections", as_counts(integrals(circle())) if images is None else images, name)
    (folder / "scan.toml").write_text(text, "utf-8")
    return folder / "scan.toml"


def opened(path, **options):
    return open_scan(path, ReadOptions(**options))


def read(path, **options):
    """The scan as stored, with no correction."""
    return opened(path, **options).read()


def assert_shows_balls(scan, balls=BALLS, tolerance=1e-4):
    """The values are those that the geometry which was read gives for the balls."""
    expected = integrals(scan.geometry, balls)
    assert expected.max() > 0.1
    np.testing.assert_allclose(scan.line_integrals, expected, atol=tolerance)
