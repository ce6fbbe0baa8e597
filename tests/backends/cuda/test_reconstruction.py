"""Whole reconstructions through the real cuda back end, against the CPU's joseph model."""

from collections import Counter
from functools import cache

import numpy as np
import pytest

import oslalm_gpu as ol
from oslalm_gpu.backends.cuda import memory
from oslalm_gpu.backends.cuda.gpu import Gpu
from oslalm_gpu.backends.cuda.images import CudaImages
from oslalm_gpu.backends.cuda.scan_data import ScanData
from oslalm_gpu.backends.cuda.sources import signatures
from oslalm_gpu.backends.interface import Domain
from oslalm_gpu.cli.reconstruct import reconstruct_file
from oslalm_gpu.core.communicator import ALONE
from oslalm_gpu.core.errors import RunError
from oslalm_gpu.core.messages import listening
from oslalm_gpu.estimate import duration
from oslalm_gpu.model.penalty import POTENTIALS
from oslalm_gpu.model.settings import Settings
from oslalm_gpu.plan.plan import make_plan
from oslalm_gpu.simulate.scanning import Dose, add_noise
from oslalm_gpu.simulate.shapes import Shape, line_integrals, voxelize
from tests.backends.cuda.cases import (
    CUDA,
    DETECTORS,
    assert_close,
    forward_tolerance,
    is_real,
    noise,
    opened,
    orbit,
)
from tests.backends.cuda.standins import fake_astra, installed
from tests.support.jobs import SignalAt

WATER = 0.02
PHANTOM = Shape((0, 0, 0), (19, 15, 40), WATER), Shape((7, -3, 1), (5, 5, 5), WATER / 2)
GRID = ol.Grid((5, 17, 19), (2.5, 2.5, 2.5))
PATHS = {
    "axial": {"angles_deg": 7.5 * np.arange(48)},
    "helical": {"angles_deg": 9 * np.arange(100), "feed": 13},
}
SOLVERS = {
    "default": {},
    "our transpose": {"back_projector": "gather"},
    "paper": {"schedule": "paper"},
    "one subset, with restarts": {"schedule": "paper", "subsets": 1, "iterations": 12},
    "fixed rho, inner steps": {"rho": 0.3, "inner_steps": 3},
    "relaxed": {"schedule": "paper", "relaxation": 1.9},
    "barzilai-borwein": {"barzilai_borwein": True, "subsets": 2, "iterations": 5},
    **{name: {"algorithm": name} for name in ("os-sqs", "os-nes05", "os-rnes05")},
    **{name: {"algorithm": name, "subsets": None} for name in ("fista", "fbp")},
    **{potential: {"potential": potential} for potential in POTENTIALS[1:]},
    "box, support and start": {
        "lower": 0.001,
        "upper": 0.025,
        "support": noise(GRID.shape) > -2,
        "start": np.full(GRID.shape, 0.01),
    },
}


@cache
def scan_of(path, detector):
    geometry = orbit(detector, rows=6, **PATHS[path])
    return add_noise(line_integrals(PHANTOM, geometry), geometry, Dose(photons=1e5))


def run(device, scan, grid=GRID, **settings):
    settings = {"iterations": 3, "subsets": 4, "projector": "joseph", "threads": 1} | settings
    return ol.reconstruct(scan, grid, device=str(device), **settings)


def rms_hu(a, b):
    return 1000 / WATER * np.sqrt(np.mean(np.square(a - b)))


def check_against_cpu(gpu, scan, grid=GRID, rounded=False, **settings):
    """Weights that a texture unit has ``rounded`` to 8 bits make it a slightly different model."""
    ours, expected = run(gpu, scan, grid, **settings), run("cpu", scan, grid, **settings)
    assert rms_hu(ours.volume, expected.volume) < (0.5 if rounded or is_real(gpu) else 0.1)
    for record, twin in zip(ours.history, expected.history, strict=True):
        assert (record.subsets, record.restarts) == (twin.subsets, twin.restarts)
        assert record.change_hu == pytest.approx(twin.change_hu, rel=0.01, abs=0.05)
        assert record.cost == twin.cost or record.cost == pytest.approx(twin.cost, rel=0.01)
    return ours


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("path", PATHS)
def test_the_default_matches_the_cpu(gpu, path, detector):
    result = check_against_cpu(gpu, scan_of(path, detector), subsets=None, iterations=6, record_cost=True)
    assert rms_hu(result.volume, voxelize(PHANTOM, GRID)) < 100


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_and_potential_matches_the_cpu(gpu, solver):
    """Curved, since ASTRA's transpose also writes outside the support, which no solver may mind."""
    check_against_cpu(gpu, scan_of("helical", "curved"), **SOLVERS[solver])


