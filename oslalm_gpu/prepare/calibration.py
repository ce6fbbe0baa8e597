"""The axis column, the detector's roll and the sense of rotation, from the data themselves."""

from dataclasses import dataclass

import numpy as np

from ..geometry import Geometry
from ..messages import note, warn
from ..scan import Scan
from .axis import axis_of, with_axis, with_opposite_sense
from .axis_fit import AxisFit, Match, refine, search
from .opposite_rays import Sketch

_PAIRS_TO_FIT, _PAIRS_TO_CHECK = 120_000, 25_000
_WORST_MISMATCH = 0.5
_WORST_ERROR = 0.5
"""In pixels, as a standard error."""
_TOLERANCE = 1.0
"""How many pixels a stated axis may be off without a warning."""


@dataclass(frozen=True)
class AxisEstimate:
    """The axis as the data show it. Errors are standard errors, infinite for what was not measured."""

    axis_column: float
    roll_deg: float
    axis_error: float
    roll_error_deg: float
    mismatch: float
    """0 if opposite rays agree, and about 1 if they are unrelated."""
    doubt: str | None
    """Why the estimate cannot be trusted, or None if it can."""


def estimate_axis(scan: Scan, *, roll: bool = True) -> AxisEstimate:
    """Find the axis column, and the roll unless ``roll`` is false, by comparing opposite rays."""
    sketch = Sketch.of(scan, _PAIRS_TO_FIT)
    return _estimate(sketch, scan.geometry, search(sketch, scan.geometry), axis=True, roll=roll)


def calibrate(scan: Scan, *, axis: bool, roll: bool, sense: bool, check: bool) -> Geometry:
    """The scan's geometry with the chosen values found. With ``check``, warn if the others are wrong."""
    geometry = scan.geometry
    wanted = axis or roll or sense
    if not (wanted or check):
        return geometry
    sketch = Sketch.of(scan, _PAIRS_TO_FIT if wanted else _PAIRS_TO_CHECK)
    match = search(sketch, geometry)
    if sense or check:
        opposite = with_opposite_sense(geometry)
        verdict, opposite_match = _sense_verdict(sketch, geometry, match, opposite)
        if sense:
            _report_sense(verdict)
            if verdict == "reversed":
                geometry, match = opposite, opposite_match
        elif verdict == "reversed":
            warn(
                "The data contradict the stated sense of rotation: opposite rays agree far better with "
                "the other one. Change the sign of the angles."
            )
            # The axis does not depend on the sense, but shows only with the right one.
            found = _settle_axis(sketch, opposite, opposite_match, axis, roll, check)
            return with_axis(geometry, *axis_of(found)) if axis or roll else geometry
    return _settle_axis(sketch, geometry, match, axis, roll, check)


def _settle_axis(
    sketch: Sketch, geometry: Geometry, match: Match | None, axis: bool, roll: bool, check: bool
) -> Geometry:
    # Both are fitted even if one is given, so that an error in that one does not leak into the other.
    estimate = _estimate(sketch, geometry, match, axis=True, roll=True)
    if estimate.doubt or not _roll_is_known(estimate, geometry):
        estimate = _estimate(sketch, geometry, match, axis=True, roll=False)
    column, roll_deg = axis_of(geometry)
    measured = estimate.mismatch < _WORST_MISMATCH and np.isfinite(estimate.axis_error)
    found_column = found_roll = None

    if axis:
        found_column = estimate.axis_column if measured else None
        if estimate.doubt:
            warn(
                f"The axis column, taken as {estimate.axis_column if measured else column:.2f}, cannot be "
                f"trusted: {estimate.doubt}. Compare positions with `oslalm preview`, and give axis_column."
            )
        else:
            note(
                f"Found the axis at column {estimate.axis_column:.2f} ± {max(estimate.axis_error, 0.01):.2f}."
            )
    elif check and measured and abs(estimate.axis_column - column) > _TOLERANCE + 4 * estimate.axis_error:
        warn(
            f"The data put the axis at column {estimate.axis_column:.2f}, not at the stated {column:.2f}. "
            'Correct axis_column, or set it to "auto".'
        )

    known = not estimate.doubt and _roll_is_known(estimate, geometry)
    if roll and known:
        found_roll = estimate.roll_deg
        note(f"Found a detector roll of {found_roll:.3f}° ± {max(estimate.roll_error_deg, 0.001):.3f}°.")
    elif roll:
        cause = estimate.doubt or "too few rows show the object"
        warn(
            f"The roll cannot be found, and stays {roll_deg + 0:.3f}°: {cause}. Give roll_deg if it is known."
        )
    elif check and known:
        excess = abs(estimate.roll_deg - roll_deg) - 4 * estimate.roll_error_deg
        if excess * _pixels_per_degree(geometry) > _TOLERANCE:
            warn(
                f"The data show a detector roll of {estimate.roll_deg:.2f}°, not the stated "
                f'{roll_deg:z.2f}°. Correct roll_deg, or set it to "auto".'
            )
    if found_column is None and found_roll is None:
        return geometry
    return with_axis(geometry, found_column, found_roll)


