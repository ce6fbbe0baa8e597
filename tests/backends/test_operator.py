"""``Projector`` as a linear operator."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oslalm_gpu import Grid, InputError, Projector
from oslalm_gpu.backends.cpu.reordering import copy_swapped
from oslalm_gpu.core.threads import Workers
from tests.backends.cuda.cases import assert_close, noise
from tests.support.scans import KINDS

GRID = Grid((9, 12, 17), (2.0, 4.0, 4.0))
KEYS = [np.s_[1::3], 4, -1, [7, 2, 2, 5], np.s_[::-1], np.arange(10) % 4 == 1]


def check_subsets(whole, tolerance=1e-5):
    x, y = noise(GRID.shape), noise(whole.range_shape, 1)
    for key in KEYS:
        part = whole[key]
        assert_close(part(x), whole(x)[key].reshape(part.range_shape), tolerance)
        spread = np.zeros_like(y)
        np.add.at(spread, key, y[key])
        assert_close(part.T(y[key].reshape(part.range_shape)), whole.T(spread), tolerance)
    assert_close(whole[1::2][1:3](x), whole(x)[[3, 5]], tolerance)


@pytest.mark.parametrize(("kind", "threads"), [("helical", 1), ("roll", 1), ("roll", 2)])
def test_a_subset_gives_its_part_of_the_whole(kind, threads):
    check_subsets(Projector(KINDS[kind](views=10), GRID, "cpu", threads=threads), 1e-4)


def test_subsets_on_a_gpu_share_its_memory(machine):
    whole = Projector(KINDS["flat"](views=10), GRID, "cuda")
    before = machine.used
    parts = [whole[m::5] for m in range(5)]
    assert machine.used - before < 4 * GRID.size and len(parts) == 5
    check_subsets(whole, 1e-4)


def test_several_batches_give_what_one_gives(monkeypatch):
    geometry, x = KINDS["curved"](views=40), noise(GRID.shape)
    one = Projector(geometry, GRID, "cpu", threads=1)
    monkeypatch.setattr("oslalm_gpu.backends.cpu.rays._BUFFER_BYTES", 0)
    assert_close((several := Projector(geometry, GRID, "cpu", threads=1))(x), one(x))
    assert_close(several.T(one(x)), one.T(one(x)))


def test_the_transpose_and_scipy_s_operator_have_the_same_matrix():
    A = Projector(KINDS["curved"](views=3, rows=2, columns=9), Grid((2, 3, 4), (2, 4, 4)), "cpu", threads=1)
    assert A.T.T is A and (A.T.domain_shape, A.T.range_shape) == ((3, 2, 9), (2, 3, 4))
    operator = A.to_scipy()
    matrix = operator @ np.eye(24)
    assert_close(matrix[:, 5], A(np.eye(24)[5].reshape(2, 3, 4)).ravel())
    assert_close(operator.T @ np.eye(54), matrix.T)


def test_threads_copies_and_forks_may_share_a_projector():
    A = Projector(KINDS["flat"](views=16), GRID, "cpu", threads=2)
    volumes = [noise(GRID.shape, seed) for seed in range(12)]
    expected = np.array([A(x) for x in volumes])
    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(list(pool.map(A, volumes)), expected)
    assert np.array_equal(pickle.loads(pickle.dumps(A))(volumes[0]), expected[0])
    if "fork" in multiprocessing.get_all_start_methods():
        child = multiprocessing.get_context("fork").Process(
            target=lambda: assert_close(A(volumes[0]), expected[0])
        )
        child.start()
        child.join(60)
        child.kill()
        assert child.exitcode == 0


def test_mistaken_arguments_are_named():
    with pytest.raises(InputError, match="one index, of views"):
        Projector(KINDS["flat"](), GRID, "cpu")[:, 2:]
    with pytest.raises(InputError, match="given a Grid and a Geometry"):
        Projector(GRID, KINDS["flat"]())


@given(
    st.tuples(*[st.integers(1, 27)] * 3), st.sampled_from([1, -1, 2]), st.sampled_from(["f4", ">f4", "f8"])
)
def test_a_swapped_copy_fills_its_target_and_nothing_else(shape, step, dtype):
    source = noise(shape).astype(dtype)[:, ::step]
    framed = np.zeros(np.add(source.swapaxes(1, 2).shape, 2), np.float32)
    copy_swapped(source, framed[1:-1, 1:-1, 1:-1], Workers(1))
    assert np.array_equal(framed, np.pad(source.swapaxes(1, 2), 1))
