"""A job's peak memory in one process: the largest of its stages' sums of arrays."""

import mmap
from dataclasses import dataclass
from functools import partial
from math import ceil, prod

from ..analytic.start import working_samples
from ..backends.cpu.layout import projection_stride, volume_bytes
from ..backends.cpu.rays import cpu_batch_size
from ..backends.cuda.memory import planned_bytes
from ..backends.faults import TABLES
from ..backends.interface import row_sum_bits
from ..core.communicator import Communicator
from ..distributed.backend import round_views
from ..distributed.partition import analytic_window, divide
from ..distributed.slab_plans import is_resampled
from ..model.geometry import Geometry
from ..model.settings import VOLUME_SETTINGS
from ..plan.plan import Plan
from ..problem.problem import largest_batch
from ..solvers.choice import volume_count
from ..sources.shared import BLOCK_SAMPLES, VIEWS_A_HALO_VIEW

PROGRAM_BYTES = 205_000_000
"""Python, the libraries and the compiled kernels."""
_CUDA_PROGRAM_BYTES = 500_000_000  # The driver, CuPy and ASTRA. A guess: it has not been measured on a GPU.
_LEFT_BY_A_SLAB = 50_000_000  # In the threads' heaps and the gaps of the main one, as measured with glibc.
_BYTES_A_BLOCK_SAMPLE = 24  # Values and weights: as read, as cropped to the block, and of the block before.
_FREES_PAGES = hasattr(mmap, "MADV_DONTNEED")  # Windows cannot hand back the half that short weights leave.


@dataclass(frozen=True)
class Holdings:
    """What the process holds beside the plan's arrays."""

    samples: int
    """Of the scan as it was read."""
    expendable: bool
    """Whether the run may overwrite and free that scan."""
    more_volumes: int = 0
    """On the returned grid."""
    copied: bool = False
    """Whether cropping or resampling copies the scan."""
    beside_bytes: int = 0
    modelling_bytes: int = 0
    """What the corrections take for their model of the object."""
    turning_bytes: int = 0
    """What it takes to bring a whole volume into the user's frame."""

    def of_slab(self, slab: Plan, ranks: int) -> "Holdings":
        """A slab has its own copy of its rays, beside a caller's scan or the pixels' corrections."""
        assert slab.whole
        beside = 8 * prod(slab.whole.orbit.geometry.shape[1:]) if self.expendable else 8 * self.samples
        return Holdings(
            prod(slab.orbit.geometry.shape) // ranks,
            True,
            0,
            is_resampled(slab),
            beside,
            turning_bytes=self.turning_bytes,
        )


@dataclass(frozen=True)
class Peak:
    host: int
    device: int
    """With the whole scan resident; 0 on the CPU."""
    least_device: int
    """With the scan streamed from the host."""
    scan: int
    volumes: int


