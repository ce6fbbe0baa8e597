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

_FLAT_ERROR = 0.05
"""A flat is easily off by so much. A fainter shadow that never changes is no sign of an object."""


@dataclass(frozen=True)
class Truncation:
    truncated: bool
    """Whether the object's shadow leaves the detector sideways."""
    radius: float
    """The radius about the axis that holds the object, in mm."""
    edge: float = 0.0
    """The line integral at the field's edge, as a mean over the views, in the rows where it is largest."""
    mu_water: float | None = None

    def offsets(self, field_radius: float) -> tuple[float, float]:
        """The range, in 1/mm, of the error that the unmeasured rays leave near the axis.

        With g(s) the views' mean shadow, the value on the axis is −∫ g'(s) / s ds / π. If g only falls beyond
        the field's radius F, that part adds between 0, for a vast object, and g(F) / πF, for one that ends at
        once. The reconstruction adds about what a disc of the assumed radius would.
        """
        most, ratio = self.edge / (np.pi * field_radius), max(self.radius / field_radius, 1.001)
        assumed = most * float(np.arccos(1 / ratio) / np.sqrt(ratio**2 - 1))
        return assumed - most, assumed


def measure_truncation(
    triples: list[Scan], y: Float32, w: Float32, unit_noise: float, orbit: Orbit, geometry: Geometry
) -> Truncation:
    """From runs of three views all over the scan, of which y and w are the first."""
    radius = orbit.fan_radius
    air = air_of(np.where(w > 0, y, np.float32(np.nan)), np.arange(y.shape[1]), geometry)
    axis = int(np.abs(ray_offsets(triples[0].geometry)).argmin())
    excess, edge = _excess_width(y, w, air, unit_noise, _edge_shares(triples, orbit), axis)
    if orbit.layer and one_sided(orbit.layer) and (excess or orbit.layer.tomosynthesis):
        radius = max(radius, crossed_radius(orbit.layer))
    elif excess:
        radius = max(radius, min(radius * float(np.clip(1.15 * excess, 1.25, 4)), 0.8 * orbit.source_to_axis))
    return Truncation(bool(excess), radius, edge, triples[0].mu_water)


def warn_of_truncation(orbit: Orbit, truncation: Truncation) -> None:
    if truncation.truncated and not (orbit.layer and one_sided(orbit.layer)):
        low, high = truncation.offsets(max(orbit.field_radius, 1e-30))
        water = truncation.mu_water
        in_hu = f" ({1000 * low / water:+.0f} to {1000 * high / water:+.0f} HU)" if water else ""
        warn(
            f"The object is wider than the scanned field, whose radius is {orbit.field_radius:.4g} mm. "
            f"What lies outside it is estimated, so the values may be offset by {low:+.2g} to {high:+.2g} "
            f"/mm{in_hu} near the axis, and by more towards the rim.",
            "wider-than-field",
        )


def _edge_shares(samples: list[Scan], orbit: Orbit) -> Float64:
    """How far out the detector's first and last columns lie, as (view, 2) shares of the field's radius."""
    views = samples if orbit.detector_shifts else samples[:1]
    offsets = np.abs([ray_offsets(scan.geometry) for scan in views])
    edges = offsets[:, :2].max(axis=1), offsets[:, -2:].max(axis=1)
    return np.stack(edges, axis=1) / max(min(offsets.max(), orbit.field_radius), 1e-30)


def _excess_width(
    y: Float32, w: Float32, air: Air, unit_noise: float, edge_shares: Float64, axis: int
) -> tuple[float, float]:
    """How many times wider than the detector the object is, taken as an ellipse, and its shadow at the edge.

    Both are 0 if it fits the field. ``axis`` is the column nearest to the axis.
    """
    if air.fault in ("shaded", "inverted"):
        return 0.0, 0.0  # The edges are dark for another reason, of which the user is warned.
    # Air that seems a little too bright may be a phase fringe, and must not turn real air into a shadow.
    levels = air.in_each_view(y.shape[2])
    y = (y - (levels if air.is_off else np.maximum(levels, 0))).astype(np.float32)
    # Collimated columns and the corners of a round screen have weight 0; the field ends before them.
    rim_y, rim_w = (np.nan_to_num(outer_columns(np.where(w > 0, a, np.nan), 2)) for a in (y, w))
    widths = (w > 0).any(axis=0).sum(axis=1)
    rim_w[:, widths < 0.9 * widths.max()] = 0  # Where a round screen narrows, it cuts objects that fit.
    bands = np.array_split(np.arange(y.shape[1]), min(y.shape[1], 4))
    excess, edge, leaves_field, highest = 0.0, 0.0, False, float(np.percentile(y, 99.5))
    doubt = (
        0.0 if air.fault == "too bright" else max(_flat_error(y[:, r], w[:, r], unit_noise) for r in bands)
    )
    # The short side of an offset detector lies inside the field, so a shadow on it proves nothing.
    for side, share in enumerate(edge_shares.T):
        for rows in bands:
            certainty = np.maximum(rim_w[:, rows, side].sum(axis=(1, 2), dtype=float), 1e-300)
            value = (rim_w * rim_y)[:, rows, side].sum(axis=(1, 2), dtype=float) / certainty
            shaded = value > 0.02 * highest + doubt + 5 * unit_noise / np.sqrt(certainty)
            shaded &= share >= THIN_RIM
            middle = y[:, rows, axis].mean(axis=1)
            is_still = np.std(value) < 2 * np.median(unit_noise / np.sqrt(certainty)) + 1e-4
            if is_still and max(value.mean(), middle.mean()) < _FLAT_ERROR:
                continue
            if (shaded & (outer := np.broadcast_to(share >= OFFSET_FROM, shaded.shape))).any():
                leaves_field, edge = True, max(edge, float((value * shaded)[outer].mean()))
            if shaded.any():
                ratio = np.minimum(
                    value[shaded] / y[shaded][:, rows].mean(axis=1).max(axis=1).clip(1e-20), 0.99
                )
                excess = max(excess, float(1 / np.sqrt(1 - ratio.max() ** 2)))
    return (excess, edge) if leaves_field else (0.0, 0.0)


def _flat_error(y: Float32, w: Float32, unit_noise: float) -> float:
    """How dark a wrong flat may make the air. Nothing is brighter than air, and the flat errs both ways."""
    certainty = np.maximum(w.sum(axis=1, dtype=float), 1e-300)
    beyond_noise = (w * y).sum(axis=1, dtype=float) / certainty + 3 * unit_noise / np.sqrt(certainty)
    return 2 * max(-float(np.percentile(beyond_noise, 1)), 0.0)