def test_the_default_crops_the_air_within_its_planned_memory(machine):
    grid, scan, counts = ol.Grid((2, 32, 32), (2.5, 1.5, 1.5)), scan_of("axial", "flat"), []
    support = np.pad(np.ones((2, 12, 32)), ((0, 0), (10, 10), (0, 0)))
    settings = {"margin": False, "support": support, "iterations": 2}
    check_against_cpu(CUDA, scan, grid, callback=lambda *_: counts.append(machine.counts.copy()), **settings)
    during = counts[1] - counts[0]
    assert during["texture bytes"] <= 0.5 * 4 * grid.size * during["accumulate_FP"]
    planned = memory.planned_bytes(scan.geometry, Domain(grid), 7, more_ray_bytes=5)
    assert machine.peak <= planned - memory.RESERVE_BYTES


def test_a_small_region_with_its_surroundings_matches_the_cpu(gpu):
    check_against_cpu(gpu, scan_of("axial", "curved")[::4], ol.Grid((3, 8, 8), (1, 0.3, 0.3), (0, -2, 5)))


@pytest.mark.parametrize(
    "solver", [name for name in SOLVERS if name not in ("fbp", "our transpose", *POTENTIALS[1:-1])]
)
def test_passes_allocate_nothing_and_move_only_scalars(machine, solver, monkeypatch):
    awake, freeze = [], CudaImages.freeze
    monkeypatch.setattr(CudaImages, "freeze", lambda *given: (awake.append(given[1]), freeze(*given)))
    counts, settings = [], SOLVERS[solver] | {"iterations": 3, "record_cost": True}
    scan = scan_of("axial", "curved")
    result = run(CUDA, scan, callback=lambda *_: counts.append(machine.counts.copy()), **settings)
    during = counts[-1] - counts[0]
    assert during["accumulate_FP"] >= during["accumulate_BP"] >= 2
    # While any column is frozen, a pass reads two planes of peaks, and writes which columns are awake.
    columns = sum(mask.size for mask in awake[1:])
    assert len(awake) <= 3
    assert during["allocations"] == 0
    assert during["bytes to the device"] == columns
    scalars = sum(3 * record.subsets + 8 for record in result.history[1:])
    assert 0 < during["bytes to the host"] - 8 * columns <= 8 * scalars
    assert not machine.links


@pytest.mark.parametrize("detector", DETECTORS)
def test_the_default_is_resident_from_its_first_step(gpu, monkeypatch, detector):
    """This counts where every allocation and transfer passes, so it also holds on a real GPU."""
    events = []
    for method in ("zeros", "write", "read", "run"):
        original = getattr(Gpu, method)

        def counted(self, first, *rest, method=method, original=original):
            events.append((method, first if method == "run" else getattr(first, "size", None)))
            return original(self, first, *rest)

        monkeypatch.setattr(Gpu, method, counted)
    scan = scan_of("axial", detector)
    run(gpu, scan, subsets=None, iterations=8, callback=lambda *_: events.append(("pass", None)))
    first, last = events.index(("run", "primal_update")), len(events) - events[::-1].index(("pass", None))
    assert set(Counter(method for method, _ in events[first:last])) == {"run", "read", "write", "pass"}
    # Beside scalars, only planes move: in each later pass two of peaks, and the columns that are awake.
    moved = [size for method, size in events[first:last] if method in ("read", "write") and size > 2]
    assert moved == moved[:1] * 3 * 7
    assert 4 * moved[0] < max(size for method, size in events if method == "write")


def test_a_step_of_the_default_sweeps_the_volumes_once(machine):
    counts = []
    run(CUDA, scan_of("axial", "flat"), callback=lambda *_: counts.append(machine.counts.copy()))
    launched = {name: count for name, count in (counts[2] - counts[1]).items() if name in signatures()}
    each_step = (
        "allow_for_faults",
        "step_duals",
        "upright_lengths",
        "upright_transpose",
        "primal_update",
    )
    assert [launched.pop(name) for name in each_step] == [4] * 5
    assert max(launched.values()) < 4 and launched["combine"] == 1