def peak_memory(plan: Plan, holdings: Holdings, communicator: Communicator, joins: bool = True) -> Peak:
    """``joins`` says that the volume is returned as one array. If not, ranks and slabs leave it on disk."""
    stages = _Stages(plan, communicator)
    read = 8 * holdings.samples
    block = 8 * prod(plan.geometry.shape) // communicator.size
    if plan.binning != (1, 1) or holdings.copied:
        made = block
    else:  # Of a caller's scan, only what changes is copied.
        solves = plan.method.iterative
        values = any(plan.blur) or plan.coarse is not None or plan.method.keeps_duals
        weights = solves and plan.method.weighting != "counts"
        made = block // 2 * (values + weights) * (not holdings.expendable)
    kept = 0 if holdings.expendable else read
    rays = made or read - kept
    data = stages.data if communicator.size > 1 else rays
    whole = plan.whole or plan
    gathered = (
        4 * whole.grid.size * communicator.is_root * (joins or (communicator.size == 1 and not plan.whole))
    )
    result, joined = (0, gathered) if plan.whole else (gathered, 0)
    sums = [
        read + made + max(_correction_bytes(plan.geometry, holdings.samples), holdings.modelling_bytes),
        kept + rays + stages.analytic,
        kept + data + stages.solving,
        kept + data + stages.volume + stages.buffer + result,
    ]
    if communicator.size > 1 and stages.solving:
        sums.append(kept + stages.volume + max(rays + stages.data // 2, rays // 2 + stages.data))
    least, resident = stages.device_bytes()
    if plan.coarse:
        coarse = _Stages(plan.coarse, communicator)
        sums.append(kept + rays + stages.volume + coarse.data + max(coarse.analytic, coarse.solving))
        least = max(least, coarse.device_bytes()[0] + 4 * stages.domain.grid.size * bool(least))
    given = sum(getattr(plan.settings, name) is not None for name in VOLUME_SETTINGS)
    program = PROGRAM_BYTES + _CUDA_PROGRAM_BYTES * (plan.device.kind == "cuda")
    host = program + max(sums) + 4 * whole.grid.size * given + result * holdings.more_volumes
    host += joined + holdings.beside_bytes + min(_LEFT_BY_A_SLAB, max(sums)) * bool(plan.whole)
    if gathered and holdings.turning_bytes:  # By then, the solver has let go of all else.
        volumes = (gathered + holdings.turning_bytes) * (1 + holdings.more_volumes)
        host = max(host, program + kept + holdings.beside_bytes + volumes)
    return Peak(
        int(host), max(resident, least), least, kept + data, 4 * stages.count * stages.domain.grid.size
    )


def streaming_bytes(geometry: Geometry) -> int:
    """The peak while corrections are fitted to a scan on disk: a block with its halo, in a few copies, or
    ten copies of each view's tiles."""
    views, rows, columns = geometry.shape
    block = min(max(BLOCK_SAMPLES // (rows * columns), VIEWS_A_HALO_VIEW) + 2, views) * rows * columns
    tiles = 4 * views * min(rows, 8) * min(columns, 64)
    return PROGRAM_BYTES + max(
        _BYTES_A_BLOCK_SAMPLE * block + tiles + _correction_bytes(geometry, prod(geometry.shape)), 10 * tiles
    )


def _correction_bytes(geometry: Geometry, samples: int) -> int:
    """A chunk on its way from the file, the sector means, and the binned scan that checks the axis."""
    return 100 * geometry.rows * geometry.columns + min(6 * samples, 50_000_000)


class _Stages:
    """The bytes of one process's part of a plan."""

    def __init__(self, plan: Plan, communicator: Communicator) -> None:
        self._plan, self.domain, self.geometry = plan, plan.domain, plan.geometry
        self._seen, dealt = plan.geometry, 0
        self._batch = cpu_batch_size(plan.geometry, plan.device.threads)
        if not plan.settings.record_cost:  # Only the cost fills the buffer.
            self._batch = min(self._batch, largest_batch(plan))
        if communicator.size > 1:
            slab = divide(plan, communicator.size, halo=plan.halo)[communicator.rank]
            self.domain, self.geometry = slab.domain(plan.domain), slab.rays.cut(plan.geometry)
            self._seen = analytic_window(plan, plan.geometry, slab).cut(plan.geometry)
            dealt = 4 * prod(self._seen.shape)
            self._batch = round_views(cpu_batch_size(self.geometry, plan.device.threads), slab.rays)
        self._on_host, settings = plan.device.kind == "cpu", plan.settings
        solves = plan.method.iterative
        self.count = volume_count(plan) if solves else 1
        self.data = 8 * prod(self.geometry.shape) * solves
        self.volume = volume_bytes(self.domain, with_corners=plan.model == "joseph") * self._on_host
        self.buffer = self._buffer_bytes() * solves
        images = 2 if len(plan.orbit.bed_positions) > 1 else 1  # A bed position's, beside the blend.
        self.count = max(self.count, images)
        self.analytic = images * self.volume + dealt + self._filtered_bytes()
        row_sums = 0.5 ** row_sum_bits(self.geometry.columns)
        # The row sums, the shifted duals unless they take y's place, the sketch of y and the pixels' tables.
        self._more_ray_bytes = 4 * (row_sums + settings.record_cost) * plan.method.keeps_duals
        self._more_ray_bytes += plan.method.robust + 4 * TABLES * bool(plan.offset_size) / self.geometry.views
        on_rays = (
            self._more_ray_bytes - 2 * plan.method.short_weights * self._on_host * _FREES_PAGES
        ) * prod(self.geometry.shape)
        self.solving = (self.count * self.volume + self.buffer + int(on_rays)) * solves

    def _buffer_bytes(self) -> int:
        _, rows, columns = self.geometry.shape
        return 4 * self._batch * columns * projection_stride(rows) * self._on_host

    def _filtered_bytes(self) -> int:
        """A batch of filtered views, its copy in the CPU's order, and each thread's work on a piece."""
        plan, rows = self._plan, self._seen.rows
        batch, piece = working_samples(plan.orbit, self._seen.shape, self.domain.grid, plan.statistics.radius)
        framed = batch * projection_stride(rows) / rows * self._on_host
        return int(4 * batch + max(4 * framed, min(plan.device.threads * piece, batch) * 28))

    def device_bytes(self) -> tuple[int, int]:
        if self._on_host:
            return 0, 0
        planned = partial(
            planned_bytes, self.geometry, self.domain, self.count, more_ray_bytes=ceil(self._more_ray_bytes)
        )
        return planned(streamed=True), planned(streamed=not self.data)
