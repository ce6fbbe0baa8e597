"""The default's passes on scans that are slow to settle, and how far it then is from the converged image."""

import os
from collections.abc import Callable, Sequence
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

import oslalm_gpu as ol
from oslalm_gpu.pipeline.workspace import Workspace
from oslalm_gpu.simulate.scanning import Dose, add_noise, simulate
from oslalm_gpu.simulate.shapes import Shape, line_integrals

from .paper_scans import SCANS
from .quality import counted_voxels
from .subjects import Subject

WATER = 0.02
_LONG_RUN = 150
_CHEST = (
    Shape((4, -3, 0), (80, 58, 900), WATER),
    Shape((-36, 4, 0), (22, 30, 60), -0.015),
    Shape((36, 4, 10), (22, 30, 60), -0.015),
    Shape((4, -38, 0), (9, 9, 900), 0.018),
)


def _geometry(scale: float, rows: int, views: int = 90, turns: int = 1, feed: float = 0.0) -> ol.Geometry:
    """A field of 101 mm radius, with 48 columns."""
    views = round(views * scale)
    return ol.Geometry.helical(
        angles_deg=360 / views * np.arange(views * turns),
        feed_per_turn=feed / scale,
        source_to_axis=541,
        source_to_detector=949,
        pixel_size=7.5 / scale,
        rows=rows,
        columns=round(48 * scale),
    )


def _scan(shapes: Sequence[Shape], geometry: ol.Geometry, **settings: Any) -> Subject:
    return Subject(add_noise(line_integrals(shapes, geometry, 2), geometry, Dose(5e4)), settings)


def _rod(radius: float, attenuation: float, scale: float) -> Subject:
    return _scan([Shape((0, 0, 0), (radius, radius, 4000), attenuation)], _geometry(scale, 8))


def _off_centre(scale: float) -> Subject:
    shapes = Shape((6, 3, 0), (118, 112, 4000), WATER), Shape((-30, 10, 4), (16, 16, 14), -0.015)
    return _scan(shapes, _geometry(scale, 8))


def _thick_slice(scale: float) -> Subject:
    across = round(96 * scale)
    return _scan(
        _CHEST, _geometry(2 * scale, 1), shape=(1, across, across), voxel_size=(20, *[200 / across] * 2)
    )


def _end_slices(scale: float) -> Subject:
    """The grid is as long as all that the rays cross."""
    across, geometry = round(46 * scale), _geometry(scale, 8, turns=2, feed=20)
    return _scan(_CHEST, geometry, shape=(18, across, across), voxel_size=(4.3 / scale,) * 3)


def _few_views(scale: float) -> Subject:
    return _scan(_CHEST, _geometry(2 * scale, 4, views=8))


def _fringes(scale: float) -> Subject:
    """A faint object behind a free path, which adds a bright and a dark fringe to each edge."""
    geometry = _geometry(2 * scale, 2, views=60)
    light = np.exp(-line_integrals(_CHEST, geometry, 2) / 10)
    light -= 5 * gaussian_filter1d(light - 1, 1, axis=2, order=2)
    return Subject(ol.Scan(add_noise(-np.log(light), geometry, Dose(1e6)).line_integrals, geometry))


def _shoulder(scale: float) -> Subject:
    scan, size = SCANS["shoulder"], scale / 8
    settings = {"voxel_size": scan.grid_settings(size)["voxel_size"], "weighting": "counts"}
    return Subject(simulate(scan.tables(size)), settings)


def _dendrites(folder: Path, scale: float) -> Subject:
    y, binning = np.load(folder / "sinogram.npy")[:, None], max(round(7 / scale), 1)
    far: dict[str, Any] = {"source_to_axis": 1e7, "source_to_detector": 1e7}
    geometry = ol.Geometry.axial(angles_deg=np.arange(len(y)) / 2, pixel_size=1, rows=1, columns=1260, **far)
    return Subject(ol.Scan(y, geometry).bin(1, binning))


CASES: dict[str, Callable[[float], Subject]] = {
    "thick-slice": _thick_slice,
    "end-slices": _end_slices,
    "wide-cylinder": partial(_rod, 105, WATER),
    "wider-cylinder": partial(_rod, 111, WATER),
    "off-centre": _off_centre,
    "wire": partial(_rod, 1.5, 0.5),
    "few-views": _few_views,
    "fringes": _fringes,
    "shoulder": _shoulder,
}


def follow(subject: Subject, device: str, long_run: int) -> dict[str, Any]:
    """The converged image comes from a long run with other subsets, and so by another path."""
    given: dict[str, Any] = subject.settings | {"device": device, "threads": 1, "check_geometry": False}
    stopped = ol.reconstruct(subject.scan, **given)
    subsets = round(0.8 * stopped.settings["subsets"])
    converged = ol.reconstruct(subject.scan, iterations=long_run, subsets=subsets, **given).volume
    plan = Workspace(subject.scan, given).plan
    error = (stopped.volume - converged)[counted_voxels(converged, plan)]
    return {
        "passes": len(stopped.history),
        "settled": "has settled" in stopped.notes[-1],
        "distance_hu": round(float(np.sqrt(np.mean(error**2)) / plan.hu), 2),
    }


def run(scale: float, device: str, out: Path, only: Sequence[str] = ("*",)) -> dict[str, Any]:
    """``only`` holds patterns for the cases' names."""
    known = dict(CASES)
    if folder := os.environ.get("OSLALM_TEST_DATA"):
        known["dendrites"] = partial(_dendrites, Path(folder, "data", "dendrites"))
    results = {}
    for name, make in known.items():
        if any(fnmatch(name, pattern) for pattern in only):
            results[name] = follow(make(scale), device, _LONG_RUN)
            print(f"{name}: {results[name]}", flush=True)
    return results