def test_arrays_are_linked_once(machine):
    links = []
    run(
        CUDA,
        scan_of("axial", "curved"),
        schedule="paper",
        iterations=4,
        callback=lambda *_: links.append(machine.counts["links"]),
    )
    assert links[-1] == links[1]


def test_a_scan_too_large_for_the_gpu_streams_and_gives_the_same_volume(monkeypatch):
    scan = scan_of("axial", "flat")
    monkeypatch.setattr(memory, "RESERVE_BYTES", 30_000)
    monkeypatch.setattr(memory, "BATCH_RAYS", 10 * scan.line_integrals[0].size)
    with installed() as roomy:
        resident = run(CUDA, scan, record_cost=True)
    moved = []
    with installed(memory=roomy.peak + 30_000 - scan.line_integrals.nbytes // 2) as tight:
        streamed = run(CUDA, scan, record_cost=True, callback=lambda *_: moved.append(tight.counts.copy()))
    assert np.array_equal(streamed.volume, resident.volume)
    assert streamed.history[-1].cost == pytest.approx(resident.history[-1].cost, rel=1e-12)
    assert ["stream" in " ".join(result.notes) for result in (resident, streamed)] == [False, True]
    during = moved[2] - moved[1]
    assert during["allocations"] == 0
    assert (
        during["bytes beside the kernels"] > during["bytes to the device"]
    )  # The shifted duals go back too.
    assert (
        0 < during["bytes to the device"] < 2 * 2 * scan.line_integrals.nbytes
    )  # The cost is a second pass.


def test_streamed_views_travel_while_astra_projects(machine, monkeypatch):
    geometry, project, arrived = orbit(), fake_astra.apply, []
    monkeypatch.setattr(memory, "BATCH_RAYS", 4 * 9 * 23)
    with opened(CUDA, geometry, GRID) as backend:
        rays, x = backend.rays, backend.images.zeros()
        machine.memory = machine.used + memory.passing_bytes(geometry, Domain(GRID)) + memory.RESERVE_BYTES
        machine.memory += 8 * 4 * 9 * 23
        rays.load(noise(geometry.shape, 1), noise(geometry.shape, 2))
        rays.weigh(rays.batch(np.arange(4)), "residual")
        batch, before = rays.batch(np.arange(4, 8)), machine.counts["bytes beside the kernels"]

        def slowly(*arguments):
            rays._data._transfers.wait()
            arrived.append(machine.counts["bytes beside the kernels"] - before)
            project(*arguments)

        monkeypatch.setattr(fake_astra, "apply", slowly)
        rays.project(x, batch)
        rays.weigh(batch, "residual")
        assert arrived == [machine.counts["bytes beside the kernels"] - before] == [8 * 4 * 9 * 23]
        assert_close(rays.fetch(batch), -(noise(geometry.shape, 1) * noise(geometry.shape, 2))[4:8])


@pytest.mark.parametrize("streamed_first", [True, False])
def test_a_checkpoint_carries_the_duals_of_resident_and_streamed_views(
    machine, monkeypatch, tmp_path, streamed_first
):
    ol.write_scan(path := tmp_path / "scan.h5", scan := scan_of("helical", "flat"))
    monkeypatch.setattr(memory, "BATCH_RAYS", 20 * scan.line_integrals[0].size)
    values = {"device": "cuda", "iterations": 3, "subsets": 4, "preview": False, "check_geometry": False}
    values |= {"shape": GRID.shape, "voxel_size": GRID.voxel_size}

    def job(name, streamed, **more):
        def data(gpu, arrays, batch_size, room):
            return ScanData(gpu, arrays, batch_size, scan.line_integrals.nbytes if streamed else room)

        monkeypatch.setattr("oslalm_gpu.backends.cuda.rays.ScanData", data)
        reconstruct_file(path, tmp_path / name, values | more, ALONE)

    job("whole.h5", False)
    with listening(SignalAt(1.3)), pytest.raises(RunError):
        job("out.h5", streamed_first)
    job("out.h5", not streamed_first, resume=True)
    resumed = ol.read_volume(tmp_path / "out.h5")
    said = " ".join(resumed.notes)
    assert "Resuming" in said and ("stream" in said) != streamed_first
    assert np.array_equal(resumed.volume, ol.read_volume(tmp_path / "whole.h5").volume)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize(("views", "edge", "volumes"), [(40, 30, 9), (900, 24, 3), (200, 60, 8)])
def test_the_planned_peak_is_the_measured_one(machine, detector, views, edge, volumes):
    geometry, grid = orbit(detector, views), ol.Grid((edge // 2, edge, edge), (1, 1, 1))
    with opened(CUDA, geometry, grid) as backend:
        held = [backend.images.zeros() for _ in range(volumes)]
        backend.rays.load(*np.ones((2, *geometry.shape), np.float32))
        batch = backend.rays.batch(np.arange(views))
        backend.rays.project(held[0], batch)
        backend.rays.fetch(batch)
        backend.rays.back_project(batch, held[0], add=False)
    planned = memory.planned_bytes(geometry, Domain(grid), volumes) - memory.RESERVE_BYTES
    assert planned == pytest.approx(machine.peak, rel=0.02)


def test_the_expected_time_of_astras_projection_grows_with_a_slices_edge(machine, monkeypatch):
    """On a GPU whose only cost is a second for each of ASTRA's samples."""
    scan, grid, project = scan_of("axial", "flat"), ol.Grid((1, 64, 64), (2.5, 0.7, 0.7)), fake_astra.apply
    plan, samples = (
        make_plan(scan, Settings(device="cuda", margin=False, match_resolution=False, **vars(grid))),
        [],
    )

    def counting(back, volume, projections, levels):
        samples.append(machine.links[projections][1].size * machine.links[volume][1].shape[2])
        project(back, volume, projections, levels)

    monkeypatch.setattr(fake_astra, "apply", counting)
    monkeypatch.setattr(duration, "perf_counter", lambda: sum(samples))
    monkeypatch.setitem(duration._SAMPLE, "cuda", (1, 4))
    expected = np.prod(plan.geometry.shape) * plan.domain.grid.shape[2]
    assert duration.expected_seconds(plan)[0] == pytest.approx(expected, rel=0.01)


def test_the_result_can_stay_on_the_device(gpu):
    import cupy

    scan = scan_of("axial", "curved")
    given = ol.Scan(
        cupy.asarray(scan.line_integrals), scan.geometry, cupy.asarray(scan.weights), scan.mu_water
    )
    for settings in ({"oversample": 1}, {"oversample": 2}):
        volume = run(gpu, given, on_device=True, iterations=1, **settings).volume
        assert isinstance(volume, cupy.ndarray)
        assert_close(volume.get(), run(gpu, scan, iterations=1, **settings).volume, 1e-4)


class Foreign:
    """Another library's array, known only through DLPack."""

    def __init__(self, array):
        self.shape, self.__dlpack__, self.__dlpack_device__ = (
            array.shape,
            array.__dlpack__,
            array.__dlpack_device__,
        )


@pytest.mark.parametrize("detector", DETECTORS)
def test_the_projector_takes_and_gives_device_arrays(gpu, detector):
    import cupy

    geometry = orbit(detector)
    on_gpu, on_cpu = (
        ol.Projector(geometry, GRID, str(gpu)),
        ol.Projector(geometry, GRID, "cpu", projector="joseph"),
    )
    x, p = noise(GRID.shape), noise(geometry.shape)
    projected = on_gpu.forward(Foreign(cupy.asarray(x, dtype=np.float64)))
    back = on_gpu.back(cupy.asarray(p.transpose(2, 1, 0).copy()).transpose(2, 1, 0))
    assert isinstance(projected, cupy.ndarray) and isinstance(back, cupy.ndarray)
    assert_close(projected.get(), on_cpu.forward(x), forward_tolerance(gpu))
    assert_close(back.get(), on_cpu.back(p), 1e-4)
    assert_close(on_gpu.back(p), back.get())


def test_eight_bit_textures_keep_a_reconstruction_within_half_a_hounsfield_unit():
    """A real texture unit rounds its weights; ASTRA's transpose and ours do not."""
    with installed(texture_levels=256):
        for path, detector in zip(PATHS, DETECTORS, strict=True):
            check_against_cpu(CUDA, scan_of(path, detector), rounded=True, subsets=None, iterations=6)
