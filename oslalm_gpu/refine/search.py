"""The search for a scan's movement, from coarse to fine."""

from dataclasses import dataclass, replace

import numpy as np

from ..backends.interface import Device, Domain
from ..core.arrays import Float32, Float64, chunks
from ..core.messages import muted, progress
from ..model.geometry import Orbit
from ..model.scan import Scan
from ..model.settings import Settings
from ..plan.plan import make_plan
from ..plan.weighting import with_model_error
from ..projections.inpaint import fill_gaps
from ..sources.shared import Block, SharedSource
from .coarse import pyramid, sampling
from .fit import ITERATIONS, Fit, matching_shifts
from .level import Level, voxels_for
from .movement import SHIFT, displacement, moved, pivot_of, pixel_sizes, rms, scale_of
from .unknowns import Unknowns

_MOST_STEPS = 3, 8, 3
"""On the rough level, which only brings large shifts within reach; on the next; and on the finer ones."""
_SETTLED = 0.005  # In a level's pixels: about the error that its voxels leave.
_MATCHING_STEPS = 4  # From a coarse pixel away, the last of them is under that.
_TOUCH_UP = 8  # Iterations for a volume that is nearly right.


@dataclass(frozen=True, eq=False)
class Found:
    movement: Float64
    last_step: float
    """By how many pixels, as RMS, the last step still moved the shadows."""
    gain: float
    """The share of the coarse volume's misfit that the movement removes."""


class Search:
    """All processes run it together, and get the same answer. The root does the joint fit."""

    def __init__(self, source: SharedSource, mode: str, device: Device, room: float = np.inf) -> None:
        """``room`` is the bytes of memory that it may take."""
        self._source, self._mode, self._device = source, mode, device
        self._orbit = Orbit.of(source.geometry)
        self._pivot, self._scale = pivot_of(self._orbit), scale_of(self._orbit)
        with muted():  # What the default reconstruction would solve for, and from which rays.
            plan = make_plan(source, Settings(device="cpu", projector="joseph"))
        self._box, self._rays, self._statistics = (plan.coarse or plan).domain, plan.rays, plan.statistics
        self._lattice, self._views = source.decided(lambda: sampling(self._orbit, self._box, room))

    def run(self) -> Found:
        geometry = self._lattice.geometry(self._source.geometry)
        values, weights = self._source.table(self._coarse, self._views).swapaxes(0, 1)
        found, voxels, volume = self._source.decided(
            lambda: self._fit(Scan(values, geometry[self._views], weights))
        )
        if self._mode != "motion" and len(self._views) < geometry.views:
            found = replace(found, movement=self._with_other_shifts(found.movement, voxels, volume))
        return found

    def _coarse(self, block: Block) -> Float32:
        """The block's coarse line integrals and weights, as (view, 2, row, column)."""
        lattice, typical = self._lattice, self._statistics.weight
        used = np.zeros(self._source.geometry.shape[:2], bool)
        used[self._rays] = True
        y, w = block.scan.line_integrals.copy(), block.scan.weights
        fill_gaps(y, w)
        w = w * used[block.views, :, None]
        weights = lattice.means(with_model_error(w, typical) / typical)
        # A filled gap is a guess, so a pixel with a few of them soon loses its say.
        weights *= lattice.means((w > 0).astype(np.float32)) ** 8
        return np.stack([lattice.means(y), weights], axis=1)

    def _fit(self, finest: Scan) -> tuple[Found, Domain, Float32]:
        box, attenuation = self._box, self._statistics.attenuation
        unknowns, scans = Unknowns(self._mode, self._orbit, self._views), pyramid(finest)
        values, volume, grid, step = unknowns.zeros(), None, box.grid, 0.0
        for number, scan in enumerate(scans):
            voxels = voxels_for(box, self._scale * pixel_sizes(scan.geometry)[0])
            level, most = Level(scan, voxels, self._pivot, self._device), _MOST_STEPS[min(number, 2)]
            start = (
                np.zeros(level.grid.shape, np.float32) if volume is None else level.resampled(volume, grid)
            )
            fit = Fit(level, unknowns, values, start, attenuation)
            # Otherwise the movement would take up what the volume still lacks.
            fit.settle(_TOUCH_UP if number > 1 else ITERATIONS)
            for count in range(most):
                progress("Refining", number + count / most, len(scans))
                before = moved(scan.geometry, fit.movement, self._pivot)
                fit.step()
                after = moved(scan.geometry, fit.movement, self._pivot)
                if (step := rms(displacement(before, after, self._scale))) < _SETTLED:
                    break
            values, volume, grid = fit.values, fit.volume, level.grid
        fit.settle(_TOUCH_UP)
        volume, left = fit.volume, fit.misfits()
        fit = Fit(level, unknowns, unknowns.zeros(), volume.copy(), attenuation)
        fit.settle(ITERATIONS)
        gain = 1 - float(np.min((left + 1e-20) / (fit.misfits() + 1e-20)))
        progress("Refining", 1, 1)
        return Found(unknowns.movement(values), step * self._lattice.window[5], gain), voxels, volume

    def _with_other_shifts(self, movement: Float64, voxels: Domain, volume: Float32) -> Float64:
        """The views that the fit left out are matched to its volume, from their neighbours' shifts on."""
        source, everyone = self._source, np.arange(len(movement))
        known, others = movement[self._views, SHIFT], np.setdiff1d(everyone, self._views)
        precision, shifts = 1 / (np.mean(known**2) + 1e-12), np.zeros((len(movement), 2))
        movement = movement.copy()
        movement[:, SHIFT] = np.column_stack([np.interp(everyone, self._views, each) for each in known.T])
        local = source.owned(others)
        for part in chunks(len(local), 1, len(self._views)):
            progress("Matching views", part.start, len(local))
            views = local[part]
            values, weights = np.concatenate(list(map(self._coarse, source.blocks(views)))).swapaxes(0, 1)
            scan = Scan(values, self._lattice.geometry(source.geometry[views]), weights)
            level, own = Level(scan, voxels, self._pivot, self._device), movement[views]
            for _ in range(_MATCHING_STEPS):
                own[:, SHIFT] = matching_shifts(level, volume, own, precision)
            shifts[views] = own[:, SHIFT]
        progress("Matching views", 1, 1)
        movement[others, SHIFT] = source.total(shifts)[others]
        return movement
