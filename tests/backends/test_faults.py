"""The operations for the detector's faults on each device, against their formulas in float64."""

from contextlib import closing

import numpy as np
import pytest

from oslalm_gpu.backends.cuda import memory
from oslalm_gpu.backends.faults import OffsetStep
from oslalm_gpu.backends.interface import Domain
from oslalm_gpu.backends.selection import choose_device, open_backend
from oslalm_gpu.core.messages import Transcript, listening
from oslalm_gpu.doctor.operations import seeded_faults
from tests.backends.cuda.cases import GRID, assert_close, noise, orbit

VIEWS, SHAPE = np.array([0, 3, 4, 9, 16]), (17, 7, 71)


@pytest.fixture(params=["cpu", "resident", "streamed"])
def loaded(request, gpu, monkeypatch):
    """The rays with p stored, and in float64: y, w, p, the tables, the functions b, ŷ and the bound."""
    geometry, faults = orbit(views=17, rows=7, columns=71, pixel_size=1), seeded_faults(SHAPE)
    y, w, p = noise(SHAPE, 1), np.maximum(noise(SHAPE, 2), 0), noise((5, 7, 71), 3)
    tables, (level, least) = faults.tables.astype(float), faults.levels[:, faults.sketch[VIEWS, :, :71]]
    time = np.linspace(-1, 1, 17) * 16 / 17 * 3**0.5
    bases = np.array(np.broadcast_arrays(1.0, time[VIEWS, None, None], level - tables[12]))
    with np.errstate(divide="ignore"):
        bound = np.sqrt(least + 0.3 / w[VIEWS].astype(float))
    device = choose_device("cpu", 2) if request.param == "cpu" else gpu
    monkeypatch.setattr(memory, "BATCH_RAYS", p.size)
    with closing(open_backend(device, geometry, Domain(GRID), "joseph")) as backend:
        batch = backend.rays.batch(VIEWS)
        if request.param == "streamed":
            room = (
                memory.passing_bytes(geometry, Domain(GRID)) + memory.RESERVE_BYTES + 9 * 9 * p[0].size + 99
            )
            monkeypatch.setattr(backend.gpu, "free_bytes", lambda: room)
        with listening(said := Transcript()):
            backend.rays.load(y, w, faults=faults)
        assert ["4 of 17 views" in note for note in said.notes] == [True] * (request.param == "streamed")
        backend.rays.store(batch, p)
        yield backend.rays, batch, y[VIEWS], w[VIEWS], p.astype(float), tables, bases, level, bound


def test_the_offsets_are_added_and_the_miss_is_bounded(loaded):
    rays, batch, _, _, p, tables, bases, level, bound = loaded
    rays.allow_for_faults(batch)
    shifted = p + np.einsum("kvrc,krc->vrc", bases, tables[:3])
    assert 0.1 < np.mean(np.abs(shifted - level) > bound) < 0.9
    assert_close(rays.fetch(batch), np.clip(shifted, level - bound, level + bound))


def test_the_misfit_is_the_integral_of_the_bounded_residual(loaded):
    rays, batch, y, w, p, tables, bases, level, bound = loaded
    rays.allow_for_faults(batch, for_misfit=True)
    shifted = p + np.einsum("kvrc,krc->vrc", bases, tables[:3])
    edge = np.clip(shifted, level - bound, level + bound)
    huber = np.maximum((edge - y) ** 2 / 2 + (edge - y) * (shifted - edge), 0)
    assert rays.misfit(batch) == pytest.approx((w * huber).sum(), rel=1e-5)


def test_two_steps_of_the_offsets(loaded):
    rays, batch, _, _, p, tables, bases, _, _ = loaded
    values, sums, changes, curvatures = tables[:12].reshape(4, 3, 7, 71)
    for _ in range(2):
        rays.gather_offsets(batch)
        rays.step_offsets(OffsetStep(5.0, 3.0, 0.5, 0.7, 0.4, 0.9, 0.2))
        changes = changes + (bases * p).sum(axis=1)
        force = 5 * curvatures * values - sums - 3 * changes
        # The minimiser of a quadratic plus a prior that is quadratic within ±0.4, and has a kink there.
        outside = (np.abs(force) - (0.7 - 0.2) * 0.4 - 0.9 * curvatures) / (5 * curvatures + 0.2)
        inside = np.minimum(np.abs(force) / (5 * curvatures + 0.7), 0.4)
        values = np.sign(force) * np.where(outside > 0.4, outside, inside)
        sums, changes = sums + 0.5 * changes, 0
    assert_close(rays.offsets(), np.concatenate([values, sums]))
    assert np.array_equal(rays.fetch(batch), p)
