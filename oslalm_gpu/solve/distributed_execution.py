"""Carrying out a plan on several ranks.

The ranks first hold runs of whole views, so that each image is read and corrected once. They deal those
out to the slabs that the rays cross, and let the runs go.
"""

from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..analytic.any_path import ViewReader
from ..analytic.views import UprightViews
from ..backends.interface import Backend, Domain, Volume
from ..backends.selection import open_backend
from ..core.arrays import Float32, Indices, Region
from ..distributed.backend import SlabBackend
from ..distributed.partition import Slab, Window, analytic_window, divide, place
from ..model.geometry import Geometry, Orbit
from ..plan.plan import Plan
from .execution import Execution

ROUND_SAMPLES = 1 << 21


class _SlabViews:
    """Stands in for ``UprightViews`` of the whole scan, and holds one window of it."""

    def __init__(self, whole: Geometry, window: Window, values: Float32) -> None:
        self.geometry, self.orbit = whole[:, place(window.rows)], Orbit.of(whole)
        self._views, self._values = window.views, values

    def read(self, views: Indices) -> Float32:
        if views.min() not in self._views or views.max() not in self._views:
            raise IndexError(
                f"the analytic start reads views {views.min()} to {views.max()} of {self._views}"
            )
        return self._values[views - self._views.start]


class RankExecution(Execution):
    @cached_property
    def _slabs(self) -> list[Slab]:
        return self._divided(self.plan)

    def _divided(self, plan: Plan) -> list[Slab]:
        """As the root has it: another kind of processor might round a cut the other way."""
        communicator = self.communicator
        return communicator.gather(
            divide(plan, communicator.size, self.plan.geometry) if communicator.is_root else []
        )[0]

    def _own_slices(self, plan: Plan) -> range:
        return (self._slabs if plan is self.plan else self._divided(plan))[self.communicator.rank].own

    @property
    def _window(self) -> Window:
        return self._slabs[self.communicator.rank].rays

    def _open_local(self, slab: Slab, domain: Domain) -> Backend:
        plan = self.plan
        return open_backend(plan.device, slab.rays.cut(plan.geometry), slab.domain(domain), plan.model)

    def _open(self) -> Backend:
        plan, slab = self.plan, self._slabs[self.communicator.rank]
        local = self._open_local(slab, plan.domain)
        self.slab_backend = SlabBackend(
            local, plan.geometry, plan.domain.grid, self._slabs, self.communicator
        )
        return cast(Backend, self.slab_backend)

    def _download(self, x: Volume, region: Region) -> Float32:
        return self.slab_backend.images.download_own(x, region)

    def _rounds(self, geometry: Geometry, most: int) -> Iterator[list[Window]]:
        """Each rank's own views, a few at a time."""
        runs = self.communicator.gather(range(geometry.views)[self._held.share.own])
        step = min(max(ROUND_SAMPLES // (geometry.rows * geometry.columns), 1), most)
        for first in range(0, max(map(len, runs)), step):
            yield [Window(run[first : first + step], range(geometry.rows)) for run in runs]

    def _deal(self, geometry: Geometry, wanted: Window, read: ViewReader) -> Float32:
        """The wanted window of an array of which each rank can ``read`` its own views."""
        windows, rank = self.communicator.gather(wanted), self.communicator.rank
        out = np.empty((len(wanted.views), len(wanted.rows), geometry.columns), np.float32)
        for parts in self._rounds(geometry, geometry.views):
            own, outgoing = parts[rank], {}
            if own:
                values = read(np.array(own.views) - self._held.share.held.start)
                outgoing = {to: values[(own & w).within(own)] for to, w in enumerate(windows) if own & w}
            incoming = {
                by: out[(part & wanted).within(wanted)] for by, part in enumerate(parts) if part & wanted
            }
            self.communicator.exchange(outgoing, incoming)
        return out

    def _analytic_image(self) -> Volume:
        views, slab = UprightViews(self._held.scan), self._slabs[self.communicator.rank]
        whole = self._held.share.joined_geometry(views.geometry)
        window = analytic_window(self.plan, whole, slab)
        dealt: Any = _SlabViews(whole, window, self._deal(whole, window, views.read))
        grid = slab.domain(self.plan.domain).grid
        return self._filtered_back_projection(dealt, grid, self.slab_backend.local)

    def _with_own_rays(self, read: ViewReader) -> tuple[Backend, ViewReader]:
        return self.slab_backend.local, self._deal(self.plan.geometry, self._window, read).__getitem__

    def _subtract(self, outside: Float32, coarse: Plan, values: Float32) -> None:
        slabs, communicator = self._divided(coarse), self.communicator
        slab, first = slabs[communicator.rank], self._held.share.held.start
        with closing(self._open_local(slab, Domain(coarse.grid, self.plan.outside))) as local:
            x, rays = local.images.zeros(), local.rays
            own = place(slab.own, slab.held.start), slice(None), slice(None)
            local.images.upload(outside, x, own)

            def projected(window: Window) -> Float32:
                batch = rays.batch(np.array(window.views) - slab.rays.views.start)
                rays.project(x, batch)
                return rays.fetch(batch)

            for parts in self._rounds(self.plan.geometry, min(communicator.gather(rays.batch_size))):
                outgoing = {
                    to: projected(part & slab.rays) for to, part in enumerate(parts) if part & slab.rays
                }
                windows = {
                    by: both
                    for by, other in enumerate(slabs)
                    if (both := parts[communicator.rank] & other.rays)
                }
                targets = {by: values[place(w.views, first), place(w.rows)] for by, w in windows.items()}
                incoming = {by: np.empty(target.shape, np.float32) for by, target in targets.items()}
                communicator.exchange(outgoing, incoming)
                for by, target in targets.items():
                    target -= incoming[by]

    def _take_data(self) -> tuple[Float32, Float32]:
        scan, window = self._held.take(), self._window
        arrays = [scan.line_integrals, scan.weights]
        del scan  # Each array is freed as soon as it is dealt.
        y, w = (self._deal(self.plan.geometry, window, arrays.pop(0).__getitem__) for _ in range(2))
        self._may_overwrite = True
        return y, w

    def _row(self, views: Indices, row: int) -> Float32:
        window, communicator = self._window, self.communicator
        sums = np.zeros((4, len(views), self.plan.geometry.columns))
        if row in window.rows and (part := window.among(views)):
            key = views[place(part)] - window.views.start, row - window.rows.start
            y, w = self._middle_row[:, key[0]]
            sums[:, place(part)] = y, self._projected_row(self.slab_backend.local, *key), w, np.ones_like(y)
        y, projected, w, holders = communicator.total(sums)
        return np.stack([y / np.maximum(holders, 1), w / np.maximum(holders, 1), projected], dtype=np.float32)
