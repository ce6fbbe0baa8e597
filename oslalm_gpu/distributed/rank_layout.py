"""A plan on several ranks.

The ranks first hold runs of whole views, so that each image is read and corrected once. They deal those
out to the slabs that the rays cross, and let the runs go.
"""

from collections.abc import Iterator
from contextlib import closing
from typing import Any, cast

import numpy as np

from ..analytic.any_path import ViewReader
from ..analytic.views import UprightViews
from ..backends.interface import Backend, Domain, Volume
from ..core.arrays import Float32, Indices, Region
from ..model.geometry import Geometry, Grid, Orbit
from ..plan.plan import Plan
from ..problem.forward_model import ModelledBackend
from .backend import SlabBackend
from .layout import Layout
from .partition import Slab, Window, analytic_window, divide, place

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


class RankLayout(Layout):
    def _open(self) -> None:
        plan, self._share = self.plan, self.rays.share
        self.communicator = self._share.communicator
        self._slabs = self._divided(plan)
        slab = self._slabs[self.communicator.rank]
        self.window, self.local = slab.rays, self._open_local(slab, plan.domain)
        self._whole = SlabBackend(self.local, plan.geometry, plan.domain.grid, self._slabs, self.communicator)
        self.backend = cast(Backend, self._whole)

    def _divided(self, plan: Plan) -> list[Slab]:
        """As the root has it: another kind of processor might round a cut the other way."""
        return self.communicator.from_root(
            lambda: divide(plan, self.communicator.size, self.plan.geometry, self.plan.halo)
        )

    def _open_local(self, slab: Slab, domain: Domain) -> ModelledBackend:
        return ModelledBackend(self.plan, slab.rays.cut(self.plan.geometry), slab.domain(domain))

    def slices_of(self, plan: Plan) -> range:
        return (self._slabs if plan is self.plan else self._divided(plan))[self.communicator.rank].own

    def download(self, x: Volume, region: Region) -> Float32:
        return self._whole.images.download_own(x, region)

    def _rounds(self, geometry: Geometry, most: int) -> Iterator[list[Window]]:
        """Each rank's own views, a few at a time."""
        runs = self.communicator.gather(range(geometry.views)[self._share.own])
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
                values = read(np.array(own.views) - self._share.held.start)
                outgoing = {to: values[(own & w).within(own)] for to, w in enumerate(windows) if own & w}
            incoming = {
                by: out[(part & wanted).within(wanted)] for by, part in enumerate(parts) if part & wanted
            }
            self.communicator.exchange(outgoing, incoming)
        return out

    def upright_views(self) -> tuple[UprightViews, Grid]:
        views, slab = UprightViews(self.rays.scan), self._slabs[self.communicator.rank]
        whole = self._share.joined_geometry(views.geometry)
        window = analytic_window(self.plan, whole, slab)
        dealt: Any = _SlabViews(whole, window, self._deal(whole, window, views.read))
        return dealt, slab.domain(self.plan.domain).grid

    def in_window(self, read: ViewReader) -> ViewReader:
        return self._deal(self.plan.geometry, self.window, read).__getitem__

    def subtract(self, outside: Float32, coarse: Plan, values: Float32) -> None:
        slabs, communicator = self._divided(coarse), self.communicator
        slab, first = slabs[communicator.rank], self._share.held.start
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

    def take_data(self) -> tuple[Float32, Float32, bool]:
        scan = self.rays.take()
        arrays = [scan.line_integrals, scan.weights]
        del scan  # Each array is freed as soon as it is dealt.
        y, w = (self._deal(self.plan.geometry, self.window, arrays.pop(0).__getitem__) for _ in range(2))
        return y, w, True

    def row_of(self, x: Volume, views: Indices, row: int, data: Float32 | None) -> Float32:
        window, communicator = self.window, self.communicator
        sums = np.zeros((4, len(views), self.plan.geometry.columns))
        if data is not None and (part := window.among(views)):
            local = views[place(part)] - window.views.start
            y, w = data[:, local]
            sums[:, place(part)] = (
                y,
                self._projected_row(x, local, row - window.rows.start),
                w,
                np.ones_like(y),
            )
        y, projected, w, holders = communicator.total(sums)
        return np.stack([y / np.maximum(holders, 1), w / np.maximum(holders, 1), projected], dtype=np.float32)
