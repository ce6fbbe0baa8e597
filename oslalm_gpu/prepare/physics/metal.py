"""Metal: a model explains the rays through it, and they keep of their own what they can be trusted with.

    y = t + g(L, t) + r

t is what a prior image of the tissue gives, and g what the projections L of the metal's pieces add. The rest
r holds what the prior lacks, and noise. It is smoothed along each row: little where a ray is sound, and
straight across where the ray is starved, grazes the metal, or fits the model badly. With r always bridged,
this would be NMAR. ``MetalOut`` makes the ray t + r, and ``MetalBack`` adds the metal without its hardening.
"""

from math import prod

import numpy as np

from ...backends.interface import Device
from ...core.arrays import Float32, Indices, Mask, chunks
from ...core.messages import note, progress
from ...core.threads import each_chunk
from ...model.geometry import Geometry, Grid
from ...model.scan import Scan
from ...projections.inpaint import IN_CACHE
from ...sources.corrected import Fitted
from ...sources.shared import SharedSource
from ..correction import Context, Correction
from ..detector.tiles import robust_sigma
from ..options import Corrections
from .binned_model import BLOCK, BinnedModel, Part, Resolution, box_around
from .flatness import NEAR, main_material
from .implants import Kind, find_metal, metal_threshold
from .metal_curves import MetalCurve, TissueCurve, metal_terms
from .order import Physics, host
from .smoothing import along_rows, bridged, within_edges

_RESOLUTION = Resolution(across=400, views_a_voxel=0.7, most_samples=1 << 22)
_BYTES_A_SAMPLE = 170  # Of the binned scan, with its images, as measured.
_ROUNDS = 3
_FITTED_RAYS = 20_000
_EDGE_ERROR = 0.05  # Of the metal's step from pixel to pixel: what a voxel model misses of it.
_FEW_COUNTS = 0.03  # From this variance on, the logarithm is biased.
_LAG = 6  # In pixels: far enough that the prior's error stands above the noise.
_UNSEEN = 4.0  # The prior has been fitted to the clear rays, so its variance in the trace is so much larger.
_STREAK = 0.07  # Of the main material: a prior is evened up to this contrast.
_DENSEST = 8.0  # Over the main material. Denser metal is shown at this, as the solver's voxels would ring.
_BLUR, _REACH = 0.7, 3  # In pixels. A sharper metal would cast fine streaks.


class _Paths:
    """What the model's volumes give for some rays."""

    def __init__(self, tissue: Float32, dense: Float32, metals: list[Float32]) -> None:
        self.tissue, self.dense, self.metals, self.total = tissue, dense, metals, np.asarray(sum(metals))
        self.trace, self.slope = self.total > 0, np.abs(np.gradient(self.total, axis=-1))

    def terms(self, prior: Float32, rays: Indices) -> list[Float32]:
        bend = self.total.take(rays - 1, mode="clip") + self.total.take(rays + 1, mode="clip")
        inner = (rays + 1) % self.total.shape[-1] > 1
        bend = (bend - 2 * self.total.take(rays)) * inner
        return metal_terms(
            [each.take(rays) for each in self.metals], prior.take(rays), self.slope.take(rays), bend
        )

    def doubt(self, misfit: float, edge_error: float = _EDGE_ERROR) -> Float32:
        """The variance of the metal's model."""
        return (np.float32(edge_error) * _widened(self.slope)) ** 2 + (
            np.float32(misfit) * _widened(self.total)
        ) ** 2


class MetalOut(Physics):
    name = "fix_metal"

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        self.check_path(source.geometry)
        metal = Metal(source, options.metal_threshold, host())
        return metal if metal.boxes else None

    def memory(self, geometry: Geometry) -> int:
        return _BYTES_A_SAMPLE * min(prod(geometry.shape), _RESOLUTION.most_samples)


class MetalBack(Correction):
    name = "fix_metal"

    def is_due(self, options: Corrections, context: Context) -> bool:
        return any(isinstance(step, Metal) for step in context.steps)

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        return _ShownMetal(next(step for step in context.steps if isinstance(step, Metal)))


