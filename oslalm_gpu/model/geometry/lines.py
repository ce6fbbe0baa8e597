"""Which lines of a slice the views measure, and the field that follows from that.

Seen along z, the ray at the fan angle γ of the view at the angle b is the line with the direction b − γ that
passes the axis at R sin γ. The ray at −γ of the view at b + π − 2γ runs along the same line. So the lines at
one distance from the axis make up one circle of directions, and the rays on both sides of the axis fill it.
"""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Float64
from .travel import GAP_OVER_STEP, LEAST_GAP_RAD

THIN_RIM = 0.8
"""A rim beyond this share of the fan comes from a detector that is roughly centred, not offset on purpose."""
_RINGS = 64  # They only matter where the detector shifts, and then place the field's edge to 2 %.
_FINEST_RAD = np.radians(0.25)  # Views that are closer count as one, which keeps a long helix quick.
_NEARLY = 0.95  # Of a half turn, whose ends are known to a step only.


def _gaps(directions: Float64) -> Float64:
    around = np.sort(directions % (2 * np.pi))
    return np.diff(around, append=around[:1] + 2 * np.pi)


def _spacing(angles_rad: Float64, least_gap_rad: float) -> tuple[float, float]:
    """The usual step between views, and from what width on a step is a gap. Few views alone leave none."""
    gaps = np.sort(_gaps(angles_rad))
    gaps = gaps[gaps > _FINEST_RAD / 4]  # Repeated angles make no step.
    if len(gaps) < 2:
        return _FINEST_RAD, least_gap_rad
    # Nine steps in ten are shorter, so uneven steps are no gaps, and several gaps do not hide each other.
    widest = max(GAP_OVER_STEP * gaps[int(0.9 * (len(gaps) - 1))], least_gap_rad)
    return float(gaps[gaps < widest].mean()), float(widest)


def missing_views(angles_rad: Float64, least_gap_rad: float) -> Float64:
    """The angles of the views before and after each gap, as (gap, 2), widest first."""
    around, gaps = np.sort(angles_rad % (2 * np.pi)), _gaps(angles_rad)
    order = np.argsort(-gaps, kind="stable")[: (gaps >= _spacing(angles_rad, least_gap_rad)[1]).sum()]
    return np.stack([around, around + gaps], axis=1)[order]


@dataclass(frozen=True, eq=False)
class MeasuredLines:
    """In rings about the axis. A line belongs to the ring in which it comes closest to the axis."""

    borders_rad: Float64
    """The fan angles between the rings, from 0 to the outermost ray."""
    measured_rad: Float64
    """For each ring, how much of its circle of directions is measured."""
    lost_rad: Float64
    """How much more of it the same views would measure on a detector without edges."""
    visited_rad: float
    """How much of the circle the source visits."""

    @classmethod
    def of(
        cls, angles_rad: Float64, fans_rad: Float64, least_gap_rad: float = LEAST_GAP_RAD
    ) -> "MeasuredLines":
        """For views at these angles, each with its detector's edges at two fan angles."""
        outermost = float(np.abs(fans_rad).max())
        innermost = float(np.abs(fans_rad).min())
        borders = np.union1d(np.linspace(0, outermost, _RINGS + 1), [innermost])
        middles = (borders[1:] + borders[:-1]) / 2
        rings = np.searchsorted(np.append(-middles[::-1], middles), fans_rad).T
        places = (angles_rad % (2 * np.pi) / _FINEST_RAD).round().astype(np.int64)
        _, kept = np.unique((places << 20) + (rings[0] << 10) + rings[1], return_index=True)
        angles, (low, high) = angles_rad[kept], fans_rad[kept].T
        step, widest = _spacing(angles, least_gap_rad)

        def filled(directions: Float64) -> float:
            gaps = _gaps(directions)
            return float(np.where(gaps < widest, gaps, step).sum())

        measured, possible = np.zeros((2, len(middles)))
        for ring, fan in enumerate(middles):
            directions = np.append(angles - fan, angles + fan + np.pi)
            on_detector = np.append((low < fan) & (fan < high), (low < -fan) & (-fan < high))
            measured[ring] = filled(directions[on_detector])
            possible[ring] = measured[ring] if on_detector.all() else filled(directions)
        # Less than a fraction of a step is rounding.
        lost = np.where(possible - measured > step / 4, possible - measured, 0.0)
        return cls(borders, measured, lost, filled(angles))

    @property
    def complete_rad(self) -> float:
        """The fan angle within which the detector's edges cost no line."""
        return float(self.borders_rad[np.append(self.lost_rad > 0, True).argmax()])

    @property
    def field_rad(self) -> float:
        """The fan angle of the field: the complete rings, or all that one side of the fan sweeps.

        Giving up a thin rim buys a field without missing lines. Giving up the wide side of an offset detector
        would lose most of the object, of which a part is fully measured from half a turn on.
        """
        swept = np.flatnonzero(self.measured_rad >= _NEARLY * min(self.visited_rad, np.pi))
        reach = float(self.borders_rad[swept[-1] + 1]) if len(swept) else 0.0
        return self.complete_rad if self.complete_rad >= THIN_RIM * reach else reach
