"""A binned sample of a whole scan, with a coarse grid on which it is quickly reconstructed and projected."""

from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from ...analytic.start import analytic_image
from ...analytic.views import UprightViews
from ...backends.interface import Device, Domain
from ...backends.projector import Projector
from ...backends.selection import open_backend
from ...core.arrays import Float32, Indices, Mask, spaced
from ...core.messages import muted
from ...core.threads import Workers
from ...model.geometry import Geometry, Grid, Orbit
from ...model.scan import Scan
from ...sources.shared import SharedSource, binned_sample
from ..alignment.opposite_rays import circles_the_axis
from ..detector.survey import ray_offsets

BLOCK = 1 << 21
"""The rays that are corrected at once."""
_SMOOTHING = 0.5  # In pixels: it keeps aliasing out of an image that is projected again.
_CUT_SHADOW = 0.1  # An edge column this dark, over the deepest shadow, is not air.
_TURNS_TO_MEASURE = 0.75  # Of a helix, before a slice has been seen from all sides.
_WIDER = 1.4  # Over the field's radius: the room for an object that leaves it.


@dataclass(frozen=True)
class Resolution:
    across: int
    """The most voxels across the field."""
    views_a_voxel: float
    """The views in a turn, over those voxels."""
    most_samples: int


def can_be_modelled(geometry: Geometry) -> bool:
    """Whether filtered back-projection shows the object."""
    if geometry.views < 16 or not circles_the_axis(geometry):
        return False
    orbit = Orbit.of(geometry)
    return orbit.arc_rad > 0.9 * np.pi and orbit.field_radius > 0


