"""That the stand-ins catch what they are there to catch, and that they only allow what CuPy has."""

import inspect
import mmap
from types import SimpleNamespace

import numpy as np
import pytest

from oslalm_gpu.backends.cuda import sources
from oslalm_gpu.backends.cuda.gpu import Gpu, Launch
from oslalm_gpu.backends.cuda.tables import arc, flat_views, walk_views
from oslalm_gpu.backends.marching import Marching
from oslalm_gpu.model.geometry import Grid
from tests.backends.cuda import test_image_kernels as image_tests
from tests.backends.cuda.cases import CUDA, GRID, orbit
from tests.backends.cuda.standins import installed
from tests.backends.cuda.standins.fake_cupy import DeviceArray, Event, SideStream, make_cupy
from tests.backends.cuda.standins.machine import Machine
from tests.backends.cuda.standins.native import KernelFault, compile_cuda, require_compiler


def penalty(case):
    image_tests.test_penalty(case, "fair")


def split(case):
    image_tests.test_split_update(case, 1)


splitting = image_tests.test_splitting_in_every_direction

SUMS, STENCIL, DIFFERENCES = "split_gradient.cu", "penalty.cu", "total_variation.cu"
FAULTS = {
    "an index past the end": (SUMS, "i < (count)", "i <= (count)", split, "out of bounds"),
    "a missing test at a face": (DIFFERENCES, "within(z - dz, nz) &&", "", splitting, "out of bounds"),
    "swapped axes": (DIFFERENCES, "(z, y, x, ny, nx)", "(z, y, x, nx, ny)", splitting, None),
    "a shared index past the end": (SUMS, "rank < half", "rank <= half", split, "out of bounds"),
    "a missing barrier": (SUMS, "__syncthreads();", "", split, "shared memory"),
    "a barrier in a branch": (
        SUMS,
        "__syncthreads();",
        "if (rank < half) __syncthreads();",
        split,
        "barrier",
    ),
    "a slice reused too early": (
        STENCIL,
        "(z + dz) & (RING - 1)",
        "(z + 2 * dz) & (RING - 1)",
        penalty,
        "shared",
    ),
    "a plain scatter": (
        DIFFERENCES,
        "sum += residual(j);",
        "sum += residual(j), gradient[j + step] -= residual(j);",
        splitting,
        "race in global memory",
    ),
    "a wider scalar": (SUMS, "float rho", "double rho", split, "argument type of `double rho`"),
    "another pointer": (SUMS, "const float* kappa", "const int* kappa", split, "argument type"),
    "one more parameter": (SUMS, "float rho,", "float rho, int n,", split, "takes 9 arguments"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_kernel_fails_its_test(machine, monkeypatch, fault):
    file, right, wrong, check, message = FAULTS[fault]
    broken = sources.source_text(file).replace(right, wrong)
    monkeypatch.setattr(
        "oslalm_gpu.backends.cuda.gpu.source_text",
        lambda name: broken if name == file else sources.source_text(name),
    )
    for case in image_tests.volumes_on(CUDA, (5, 11, 37)):
        with pytest.raises(KernelFault if message else AssertionError, match=message):
            check(case)


def kernel(name):
    return compile_cuda(sources.source_text(sources.signatures()[name].file))[name]


def test_launches_are_checked_against_the_compilers_signature():
    a, count = np.ones(4, np.float32), np.int64(4)
    for arguments, message in [
        ((a, a, a, np.int32(4)), "argument type"),
        ((a, a, a.astype(float), count), "argument type"),
        ((a, a, np.ones(8, np.float32)[::2], count), "strides"),
        ((a, a, a[:3].copy(), count), "out of bounds"),
    ]:
        with pytest.raises(KernelFault, match=message):
            kernel("multiply").launch((1,), (256,), arguments)


def test_a_misaligned_table_of_views_is_a_fault():
    """A GPU reads a view's entry 16 bytes at a time."""
    table = np.append(0, flat_views(Marching.of(orbit(views=1), GRID))).astype(np.float32)
    p, views, one = np.ones(1, np.float32), np.zeros(1, np.int32), np.int32(1)
    kernel("ray_lengths").launch((1,), (256,), (p, table[1:].copy(), views, one, one, one))
    with pytest.raises(KernelFault, match="misaligned"):
        kernel("ray_lengths").launch((1,), (256,), (p, table[1:], views, one, one, one))


def test_an_atomic_add_is_checked_for_its_bounds():
    kernel = compile_cuda(
        '#define KERNEL extern "C" void\nKERNEL count(float* sums) { atomicAdd(sums + 1, 1); }'
    )
    kernel["count"].launch((2,), (32,), (sums := np.zeros(2, np.float32),))
    assert sums.tolist() == [0, 64]
    with pytest.raises(KernelFault, match="out of bounds"):
        kernel["count"].launch((1,), (1,), (np.zeros(1, np.float32),))


def test_blocks_that_share_a_voxel_race():
    """Each of the two blocks reads what the other writes, and no thread meets a neighbour's voxel."""
    x, count = np.ones(768, np.float32), np.int64(512)
    kernel("multiply").launch((2,), (256,), (x[:512], x[:512], x[:512], count))
    for out, a in ((x[:512], x[256:]), (x[256:], x[:512])):
        with pytest.raises(KernelFault, match="race in global memory"):
            kernel("multiply").launch((2,), (256,), (out, a, a, count))


def test_a_copy_on_another_stream_must_be_pinned_and_wait_its_turn(machine):
    import cupy

    on, stream = Gpu(0), cupy.cuda.Stream(non_blocking=True)
    x, pinned = on.zeros(3), np.frombuffer(cupy.cuda.alloc_pinned_memory(12), np.float32)
    with pytest.raises(AssertionError, match="pageable"):
        x.set(np.ones(3, np.float32), stream=stream)
    on.run("multiply", Launch.strided(3), x, x, x, 3)
    with pytest.raises(AssertionError, match="still be using"):
        x.set(pinned, stream=stream)


def test_an_output_may_not_be_an_input_of_a_stencil(machine):
    for images, on, _ in image_tests.volumes_on(CUDA, (2, 2, 2)):
        with pytest.raises(KernelFault, match="overlaps"):
            images.splitting_update(on.x, on.x, on.g, on.kappa, 0, 1.0)


def test_device_arrays_do_not_mix_with_host_arrays(machine):
    x, host = DeviceArray.allocate(machine, 3, np.float32), np.ones(3, np.float32)
    for mixing in (lambda: host + x, lambda: np.asarray(x), lambda: x.__setitem__(..., host)):
        with pytest.raises(TypeError):
            mixing()
    with pytest.raises(TypeError, match="multiply takes a float"):
        Gpu(0).run("multiply", Launch.strided(3), x, x, host, 3)


def test_all_that_the_stand_in_offers_is_in_cupy():
    cupy = pytest.importorskip("cupy", reason="needs the extra gpu")

    def compare(ours, real):
        for name, member in vars(ours).items():
            if not name.startswith("_"):
                assert hasattr(real, name), name
                if isinstance(member, SimpleNamespace):
                    compare(member, getattr(real, name))

    stand_in = make_cupy(Machine())
    compare(stand_in, cupy)
    compare(stand_in.get_default_memory_pool(), cupy.get_default_memory_pool())
    for name in ("get", "set", "copy", "fill", "take"):
        keywords = list(inspect.signature(getattr(DeviceArray, name)).parameters)[1:]
        assert all(keyword in getattr(cupy.ndarray, name).__doc__.splitlines()[0] for keyword in keywords)
    for ours, real in ((SideStream, cupy.cuda.Stream), (Event, cupy.cuda.Event)):
        assert all(f"{keyword} (" in real.__doc__ for keyword in list(inspect.signature(ours).parameters)[1:])
    cupy.RawModule(code=sources.source_text("penalty.cu"), options=sources.NVRTC_OPTIONS)


def test_the_stand_ins_leave_nothing_behind():
    astra, cupy = (pytest.importorskip(name, reason="needs the extra gpu") for name in ("astra", "cupy"))

    link = astra.data3d.link
    with installed():
        assert __import__("cupy") is not cupy
    assert (__import__("cupy"), astra.data3d.link) == (cupy, link)


def untouched(shape):
    """Zeros that take no memory until they are written."""
    require_compiler()
    no_reserve = getattr(mmap, "MAP_NORESERVE", 0x4000)
    pages = mmap.mmap(-1, 4 * int(np.prod(shape)), flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | no_reserve)
    return np.frombuffer(pages, np.float32).reshape(shape)


def run_last_block(name, launch, *arguments):
    values = [
        {"i4 ": np.int32, "f4 ": np.float32}.get(kind, lambda array: array)(value)
        for kind, value in zip(kernel(name).types, arguments, strict=True)
    ]
    kernel(name).launch(launch.grid, launch.block, values, [count - 1 for count in (*launch.grid, 1, 1)[:3]])


@pytest.mark.parametrize("slices", [520, 1032], ids=["beyond 2^31", "beyond 2^32"])
def test_offsets_have_64_bits(slices):
    shape = slices, 2048, 2048
    x, kappa, gradient, curvature = (untouched(shape) for _ in range(4))
    x[-1, -1, -1], kappa[-1, -1, -2:] = 3, 1
    quadratic = sources.constant("QUADRATIC"), 1, 1, 1, 1, 1, 1
    sweep = Launch.tiled(shape, "SWEEP_DEPTH")
    run_last_block("penalty_terms", sweep, gradient, curvature, x, kappa, *quadratic, *shape)
    assert gradient[-1, -1, -3:].tolist() == [0, -3, 3]

    data = np.array([slices * 2**20 - 1], np.int32), np.zeros(1, np.int32), 1, 1, 1, 4
    p, w = np.zeros(4, np.float32), untouched((slices * 2**20, 1, 4))
    w[-1] = 5, 6, 7, 8
    run_last_block("ray_weights", Launch.strided(4), p, w, 1, 0, *data)
    assert p.tolist() == [5, 6, 7, 8]

    # One ray along y, through the last voxel.
    grid, ray = (
        Grid.from_origin(shape, (1, 1, 1), 1 - np.array(shape)),
        orbit(angles_deg=[0], rows=1, columns=1),
    )
    table = flat_views(Marching.of(ray, grid)).astype(np.float32)
    rays = np.full(1, 2, np.float32), table, np.zeros(1, np.int32), 1, 1, 1
    wanted = np.ones(shape[1:], np.uint8)
    run_last_block("flat_transpose", Launch.tiled(shape), x, 1, wanted, 0, *shape, *rays)
    assert x[-1, -1, -2:].tolist() == [0, 5]
    table, places = walk_views(Marching.of(ray, grid)).astype(np.float32), arc(ray)[0].astype(np.float32)
    walk, rays = Launch.tiled(shape, "WALK_DEPTH"), (rays[0], table, *rays[2:], places, 0)
    run_last_block("upright_transpose", walk, x, 1, wanted, 0, *shape, *rays)
    assert x[-1, -1, -2:].tolist() == [0, 7]
