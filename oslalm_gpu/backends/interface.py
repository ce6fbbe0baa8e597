"""What a device provides. Every algorithm is written once, against these operations.

A ``Volume`` is an array on the back end's grid, in a layout that only the back end knows. Creating
volumes and batches may allocate and transfer; the other operations allocate nothing on a device and
bring back scalars only, unless they say otherwise.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

from ..core.arrays import Float32, Float64, Indices, Mask, Region
from ..model.geometry import Geometry, Grid
from ..model.penalty import Penalty
from .faults import Faults, OffsetStep

Volume = Any
Batch = Any
Box = tuple[float, float]
Disc = tuple[float, float, float, float]
"""A disc of voxel columns: its centre (y, x) and its radius along each, in voxels."""
EVERYWHERE: Disc = (0.0, 0.0, 1e9, 1e9)
Weighing = Literal["residual", "projection", "weights", "roots", "usable"]


@dataclass(frozen=True)
class Device:
    kind: Literal["cpu", "cuda"]
    index: int = 0
    threads: int = 1
    """CPU threads; a GPU run uses them to filter the analytic start."""
    description: str = ""
    """What it is and why it was chosen."""
    back_projector: str = "auto"
    """The setting of this name."""

    def __str__(self) -> str:
        return f"cuda:{self.index}" if self.kind == "cuda" else "cpu"


@dataclass(frozen=True, eq=False)
class Domain:
    """The voxels that a back end works on."""

    grid: Grid
    columns: Mask | None = None
    """(y, x). Volumes are 0 in the other columns, and back projections there are finite but arbitrary."""
    slices: tuple[int, int] | None = None
    """The range of z that the projectors read and write. Back projections are 0 outside it."""


@dataclass(frozen=True, eq=False)
class WedgeViews:
    """Filtered views of a helix, rebinned to rays that are parallel when seen along z.

    The views come in groups that share a direction up to a half turn. For a voxel at (x, y, z) and a
    view at angle θ, with linear interpolation along both axes and the row clamped to the detector:

        t      = x cos θ + y sin θ;            column = t / column_step + (columns − 1) / 2
        length = sqrt(max(radius² − t², 0)) − x sin θ + y cos θ,   at least radius / 100
        row    = ((z − source_z[view, nearest column]) / length − first_slope) / slope_step
        q      = |row − (rows − 1) / 2| / (rows / 2);   s = clip((1 − q) / TAPER, 0, 1)
        weight = s² (3 − 2 s) + FLOOR / (1 + q⁴)    if the voxel's slice is in reach[view], else 0

    A column beyond 0 … columns − 1 gives the value 0, with the nearest column's source_z.
    Each group adds Σ weight · value / Σ weight to the voxel, or nothing if all its weights are 0.
    """

    TAPER = 0.4
    FLOOR = 1e-4

    values: Float32
    """(view, row, column)."""
    angles_rad: Float64
    source_z: Float32
    """(view, column)."""
    reach: Indices
    """(view, 2): the first slice of the grid that takes the view, and one past the last."""
    group_starts: Indices
    """Group i is the views group_starts[i] … group_starts[i + 1] − 1."""
    radius: float
    column_step: float
    first_slope: float
    slope_step: float


class RayMetric(NamedTuple):
    """Σ⁻¹ = s q^½ (I + overlap · L) q^½ along each detector row, for the preconditioned row sums q.

    The views of a subset all see the object's coarse features, and each its own fine ones. So the low-pass
    filter L = (I + length² D'D)⁻¹, with D the differences of neighbouring columns, stands for the others.
    By Woodbury's identity, Δ = (W⁻¹ + Σ⁻¹)⁻¹ r takes a tridiagonal system. With h = sqrt(s q) and
    e = w / (1 + w h²):

        (I + length² D'D + overlap · e h²) t = overlap · e h r;    Δ = e (r − h t)
    """

    stiffness: float
    """s."""
    overlap: float
    """How many other views of a subset see a voxel."""
    length: float
    """In columns."""
    relaxation: float = 1.0
    """Multiplies Δ."""


class Bell(NamedTuple):
    """The weights ratio^(k²) for |k| ≤ reach, over their sum."""

    reach: int
    ratio: float


def row_sum_bits(columns: int) -> int:
    """Preconditioned row sums are smooth, so 2 to this power of a detector's columns share one.
    That saves memory, and some fifty across the detector are enough."""
    return 4 if columns >= 768 else 2


def row_sum_shape(shape: tuple[int, ...]) -> tuple[int, int, int]:
    return shape[0], shape[1], -(-shape[2] >> row_sum_bits(shape[2]))


class Rays(Protocol):
    """The projector pair A, A', working through one buffer p that holds the projections of one batch."""

    @property
    def batch_size(self) -> int:
        """The most views that a batch may hold."""

    def load(
        self,
        line_integrals: Float32,
        weights: Float32,
        spare_bytes: int = 0,
        shifted_duals: Float32 | None = None,
        shorten: bool = False,
        faults: Faults | None = None,
    ) -> None:
        """Take the data y and w, as (view, row, column). They are not changed, unless given up.

        ``spare_bytes`` is the device memory that the caller will still need for volumes. ``shifted_duals`` is
        y + u / w for the rays' dual variables u, and is overwritten. It may be y itself, which is then lost.
        ``shorten`` gives up weights of ``WEIGHT_BITS`` bits too, for a back end that can hold them in less.
        The tables of the ``faults`` are overwritten too.
        """

    def allow_for_faults(self, batch: Batch, for_misfit: bool = False) -> None:
        """p = p' of ``faults``. ``for_misfit``, p becomes the value whose ``misfit`` is Huber's function."""

    def gather_offsets(self, batch: Batch) -> None:
        """d_k += Σ b_k p over the views, for each pixel. p stays as it is."""

    def step_offsets(self, step: OffsetStep) -> None: ...

    def offsets(self) -> Float32:
        """The tables of o and z, on the host."""

    def keep_row_sums(self, batch: Batch) -> None:
        """q = the greatest p, or 0, in each run of the columns that share a row sum."""

    def step_duals(self, batch: Batch, metric: RayMetric, trial: bool = False) -> None:
        """p = Δ for r = p − s, and the shifted duals s += Δ / w. In a ``trial``, r = p and s stays."""

    def shifted_duals(self) -> Float32:
        """The array that ``load`` was given, brought up to date."""

    def batch(self, views: Indices) -> Batch:
        """Prepare these views, given in rising order."""

    def expect(self, columns: Mask | None = None, smooth: bool = False) -> None:
        """A hint on what ``project`` is given until the next call, which a back end is free to ignore.

        The volumes are 0 outside these (y, x) ``columns``. Or they are ``smooth``, and a rough projection
        will do, from a sample of their columns. Back projections still cover the whole domain.
        """

    def project(self, x: Volume, batch: Batch) -> None:
        """p = A x."""

    def weigh(self, batch: Batch, kind: Weighing, scale: float = 1.0) -> None:
        """p = scale times: w (p − y) for "residual", w p for "projection", w for "weights", the eighth
        root of w for "roots", and (1 where w > 0, else 0) for "usable"."""

    def blur(self, batch: Batch, down: Bell, across: Bell) -> None:
        """Convolve each image of p across its rows and its columns, mirrored at its edges."""

    def misfit(self, batch: Batch) -> float:
        """½ Σ w (p − y)². p stays as it is."""

    def back_project(self, batch: Batch, out: Volume, add: bool) -> None:
        """out = A' p, or out += A' p. p is undefined afterwards."""

    def fetch(self, batch: Batch, on_device: bool = False) -> Any:
        """A copy of p as (view, row, column), on the host unless ``on_device``."""

    def store(self, batch: Batch, projections: Any) -> None:
        """p = projections, given as (view, row, column) on the host or on this device."""

    def add_fdk(self, geometry: Geometry, filtered: Any, out: Volume) -> None:
        """out += Σ_views m² filtered[view, row, column], for an upright geometry whose rows grow along +z.
        The views are on the host or on this device.

        (row, column) is where the voxel's centre lands, and m is its magnification: the distance from
        the source to that point over the distance to the voxel. Interpolation is linear. Rows are
        clamped to the detector, columns beyond it count as 0, and voxels behind the source get nothing.
        """

    def fdk_transpose(self, geometry: Geometry, x: Volume, on_device: bool = False) -> Any:
        """The transpose of ``add_fdk``: a new (view, row, column) array, on the host unless ``on_device``."""

    def add_wedges(self, views: WedgeViews, out: Volume) -> None:
        """out += the weighted back projection that ``WedgeViews`` defines."""


class DetectorOperator(Protocol):
    """A linear map B of each view's image, such as a blur. The forward model is then B A."""

    @property
    def halo(self) -> int:
        """The rows on each side that a pixel's value reaches."""

    def forward(self, rays: Rays, batch: Batch) -> None:
        """p = B p. The rows that are held end at the detector's edge, or after a halo."""

    def adjoint(self, rays: Rays, batch: Batch) -> None:
        """p = B' p."""


class Images(Protocol):
    """Arithmetic on volumes. ``out`` may be one of the inputs, unless the operation reads neighbours.

    The support is where κ > 0. Operations that write an image write 0 outside the support.
    Reductions accumulate accurately and repeat exactly.
    """

    def zeros(self) -> Volume: ...

    def upload(self, array: Any, out: Volume, region: Region | None = None) -> None:
        """out[region] = array, a (z, y, x) array on the host or on this device."""

    def download(self, x: Volume, region: Region | None = None, on_device: bool = False) -> Any:
        """A contiguous (z, y, x) copy of x[region], on the host unless ``on_device``."""

    def combine(self, out: Volume, *terms: tuple[float, Volume]) -> None:
        """out = Σ factor · volume, for one to three terms."""

    def multiply(self, out: Volume, a: Volume, b: Volume) -> None: ...

    def divide(self, out: Volume, factor: float, a: Volume, b: Volume) -> None:
        """out = factor · a / b, or 0 where b is not positive."""

    def dot(self, a: Volume, b: Volume) -> float: ...

    def squared_distance(
        self, a: Volume, b: Volume, region: Region, gauge: Volume, level: float, disc: Disc = EVERYWHERE
    ) -> tuple[float, float]:
        """Σ (a − b)² and the number of voxels, over those of the region and the disc where gauge > level."""

    def column_peaks(self, x: Volume, slices: slice = slice(None)) -> Float32:
        """The greatest |x| of each column within these slices, as (y, x) on the host."""

    def freeze(self, awake: Mask, *volumes: Volume) -> None:
        """Set the volumes to 0 outside these (y, x) columns, and hold ``primal_update`` to 0 there."""

    def certainty(
        self, out: Volume, weight_sum: Volume, coverage: Volume, support: Volume, prior: tuple[float, float]
    ) -> None:
        """κ = support · sqrt((weight_sum + prior[0]) / (coverage + prior[1])); support is 0 or 1."""

    def descend(
        self, out: Volume, x: Volume, gradient: Volume, curvature: Volume, kappa: Volume, box: Box
    ) -> None:
        """out = clip(x − gradient / curvature), taking no step where the curvature is 0."""

    def penalty_terms(
        self, x: Volume, kappa: Volume, penalty: Penalty, gradient: Volume, curvature: Volume
    ) -> None:
        """gradient = ∇R(x) and curvature = D_R(x), for a smooth potential. Reads neighbours."""

    def penalty_value(self, x: Volume, kappa: Volume, penalty: Penalty) -> float:
        """R(x), for any potential."""

    def lalm_update(
        self,
        out: Volume,
        x: Volume,
        e: Volume,
        g: Volume,
        diagonal: Volume,
        kappa: Volume,
        penalty: Penalty,
        box: Box,
        *,
        rho: float,
        scale: float = 1.0,
        relaxed: bool = False,
    ) -> None:
        """The image update, in one sweep that reads neighbours. With D = scale · diagonal:

            out  = clip(x − (ρ e + (1 − ρ) g + ∇R(x)) / (ρ D + D_R(x)))    no step where the divisor is 0
            e   += D (out − x)                        if relaxed; otherwise e and g may be one volume

        e may be left as it is outside the support.
        """

    def primal_update(
        self,
        out: Volume,
        x: Volume,
        z: Volume,
        d: Volume,
        diagonal: Volume,
        kappa: Volume,
        penalty: Penalty,
        box: Box,
        *,
        scale: float,
        extrapolation: float,
        mean: Volume,
        mean_share: float,
    ) -> None:
        """SPDHG's image update, in one sweep that reads neighbours:

            z    += d
            out   = clip(x − (z + extrapolation · d + ∇R(x)) / (scale · diagonal + D_R(x) / 2))
            mean += mean_share (out − mean)

        ``out`` may be d. Outside the support, z is left finite but arbitrary. In the columns that are frozen,
        z is kept up, out is 0, and the mean has to be 0 already.
        """

    def split_update(
        self, zeta: Volume, e: Volume, g: Volume, kappa: Volume, *, rho: float, relaxation: float
    ) -> float:
        """Filter a new gradient ζ into the split gradient g, in one sweep. With a = relaxation:

            ξ = Σ_support (g − ζ)(ζ − e)              from the old g and e
            g = ρ/(ρ + 1) (a ζ + (1 − a) g) + g/(ρ + 1)
            e = a ζ + (1 − a) e

        Returns ξ if a = 1, when e holds the gradient before; otherwise 0, without waiting for the device.
        """

    def splitting_terms(
        self, x: Volume, v: Volume, d: Volume, kappa: Volume, direction: int, gradient: Volume, count: Volume
    ) -> None:
        """For the differences C along one of ``penalty.DIRECTIONS``:

            gradient += C'(C x − v − d);    count += |C|'|C| 1

        (C x)_j = x_j − x_k with k = j + the direction. C has rows only where j and k are in the support.
        """

    def splitting_update(
        self, x: Volume, v: Volume, d: Volume, kappa: Volume, direction: int, threshold: float
    ) -> None:
        """v = shrink(C x − d, threshold κ_j κ_k), then d += v − C x; both 0 where C has no row."""


class Backend(Protocol):
    @property
    def rays(self) -> Rays: ...

    @property
    def images(self) -> Images: ...

    def close(self) -> None:
        """Release what the garbage collector cannot."""
