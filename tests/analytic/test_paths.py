from contextlib import closing

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import oslalm_gpu as ol
from oslalm_gpu.analytic.start import analytic_image
from oslalm_gpu.analytic.views import UprightViews
from oslalm_gpu.backends.interface import Device, Domain
from oslalm_gpu.backends.selection import open_backend
from oslalm_gpu.core.threads import Workers
from oslalm_gpu.simulate.shapes import Shape
from tests.plan.paths import TURN, bed_positions, offset_scan, path, swung, wobbling
from tests.support.scans import BODY, exact_scan, inside, rms_hu

BALLS = [Shape((10, -6, z), (7, 7, 7), 0.004) for z in (-18, 0, 18)]


def fbp(scan, grid=None, **more):
    return ol.reconstruct(scan, grid, algorithm="fbp", device="cpu", threads=1, **more)


@pytest.mark.parametrize(
    "geometry",
    [
        bed_positions([-18, 0, 18]),
        bed_positions([20, -22, -4], alternate=True),
        bed_positions([17, 0, -17], TURN[:46]),
        path(np.repeat(TURN, 3), np.tile([-18, 0, 18], len(TURN))),
    ],
    ids=["rising", "any order", "short arcs", "all heights at each angle"],
)
def test_fbp_of_bed_positions_is_quantitative_in_every_slice(geometry):
    scan = exact_scan(geometry, [BODY, *BALLS])
    result = fbp(scan)
    hu, grid = result.hu(), result.grid
    water = inside(BODY, grid, 6) & ~np.any([inside(ball, grid, -4) for ball in BALLS], axis=0)
    assert max(abs(plane[mask].mean()) for plane, mask in zip(hu, water, strict=True)) < 6
    assert [hu[inside(ball, grid, 3)].mean() for ball in BALLS] == pytest.approx([200] * 3, abs=10)
    assert not result.warnings
    for slab in (np.s_[:1], np.s_[8:11]):
        assert rms_hu(fbp(scan, grid[slab]).volume, result.volume[slab]) < 0.05


@settings(max_examples=6)
@given(
    steps=st.lists(st.sampled_from([1.5, 5, 12, 19, 24, 33]), min_size=1, max_size=4),
    arcs=st.sampled_from(["full", "short", "short, from other angles", "interleaved"]),
    slabs=st.integers(2, 5),
    order=st.permutations(range(5)),
)
@example(steps=[19], arcs="full", slabs=2, order=range(5))
def test_fbp_of_bed_positions_is_the_same_in_slabs(steps, arcs, slabs, order):
    heights = np.cumsum([0, *steps])[[place for place in order if place <= len(steps)]]
    angles = np.tile(TURN[:46] if "short" in arcs else TURN, (len(heights), 1))
    angles += 150 * np.arange(len(heights))[:, None] * ("other" in arcs)
    way = "F" if arcs == "interleaved" else "C"
    geometry = path(angles.ravel(way), np.broadcast_to(heights[:, None], angles.shape).ravel(way))
    scan = exact_scan(geometry[:, :, 8:-8].bin(1, 2), [Shape((0, 0, 0), (26, 22, 900), 0.02), *BALLS])
    assert rms_hu(fbp(scan, slabs=slabs).volume, fbp(scan, slabs=1).volume) < 0.05


@pytest.mark.parametrize("from_file", [False, True])
def test_a_wobbling_circle_stays_a_circle_for_one_slice(from_file, tmp_path):
    shift = np.sin(np.radians(TURN / 2 - 90))[:, None] * (0, 0, 2)
    for number, geometry in enumerate([wobbling(1), path(TURN, rows=40).with_source_shift(shift)]):
        scan = exact_scan(geometry)
        whole = fbp(scan)
        middle = slice(len(whole.volume) // 2, len(whole.volume) // 2 + 1)
        if from_file:
            ol.write_scan(tmp_path / f"{number}.h5", scan)
        part = fbp(tmp_path / f"{number}.h5" if from_file else scan, whole.grid[middle])
        assert rms_hu(part.volume, whole.volume[middle]) < 0.05
        assert not part.warnings


@pytest.mark.parametrize(
    ("geometry", "words"),
    [
        (path(np.r_[TURN, TURN[::-1]], np.linspace(-15, 15, 144)), "turns back"),
        (swung(path(np.arange(216) * 5.0, np.linspace(-30, 30, 216)), (1, 0, 0), 8), "is tilted"),
        (offset_scan(np.arange(216) * 5.0, np.tile([15, -15], 108), feed=2), "shifts its detector"),
    ],
)
def test_fbp_says_when_it_cannot_follow_a_helix(geometry, words):
    assert any(words in text for text in fbp(exact_scan(geometry)).warnings)


def test_bed_positions_on_their_own_slices_give_the_same_image_on_either_device(gpu):
    views, grid = UprightViews(exact_scan(bed_positions([18, -18, 0]))), ol.Grid((28, 20, 20), (2, 4, 4))
    columns, images = grid.radii() < 38, []
    for device, told in ((Device("cpu"), False), (Device("cpu"), True), (gpu, True)):
        more = {"device": device, "columns": columns} if told else {}
        with closing(open_backend(device, views.geometry, Domain(grid, columns))) as backend:
            image = analytic_image(views, grid, backend, Workers(1), helical=True, radius=46, **more)
            images.append(backend.images.download(image))
    assert images[0][:, 10, 10] == pytest.approx(BODY.attenuation, rel=0.02)
    assert max(rms_hu(image, images[0]) for image in images[1:]) < 0.05
