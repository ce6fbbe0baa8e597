"""Beam hardening: a polynomial that makes line integrals proportional to the length of the path again."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from ...analytic.start import analytic_image
from ...analytic.views import UprightViews
from ...backends.interface import Device, Domain
from ...backends.projector import Projector
from ...backends.selection import open_backend
from ...core.arrays import Float32, Float64, Indices, spaced
from ...core.errors import InputError
from ...core.messages import muted, note, warn
from ...core.threads import Workers, each_chunk
from ...model.geometry import Grid, Orbit
from ...model.scan import Scan
from ...projections.inpaint import IN_CACHE
from ...sources.corrected import Fitted
from ...sources.shared import SharedSource
from ...sources.source import Source
from ..alignment.axis import axis_pixels
from ..correction import Context
from ..detector.tiles import robust_sigma
from ..options import Corrections
from .order import Hardening, host

_DEGREE = 4
_TRIAL_COLUMNS = 640
_TRIAL_SMOOTHING = 0.7  # In pixels: enough that noise does not cross the threshold of the material.
DOUBTFUL_HARDENING = "doubtful-hardening"
_REMEDY = "Give beam_hardening its coefficients, or leave it out."


class Polynomial(Hardening):
    name = "beam_hardening"

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        given = options.beam_hardening
        if not (factors := given if isinstance(given, tuple) else estimate_beam_hardening(source, host())):
            return None
        curve = _Curve(factors)
        reach = np.linspace(0, max(0, *source.walk(lambda block: block.scan.line_integrals.max())), 256)
        if (falling := _horner(curve.slope, reach.astype(np.float32)) <= 0).any():
            raise InputError(
                f"the beam_hardening polynomial stops rising at y = {reach[np.argmax(falling)]:.3g}, and the "
                f"line integrals reach {reach[-1]:.3g}. Check its coefficients, which start with that of y."
            )
        note(f"Corrected beam hardening with the coefficients {','.join(f'{c:.5g}' for c in curve.outcome)}.")
        return curve


class _Curve(Fitted):
    def __init__(self, factors: tuple[float, ...]) -> None:
        self.outcome = list(factors)
        self.slope = [power * factor for power, factor in enumerate(factors, start=1)]

    def apply(self, block: Scan, views: Indices, rows: slice) -> None:
        def work(part: slice) -> None:
            # Below 0 there is only noise, for which the curve goes on straight.
            positive = np.maximum(block.line_integrals[part], 0)
            block.line_integrals[part] *= _horner(self.outcome, positive)
            block.weights[part] /= _horner(self.slope, positive) ** 2

        each_chunk(work, len(views), block.weights[0].size, IN_CACHE)


def estimate_beam_hardening(source: SharedSource, device: Device) -> tuple[float, ...]:
    """Find the object in one slice, and fit the lengths of the rays within it to their line integrals.

    There are no coefficients if the fit cannot be trusted.
    """
    from scipy.optimize import nnls

    views, rows, z = trial_rays(source)
    part, factor = source.read(views, rows), -(-source.geometry.columns // _TRIAL_COLUMNS)
    part = part.bin(min(factor, part.geometry.rows), factor)
    values, lengths = _values_and_lengths(part, z, device)
    powers = values[:, None] ** np.arange(1, _DEGREE + 1)
    weight = np.ones(len(values))
    for _ in range(5):
        # With no negative coefficient the curve rises and bends upwards, as physics has it, at any y.
        factors = nnls(powers * weight[:, None], lengths * weight)[0]
        residual = powers @ factors - lengths
        scatter = float(robust_sigma(residual))
        weight = 1 / np.sqrt(1 + (residual / (2 * scatter + 1e-12)) ** 2)
    if not factors[0] > 0:
        raise InputError(f"the line integrals do not follow the lengths in one material. {_REMEDY}")
    if scatter > 0.05 * lengths.mean():
        warn(
            "The beam-hardening estimate cannot be trusted, and is not applied: one material explains the "
            f"rays only to {100 * scatter / lengths.mean():.0f} %. {_REMEDY}",
            DOUBTFUL_HARDENING,
            {"beam_hardening": None},
        )
        return ()
    factors *= values.sum() / (powers @ factors).sum()
    return tuple(float(f"{factor:.5g}") for factor in np.trim_zeros(factors, "b"))


def _trial_slice(part: Scan, grid: Grid, device: Device) -> Float32:
    views = UprightViews(part)
    orbit, backend = views.orbit, open_backend(device, views.geometry, Domain(grid))
    with muted(), closing(backend), closing(Workers(device.threads)) as workers:
        image = analytic_image(
            views,
            grid,
            backend,
            workers,
            helical=orbit.helical,
            radius=orbit.field_radius,
            smoothing=_TRIAL_SMOOTHING,
        )
        return backend.images.download(image)[0]


def _values_and_lengths(part: Scan, z: float, device: Device) -> tuple[Float64, Float64]:
    """The line integrals of the rays that cross the object in a trial slice, and their paths in it."""
    orbit = Orbit.of(part.geometry)
    height, width = orbit.pixel_at_axis
    size = int(2 * orbit.field_radius / width) + 1
    image = _trial_slice(part, Grid((1, size, size), (height, width, width), (z, 0, 0)), device)
    radius = _radii(size)
    image = np.where(radius < size / 2 - 1, image, np.float32(0))
    material = _material(image)
    if material[(radius < size / 2 - 1) & (radius > size / 2 - 3)].mean() > 0.05:
        raise InputError(f"beam hardening cannot be estimated for an object wider than the field. {_REMEDY}")

    # Each view's row through the slice, against the slice drawn out along z.
    rows = _slice_rows(part, z)
    views = np.flatnonzero((rows >= 0) & (rows < part.geometry.rows))
    views = views[spaced(len(views), 180)]
    tall = Grid((1, size, size), (4 * orbit.collimation + size * width, width, width), (z, 0, 0))
    paths = Projector(part.geometry[views], tall, str(device), threads=device.threads).forward(material[None])
    lengths = paths[np.arange(len(views)), rows[views]]
    values, weights = part.line_integrals[views, rows[views]], part.weights[views, rows[views]]
    # A ray that grazes an edge has no certain length.
    steep = np.abs(np.gradient(lengths, axis=1)) > 6 * width
    crossing = (lengths > 2 * width) & (values > 0) & (weights > 0) & ~steep
    if crossing.sum() < 100:
        raise InputError(f"too few rays cross the object to estimate beam hardening. {_REMEDY}")
    return values[crossing].astype(float), lengths[crossing].astype(float)


def trial_rays(source: Source) -> tuple[Indices, slice, float]:
    """Some views and rows, and the height of a slice in them that holds much of the object."""
    geometry, orbit = source.geometry, Orbit.of(source.geometry)
    if orbit.layer:
        raise InputError(
            f"beam hardening is estimated in a slice, which this path does not measure. {_REMEDY}"
        )
    if orbit.helical:
        z = float(
            np.sort(orbit.source_z)[geometry.views // 2]
        )  # A median could lie between two bed positions.
        return np.flatnonzero(np.abs(orbit.source_z - z) < orbit.collimation), slice(None), z
    mass = source.read(spaced(geometry.views, 16)).line_integrals.mean(axis=(0, 2))
    central = float(np.median(axis_pixels(geometry)[0]))
    full = np.flatnonzero(mass >= min(0.5 * mass.max(), mass.max()))
    row = int(full[np.argmin(np.abs(full - central))])
    rise = float(np.median(axis_pixels(geometry, rise=1.0)[0])) - central
    z = float(np.median(orbit.source_z)) + (row - central) / rise
    reach = int(4 + 0.02 * geometry.columns + abs(row - central) * np.tan(np.abs(orbit.fan_rad).max()))
    return spaced(geometry.views, 1000), slice(max(0, row - reach), row + reach + 1), z


def _slice_rows(scan: Scan, z: float) -> np.ndarray:
    return np.rint(scan.geometry.project([[[0, 0, z]]])[0][:, 0]).astype(int)


def _radii(size: int) -> Float64:
    offsets = np.arange(size) - (size - 1) / 2
    return np.hypot(offsets[:, None], offsets)


def _material(image: Float32) -> Float32:
    """Each voxel's share of material. An edge is at half the level nearby, which cupping varies."""
    from scipy.ndimage import binary_erosion, gaussian_filter

    threshold = np.percentile(image, 99.9) / 3
    if not threshold > 0:
        raise InputError(f"the trial slice shows no object to estimate beam hardening from. {_REMEDY}")
    for _ in range(10):
        threshold = image[image > threshold].mean() / 2
    core = binary_erosion(image > threshold, iterations=2).astype(np.float32)
    nearby = (gaussian_filter(image * core, 2) + 2e-3 * threshold) / (gaussian_filter(core, 2) + 1e-3)
    return np.clip(2 * image / nearby - 0.5, 0, 1).astype(np.float32)


def _horner(factors: Sequence[float], x: Float32) -> Float32:
    """factors[0] + factors[1] x + …, in single precision."""
    total = np.full_like(x, factors[-1])
    for factor in factors[-2::-1]:
        total *= x
        total += np.float32(factor)
    return total
