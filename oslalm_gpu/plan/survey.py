"""What a sample of the views tells about the object and the noise, before anything is reconstructed."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Float32, Float64
from ..geometry import Orbit
from ..scan import Scan, ScanSource

_PLACES = 16
_ROWS = 32
_NORMAL_MEDIAN = 0.6745  # The median of |n| for a standard normal n.


@dataclass(frozen=True)
class Survey:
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


def survey_scan(source: ScanSource, rays: tuple[slice, slice], orbit: Orbit) -> Survey:
    """Survey these views and rows."""
    geometry, views = source.geometry[rays], np.arange(source.geometry.views)[rays[0]]
    places = min(_PLACES * int(np.clip(orbit.turns, 1, 4)), -(-geometry.views // 3))
    firsts = np.linspace(0, max(geometry.views - 3, 0), places).astype(int)
    stride = -(-geometry.rows // _ROWS)
    triples = [source.read(views[first : first + 3], rays[1])[:, stride // 2 :: stride] for first in firsts]
    y = np.stack([np.where(scan.weights[0] > 0, scan.line_integrals[0], 0) for scan in triples])
    w = np.stack([scan.weights[0] for scan in triples])
    shadow = np.maximum(y, 0, dtype=float) + 1e-12 * (w > 0)
    weight = float(np.exp(np.average(np.log(np.where(w > 0, w, 1)), weights=shadow))) if w.any() else 1.0
    unit_noise = _unit_noise(triples, float(np.percentile(y, 90)) / 4)
    offsets = _ray_offsets(triples[0])
    radius = orbit.source_to_axis * float(np.sin(np.abs(orbit.fan_rad).max()))
    excess = _excess_width(y, w, unit_noise, orbit, offsets)
    if excess:
        radius = max(radius, min(radius * float(np.clip(1.15 * excess, 1.25, 4)), 0.8 * orbit.source_to_axis))
    return Survey(_attenuation(y, offsets), unit_noise / weight**0.5, weight, bool(excess), radius)


def _ray_offsets(scan: Scan) -> Float64:
    """The signed distance at which each column's ray passes the axis."""
    geometry = scan.geometry[0]
    x, y, _ = geometry.source[0]
    dx, dy, _ = (
        geometry.positions((geometry.rows - 1) / 2, np.arange(geometry.columns))[0] - geometry.source
    ).T
    return (x * dy - y * dx) / np.hypot(dx, dy)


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


def _unit_noise(triples: list[Scan], level: float) -> float:
    """The standard deviation of a sample of weight 1, in the shadow.

    Second differences hold noise and some of the object, so the smaller of two kinds is the better.
    A detector's blur ties a pixel's noise to its neighbours', but not to the third one's or the next view's.
    """
    along_rows, along_views = [], []
    for scan in triples:
        y, w = scan.line_integrals, scan.weights
        variance = np.divide(1, w, out=np.full(w.shape, np.inf), where=w > 0)
        bend, spread = y[0, :, :-6] - 2 * y[0, :, 3:-3] + y[0, :, 6:], variance[0]
        spread = spread[:, :-6] + 4 * spread[:, 3:-3] + spread[:, 6:]
        along_rows.append((np.abs(bend) / np.sqrt(spread))[(y[0, :, 3:-3] >= level) & np.isfinite(spread)])
        if len(y) == 3:
            bend, spread = y[0] - 2 * y[1] + y[2], variance[0] + 4 * variance[1] + variance[2]
            along_views.append((np.abs(bend) / np.sqrt(spread))[(y[1] >= level) & np.isfinite(spread)])
    samples = (np.concatenate([[], *kind]) for kind in (along_rows, along_views))
    return min((float(np.median(values)) for values in samples if len(values)), default=0.0) / _NORMAL_MEDIAN


def _excess_width(y: Float32, w: Float32, unit_noise: float, orbit: Orbit, offsets: Float64) -> float:
    """How many times wider than the detector the object is, taken as an ellipse; 0 if it fits."""
    bands = np.array_split(np.arange(y.shape[1]), min(y.shape[1], 4))
    excess, highest = 0.0, float(np.percentile(y, 99.5))
    for edge in (slice(0, 2), slice(-2, None)):
        # Over a whole turn, the far side of an offset detector alone bounds the field.
        if orbit.arc_rad >= 2 * np.pi and np.abs(offsets[edge]).max() < 0.8 * np.abs(offsets).max():
            continue
        for rows in bands:
            certainty = np.maximum(w[:, rows, edge].sum(axis=(1, 2), dtype=float), 1e-300)
            value = (w * y)[:, rows, edge].sum(axis=(1, 2), dtype=float) / certainty
            shaded = value > 0.02 * highest + 5 * unit_noise / np.sqrt(certainty)
            if shaded.any():
                ratio = np.minimum(
                    value[shaded] / y[shaded][:, rows].mean(axis=1).max(axis=1).clip(1e-20), 0.99
                )
                excess = max(excess, float(1 / np.sqrt(1 - ratio.max() ** 2)))
    return excess
