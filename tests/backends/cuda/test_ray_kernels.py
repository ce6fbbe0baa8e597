"""The weighting of projections and the analytic back projections, against float64."""

from typing import get_args

import numpy as np
import pytest

from oslalm_gpu import Grid
from oslalm_gpu.backends.cuda import memory
from oslalm_gpu.backends.cuda.device import free_bytes
from oslalm_gpu.backends.interface import Domain, RayMetric, WedgeViews, Weighing
from oslalm_gpu.core.messages import Transcript, listening
from tests.backends.cuda.cases import CUDA, DETECTORS, GRID, assert_close, noise, opened, orbit, volume_of
from tests.support import float64 as reference

VIEWS = np.array([0, 3, 4, 9, 16])


@pytest.fixture(params=[17, 4, 0], ids="{} views resident".format)
def loaded(request, gpu, monkeypatch):
    """The shifted duals start as y, in an array of their own."""
    geometry = orbit(views=17, rows=7, columns=53, pixel_size=1)
    y, w, p = noise(geometry.shape, 1), np.maximum(noise(geometry.shape, 2), 0), noise((5, 7, 53), 3)
    monkeypatch.setattr(memory, "BATCH_RAYS", p.size)
    monkeypatch.setattr("oslalm_gpu.backends.cuda.transfer_queue._PINNED_ELEMENTS", 2 * p[0].size)
    with opened(gpu, geometry) as backend, listening(said := Transcript()):
        batch = backend.rays.batch(VIEWS)
        backend.rays.store(batch, p)
        free = free_bytes(gpu)
        monkeypatch.setattr(backend.gpu, "free_bytes", lambda: free)  # Other jobs may share a real GPU.
        room = 4 * 7 * (3 * 53 + 14) * (request.param + len(VIEWS))
        spare = free - memory.passing_bytes(geometry, Domain(GRID), True) - memory.RESERVE_BYTES - room
        backend.rays.load(y, w, spare, y.copy())
        assert [f"{request.param} of 17 views" in note for note in said.notes] == [True] * (
            request.param < 17
        )
        yield backend.rays, batch, *(values.astype(float) for values in (y[VIEWS], w[VIEWS], p))


@pytest.mark.parametrize("kind", get_args(Weighing))
def test_weigh(loaded, kind):
    rays, batch, y, w, p = loaded
    rays.weigh(batch, kind, 3)
    expected = {
        "residual": w * (p - y),
        "projection": w * p,
        "weights": w,
        "roots": w ** (1 / 8),
        "usable": w > 0,
    }
    assert_close(rays.fetch(batch), 3.0 * expected[kind])


@pytest.mark.parametrize("metric", [RayMetric(0.7, 3.0, 4.0, 1.5), RayMetric(6.0, 40.0, 30.0)], ids=str)
def test_dual_variables_take_a_trial_and_two_steps(loaded, metric):
    rays, batch, y, w, p = loaded
    before, other = rays.shifted_duals().copy(), rays.batch(np.array([1, 2, 10]))
    rays.keep_row_sums(batch)
    for seed, trial in enumerate((True, False, False)):
        rays.step_duals(other, metric, trial=True)  # Streamed views have to leave the GPU.
        rays.store(batch, projected := noise(p.shape, seed))
        rays.step_duals(batch, metric, trial)
        moves = reference.dense_moves(projected - (0 if trial else y), w, p, metric)
        assert_close(rays.fetch(batch), w * moves, 1e-4)
        y = y if trial else y + moves
    assert_close(rays.shifted_duals()[VIEWS], y, 1e-4)
    assert np.array_equal(np.delete(rays.shifted_duals(), VIEWS, 0), np.delete(before, VIEWS, 0))


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 2), (9, 31, 67), (1, 2, 771)], ids=str)
def test_dual_variables_on_odd_detectors(gpu, monkeypatch, shape):
    monkeypatch.setattr(memory, "_SOLVED_ROWS", 1)
    y, w, p, metric = noise(shape, 1), np.abs(noise(shape, 2)), noise(shape, 3), RayMetric(0.7, 3.0, 4.0, 1.5)
    moves = reference.dense_moves(p - y, w, p, metric)
    with opened(gpu, orbit(views=shape[0], rows=shape[1], columns=shape[2], pixel_size=1)) as backend:
        rays, batch, expected = backend.rays, backend.rays.batch(np.arange(len(y))), y + moves
        rays.load(y, w, shifted_duals=y)
        rays.store(batch, p)
        rays.keep_row_sums(batch)
        rays.step_duals(batch, metric)
        assert_close(rays.fetch(batch), w * moves)
        assert_close(rays.shifted_duals(), expected)


