"""Whether the object is wider than the scanned field, and how wide it is then taken to be."""

from dataclasses import dataclass

import numpy as np

from ..analytic.redundancy import OFFSET_FROM
from ..core.arrays import Float32, Float64
from ..core.messages import warn
from ..model.geometry import Geometry, Orbit
from ..model.geometry.lines import THIN_RIM
from ..model.scan import Scan
from ..prepare.detector.air import Air, outer_columns
from ..prepare.detector.inspection import air_of
from ..prepare.detector.survey import ray_offsets
from .layers import crossed_radius, one_sided


@dataclass(frozen=True)
class Truncation:
    truncated: bool
    """Whether the object's shadow leaves the detector sideways."""
    radius: float
    """The radius about the axis that holds the object, in mm."""


def measure_truncation(
    triples: list[Scan], y: Float32, w: Float32, unit_noise: float, orbit: Orbit, geometry: Geometry
) -> Truncation:
    """From runs of three views all over the scan, of which y and w are the first."""
    radius = orbit.fan_radius
    air = air_of(np.where(w > 0, y, np.float32(np.nan)), np.arange(y.shape[1]), geometry)
    excess = _excess_width(y, w, air, unit_noise, _edge_shares(triples, orbit))
    if orbit.layer and one_sided(orbit.layer) and (excess or orbit.layer.tomosynthesis):
        radius = max(radius, crossed_radius(orbit.layer))
    elif excess:
        radius = max(radius, min(radius * float(np.clip(1.15 * excess, 1.25, 4)), 0.8 * orbit.source_to_axis))
    return Truncation(bool(excess), radius)


def warn_of_truncation(orbit: Orbit, truncation: Truncation) -> None:
    if truncation.truncated and not (orbit.layer and one_sided(orbit.layer)):
        warn(
            f"The object is wider than the scanned field, whose radius is {orbit.field_radius:.4g} mm. "
            "What lies outside it is estimated, and the values inside may have a small offset.",
            "wider-than-field",
        )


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
