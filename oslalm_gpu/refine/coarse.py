"""The binned scan that the search works on."""

from dataclasses import dataclass
from math import ceil, inf

import numpy as np
from scipy import sparse

from ..backends.interface import Domain
from ..core.arrays import Float32, Indices
from ..model.geometry import Geometry, Orbit
from ..model.scan import Scan
from ..plan.subsets import directions_per_voxel
from .level import voxels_for
from .movement import pixel_sizes, scale_of

_SIGMA = 0.5  # In coarse pixels. Less would alias; more is a blur that no volume explains in a cone beam.
_REACH = 2.5  # In σ.
_LEAST_STEP = 1.3  # A Gaussian for a smaller step is too narrow to interpolate.
_LEAST_ROWS = 8
_PIXELS_A_COARSE_ONE = 3  # The shadows then come out to a fiftieth of a pixel.
_ENOUGH_COLUMNS, _LEAST_COLUMNS = 48, 24
_SOUND_COLUMNS = 40  # With half as many, a long fit mistakes the voxels' errors for motion.
_BYTES_A_SAMPLE, _BYTES_A_VOXEL = 70, 65  # As traced, with all eight kinds of movement.
_MOST_BYTES = 7e8  # That is 128² pixels in 256 views, and bounds the time too.
_VIEWS_A_COLUMN, _LEAST_VIEWS_A_COLUMN = 2.0, 1.0
"""For each round. With fewer views than columns, a volume could fit whatever they show."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """Coarse pixels on a detector. Each is a Gaussian mean that lies wholly on it."""

    window: tuple[float, float, int, int, float, float]
    """As ``Geometry.window`` takes it."""
    down: sparse.csr_array
    across: sparse.csr_array

    @classmethod
    def of(cls, geometry: Geometry, step: float) -> "Lattice":
        """With so many columns in one. Its pixels are square, unless that leaves too few rows."""
        height, width = np.linalg.norm([geometry.v[0], geometry.u[0]], axis=1)
        row_step = min(step * width / height, geometry.rows / (_LEAST_ROWS + 2))
        row_step, step = (float(each) if each >= _LEAST_STEP else 1.0 for each in (row_step, step))
        (row, down), (column, across) = _means(geometry.rows, row_step), _means(geometry.columns, step)
        return cls((row, column, down.shape[0], across.shape[0], row_step, step), down, across)

    def geometry(self, fine: Geometry) -> Geometry:
        return fine.window(*self.window)

    def means(self, images: Float32) -> Float32:
        out = np.empty((len(images), *self.window[2:4]), np.float32)
        for image, mean in zip(images, out, strict=True):
            mean[...] = (self.across @ (self.down @ image).T).T
        return out

    def scan(self, fine: Scan) -> Scan:
        return Scan(self.means(fine.line_integrals), self.geometry(fine.geometry), self.means(fine.weights))


def _means(count: int, step: float) -> tuple[float, sparse.csr_array]:
    """The first one's place, and their matrix."""
    if step == 1:
        return 0.0, sparse.eye_array(count, dtype=np.float32, format="csr")
    sigma = _SIGMA * step
    means = max(int((count - 2 * _REACH * sigma) / step) + 1, 1)
    places = (count - 1) / 2 + step * (np.arange(means) - (means - 1) / 2)
    distances = (np.arange(count) - places[:, None]) / sigma
    weights = np.exp(-(distances**2) / 2) * (np.abs(distances) < 4)
    return float(places[0]), sparse.csr_array((weights / weights.sum(axis=1, keepdims=True)).astype("f4"))


def sampling(orbit: Orbit, box: Domain, room: float = inf) -> tuple[Lattice, Indices]:
    """The finest pixels that the search needs and can afford, and the views that it takes.

    ``box`` holds the object, and ``room`` is in bytes.
    """
    geometry = orbit.geometry
    columns = min(
        max(geometry.columns / _PIXELS_A_COARSE_ONE, _ENOUGH_COLUMNS),
        max(directions_per_voxel(orbit) / _LEAST_VIEWS_A_COLUMN, _LEAST_COLUMNS),
    )
    while True:
        lattice = Lattice.of(geometry, geometry.columns / columns)
        stride = max(int(geometry.views / orbit.rounds / (_VIEWS_A_COLUMN * columns)), 1)
        views = np.linspace(0, geometry.views - 1, ceil(geometry.views / stride)).round().astype(np.int64)
        coarse = lattice.geometry(geometry[0])
        voxels = voxels_for(box, scale_of(orbit) * pixel_sizes(coarse)[0]).grid.size
        needed = _BYTES_A_SAMPLE * len(views) * coarse.rows * coarse.columns + _BYTES_A_VOXEL * voxels
        if needed <= min(room, _MOST_BYTES) or columns < _SOUND_COLUMNS:
            return lattice, views
        columns *= 0.95


def pyramid(finest: Scan) -> list[Scan]:
    """From the coarsest on, each with twice the columns of the one before. The first is only a rough one."""
    halvings = int(np.log2(max(finest.geometry.columns / _SOUND_COLUMNS, 1))) + 1
    return [*(Lattice.of(finest.geometry, 2**n).scan(finest) for n in range(halvings, 0, -1)), finest]