def test_misfit_leaves_the_projections(loaded):
    rays, batch, y, w, p = loaded
    assert rays.misfit(batch) == pytest.approx((w * (p - y) ** 2).sum() / 2, rel=1e-6)
    assert np.array_equal(rays.fetch(batch), p)


@pytest.mark.parametrize("views", [[], [2, 1], [1, 1], [-1, 2], range(6)], ids=str)
def test_a_batch_refuses_views_that_a_kernel_would_misread(loaded, views):
    with pytest.raises(ValueError, match="rising order"):
        loaded[0].batch(np.array(views))


def check_analytic(gpu, grid, add, expected, tolerance):
    """It adds to the domain's columns and slices, and to nothing else."""
    columns, slices = noise(grid.shape[1:]) > -1, (min(1, grid.shape[0] - 1), grid.shape[0])
    start = noise(grid.shape, 4) * columns
    expected[: slices[0]] = 0
    with opened(gpu, orbit(), grid, columns=columns, slices=slices) as backend:
        out = volume_of(backend, start)
        add(backend.rays, out)
        assert_close(backend.images.download(out), start + expected * columns, tolerance)


# The last grid reaches behind the source.
ANALYTIC_GRIDS = [
    Grid((1, 1, 1), (1, 1, 1)),
    Grid((7, 11, 37), (4, 3, 2), (1, 2, 3)),
    Grid((2, 9, 9), (4, 23, 23)),
]


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("oslalm_gpu.backends.cuda.analytic.TRANSFER_ELEMENTS", 1000)


@pytest.mark.parametrize("grid", ANALYTIC_GRIDS, ids=lambda grid: str(grid.shape))
@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("rows", [1, 9])
def test_fdk(gpu, small_pieces, grid, detector, rows):
    geometry = orbit(detector, rows=rows, axis_column=9.3, center_row=0.4 * rows).with_source_shift(
        (1, -2, 0.5)
    )
    filtered = noise(geometry.shape)
    expected = reference.fdk(geometry, filtered, grid)
    check_analytic(gpu, grid, lambda rays, out: rays.add_fdk(geometry, filtered, out), expected, 1e-4)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("rows", [1, 9])
def test_fdk_s_transpose(gpu, detector, rows):
    geometry = orbit(detector, 3, rows=rows, axis_column=9.3, center_row=0.4 * rows)
    for grid in ANALYTIC_GRIDS:
        with opened(gpu, geometry, grid) as backend:
            spread = backend.rays.fdk_transpose(geometry, volume_of(backend, x := noise(grid.shape)))
        assert_close(spread, reference.fdk_transpose(geometry, x, grid), 1e-4)


def test_no_launch_of_fdk_or_its_transpose_is_long(machine, monkeypatch):
    geometry, grid = orbit("flat", 5), ANALYTIC_GRIDS[0]
    monkeypatch.setattr(memory, "LAUNCH_UPDATES", 2 * grid.size)
    with opened(CUDA, geometry, grid) as backend:
        spread = backend.rays.fdk_transpose(geometry, volume_of(backend, x := noise(grid.shape)))
        backend.rays.add_fdk(geometry, filtered := noise(geometry.shape), out := backend.images.zeros())
        assert_close(backend.images.download(out), reference.fdk(geometry, filtered, grid), 1e-4)
    assert_close(spread, reference.fdk_transpose(geometry, x, grid), 1e-4)
    assert machine.counts["fdk_transpose"] == machine.counts["fdk_back_project"] == 3


@pytest.mark.parametrize("grid", ANALYTIC_GRIDS, ids=lambda grid: str(grid.shape))
@pytest.mark.parametrize("rows", [1, 9])
def test_wedges(gpu, small_pieces, grid, rows):
    starts = np.array([0, 1, 4, 4, 10, 13])
    first = np.arange(13) % 3 - 1
    views = WedgeViews(
        values=noise((13, rows, 23)),
        angles_rad=0.3 + 0.61 * np.repeat(np.arange(5), np.diff(starts)) + np.pi * np.arange(13),
        source_z=4 * noise((13, 23), 1),
        reach=np.stack([first, first + 5], axis=1).clip(0, grid.shape[0]),
        group_starts=starts,
        radius=90.0,
        column_step=2.7,
        first_slope=-0.02 * (rows - 1) / 2,
        slope_step=0.02,
    )
    check_analytic(
        gpu, grid, lambda rays, out: rays.add_wedges(views, out), reference.wedges(views, grid), 1e-4
    )