class _ShownMetal(Fitted):
    def __init__(self, metal: "Metal") -> None:
        self._shown, self.outcome = metal.shown, metal.boxes

    def apply(self, scan: Scan, views: Indices, rows: slice) -> None:
        from scipy.ndimage import gaussian_filter1d

        for part in chunks(len(views), scan.weights[0].size, BLOCK):
            wider = scan.geometry[part].window(0, -_REACH, None, scan.geometry.columns + 2 * _REACH)
            shown = self._shown.along(wider)
            crossed = shown.any(axis=2)
            scan.line_integrals[part][crossed] += gaussian_filter1d(shown[crossed], _BLUR)[:, _REACH:-_REACH]


class Metal(Fitted):
    outcome = False  # Until the metal is back.
    _tissue: Part
    _dense: Part
    """What the tissue has above the main material, such as bone."""
    _metals: list[Part]
    _uneven: Part
    """What the metal has beyond its even pieces."""

    def __init__(self, source: SharedSource, threshold: float | None, device: Device) -> None:
        progress("Metal", 0, _ROUNDS + 1)
        small = BinnedModel(source, _RESOLUTION, device)
        image = small.image(small.scan.line_integrals)
        level = main_material(image, small.trusted)[1]
        threshold = threshold or metal_threshold(image[small.trusted], level, source.mu_water)
        kinds, tissue = find_metal(small, image, threshold if level > 0 else np.inf)
        self.boxes = [small.grid[box_around(kind.region, 1)].bounds.round(6).tolist() for kind in kinds]
        """Around the metal, like ``Grid.bounds``. There are none if there is no metal."""
        if kinds:
            self._binning, self._misfit = small.binning[1], 0.0
            self._learn(small, image, tissue, level, kinds)
            size = sum(int(kind.body.sum()) for kind in kinds) * np.prod(small.grid.voxel_size)
            note(
                f"Mended the rays through {float(f'{size:.2g}'):,g} mm³ of metal "
                f"above {threshold:.3g} /mm; values within it are not quantitative (fix_metal)."
            )
        else:
            note(f"Nothing is above {threshold:.3g} /mm, the metal_threshold, so fix_metal changes nothing.")
        progress("Metal", 1, 1)

    def _learn(
        self, small: BinnedModel, image: Float32, tissue: Float32, level: float, kinds: list[Kind]
    ) -> None:
        """In rounds: fit the curves, then mend the metal's image, then the tissue's."""
        from scipy.ndimage import uniform_filter

        y, w, geometry = small.scan.line_integrals, small.scan.weights, small.geometry
        region = np.logical_or.reduce([kind.region for kind in kinds])
        away = np.abs(uniform_filter(tissue, (1, 3, 3)) / level - 1)
        tissue = tissue + (level - tissue) * np.clip(2 - away / NEAR, 0, 1)
        _fill(tissue, region)
        metal = image - tissue
        for number in range(1, _ROUNDS + 1):
            progress("Metal", number, _ROUNDS + 1)
            tissue *= uniform_filter(tissue, (1, 3, 3)) > 0.1 * level
            amounts = [_amount(metal, kind, level) for kind in kinds]
            self._tissue, self._dense = (
                small.part(tissue),
                small.part(np.maximum(tissue - (1 + NEAR) * level, 0)),
            )
            self._metals = [small.part(amount) for amount in amounts]
            paths = _Paths(
                self._tissue.along(geometry), self._dense.along(geometry), self._in_metal(geometry)
            )
            self._fit(paths, y, w)
            _, rest, noise = self._explained(paths, y, w)
            sound = paths.trace / (1 + (noise + 3 * paths.doubt(self._misfit)) / np.float32(0.05))
            change = small.image(rest * sound, 0.0, whole=False) * region
            self._uneven, metal = small.part(change), sum(amounts) + change
            rest -= self._uneven.along(geometry)
            self._misfit = _misfit(paths, rest, noise)
            if number < _ROUNDS:
                # The prior is smoothed afterwards, so it can take more of the rays than the result does.
                smooth = along_rows(rest, 2 * self._wander / (noise + paths.doubt(self._misfit)))
                tissue += small.image(np.where(paths.trace, smooth, rest), 0.0, whole=False)
                tissue = within_edges(tissue, _STREAK * level)
        for kind in kinds:
            metal[kind.region] *= _DENSEST / max(_DENSEST, float(np.median(metal[kind.body])) / level)
        self.shown = Part(*_on_finer_voxels(metal, small.grid), small.device)

    def _in_metal(self, geometry: Geometry) -> list[Float32]:
        return [np.maximum(part.along(geometry), 0) for part in self._metals]

    def _fit(self, paths: _Paths, y: Float32, w: Float32) -> None:
        clear = ~paths.trace & (w > 0) & (paths.tissue > 0.3 * np.percentile(paths.tissue.flat[::97], 90))
        rays = _some(clear)
        self._tissue_curve = TissueCurve(paths.tissue.take(rays), paths.dense.take(rays), y.take(rays))
        prior = self._tissue_curve(paths.tissue, paths.dense)
        excess, (_, rows, columns) = y - prior, y.shape
        rays = rays[(rays % columns < columns - _LAG) & (rays < y.size - rows * columns)]
        rays = rays[clear.take(rays + _LAG) & clear.take(rays + rows * columns)]
        self._unit, wander = 0.0, 0.0
        if len(rays):
            # Second differences along the row, less those of the next view, leave only noise.
            bends = [
                np.diff(y.take(rays + view + np.arange(3)[:, None]), 2, axis=0)
                for view in (0, rows * columns)
            ]
            self._unit = float(robust_sigma((bends[0] - bends[1]) * np.sqrt(w.take(rays) / 12))) ** 2
            steps, variance = (excess.take(rays + _LAG) - excess.take(rays)) ** 2, self._unit / w.take(rays)
            seen = np.minimum(steps, np.percentile(steps, 99)).mean()
            wander = max(seen - 2 * variance.mean(), np.median(variance) / 2)
        self._wander = np.float32(_UNSEEN * max(wander, 1e-8) / _LAG)
        """The variance with which the prior's error moves from one pixel to the next."""
        rays = _some(paths.trace & (w > 0))
        total, excess = paths.total.take(rays), excess.take(rays)
        # So that the many rays on the rim do not outweigh those through the metal.
        floor = 20 * self._wander + (0.1 * np.median(total) if len(rays) else 0) ** 2
        variance = self._noise(w.take(rays), excess - total) + paths.doubt(0).take(rays) + floor
        self._metal_curve = MetalCurve(paths.terms(prior, rays), excess, variance)

    def _noise(self, w: Float32, beyond: Float32) -> Float32:
        """The variance at the counts that the model expects, of rays that are so much darker than that."""
        expected = np.maximum(w * np.exp(beyond.clip(-9, 9)), np.float32(1e-4 * self._unit + 1e-30))
        variance = np.float32(self._unit) / expected
        variance *= 1 + (variance / np.float32(_FEW_COUNTS)) ** 2
        return np.where(w > 0, np.maximum(variance, np.float32(1e-10)), np.float32(1e12))

    def _explained(self, paths: _Paths, y: Float32, w: Float32) -> tuple[Float32, Float32, Float32]:
        """t and r, and the variance of the noise."""
        prior, rays = self._tissue_curve(paths.tissue, paths.dense), np.flatnonzero(paths.trace)
        rest, beyond = y - prior, np.zeros_like(y)
        added = self._metal_curve(paths.terms(prior, rays))
        beyond.put(rays, rest.take(rays) - np.maximum(added, paths.total.take(rays)))
        rest.put(rays, rest.take(rays) - added)
        return prior, rest, self._noise(w, beyond)

    def apply(self, scan: Scan, views: Indices, rows: slice) -> None:
        for part in chunks(len(views), scan.weights[0].size, BLOCK):
            self._mend(scan.geometry[part], scan.line_integrals[part], scan.weights[part])

    def _mend(self, geometry: Geometry, values: Float32, weights: Float32) -> None:
        """A ray gets the weight that it would have without the metal, which lets the solver settle."""
        metals = self._in_metal(geometry)
        view, row = np.nonzero(np.any([each.any(axis=2) for each in metals], axis=0) & weights.any(axis=2))
        if not len(view):
            return
        tissue, dense, uneven = (part.along(geometry) for part in (self._tissue, self._dense, self._uneven))

        def work(part: slice) -> None:
            at, finer = (view[part], row[part]), self._binning
            paths, y, w = (
                _Paths(tissue[at], dense[at], [each[at] for each in metals]),
                values[at],
                weights[at],
            )
            prior, rest, noise = self._explained(paths, y, w)
            # Pixels finer than the model's know the metal's edge better than it does.
            doubt = paths.doubt(self._misfit * finer**0.5, _EDGE_ERROR / finer**2)
            rest = along_rows(rest - uneven[at], self._wander / finer / (noise + doubt))
            values[at] = bare = np.where(paths.trace, prior + rest, y)
            gaps = paths.trace | (w == 0)
            flux = bridged(np.log(np.where(gaps, 1, w)) + y, gaps)
            weights[at] = np.where(
                paths.trace & ~gaps.all(axis=1)[:, None], np.exp(np.minimum(flux - bare, 80)), w
            )

        each_chunk(work, len(view), geometry.columns, IN_CACHE)


