"""The region to return, and the rays that matter to it."""

import numpy as np

from ..analytic.bed_positions import whole_bed_positions
from ..core.arrays import Float64
from ..core.errors import InputError
from ..model.geometry import Geometry, Grid, Orbit
from ..model.settings import GridSettings
from .coverage import well_sampled_z
from .layers import layer_grid

_SPARE_SLICES = 3  # The penalty and the cone tie a slice to about this many on each side.
_MOST_VOXELS = 1 << 40


def choose_grid(orbit: Orbit, settings: GridSettings) -> Grid:
    """What the settings leave open comes from the well-sampled cylinder, or from a flat object's layer.

    A shape alone spans it, except along an axis with one voxel: that is a plane through its middle.
    """
    grid = layer_grid(orbit.layer, orbit, settings) if orbit.layer else _cylinder_grid(orbit, settings)
    if grid.size > _MOST_VOXELS:
        raise InputError(
            f"the grid {grid.shape} is too large for any machine. Give larger voxels or a smaller shape."
        )
    return grid


def _cylinder_grid(orbit: Orbit, settings: GridSettings) -> Grid:
    radius = orbit.field_radius or orbit.fan_radius
    low, high = well_sampled_z(orbit, radius)
    height, width = orbit.pixel_at_axis
    size = settings.voxel_size or (height, width, width)
    if settings.shape and not settings.voxel_size and not settings.center:
        spans = max(high - low, height), 2 * radius, 2 * radius
        dz, dy, dx = np.where(np.equal(settings.shape, 1), size, np.divide(spans, settings.shape)).tolist()
        size = dz, dy, dx
    middle, level = (low + high) / 2, float(orbit.source_z.min() + orbit.source_z.max()) / 2
    center = settings.center or (round(level if abs(middle - level) < size[0] / 4 else middle, 9), 0.0, 0.0)
    slices = int(2 * min(high - center[0], center[0] - low) / size[0] + 1e-6)
    if size[0] == height and not orbit.helical and slices > 2:
        slices -= (slices - round(orbit.collimation / height)) % 2  # Slices then face rows at the axis.
    shape = settings.shape or (
        max(slices, 1),
        max(round(2 * radius / size[1]), 1),
        max(round(2 * radius / size[2]), 1),
    )
    return Grid(shape, size, center)


def reach_of(grid: Grid, radius: float) -> float:
    """How far from the axis the grid goes, within this radius."""
    return min(float(np.hypot(*np.abs(grid.bounds[1:]).max(axis=1))), radius)


def crossed_z(geometry: Geometry, radius: float) -> tuple[Float64, Float64]:
    """For each view, the lowest and highest z that its rays cross within this radius of the axis."""
    source = geometry.source
    rays = geometry.positions([[-0.5], [geometry.rows - 0.5]], np.linspace(-0.5, geometry.columns - 0.5, 9))
    rays = rays.reshape(geometry.views, -1, 3) - source[:, None]
    slopes = rays[..., 2] / np.maximum(np.hypot(rays[..., 0], rays[..., 1]), 1e-30)
    to_axis = np.hypot(source[:, :1], source[:, 1:2])
    rises = np.hstack([slopes * np.maximum(to_axis - radius, 0), slopes * (to_axis + radius)])
    return source[:, 2] + rises.min(axis=1), source[:, 2] + rises.max(axis=1)


def needed_rays(geometry: Geometry, orbit: Orbit, grid: Grid) -> tuple[slice, slice]:
    """The views and rows that cross the grid's slices or those just beside them."""
    radius = reach_of(grid, 0.9 * orbit.source_to_axis)
    low, high = crossed_z(geometry, radius)
    field = orbit.fan_radius
    nearest = np.hypot(*np.maximum(np.abs(grid.center[1:]) - np.ptp(grid.bounds[1:], axis=1) / 2, 0))
    if nearest > min(2 * field, orbit.source_to_axis) or not np.any(
        (high > grid.bounds[0, 0]) & (low < grid.bounds[0, 1])
    ):
        between = bool(nearest <= field and low.min() < grid.center[0] < high.max())
        raise InputError(
            f"no ray meets the grid, which is centred at (z, y, x) = {grid.center}. The scan covers z from "
            f"{low.min():.4g} to {high.max():.4g} mm{', with gaps' * between}, within {field:.4g} mm of the "
            "axis: centre it there."
        )
    if orbit.layer:
        return slice(None), slice(None)
    spare = _SPARE_SLICES * max(grid.voxel_size[0], orbit.pixel_at_axis[0])
    bottom, top = grid.bounds[0] + (-spare, spare)
    radius = min(radius, 1.25 * field)
    views = slice(None)
    if orbit.helical:
        low, high = crossed_z(geometry, radius)
        if len(crossing := np.flatnonzero((high > bottom) & (low < top))):
            run = range(int(crossing[0]), int(crossing[-1]) + 1)
            run = whole_bed_positions(orbit, run) if orbit.bed_positions else run
            views = slice(run.start, run.stop)
        return views, slice(None)
    turn = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    rims = [(radius * np.cos(angle), radius * np.sin(angle), z) for angle in turn for z in (bottom, top)]
    row, _ = geometry.project([rims])
    if not np.isfinite(row).all():
        return views, slice(None)
    first = int(np.clip(np.floor(row.min()), 0, geometry.rows - 1))
    return views, slice(first, int(np.clip(np.ceil(row.max()) + 1, first + 1, geometry.rows)))
