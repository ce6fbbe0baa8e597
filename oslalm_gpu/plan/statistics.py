"""What a sample of the views tells about the object and the noise, before anything is reconstructed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..analytic.redundancy import OFFSET_FROM
from ..core.arrays import NORMAL_MEDIAN, Float32, Float64
from ..model.geometry import Orbit
from ..model.geometry.lines import THIN_RIM
from ..model.scan import Scan
from ..prepare.detector.air import Air, outer_columns
from ..prepare.detector.inspection import air_of
from ..prepare.detector.survey import ray_offsets
from ..prepare.record import beside_metal
from ..sources.source import Source
from .layers import crossed_radius, one_sided
from .texture import Texture, measure_texture

_PLACES = 16
_ROWS = 32


@dataclass(frozen=True)
class ScanStatistics:
    attenuation: float
    """The object's typical attenuation, in 1/mm."""
    noise: float
    """The standard deviation of a typical line integral through the object."""
    weight: float
    """Such a line integral's weight."""
    truncated: bool
    """Whether the object's shadow leaves the detector sideways."""
    radius: float
    """The radius about the axis that holds the object, in mm."""
    texture: Texture


def measure_statistics(source: Source, rays: tuple[slice, slice], orbit: Orbit) -> ScanStatistics:
    """From these views and rows."""
    geometry, views = source.geometry[rays], np.arange(source.geometry.views)[rays[0]]
    places = min(_PLACES * int(np.clip(orbit.rounds, 1, 4)), -(-geometry.views // 3))
    firsts = np.linspace(0, max(geometry.views - 3, 0), places).astype(int)
    stride = -(-geometry.rows // _ROWS)
    triples = [source.read(views[first : first + 3], rays[1])[:, stride // 2 :: stride] for first in firsts]
    y = np.stack([np.where(scan.weights[0] > 0, scan.line_integrals[0], 0) for scan in triples])
    w = np.stack([scan.weights[0] for scan in triples])
    shadow = np.maximum(y, 0, dtype=float) + 1e-12 * (w > 0)
    weight = float(np.exp(np.average(np.log(np.where(w > 0, w, 1)), weights=shadow))) if w.any() else 1.0
    plain = [beside_metal(scan) for scan in triples]
    unit_noise, purer_noise = _unit_noise(plain, _shadow_level(y, w), 2 if stride == 1 else 1)
    offsets = ray_offsets(triples[0].geometry)
    radius = orbit.fan_radius
    air = air_of(np.where(w > 0, y, np.float32(np.nan)), np.arange(y.shape[1]), geometry)
    excess = _excess_width(y, w, air, unit_noise, _edge_shares(triples, orbit))
    if orbit.layer and one_sided(orbit.layer) and (excess or orbit.layer.tomosynthesis):
        radius = max(radius, crossed_radius(orbit.layer))
    elif excess:
        radius = max(radius, min(radius * float(np.clip(1.15 * excess, 1.25, 4)), 0.8 * orbit.source_to_axis))
    attenuation, noise = _attenuation(y, offsets), unit_noise / weight**0.5
    w = np.stack([scan.weights[0] for scan in plain])
    texture = measure_texture(y, w, purer_noise / weight**0.5, weight, attenuation * orbit.pixel_at_axis[1])
    return ScanStatistics(attenuation, noise, weight, bool(excess), radius, texture)


def _attenuation(y: Float32, offsets: Float64) -> float:
    """That of the disc with the same integrals of y and y² along a row: μ π r² and 16 μ² r³ / 3."""
    widths = np.abs(np.gradient(offsets)) if len(offsets) > 1 else np.ones(1)
    # Neighbours' products stand in for squares, which noise would inflate.
    mass, square = y @ widths, (y * np.roll(y, 1, axis=2)) @ widths
    solid = (mass > 0) & (square > 0)
    if not solid.any():
        return 1 / float(widths.sum() or 1)
    mass, square = mass[solid], square[solid]
    radius = np.maximum(16 / (3 * np.pi**2) * mass**2 / square, widths.mean())
    return float(np.exp(np.average(np.log(mass / (np.pi * radius**2) + 1e-30), weights=square)))


def _shadow_level(y: Float32, w: Float32) -> float:
    """From which line integral on a sample counts as shadow, where the noise is measured.

    A level within the noise would pick samples by their noise, and those differ half as much as the rest.
    So in a scan that is nearly all air, every sample counts.
    """
    high = float(np.percentile(y, 90))
    level = min(high / 4, high)
    bends, spread = _differences(y, np.where(w > 0, 1.0, np.inf), 2, 2)
    sizes = (np.abs(bends) / np.sqrt(spread))[np.isfinite(spread)]
    return -np.inf if len(sizes) and level < np.median(sizes) / NORMAL_MEDIAN else level


def _differences(y: Float32, variance: Float64, axis: int, lag: int) -> tuple[Float32, Float64]:
    """Second differences along an axis, and their variances."""

    def parts(array: Any) -> list[Any]:
        count = max(array.shape[axis] - 2 * lag, 0)
        return [array[(slice(None),) * axis + (slice(step * lag, step * lag + count),)] for step in range(3)]

    (a, b, c), (u, v, w) = parts(y), parts(variance)
    return a - 2 * b + c, u + 4 * v + w


def _unit_noise(triples: list[Scan], level: float, row_lag: int) -> tuple[float, float]:
    """The standard deviation of a sample of weight 1, in the shadow.

    Differences hold the noise and some of the object, so the smallest of several kinds is the best.
    A detector's blur ties a pixel's noise to its neighbours', so they skip those.
    The second figure admits differences along all three axes too; the strength for ``counts`` does not.
    """
    kinds: list[list[Float64]] = [[], [], [], []]
    for scan in triples:
        y, w = scan.line_integrals, scan.weights
        variance = np.divide(1, w, out=np.full(w.shape, np.inf), where=(w > 0) & (y >= level), dtype=float)
        along = _differences(y, variance, 2, 2)
        across = _differences(*along, 1, row_lag)
        mixed = across, _differences(*along, 0, 1), _differences(*across, 0, 1)
        for found, (bend, spread) in zip(kinds, (along, *mixed), strict=True):
            found.append(np.stack([np.abs(bend) / np.sqrt(spread), spread])[:, np.isfinite(spread)])
    sizes = [_median_size(*np.hstack(found)) for found in kinds]
    plain, purer = (float(np.nan_to_num(min(each), posinf=0)) / NORMAL_MEDIAN for each in (sizes[:3], sizes))
    return plain, purer


def _median_size(sizes: Float64, spread: Float64) -> float:
    if len(sizes) <= 50:
        return np.inf
    # In the noisiest quarter the object counts least. Being fewer, they must undercut by a margin.
    return min(np.median(sizes), 1.05 * np.median(sizes[spread >= np.percentile(spread, 75)]))


def _edge_shares(samples: list[Scan], orbit: Orbit) -> Float64:
    """How far out the detector's first and last columns lie, as (view, 2) shares of the field's radius."""
    views = samples if orbit.detector_shifts else samples[:1]
    offsets = np.abs([ray_offsets(scan.geometry) for scan in views])
    edges = offsets[:, :2].max(axis=1), offsets[:, -2:].max(axis=1)
    return np.stack(edges, axis=1) / max(min(offsets.max(), orbit.field_radius), 1e-30)


def _excess_width(y: Float32, w: Float32, air: Air, unit_noise: float, edge_shares: Float64) -> float:
    """How many times wider than the detector the object is, taken as an ellipse; 0 if it fits the field."""
    if air.fault in ("shaded", "inverted"):
        return 0.0  # The edges are dark for another reason, of which the user is warned.
    y = (y - air.in_each_view(y.shape[2])).astype(np.float32)
    # Collimated columns and the corners of a round screen have weight 0; the field ends before them.
    rim_y, rim_w = (np.nan_to_num(outer_columns(np.where(w > 0, a, np.nan), 2)) for a in (y, w))
    widths = (w > 0).any(axis=0).sum(axis=1)
    rim_w[:, widths < 0.9 * widths.max()] = 0  # Where a round screen narrows, it cuts objects that fit.
    bands = np.array_split(np.arange(y.shape[1]), min(y.shape[1], 4))
    excess, leaves_field, highest = 0.0, False, float(np.percentile(y, 99.5))
    # The short side of an offset detector lies inside the field, so a shadow on it proves nothing.
    for side, share in enumerate(edge_shares.T):
        for rows in bands:
            certainty = np.maximum(rim_w[:, rows, side].sum(axis=(1, 2), dtype=float), 1e-300)
            value = (rim_w * rim_y)[:, rows, side].sum(axis=(1, 2), dtype=float) / certainty
            shaded = value > 0.02 * highest + 5 * unit_noise / np.sqrt(certainty)
            shaded &= share >= THIN_RIM
            leaves_field |= bool((shaded & (share >= OFFSET_FROM)).any())
            if shaded.any():
                ratio = np.minimum(
                    value[shaded] / y[shaded][:, rows].mean(axis=1).max(axis=1).clip(1e-20), 0.99
                )
                excess = max(excess, float(1 / np.sqrt(1 - ratio.max() ** 2)))
    return excess if leaves_field else 0.0
