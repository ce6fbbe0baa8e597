"""What a sample of the views tells about the object and the noise, before anything is reconstructed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import NORMAL_MEDIAN, Float32, Float64
from ..model.geometry import Orbit
from ..model.scan import Scan
from ..prepare.detector.survey import ray_offsets
from ..prepare.record import beside_metal
from ..sources.source import Source
from .correlation import Correlation, measure_correlation
from .outline import Profile, outline_blur, outline_profiles
from .texture import Texture, measure_texture
from .truncation import Truncation, measure_truncation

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
    truncation: Truncation
    texture: Texture
    correlation: tuple[Correlation, Correlation]
    """Of the noise, across (rows, columns)."""
    outline_blur: float | None = None
    """In columns, if it was asked for and the outline tells."""

    @property
    def unit_variance(self) -> float:
        """Of a ray of weight 1."""
        return self.noise**2 * self.weight

    @property
    def truncated(self) -> bool:
        return self.truncation.truncated

    @property
    def radius(self) -> float:
        return self.truncation.radius


def measure_statistics(
    source: Source, rays: tuple[slice, slice], orbit: Orbit, with_blur: bool = False
) -> ScanStatistics:
    """From these views and rows."""
    geometry, views = source.geometry[rays], np.arange(source.geometry.views)[rays[0]]
    places = min(_PLACES * int(np.clip(orbit.rounds, 1, 4)), -(-geometry.views // 3))
    firsts = np.linspace(0, max(geometry.views - 3, 0), places).astype(int)
    stride = -(-geometry.rows // _ROWS)
    middle = slice(max(geometry.rows - _ROWS, 0) // 2, (geometry.rows + _ROWS) // 2)
    triples, bands = [], []
    profiles: list[Profile] = []
    for first in firsts:
        scan = source.read(views[first : first + 3], rays[1])
        triples.append(scan[:, stride // 2 :: stride])
        bands.append(beside_metal(scan[:, middle]))
        profiles += outline_profiles(scan) if with_blur else []
    correlation = measure_correlation(bands, orbit.focal_spots)
    y = np.stack([np.where(scan.weights[0] > 0, scan.line_integrals[0], 0) for scan in triples])
    w = np.stack([scan.weights[0] for scan in triples])
    shadow = np.maximum(y, 0, dtype=float) + 1e-12 * (w > 0)
    weight = float(np.exp(np.average(np.log(np.where(w > 0, w, 1)), weights=shadow))) if w.any() else 1.0
    plain = [beside_metal(scan) for scan in triples]
    unit_noise, purer_noise = _unit_noise(plain, _shadow_level(y, w), correlation, stride)
    offsets = ray_offsets(triples[0].geometry)
    truncation = measure_truncation(triples, y, w, unit_noise, orbit, geometry)
    attenuation, noise = _attenuation(y, offsets), unit_noise / weight**0.5
    w = np.stack([scan.weights[0] for scan in plain])
    through_a_voxel = attenuation * orbit.pixel_at_axis[1]
    texture = measure_texture(y, w, purer_noise / weight**0.5, correlation[1], weight, through_a_voxel)
    return ScanStatistics(
        attenuation, noise, weight, truncation, texture, correlation, outline_blur(profiles)
    )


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


def _unit_noise(
    triples: list[Scan], level: float, correlation: tuple[Correlation, Correlation], stride: int
) -> tuple[float, float]:
    """The standard deviation of a sample of weight 1, in the shadow.

    Differences hold the noise and some of the object, so the smallest of several kinds is the best.
    They skip the neighbours that share most of a pixel's noise, and allow for what the others share.
    The triples hold every ``stride``-th row.
    The second figure admits differences along all three axes too; the strength for ``counts`` does not.
    """
    (by_rows, by_columns), row_lag = correlation, -(-correlation[0].lag // stride)
    in_row, in_column = by_columns.gain(2, by_columns.lag), by_rows.gain(2, row_lag * stride)
    kinds: list[list[Float64]] = [[], [], [], []]
    for scan in triples:
        y, w = scan.line_integrals, scan.weights
        variance = np.divide(1, w, out=np.full(w.shape, np.inf), where=(w > 0) & (y >= level), dtype=float)
        along = _differences(y, variance, 2, by_columns.lag)
        across = _differences(*along, 1, row_lag)
        mixed = across, _differences(*along, 0, 1), _differences(*across, 0, 1)
        for found, (bend, spread) in zip(kinds, (along, *mixed), strict=True):
            found.append(np.stack([np.abs(bend) / np.sqrt(spread), spread])[:, np.isfinite(spread)])
    gains = (in_row, in_row * in_column) * 2
    sizes = [_median_size(*np.hstack(found)) / gain**0.5 for found, gain in zip(kinds, gains, strict=True)]
    plain, purer = (float(np.nan_to_num(min(each), posinf=0)) / NORMAL_MEDIAN for each in (sizes[:3], sizes))
    return plain, purer


def _median_size(sizes: Float64, spread: Float64) -> float:
    if len(sizes) <= 50:
        return np.inf
    # In the noisiest quarter the object counts least. Being fewer, they must undercut by a margin.
    return min(np.median(sizes), 1.05 * np.median(sizes[spread >= np.percentile(spread, 75)]))
