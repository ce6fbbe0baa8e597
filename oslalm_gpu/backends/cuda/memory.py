"""The limits of one ASTRA call, and the device memory that a job needs."""

from math import prod

from ...core.errors import InputError
from ...model.geometry import Geometry, Grid
from ...model.geometry.upright import is_upright
from ..interface import Domain
from .gpu import TRANSFER_ELEMENTS, Sums
from .sources import constant
from .tables import FLAT_VIEW_NUMBERS, WALK_VIEW_NUMBERS

TEXTURE_EDGE = 16384
"""The longest edge of a 3D texture, from compute capability 6.0 on. ASTRA puts each input in one."""
CALL_ELEMENTS = 1 << 31
"""ASTRA's kernels for curved detectors index in 32 bits; this leaves room for their halo."""
BATCH_RAYS = 1 << 26
"""So many rays take far longer to project than the volume takes to be copied into its texture."""
LAUNCH_UPDATES = 1 << 33
"""Voxels times views in one launch of a transpose. A GPU with a display ends long launches."""
CROP_SHARE = 0.75
"""A box that holds the matter is cut out for ASTRA if it is no larger. Its copy needs room."""
RESERVE_BYTES = 192 << 20
"""For the kernels' code, which loads on first use, and the driver's rounding of allocations."""

_GRID_BLOCKS = 65535
_TEXTURE_TILE = 64
_SOLVED_ROWS = 8192  # Detector rows whose systems are solved at once: a subset seldom has more.


def batch_size(geometry: Geometry) -> int:
    return min(geometry.views, TEXTURE_EDGE, max(1, BATCH_RAYS // (geometry.rows * geometry.columns)))


def scratch_shape(geometry: Geometry) -> tuple[int, int, int]:
    """For ``step_duals``: two numbers for each column and thread."""
    lines, block = min(batch_size(geometry) * geometry.rows, _SOLVED_ROWS), constant("BLOCK")
    return 2, geometry.columns, -(-lines // block) * block


def launch_depth(updates_a_slice: int, step: int) -> int:
    """The most slices in one launch of a transpose, as a multiple of the step."""
    return step * max(1, LAUNCH_UPDATES // (step * updates_a_slice))


def texture_bytes(shape: tuple[int, ...]) -> int:
    """A texture is stored in whole tiles. NVIDIA does not publish their shape, so this allows for large ones,
    which shrink by halves to fit a short edge."""
    tiles = (min(_TEXTURE_TILE, 1 << (edge - 1).bit_length()) for edge in shape)
    return 4 * prod(-(-edge // tile) * tile for edge, tile in zip(shape, tiles, strict=True))


def slab_depth(grid: Grid) -> int:
    """The most slices that one ASTRA call may take."""
    return min(TEXTURE_EDGE, max(1, CALL_ELEMENTS // (grid.shape[1] * grid.shape[2])))


def check_limits(geometry: Geometry, grid: Grid) -> None:
    """Refuse the sizes that no splitting helps."""
    if max(geometry.rows, geometry.columns) > TEXTURE_EDGE:
        raise InputError(
            f"the detector has {geometry.rows} × {geometry.columns} pixels, and a GPU takes {TEXTURE_EDGE} "
            "along each edge. Bin or crop it, or use --device cpu."
        )
    slices = _GRID_BLOCKS * constant("COLUMN_DEPTH")
    if max(grid.shape[1:]) > TEXTURE_EDGE or grid.shape[0] > slices:
        raise InputError(
            f"the grid has shape {grid.shape}, and a GPU takes ({slices}, {TEXTURE_EDGE}, {TEXTURE_EDGE}) "
            "at most. Use larger voxels, or --device cpu."
        )


def view_bytes(geometry: Geometry) -> int:
    return 4 * geometry.rows * geometry.columns


def passing_bytes(geometry: Geometry, domain: Domain, crops: bool = False) -> int:
    """The most that is held for a while: ASTRA's texture or a piece of an array on its way, and the crop."""
    (nz, ny, nx), batch = domain.grid.shape, (geometry.rows, batch_size(geometry), geometry.columns)
    first, end = domain.slices or (0, nz)
    slab = texture_bytes((min(end - first, slab_depth(domain.grid)), ny, nx))
    whole = max(4 * domain.grid.size, geometry.views * view_bytes(geometry))
    piece = max(min(whole, 4 * TRANSFER_ELEMENTS), 4 * ny * nx, view_bytes(geometry))
    crop = int(CROP_SHARE * slab) * crops
    return max(slab, crop + max(crop, piece, texture_bytes(batch) * bool(geometry.curvature_radius)))


def planned_bytes(
    geometry: Geometry, domain: Domain, volumes: int, *, streamed: bool = False, more_ray_bytes: int = 0
) -> int:
    """The peak device memory of a back end that holds this many volumes, beyond the CUDA context.

    The whole scan is resident, or with ``streamed`` none of it: that is the least with which the job runs.
    ``more_ray_bytes`` is what the dual variables and the faults add to each ray.
    """
    grid, batch = domain.grid, batch_size(geometry)
    data = (batch if streamed else geometry.views) * view_bytes(geometry) * (8 + more_ray_bytes) // 4
    data += 4 * prod(scratch_shape(geometry)) * bool(more_ray_bytes)
    table = 4 * (WALK_VIEW_NUMBERS if is_upright(geometry) else FLAT_VIEW_NUMBERS) * geometry.views
    small = table + 6 * grid.shape[1] * grid.shape[2] + 8 * Sums.capacity(grid.shape)
    held = 4 * volumes * grid.size + batch * view_bytes(geometry) + data + small
    return held + passing_bytes(geometry, domain, bool(more_ray_bytes)) + RESERVE_BYTES
