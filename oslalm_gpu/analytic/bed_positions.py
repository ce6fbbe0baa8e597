"""Circles stacked along z: FDK of each, blended slice by slice."""

from collections.abc import Callable
from contextlib import closing, nullcontext
from typing import Any

import numpy as np

from ..backends.interface import Backend, Device, Domain, Rays, Volume
from ..backends.selection import open_backend
from ..core.arrays import Float32, Indices, Region, chunks
from ..model.geometry import Grid, Orbit
from .filtering import smoothstep
from .views import UprightViews

_LEAST_SHARE = 1e-3  # At most 1 HU, which is not worth a bed position's back projection.


class _BedPositionViews:
    """Stands in for ``UprightViews`` of one bed position."""

    def __init__(self, views: UprightViews, numbers: Indices) -> None:
        self._views, self._numbers, self.geometry = views, numbers, views.geometry[numbers]
        self.orbit = Orbit.of(self.geometry)

    def read(self, views: Indices) -> Float32:
        return self._views.read(self._numbers[views])


def bed_position_shares(orbit: Orbit, grid: Grid) -> Float32:
    """(bed position, slice), adding up to 1. Each one's claim fades towards the edges of its beam, where its
    cone misses the field's rim. A slice that no beam holds goes to the nearest."""
    middles = np.array([orbit.heights[views].mean() for views in orbit.bed_positions])
    away = np.abs(grid.coordinates()[0] - middles[:, None]) / (orbit.collimation / 2)
    claims = smoothstep(1 - away) ** 2 + 1e-6 * np.exp(-8 * (away - away.min(axis=0)))
    claims[claims < _LEAST_SHARE * claims.sum(axis=0)] = 0
    return (claims / claims.sum(axis=0)).astype(np.float32)


def whole_bed_positions(orbit: Orbit, views: range) -> range:
    """The run of views that holds these, and cuts no bed position: FDK needs all of a circle.

    FDK finds the bed positions anew among the views that it gets. If it would group these in another way
    than the whole scan's, it gets all views.
    """
    first, end = views.start, views.stop
    while True:
        held = [each for each in orbit.bed_positions if ((each >= first) & (each < end)).any()]
        if sum(map(len, held)) == end - first:
            break
        first, end = min(int(each[0]) for each in held), max(int(each[-1]) for each in held) + 1
    if len(held) > 1:
        found = Orbit.of(orbit.geometry[first:end]).bed_positions
        if [each.tolist() for each in found] != [(each - first).tolist() for each in held]:
            return range(orbit.geometry.views)
    return range(first, end)


def add_bed_positions(
    views: UprightViews, backend: Backend, domain: Domain, out: Volume, device: Device | None,
    add_circle: Callable[[Any, Rays, Volume], None],
) -> None:  # fmt: skip
    """Given the ``device``, each bed position is back-projected on its own slices only."""
    grid, images = domain.grid, backend.images
    for numbers, shares in zip(
        views.orbit.bed_positions, bed_position_shares(views.orbit, grid), strict=True
    ):
        if not len(slices := np.flatnonzero(shares)):
            continue
        bed_position, first, end = _BedPositionViews(views, numbers), int(slices[0]), int(slices[-1]) + 1
        own, origin = Domain(grid[first:end], domain.columns), first if device else 0
        with (
            closing(open_backend(device, bed_position.geometry, own))
            if device
            else nullcontext(backend) as local
        ):
            image = local.images.zeros()
            add_circle(bed_position, local.rays, image)
            for part in chunks(end - first, grid.shape[1] * grid.shape[2], 1 << 20):
                low, high = first + part.start, first + part.stop
                values = shares[low:high, None, None] * local.images.download(
                    image, _slab(low - origin, high - origin)
                )
                images.upload(images.download(out, _slab(low, high)) + values, out, _slab(low, high))
            del image


def _slab(first: int, end: int) -> Region:
    return slice(first, end), slice(None), slice(None)
