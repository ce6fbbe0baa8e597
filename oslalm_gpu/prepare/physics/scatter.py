"""Scatter, in rounds: photons are followed through a coarse image, which is then made without their scatter.

Where scatter far outweighs the primary, a small error in that calculation would be a large one in the image.
There the signal itself measures the scatter, and refines it.
"""

from math import prod
from typing import Literal

import numpy as np

from ...backends.interface import Device
from ...core.arrays import Float32, Float64, Indices, Mask
from ...core.errors import InputError
from ...core.messages import note, progress, warn
from ...core.threads import each_chunk
from ...model.geometry import Geometry, Grid
from ...model.scan import Scan
from ...projections.inpaint import IN_CACHE
from ...sources.corrected import Fitted
from ...sources.shared import SharedSource
from ..correction import Context
from ..options import Corrections
from .beam import Beam, beam_of
from .binned_model import BinnedModel, Resolution
from .fields import averaged, kriged, places_of, spline, spread_views
from .flatness import NEAR, main_material
from .order import SPECTRA_BYTES, Physics, host
from .tissue import Linearisation, typical_depth
from .transport import Body, scatter_at

_RESOLUTION = Resolution(across=56, views_a_voxel=1.5, most_samples=1 << 20)
_BYTES_A_SAMPLE = 160  # Of the binned scan, with its images, as measured.
_PHOTONS = 500, 1000, 2000, 8000
"""For each view that is simulated, in each round. The last leaves about 3 % of noise."""
_NODES = 64
_AIR = 0.1  # Under this share of water, a voxel holds only the haze of a coarse image.
_FOLLOWS = 0.4  # As an object thickens, its scatter falls about as this power of the primary.
_MODEL_ERROR = 0.07  # Of the calculated scatter: what coarse voxels and the detector's response leave.
_LEAST_UNEVEN = 0.01  # A coarse image's line integrals are no better.
_BLUR = 0, 0.7, 0.7  # In pixels: what reconstructing and projecting again do to a view.
_LARGEST_SCALE = 2.0
_LEAN = 1.02  # Over water: between a water phantom and muscle.
_LEAST_PATIENT = 0.5  # Scatter darkens none more.
_TOO_DENSE = 1.1  # No soft tissue is.
_LEAST_PRIMARY = 0.02  # Of the signal: the scatter is not known better than that.


class ScatterRemoval(Physics):
    name, cannot_follow, library_bytes = (
        "fix_scatter",
        ("tube_kv", "beam_hardening", "fix_metal"),
        SPECTRA_BYTES,
    )

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        self.check_path(source.geometry)
        return Scatter(source, beam_of(source, options, context), options.scatter_scale, host())

    def memory(self, geometry: Geometry) -> int:
        return _BYTES_A_SAMPLE * min(prod(geometry.shape), _RESOLUTION.most_samples)