def _estimate(
    sketch: Sketch, geometry: Geometry, match: Match | None, *, axis: bool, roll: bool
) -> AxisEstimate:
    doubt = None
    if match is None:
        fit = AxisFit(*axis_of(geometry))
        doubt = "no ray has an opposite, which takes 180° or more, and in a helix a pitch under 2"
    else:
        fit = refine(sketch, with_axis(geometry, match.axis_column), match.blur, axis=axis, roll=roll)
        if fit.mismatch >= _WORST_MISMATCH or not np.isfinite(fit.axis_error):
            doubt = (
                "opposite rays agree at no position; the angles or distances may be wrong, or the part "
                "of the object that is seen from both sides may show no detail"
            )
        elif fit.axis_error > _WORST_ERROR:
            doubt = f"it is uncertain by {fit.axis_error:.1f} pixels, for lack of views or of detail"
    return AxisEstimate(
        fit.axis_column, fit.roll_deg, fit.axis_error, fit.roll_error_deg, fit.mismatch, doubt
    )


def _pixels_per_degree(geometry: Geometry) -> float:
    """How far a roll of one degree moves the axis in the end rows."""
    aspect = np.linalg.norm(geometry.v[0]) / np.linalg.norm(geometry.u[0])
    return float(np.radians(1) * aspect * geometry.rows / 2)


def _roll_is_known(estimate: AxisEstimate, geometry: Geometry) -> bool:
    return estimate.roll_error_deg < min(0.15, _WORST_ERROR / _pixels_per_degree(geometry))


def _sense_verdict(
    sketch: Sketch, geometry: Geometry, match: Match | None, opposite: Geometry
) -> tuple[str, Match | None]:
    """Whether the sense is "confirmed", "reversed" or "open"; and the match for the opposite sense."""
    rival = search(sketch, opposite, match.blur if match and match.mismatch < 0.1 else None)
    if match is None or rival is None:
        return "open", rival
    stated, other = match.mismatch, rival.mismatch
    if match.blur != rival.blur:
        # Blur hides differences, so both are judged at the blur of the better one.
        better, worse = (match, opposite) if stated < other else (rival, geometry)
        again = search(sketch, worse, better.blur) or better
        stated, other = (stated, again.mismatch) if stated < other else (again.mismatch, other)
    low, high = sorted((stated, other))
    if low > _WORST_MISMATCH or high < 1.5 * low + 0.005:
        return "open", rival
    return "confirmed" if stated < other else "reversed", rival


def _report_sense(verdict: str) -> None:
    if verdict == "open":
        warn(
            "The data do not show the sense of rotation, so the file's angles are used as they are. "
            "If edges away from the axis come out doubled, change their sign."
        )
    else:
        action = "keep their sign" if verdict == "confirmed" else "change their sign"
        note(f"Settled the sense of rotation from opposite rays: the file's angles {action}.")
