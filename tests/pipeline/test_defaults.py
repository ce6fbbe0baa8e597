"""What a run with no settings has to get right."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import oslalm_gpu as ol
from benchmarks import stability
from oslalm_gpu.pipeline.workspace import Workspace
from oslalm_gpu.simulate.scanning import Dose, add_noise
from oslalm_gpu.simulate.shapes import Shape, line_integrals, voxelize
from tests.support.scans import (
    BALL,
    BODY,
    KINDS,
    OBJECT,
    WATER,
    exact_scan,
    inside,
    noisy_scan,
    rms_hu,
    scanner,
    water,
)


def run(scan, grid=None, **more):
    return ol.reconstruct(scan, grid, **{"device": "cpu", "threads": 1} | more)


@pytest.mark.parametrize("kind", KINDS)
def test_every_slice_of_a_long_object_is_right(kind):
    result = run(exact_scan(KINDS[kind](views=120)))
    hu, grid = result.hu(), result.grid
    assert np.abs([plane[mask].mean() for plane, mask in zip(hu, water(grid), strict=True)]).max() < 5
    assert hu[inside(BALL, grid, 3.5)].mean() == pytest.approx(100, abs=10)
    assert grid.voxel_size == pytest.approx((2, 2, 2), rel=0.16)
    assert "has settled" in result.notes[-1]
    assert not result.warnings


@pytest.mark.parametrize("algorithm", ["os-sqs", "os-nes05", "os-rnes05", "fista", "fbp"])
@pytest.mark.parametrize(("kind", "edge"), [("flat", 1.5), ("helical backwards", 3.0)])
def test_values_depend_on_neither_method_nor_grid(algorithm, kind, edge):
    result = run(
        exact_scan(KINDS[kind](views=120)), algorithm=algorithm, voxel_size=(edge,) * 3, iterations=6
    )
    assert result.hu()[water(result.grid)].mean() == pytest.approx(0, abs=5)


@pytest.mark.parametrize(
    ("geometry", "edge", "coarse"),
    [
        (KINDS["helical"](views=120, scale=2), 1, False),
        (scanner(views=70, rows=1.5, scale=4, detector="curved"), 0.5, True),
        (scanner(views=140, turns=2, feed=2, rows=2, scale=4), 0.5, True),
    ],
    ids=["small field", "axial", "helical"],
)
def test_a_small_grid_inside_a_large_object_has_a_clean_rim_and_ends(geometry, edge, coarse):
    grid, scan = ol.Grid((3, 20, 20), (edge,) * 3, (0, 12, 5)), exact_scan(geometry)
    error = run(scan, grid).hu() - (voxelize(OBJECT, grid) / WATER - 1) * 1000
    faces = [np.take(error, end, axis) for axis in range(3) for end in (0, -1)]
    assert max(np.sqrt(np.mean(face**2)) for face in faces) < 5
    assert np.abs(run(scan, grid, margin=False, schedule="paper", iterations=2).hu()).max() > 500
    assert run(scan, grid, dry_run=True)["plan"]["coarse_surroundings"] == coarse


def test_an_object_wider_than_the_detector_has_no_bright_rim():
    wide = Shape((0, 0, 0), (62, 40, 900), WATER)
    result = run(exact_scan(scanner(views=120), [wide]))
    seen = inside(wide, result.grid, 6) & (result.grid.radii() < 46)
    hu, rim = result.hu(), result.grid.radii() > 40
    assert abs(hu[seen & rim].mean() - hu[seen & ~rim].mean()) < 15
    assert abs(hu[seen].mean()) < 15
    assert "wider than the scanned field" in result.warnings[0]


@pytest.mark.parametrize(
    "columns", [np.s_[:51], np.s_[45:], np.s_[:60]], ids=["44 % left", "44 % right", "30 %"]
)
def test_an_offset_detector_leaves_no_ring(columns):
    result = run(exact_scan(scanner(rows=6, scale=2)[:, :, columns], [BODY]), iterations=3)
    rings = result.grid.radii().astype(int)
    assert np.abs([result.hu()[:, rings == ring].mean() for ring in range(22)]).max() < 5
    assert not result.warnings


@pytest.mark.parametrize("edge", [1.7, 3.0, 4.5])
def test_a_coarse_grid_does_not_ring(edge):
    rod = Shape((0, 0, 0), (17, 17, 900), 0.05)
    scan = noisy_scan(scanner(rows=4, scale=2), [rod], 1e6)
    matched, plain = (
        run(scan, voxel_size=(1, edge, edge), match_resolution=on).volume for on in (True, False)
    )
    assert matched.max() < 1.05 * rod.attenuation < plain.max()


def test_oversampling_returns_the_mean_of_finer_voxels():
    scan, grid = noisy_scan(scanner()), ol.Grid((2, 24, 24), (4, 4, 4))
    fine = run(scan, ol.Grid((4, 48, 48), (2, 2, 2)), iterations=3).volume
    averaged = fine.reshape(2, 2, 24, 2, 24, 2).mean(axis=(1, 3, 5))
    assert rms_hu(run(scan, grid, oversample=2, iterations=3).volume, averaged) < 0.01


@pytest.mark.parametrize(("unit", "gain"), [(1e-3, 1), (25.4, 1), (1, 1e-6), (1, 1e4)])
def test_the_picture_depends_on_neither_the_unit_of_length_nor_the_scale_of_the_weights(unit, gain):
    scan = noisy_scan(KINDS["helical"](views=120))
    lengths = {name: unit * getattr(scan.geometry, name) for name in ("source", "detector", "u", "v")}
    other = run(ol.Scan(scan.line_integrals, replace(scan.geometry, **lengths), gain * scan.weights))
    assert rms_hu(other.volume * unit, run(scan).volume) < 0.05


def test_the_look_is_kept_across_voxel_sizes_and_follows_the_strength():
    scan = noisy_scan(scanner(rows=8), photons=1e4)

    def noise(edge, strength=1):
        result = run(scan, voxel_size=(2, edge, edge), strength=strength)
        return result.hu()[water(result.grid)].std()

    usual = noise(2)
    assert [noise(1), noise(2.8)] == pytest.approx([usual] * 2, rel=0.3)
    assert noise(2, 4) < 0.6 * usual < 0.36 * noise(2, 0.25)


def test_a_slab_agrees_with_the_whole_volume():
    space = Workspace(noisy_scan(scanner(views=300, turns=4, feed=14)), {"device": "cpu", "threads": 1})
    assert rms_hu(space.solve(range(10, 13)).volume, space.solve().volume[10:13]) < 1


def test_unseen_voxels_follow_their_neighbours_and_stay_finite():
    scan = noisy_scan(scanner())
    weights = scan.weights.copy()
    weights[:, :, 22:26] = 0
    grid = ol.Grid((24, 44, 44), (2, 2, 2), (3, 0, 0))
    result = run(ol.Scan(scan.line_integrals, scan.geometry, weights, WATER), grid, iterations=20)
    assert np.isfinite(result.volume).all()
    assert np.abs(result.hu()[8:12, 21:23, 21:23]).max() < 60
    assert "fully sampled" in result.warnings[0]


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 5, 1), (2, 1, 7), (3, 13, 17)])
@pytest.mark.parametrize("rays", [np.s_[:], np.s_[:1], np.s_[:, :1], np.s_[:2, 5:7, 20:23]], ids=str)
def test_tiny_and_odd_shapes(shape, rays):
    scan = noisy_scan(scanner(views=31, rows=11))[rays]
    volume = run(scan, shape=shape, voxel_size=(2, 4, 4), iterations=5).volume
    assert volume.shape == shape
    assert 0 <= volume.min() <= volume.max() < 10 * WATER


def test_an_empty_scan_gives_air():
    geometry = scanner(views=20)
    assert not run(ol.Scan(np.zeros(geometry.shape), geometry)).volume.any()


def test_runs_repeat_leave_their_input_alone_and_hardly_depend_on_threads():
    scan = noisy_scan(KINDS["roll"]())
    before = scan.line_integrals.copy(), scan.weights.copy()
    first = run(scan, shape=(3, 12, 12), voxel_size=(2, 2, 2), threads=3)
    assert np.array_equal(ol.reconstruct(scan, **first.settings).volume, first.volume)
    assert rms_hu(run(scan, first.grid).volume, first.volume) < 0.01
    assert np.array_equal(before, (scan.line_integrals, scan.weights))


def test_a_callback_sees_each_pass_and_can_end_the_run():
    seen = []
    result = run(
        noisy_scan(scanner()), callback=lambda record, volume: seen.append(volume()) or record.iteration == 2
    )
    assert len(result.history) == len(seen) == 2
    assert np.array_equal(seen[1], result.volume)


@pytest.mark.parametrize("kind", ["curved", "helical", "short"])
def test_the_automatic_stop_is_about_1_hu_from_converged(kind):
    scan = noisy_scan(KINDS[kind](views=240, rows=8))
    stopped, converged = run(scan), run(scan, iterations=50, subsets=6).volume
    body = inside(BODY, stopped.grid, 0)
    assert rms_hu(stopped.volume[body], converged[body]) < 1.2
    assert len(stopped.history) <= 12


@settings(max_examples=12)
@given(st.fixed_dictionaries({name: st.sampled_from(values) for name, values in stability.SWEEP.items()}))
@example({"pitch": 0, "views": 14, "photons": 1e7, "shapes": "truncated", "strength": 0.1})
@example({"pitch": 0, "views": 14, "photons": 300, "shapes": "truncated", "strength": 1})
def test_the_default_never_diverges(case):
    cost, change = stability.follow("cpu", **case)
    assert cost <= 1.001
    assert change < stability.CHANGE_BOUND


@pytest.mark.parametrize(
    ("views", "photons", "shapes"), [(14, 300, "slit"), (14, 1e7, "plain"), (110, 1e7, "truncated")]
)
def test_hard_but_sound_helices_raise_no_false_alarm(views, photons, shapes):
    geometry = scanner(views=2 * views, turns=2, feed=9.6, rows=6)
    warnings = run(noisy_scan(geometry, stability.OBJECTS[shapes], photons), algorithm="fbp").warnings
    assert ["wider than" in text for text in warnings] == [True] * (shapes == "truncated")


@pytest.mark.parametrize("helix", [{"views": 120}, {"views": 330, "turns": 2.75, "feed": 36}], ids=str)
def test_a_patient_on_a_table_sets_off_no_oscillation(helix):
    clinical = {
        "source_to_axis": 541,
        "source_to_detector": 949,
        "pixel_size": (10.5, 8.5),
        "detector": "curved",
    }
    geometry = scanner(rows=6, columns=107, **clinical | helix)
    plates = [Shape((0, y, 0), (width, 7, 900), 0.01) for y, width in ((110, 190), (140, 180), (175, 150))]
    exact = line_integrals([Shape((0, -30, 0), (170, 120, 900), WATER), *plates], geometry, 2)
    scan, grid = add_noise(exact, geometry, Dose(400_000, bowtie=2)), {"voxel_size": (6, 8, 8)}
    result, converged = run(scan, iterations=16, **grid), run(scan, iterations=60, subsets=8, **grid).volume
    assert rms_hu(result.volume, converged) < 1


@pytest.mark.parametrize("subsets", [None, 200])
def test_heavy_rays_and_a_weak_penalty_do_not_unsettle_the_default(subsets):
    scan = noisy_scan(scanner(views=200, rows=4, scale=1.5), stability.OBJECTS["slit"], 1e7)
    costs = [
        each.cost
        for each in run(scan, strength=0.02, subsets=subsets, iterations=25, record_cost=True).history
    ]
    assert costs[-1] <= 1.001 * min(costs)


@pytest.mark.parametrize("shapes", stability.OBJECTS)
def test_settled_means_within_one_and_a_half_hu(shapes):
    scan = noisy_scan(scanner(views=120, rows=4), stability.OBJECTS[shapes])
    stopped = run(scan)
    converged = run(scan, iterations=150).volume
    body = (converged > 0.1 * WATER) & (stopped.grid.radii() < 44)
    assert "has settled" in stopped.notes[-1]
    assert rms_hu(stopped.volume[body], converged[body]) < 1.5
    assert all(record.remaining_hu > 0 for record in stopped.history)


@pytest.mark.parametrize("photons", [1e6, None])
def test_an_even_body_does_not_ring_under_its_skin(photons):
    shapes = [Shape((4, -3, 0), (160, 115, 400), WATER), Shape((-72, 14, 2), (42, 55, 25), -0.015)]
    geometry = scanner(
        views=120, rows=6, columns=96, source_to_axis=541, source_to_detector=949, pixel_size=7.5
    )
    scan = noisy_scan(geometry, shapes, photons)
    ours, fbp = run(scan), run(scan, algorithm="fbp")
    even = inside(shapes[0], ours.grid, 7) & ~inside(shapes[1], ours.grid, -9)
    assert rms_hu(ours.volume[even], WATER) < 0.7 * rms_hu(fbp.volume[even], WATER)


@pytest.mark.parametrize(
    "own", [{"algorithm": "os-nes05"}, {"schedule": "paper", "relaxation": 1.999}], ids=str
)
def test_a_users_unstable_settings_are_stopped(own):
    with pytest.raises(ol.InputError, match=r"diverges.*lower subsets from 90"):
        run(noisy_scan(scanner(rows=4)), subsets=90, strength=0.01, iterations=30, **own)