def _some(mask: Mask) -> Indices:
    found = np.flatnonzero(mask)
    return found[:: len(found) // _FITTED_RAYS + 1]


def _widened(values: Float32) -> Float32:
    """The greatest of each sample and its neighbours in the row."""
    out = values.copy()
    np.maximum(out[..., 1:], values[..., :-1], out=out[..., 1:])
    np.maximum(out[..., :-1], values[..., 1:], out=out[..., :-1])
    return out


def _misfit(paths: _Paths, rest: Float32, noise: Float32) -> float:
    """By what share of their metal the quiet rays in the trace's thicker half miss a bridge across it."""
    rays = _some(paths.trace & (noise < _FEW_COUNTS))
    if not len(rays):
        return 1.0
    rays = rays[paths.total.take(rays) >= np.median(paths.total.take(rays))]
    off, variance = (rest - bridged(rest, paths.trace)).take(rays), noise.take(rays).astype(float)
    shares = np.maximum(off**2 - variance, 0) / paths.total.take(rays).astype(float) ** 2
    quiet = (1 + variance / (_FEW_COUNTS / 10)) ** -2
    return float(np.sqrt(np.average(np.minimum(shares, np.percentile(shares, 90)), weights=quiet)))


def _fill(tissue: Float32, region: Mask) -> None:
    """Within the metal goes what surrounds it."""
    box = box_around(region, 1)
    part, gaps = tissue[box], region[box]
    across, along = bridged(part, gaps), bridged(part.swapaxes(1, 2), gaps.swapaxes(1, 2)).swapaxes(1, 2)
    part[gaps] = (across + along)[gaps] / 2


def _amount(metal: Float32, kind: Kind, level: float) -> Float32:
    """Even within, since the curve is to explain the cupping, and just above 0 all over the rim."""
    amount = np.maximum(metal, np.float32(1e-4 * level)) * kind.region
    if kind.core.sum() > 0.1 * kind.body.sum():
        amount[kind.core] = np.median(metal[kind.core])
    return amount


def _on_finer_voxels(volume: Float32, grid: Grid) -> tuple[Float32, Grid]:
    """So strong a contrast would cast the shadows of its voxels' edges."""
    from scipy.ndimage import binary_dilation, zoom

    box, (dz, dy, dx) = box_around(volume, 2), grid.voxel_size
    near = binary_dilation(volume[box] != 0, np.ones((1, 3, 3))).repeat(2, 1).repeat(2, 2)
    finer = np.array([zoom(each, 2, order=2, mode="nearest", grid_mode=True) for each in volume[box]]) * near
    return finer, Grid(finer.shape, (dz, dy / 2, dx / 2), grid[box].center)