class Scatter(Fitted):
    def __init__(
        self, source: SharedSource, beam: Beam, scale: float | Literal["auto"], device: Device
    ) -> None:
        small, (_, rows, columns) = BinnedModel(source, _RESOLUTION, device), source.geometry.shape
        self.beam, model = beam, _Model(small, beam, scale)
        before = model.lean_tissue()
        if scale == "auto" and not _LEAST_PATIENT < before < _TOO_DENSE:
            raise InputError(
                f"scatter_scale auto needs soft tissue, and the object has {before:.2f} times water's "
                "attenuation. Give a number."
            )
        for number, photons in enumerate(_PHOTONS):
            progress("Scatter", number, len(_PHOTONS))
            model.follow_photons(photons, first=number == 0)
        for _ in range(3):
            model.consult_signal()
        progress("Scatter", 1, 1)
        self._logs, self._radius = np.log(np.maximum(model.scatter, np.float32(1e-12))), model.radius
        self._places, self._step = places_of(small.geometry, model.radius), small.orbit.step_rad
        self._down, self._across = (
            spline(np.arange(few) * factor + (factor - 1) / 2, np.arange(count))
            for few, factor, count in zip(
                small.geometry.shape[1:], small.binning, (rows, columns), strict=True
            )
        )
        shadow = np.maximum(small.scan.line_integrals, 0) + 1e-9
        share = np.average(np.minimum(model.scatter / model.signal, 1), weights=shadow)
        fitted = ", as soft tissue shows" * (scale == "auto")
        note(
            f"Subtracted scatter, {100 * share:.0f} % of the signal behind the object: "
            f"{model.scale:.2f} times that of {beam} without a grid{fitted} (fix_scatter)."
        )
        if source.mu_water and before < _LEAN + 0.05 and (after := model.lean_tissue()) > _TOO_DENSE:
            warn(
                f"Without that scatter, soft tissue reads {1000 * after - 1000:+.0f} HU. If the scanner "
                "has a grid or has corrected its scatter, give --scatter-scale auto, or a number under 1.",
                "too-much-scatter",
                {"scatter_scale": "auto"},
            )

    def apply(self, scan: Scan, views: Indices, rows: slice) -> None:
        """The noise of the whole signal stays in the primary, so the weights fall with its share squared."""
        places = places_of(scan.geometry, self._radius)

        def work(part: slice) -> None:
            logs = averaged(self._logs, self._places, places[part], self._step / 2)
            logs = self._down[rows] @ logs @ self._across.T
            share = _primary_share(np.exp(np.minimum(logs + scan.line_integrals[part], 5)))
            scan.line_integrals[part] -= np.log(share)
            scan.weights[part] *= share**2

        each_chunk(work, scan.geometry.views, scan.weights[0].size, 4 * IN_CACHE)


def _primary_share(scatter: Float32) -> Float32:
    """1 − the scatter's share of the signal, bent away from 0."""
    left, least = 1 - scatter, np.float32(_LEAST_PRIMARY)
    return np.where(left > 2 * least, left, 4 * least**2 / (4 * least - np.minimum(left, 2 * least)))


