"""The axis column and the roll at which opposite rays agree best.

Slopes along the detector's rows are compared, not values, so that an uneven air level has no say.
"""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Float32, Float64
from ...model.geometry import Geometry
from .axis import axis_of, with_axis
from .opposite_rays import BinnedScan, OppositeRays, circles_the_axis

_FINEST_BLUR = 1.5
_LEAST_OVERLAP = 0.06
"""The share of the detector's width that both sides of the axis must have in common."""
_BLOCKS = 6
"""Directions, heights and fan angles are cut into blocks, whose errors count as independent."""


@dataclass(frozen=True)
class AxisFit:
    """Errors are standard errors, infinite where the data say nothing."""

    axis_column: float
    roll_deg: float
    axis_error: float = np.inf
    roll_error_deg: float = np.inf
    mismatch: float = 1.0
    """0 if opposite rays agree, and about 1 if they are unrelated."""


@dataclass(frozen=True)
class Match:
    axis_column: float
    mismatch: float
    blur: float
    """The Gaussian's σ, in binned columns, at which noise and the gaps between views matter least."""


def search(binned: BinnedScan, geometry: Geometry, blur: float | None = None) -> Match | None:
    """Try every axis column at once, by correlation. None if the scan has no opposite rays."""
    if not circles_the_axis(geometry):
        return None
    rays = OppositeRays(binned, geometry)
    low, high = rays.orbit.fan_rad
    fan = low + rays.fan_step * np.arange(round((high - low) / rays.fan_step))
    # Of a half fan only the overlap has opposites, so it takes more directions to find as many pairs.
    directions = rays.directions(max(round(2 * min(-low, high) / rays.fan_step), len(fan) // 6, 1))
    if len(fan) < 8 or not len(directions):
        return None
    first, second = (np.diff(side) for side in rays.sample(directions, fan))
    masks = [np.isfinite(side).astype(np.float32) for side in (first, second)]
    overlap = _convolved(*masks)
    least = _LEAST_OVERLAP * len(fan)
    reach = np.minimum(np.arange(1, len(overlap) + 1), np.arange(len(overlap), 0, -1))
    allowed = (reach >= max(least, 4)) & (overlap > max(8, 0.02 * overlap.max()))
    if not allowed.any():
        return None
    matches = []
    for sigma in [blur] if blur else _blurs(len(fan)):
        a, b = (_blurred(side, sigma, rays) * mask for side, mask in zip((first, second), masks, strict=True))
        energy = _convolved(a * a, masks[1]) + _convolved(masks[0], b * b)
        # The floor keeps a stretch of air, which matches itself, from winning.
        mismatch = 1 + 2 * _convolved(a, b) / np.maximum(energy, 1e-3 * energy.max() + 1e-20)
        best = int(
            np.argmax(np.where(allowed, (1 - mismatch) * (overlap.clip(1) / overlap.max()) ** 0.1, -1))
        )
        column = rays.column_at(fan[0] + (best + 1) / 2 * rays.fan_step)
        matches.append(Match(column, float(mismatch[best]), sigma))
        if mismatch[best] < 0.1:
            break
    return min(matches, key=lambda match: match.mismatch)


def refine(binned: BinnedScan, geometry: Geometry, blur: float, *, roll: bool) -> AxisFit:
    """Fit the axis column, and the roll if asked, from this blur down to the finest that the data bear."""
    fit = _descend(binned, geometry, blur, roll)
    # Sharp edges are less misled than broad shapes by scatter and by an uneven beam.
    while (blur := blur / 3) >= _FINEST_BLUR:
        finer = _descend(binned, with_axis(geometry, fit.axis_column, fit.roll_deg), blur, roll)
        if finer.mismatch > 0.5 or finer.axis_error > 2 * fit.axis_error:
            break
        fit = finer
    return fit


def broad_mismatch(binned: BinnedScan, geometry: Geometry) -> float:
    """The mismatch of broad shapes. A detail that is its own mirror image may fit, but these will not."""
    return _step(OppositeRays(binned, geometry), binned.values.shape[2] / 12, roll=False)[2]


def contradicts(binned: BinnedScan, stated: Geometry, found: Geometry, blur: float) -> bool:
    """Whether opposite rays differ clearly more as stated than as found, and not for mere lack of detail."""
    differences = []
    for geometry in (stated, found):
        sides = _facing(rays := OppositeRays(binned, geometry))
        difference = np.diff(sides[0] - sides[1])
        usable = np.isfinite(difference)
        differences.append(np.mean(_blurred(difference, blur, rays)[usable] ** 2) if usable.any() else np.nan)
    return bool(differences[0] > 1.2 * differences[1])


def _facing(rays: OppositeRays) -> Float32:
    """(side, direction, height, fan angle): opposite rays have one index, and NaN unless both exist."""
    half = max(1, int(min(-rays.orbit.fan_rad[0], rays.orbit.fan_rad[1]) / rays.fan_step + 1e-6))
    first, second = rays.sample(
        rays.directions(2 * half), np.arange(-half, half + 1, dtype=float) * rays.fan_step
    )
    sides = np.stack([first, second[..., ::-1]])
    sides[:, np.isnan(sides).any(axis=0)] = np.nan
    return sides


def _descend(binned: BinnedScan, geometry: Geometry, blur: float, roll: bool) -> AxisFit:
    """Gauss-Newton steps from the geometry's own values."""
    fit = AxisFit(*axis_of(geometry))
    for _ in range(12):
        rays = OppositeRays(binned, with_axis(geometry, fit.axis_column, fit.roll_deg))
        step, error, mismatch = _step(rays, blur, roll and binned.shows_roll)
        if not np.isfinite(step).all():
            return AxisFit(*axis_of(geometry), mismatch=mismatch)
        # The step is in the binned scan's columns: at the central row, and gained over the detector's height.
        moved = np.abs(step).max()
        step *= min(1.0, 2 * blur / max(moved, 1e-9))
        column_scale = rays.column_at(rays.fan_step) - rays.column_at(0.0)
        roll_scale = np.degrees(rays.orbit.pixel_at_axis[1] / rays.orbit.collimation) * rays.handedness
        fit = AxisFit(
            fit.axis_column + float(step[0] * column_scale),
            fit.roll_deg + float(step[1] * roll_scale),
            float(error[0] * abs(column_scale)),
            float(error[1] * abs(roll_scale)),
            mismatch,
        )
        if (np.abs(step) < np.maximum(0.02, 0.3 * error)).all():
            return fit
    return AxisFit(fit.axis_column, fit.roll_deg, mismatch=fit.mismatch)


def _step(rays: OppositeRays, blur: float, roll: bool) -> tuple[Float64, Float64, float]:
    """The step in (shift, tilt), its standard errors, and the mismatch before it."""
    sides = _facing(rays)
    half = sides.shape[-1] // 2
    failed = np.full(2, np.nan), np.full(2, np.inf), 1.0
    if half < 3 or not sides.size:
        return failed
    directions, offsets = rays.directions(2 * half), np.arange(-half, half + 1, dtype=np.float32)
    motions = [np.gradient(sides, axis=-1)]
    if roll:
        heights = (rays.heights / rays.orbit.collimation).astype(np.float32)[:, None]
        lever = offsets * np.float32(rays.orbit.pixel_at_axis[1] ** 2 / rays.orbit.pixel_at_axis[0])
        motions.append(
            heights * motions[0] - lever / np.float32(rays.orbit.collimation) * np.gradient(sides, axis=-2)
        )
    slopes = np.diff(np.stack([sides, *motions]))
    usable = np.isfinite(slopes).all(axis=(0, 1))
    slopes = _blurred(np.where(usable, slopes, np.float32(0)), blur, rays)
    (a, b), motion = slopes[0], slopes[1:]
    residual, energy = b - a, float(np.sum(a * a + b * b, dtype=float))
    if energy < 1e-12:
        return failed
    mismatch = float(np.sum(residual**2, dtype=float)) / energy
    step, error = np.zeros(2), np.full(2, np.inf)
    # Cauchy weights, on the scale of the residuals where there is something to see.
    interest = (a + b) ** 2
    weight = 1 / (1 + residual**2 / np.float32(4 * np.sum(interest * residual**2) / interest.sum() + 1e-20))
    # The two sides' noise is independent, so their product leaves it out of the curvature.
    curvature = (motion[:, 0] * weight).reshape(len(motion), -1) @ motion[:, 1].reshape(len(motion), -1).T
    curvature = (curvature + curvature.T).astype(float)
    if np.linalg.eigvalsh(curvature)[0] <= 1e-6 * np.abs(curvature).max():
        return *failed[:2], mismatch
    pull = motion.mean(axis=1) * (weight * residual)
    # Directions closer than a few views share their data.
    spans = (
        int(np.ptp(directions) / (2 * rays.view_step)) + 1,
        pull.shape[2],
        int(pull.shape[3] / (4 * blur)) + 1,
    )
    for axis, span in enumerate(spans, start=1):
        count = min(span, pull.shape[axis], _BLOCKS * (3 if axis == 3 else 1))
        pull = np.add.reduceat(pull, np.arange(count) * pull.shape[axis] // count, axis=axis)
    votes = np.linalg.solve(curvature, pull.reshape(len(pull), -1))
    step[: len(votes)], error[: len(votes)] = votes.sum(axis=1), np.sqrt((votes**2).sum(axis=1))
    return step, error, mismatch


def _blurs(width: int) -> list[float]:
    blurs = [_FINEST_BLUR * 3**level for level in range(5)]
    return [blur for blur in blurs if blur <= max(_FINEST_BLUR, width / 16)]


def _convolved(first: Float32, second: Float32) -> Float64:
    """Convolutions along the last axis, summed over the others."""
    size = 2 * first.shape[-1] - 1
    padded = 1 << size.bit_length()
    spectrum = (np.fft.rfft(first, padded) * np.fft.rfft(second, padded)).sum(axis=(0, 1), dtype=complex)
    return np.fft.irfft(spectrum, padded)[:size]


def _blurred(array: Float32, sigma: float, rays: OppositeRays) -> Float32:
    """A round Gaussian over heights and fan angles, with 0 for NaN and beyond the edges."""

    def matrix(size: int, width: float) -> Float32:
        distance = np.subtract.outer(np.arange(size), np.arange(size)) / width
        return np.where(np.abs(distance) < 5, np.exp(-0.5 * np.minimum(distance**2, 25)), 0).astype(
            np.float32
        )

    height, width = rays.orbit.pixel_at_axis
    rows, columns = array.shape[-2:]
    array = np.where(np.isnan(array), np.float32(0), array)
    along = (array.reshape(-1, columns) @ matrix(columns, sigma)).reshape(array.shape)
    return matrix(rows, sigma * width / height) @ along