def _sampling(geometry: Geometry, resolution: Resolution) -> tuple[Indices, tuple[int, int]]:
    """The views and the binning that give about cubic voxels."""
    orbit = Orbit.of(geometry)
    height, width = orbit.pixel_at_axis
    across = 2 * orbit.fan_radius / width
    offset = max(across / geometry.columns, 1)  # An offset detector sees most lines only once.
    columns = min(ceil(across / resolution.across), geometry.columns // 8)
    while True:
        # A helix needs a few rows to interpolate between.
        rows = int(np.clip(round(columns * width / height), 1, max(geometry.rows // 4, 1)))
        wanted = int(max(resolution.views_a_voxel * across / columns * offset, 32) * orbit.rounds)
        step = max(round(geometry.views / wanted), 1)
        views = spaced(geometry.views, wanted) if orbit.bed_positions else np.arange(0, geometry.views, step)
        samples = len(views) * (geometry.rows // rows) * (geometry.columns // columns)
        if samples <= resolution.most_samples or geometry.columns // (columns + 1) < 32:
            return views, (rows, columns)
        columns += 1


class BinnedModel:
    def __init__(self, source: SharedSource, resolution: Resolution, device: Device) -> None:
        self.views, self.binning = _sampling(source.geometry, resolution)
        self.scan, self.device = binned_sample(source, self.views, self.binning), device
        self.geometry, self.orbit = self.scan.geometry, Orbit.of(self.scan.geometry)
        self.truncated = _is_truncated(self.scan, self.orbit)
        self.radius = min(self.orbit.fan_radius * _WIDER**self.truncated, 0.8 * self.orbit.source_to_axis)
        self.grid = _grid(self.orbit, self.radius)
        self.inside: Mask = self.grid.radii() < self.radius
        self.field: Mask = self.grid.radii() < self.orbit.field_radius - self.grid.voxel_size[2]
        """The columns that are measured from all sides."""

    def image(self, values: Float32, smoothing: float = _SMOOTHING, whole: bool = True) -> Float32:
        """By filtered back-projection. Only a ``whole`` object's shadow is extended beyond the detector."""
        views = UprightViews(Scan(values, self.geometry, np.ones_like(values)))
        backend = open_backend(self.device, views.geometry, Domain(self.grid, self.inside))
        with muted(), closing(backend), closing(Workers(self.device.threads)) as workers:
            image = analytic_image(
                views,
                self.grid,
                backend,
                workers,
                helical=self.orbit.helical,
                radius=self.radius,
                truncated=self.truncated and whole,
                smoothing=smoothing * bool(self.orbit.bed_positions),  # A helix's rebinning blurs as much.
            )
            return self._drawn_out(backend.images.download(image) * self.inside)

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self.geometry, self.grid, str(self.device), threads=self.device.threads)

    def project(self, volume: Float32) -> Float32:
        return self._projector.forward(volume)

    def part(self, volume: Float32) -> "Part":
        return Part(volume, self.grid, self.device)

    @cached_property
    def _measured_slices(self) -> tuple[Indices, Indices]:
        """In each column of voxels, the first and last that is seen from all sides."""
        orbit, grid = self.orbit, self.grid
        runs = orbit.source_to_axis + np.multiply.outer([-1, 1], np.minimum(grid.radii(), self.radius))
        ends = 0.0 if orbit.bed_positions else _TURNS_TO_MEASURE * abs(orbit.feed_per_turn)
        low = orbit.source_z.min() + (orbit.cone_slopes[0] * runs).max(axis=0) + ends
        high = orbit.source_z.max() + (orbit.cone_slopes[1] * runs).min(axis=0) - ends
        low, high = ((z - grid.origin[0]) / grid.voxel_size[0] for z in (low, high))
        middle = np.rint((low + high) / 2)
        first, last = np.minimum(np.ceil(low + 0.49), middle), np.maximum(np.floor(high - 0.49), middle)
        return first.clip(0, grid.shape[0] - 1).astype(int), last.clip(0, grid.shape[0] - 1).astype(int)

    @cached_property
    def trusted(self) -> Mask:
        """The voxels that are seen from all sides."""
        slices, (first, last) = np.arange(self.grid.shape[0])[:, None, None], self._measured_slices
        return (slices >= first) & (slices <= last) & self.field

    def _drawn_out(self, image: Float32) -> Float32:
        """Beyond the measured slices, the object goes on as it ends."""
        slices = np.arange(len(image))[:, None, None].clip(*self._measured_slices)
        return np.take_along_axis(image, slices, 0)


def box_around(volume: np.ndarray, rim: int = 0) -> tuple[slice, ...]:
    """What is not 0, and so many voxels more."""
    filled = [np.flatnonzero(volume.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    return tuple(slice(max(run[0] - rim, 0), run[-1] + 1 + rim) if len(run) else slice(1) for run in filled)


class Part:
    """A volume that any rays can be sent through. Only the box that holds something is kept."""

    def __init__(self, volume: Float32, grid: Grid, device: Device) -> None:
        box = box_around(volume)
        self._volume, self._grid, self._device = volume[box].copy(), grid[box], device

    def along(self, geometry: Geometry) -> Float32:
        if not self._volume.any():
            return np.zeros(geometry.shape, np.float32)
        device = self._device
        return Projector(geometry, self._grid, str(device), threads=device.threads).forward(self._volume)


def _is_truncated(scan: Scan, orbit: Orbit) -> bool:
    offsets = np.abs(ray_offsets(scan.geometry))[[0, -1]]
    # The far side of an offset detector alone bounds the field.
    bounding = offsets > 0.8 * min(offsets.max(), orbit.field_radius)
    rims = scan.line_integrals[..., [0, -1]][..., bounding].mean(axis=1).max(axis=1)
    return bool(np.percentile(rims, 90) > _CUT_SHADOW * np.percentile(scan.line_integrals, 99))


def _grid(orbit: Orbit, radius: float) -> Grid:
    """All that the rays cross within this radius."""
    height, width = orbit.pixel_at_axis
    rises = np.outer(orbit.cone_slopes, orbit.source_to_axis + np.array([-radius, radius]))
    low, high = orbit.source_z.min() + rises.min(), orbit.source_z.max() + rises.max()
    across, slices = 2 * ceil(radius / width), ceil((high - low) / height)
    if orbit.geometry.rows == 1 and not orbit.helical:
        slices, height = 1, high - low
    elif not orbit.helical:
        slices += (slices - orbit.geometry.rows) % 2  # Slices then face rows at the axis.
    return Grid((slices, across, across), (height, width, width), ((low + high) / 2, 0, 0))