class _Model:
    """The signal of a binned scan, over that of air, split into primary and scatter."""

    def __init__(self, small: BinnedModel, beam: Beam, scale: float | Literal["auto"]) -> None:
        self._small, self._beam, self._fits = small, beam, scale == "auto"
        self.scale = 1.0 if scale == "auto" else scale
        self._curve = Linearisation(beam, typical_depth(small.scan.line_integrals))
        self.signal = self._primary = np.exp(-small.scan.line_integrals.clip(-30, 30))
        self._fluence = _fluence(small.scan)
        self._bone_mm = self._calculated = self.scatter = np.zeros_like(self.signal)
        self.radius = small.radius

    def _linear(self, primary: Float32) -> Float32:
        return self._curve.of(-np.log(primary), self._bone_mm)

    def follow_photons(self, photons: int, first: bool) -> None:
        small, geometry = self._small, self._small.geometry
        image = small.image(self._linear(self._primary), 0.0)
        body = _body(image, self._curve, small.grid)
        self._bone_mm, self.radius = small.project(self._curve.bone_in(image)), body.radius
        aspect = (
            geometry.columns * np.linalg.norm(geometry.u[0]) / geometry.rows / np.linalg.norm(geometry.v[0])
        )
        across = int(np.clip(np.sqrt(_NODES * aspect), 6, 16))
        rows, columns = (
            np.linspace(-0.5, count - 0.5, nodes)
            for count, nodes in zip(geometry.shape[1:], (_NODES // across, across), strict=True)
        )
        places = places_of(geometry, body.radius)
        views = spread_views(places)
        found = scatter_at(body, self._beam, geometry[views], (rows, columns), self._fluence, photons)
        logs = kriged(np.log(np.maximum(found, 1e-12)), places[views], places, 3 / photons**0.5)
        logs = spline(rows, np.arange(geometry.rows)) @ logs @ spline(columns, np.arange(geometry.columns)).T
        unscaled = (np.exp(logs) / self._fluence).astype(np.float32)
        if self._fits:
            self._fit_scale(unscaled, 1.0 if first else _LARGEST_SCALE)  # The first image is too thin.
        self._calculated = self.scatter = np.float32(self.scale) * unscaled
        self._primary = self._balanced(self.scatter)

    def _balanced(self, scatter: Float32) -> Float32:
        """The P with P + scatter · (P / primary)^_FOLLOWS = signal, by Newton's method on the logarithms."""
        primary = self._primary
        for _ in range(3):
            total = primary + scatter
            step = np.log(self.signal / total) * total / (primary + _FOLLOWS * scatter)
            primary, scatter = primary * np.exp(step), scatter * np.exp(_FOLLOWS * step)
        return primary

    def lean_tissue(self, primary: Float32 | None = None) -> float:
        """The upper quartile of the main material, over water. In a patient that is muscle and organs."""
        image = self._small.image(self._linear(self._primary if primary is None else primary))
        even = image[main_material(image, self._small.trusted)[0]]
        return float(np.percentile(even, 75)) / self._curve.mu_water if len(even) else 0.0

    def _fit_scale(self, unscaled: Float32, largest: float) -> None:
        scales = self.scale, self.scale + 0.2
        low, high = (self.lean_tissue(self._balanced(scale * unscaled)) for scale in scales)
        self.scale = float(np.clip(self.scale + 0.2 * (_LEAN - low) / max(high - low, 1e-6), 0, largest))

    def consult_signal(self) -> None:
        """Weigh the calculated scatter against the signal less the primary of an evened image."""
        from scipy.ndimage import gaussian_filter

        small, calculated = self._small, np.maximum(self._calculated, np.float32(1e-12))
        linear = self._linear(self._primary)
        image = small.image(linear, 0.0)
        even, level = main_material(image, small.trusted)
        if not even.any():
            return
        # Along a ray, about half of the unevenness averages out.
        uneven = max(float(image[even].std()) / level / 2, _LEAST_UNEVEN)
        evened = np.where(np.abs(image / level - 1) < NEAR, np.float32(level), image)
        evened *= gaussian_filter(image, 1) > _AIR * level
        expected = self._primary * np.exp(
            np.clip(gaussian_filter(linear, _BLUR) - small.project(evened), -5, 5)
        )
        ratio = expected / calculated
        trust = 1 / ((uneven * np.maximum(linear, 1) * ratio) ** 2 + (_LEAST_PRIMARY / 2) ** 2)
        places = places_of(small.geometry, self.radius)
        seen, certainty = (
            gaussian_filter(averaged(each, places, places, small.orbit.step_rad), _BLUR, mode="nearest")
            for each in (trust * (self.signal / calculated - ratio - 1), trust)
        )
        self.scatter = calculated * np.maximum(1 + seen / (certainty + _MODEL_ERROR**-2), 0)
        self._primary = self.signal * _primary_share(self.scatter / self.signal)


def _fluence(scan: Scan) -> Float32:
    """Over its peak. Weights that are counts show a bow-tie filter."""
    from scipy.ndimage import gaussian_filter

    usable: Mask = scan.weights > 0
    logs: Float64 = np.log(np.where(usable, scan.weights, 1), dtype=float)
    seen, levels = usable.sum(axis=0), np.where(usable, logs + scan.line_integrals, 0)
    if logs[usable].std() <= 0.1 * scan.line_integrals[usable].std():
        return np.ones(seen.shape, np.float32)
    mean = gaussian_filter(levels.sum(axis=0), 1) / np.maximum(gaussian_filter(seen.astype(float), 1), 1e-9)
    # Behind a collimator's blade, no photon arrives.
    return np.where(seen > 0, np.exp(mean - mean[seen > 0].max()), 0).clip(1e-3, 1).astype(np.float32)


def _body(image: Float32, curve: Linearisation, grid: Grid) -> Body:
    """With a sharp skin in clear air: what the bare beam meets sends out much of the scatter."""
    from scipy.ndimage import gaussian_filter, maximum_filter, minimum_filter

    air = _AIR * curve.mu_water
    inner = np.where(minimum_filter(image, (1, 3, 3)) < air, maximum_filter(image, (1, 3, 3)), image)
    filled = np.clip(2 * image / np.maximum(inner, air) - 0.5, 0, 1) * (gaussian_filter(image, 1) > air)
    bone = curve.bone_in(inner)
    return Body(filled * (inner - curve.mu_bone * bone) / curve.mu_water, filled * bone, grid)
