"""The axis column, the detector's roll and the sense of rotation, from the data themselves."""

from dataclasses import dataclass

import numpy as np

from ...core.messages import Message, note, warn
from ...model.geometry import Geometry
from ...model.scan import Scan
from ...sources.corrected import Fitted
from ...sources.shared import SharedSource
from ..correction import Context, Correction, NewGeometry
from ..options import Corrections
from .axis import axis_of, with_axis, with_opposite_sense
from .axis_fit import Match, broad_mismatch, contradicts, refine, search
from .opposite_rays import BinnedScan, circles_the_axis

_WORST_MISMATCH, _ROUGH_MISMATCH = 0.5, 0.25
_LEAST_ERROR, _WORST_ERROR = 0.03, 0.5
"""Standard errors in pixels: what sampling alone leaves, and the most that is trusted."""
_TOLERANCE = 1.0
"""How many pixels a stated axis may be off without a warning."""
MISALIGNED = _WRONG_SENSE, _WRONG_AXIS, _WRONG_ROLL = "wrong-sense", "wrong-axis", "wrong-roll"
"""The codes of the warnings that blame the alignment."""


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
    """Find a ``scan``'s axis column, and its roll unless ``roll`` is false, by comparing opposite rays."""
    binned = BinnedScan.of(scan)
    return _estimate(binned, scan.geometry, search(binned, scan.geometry), roll)


class Calibration(Correction):
    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        geometry = calibrate(
            source,
            axis="axis_column" in context.find,
            roll="roll_deg" in context.find,
            sense="sense" in context.find,
            check=options.check_geometry,
            stored_columns=context.stored_columns,
        )
        return None if geometry is source.geometry else NewGeometry(geometry)


def calibrate(
    source: SharedSource,
    *,
    axis: bool,
    roll: bool,
    sense: bool,
    check: bool,
    stored_columns: tuple[float, float],
) -> Geometry:
    """The scan's geometry with the chosen values found. With ``check``, warn if the others are wrong."""
    geometry = source.geometry
    wanted = axis or roll or sense
    if not (wanted or (check and circles_the_axis(geometry))):
        return geometry
    binned = BinnedScan.of(source, quick=not wanted)
    match = search(binned, geometry)
    if sense or check:
        opposite = with_opposite_sense(geometry)
        verdict, opposite_match = _sense_verdict(binned, geometry, match, opposite)
        if sense:
            _report_sense(verdict)
            if verdict == "reversed":
                geometry, match = opposite, opposite_match
        elif verdict == "reversed":
            warn(
                "The data contradict the stated sense of rotation: opposite rays agree far better with "
                "the other one. Change the sign of the angles, or give --sense reversed.",
                _WRONG_SENSE,
                {"sense": "reversed"},
            )
            # The axis does not depend on the sense, but shows only with the right one.
            found = _settle_axis(binned, opposite, opposite_match, axis, roll, check, stored_columns)
            return with_axis(geometry, *axis_of(found)) if axis or roll else geometry
    return _settle_axis(binned, geometry, match, axis, roll, check, stored_columns)


def _settle_axis(
    binned: BinnedScan,
    geometry: Geometry,
    match: Match | None,
    axis: bool,
    roll: bool,
    check: bool,
    stored: tuple[float, float],
) -> Geometry:
    # Both are fitted even if one is given, so that an error in that one does not leak into the other.
    estimate = _estimate(binned, geometry, match, roll=True)
    if check and match and estimate.mismatch < _ROUGH_MISMATCH:
        found = with_axis(geometry, estimate.axis_column, estimate.roll_deg)
        complaints = _complaints(estimate, geometry, axis=not axis, roll=not roll, stored=stored)
        if complaints and contradicts(binned, geometry, found, match.blur):
            for complaint in complaints:
                warn(complaint)
    if axis and _report_axis(estimate, geometry, stored):
        geometry = with_axis(geometry, axis_column=estimate.axis_column)
    if roll and _report_roll(estimate, geometry):
        geometry = with_axis(geometry, roll_deg=estimate.roll_deg)
    return geometry


def _estimate(binned: BinnedScan, geometry: Geometry, match: Match | None, roll: bool) -> AxisEstimate:
    column, roll_deg = axis_of(geometry)
    if match is None:
        lack = (
            "opposite rays are lacking: they take a circle or helix of 180°, 12 views a turn, a pitch under 2"
        )
        return AxisEstimate(column, roll_deg, np.inf, np.inf, 1.0, lack)
    start = with_axis(geometry, match.axis_column)
    fit = refine(binned, start, match.blur, roll=roll)
    roll_error = np.hypot(fit.roll_error_deg, _LEAST_ERROR / _pixels_per_degree(geometry))
    # A roll also lifts one end of each row, which counts on a detector that is wider than high.
    if not roll_error * max(_pixels_per_degree(geometry), np.radians(geometry.columns / 2)) < _WORST_ERROR:
        roll_error = np.inf
        if roll and binned.shows_roll:
            fit = refine(binned, start, match.blur, roll=False)
    mismatch, doubt = min(fit.mismatch, match.mismatch), None
    if mismatch > _WORST_MISMATCH:
        discord = (
            "opposite rays agree at no position; the angles or distances may be wrong, or the part "
            "of the object that is seen from both sides may show no detail"
        )
        return AxisEstimate(column, roll_deg, np.inf, np.inf, mismatch, discord)
    if mismatch > _ROUGH_MISMATCH:
        doubt = "opposite rays agree only roughly; the object may have moved, or be lost in noise"
    elif broad_mismatch(binned, with_axis(geometry, fit.axis_column, fit.roll_deg)) > _WORST_MISMATCH:
        doubt = "opposite rays agree in some detail, but not in the object's broad shape"
    elif fit.axis_error > _WORST_ERROR:
        doubt = "the views or the details are too few to fix it to half a pixel"
    axis_error = float(np.hypot(fit.axis_error, _LEAST_ERROR))
    return AxisEstimate(fit.axis_column, fit.roll_deg, axis_error, float(roll_error), mismatch, doubt)


def _pixels_per_degree(geometry: Geometry) -> float:
    """How far a roll of one degree moves the axis in the end rows."""
    aspect = np.linalg.norm(geometry.v[0]) / np.linalg.norm(geometry.u[0])
    return float(np.radians(1) * aspect * geometry.rows / 2)


def _complaints(
    estimate: AxisEstimate, geometry: Geometry, axis: bool, roll: bool, stored: tuple[float, float]
) -> list[Message]:
    column, roll_deg = axis_of(geometry)
    first, step = stored
    complaints = []
    if axis and abs(estimate.axis_column - column) - 4 * estimate.axis_error > _TOLERANCE:
        complaints.append(
            Message(
                f"The data put the axis at column {first + step * estimate.axis_column:.2f}, not at the "
                "stated "
                f'{first + step * column:.2f}. Correct axis_column, or set it to "auto".',
                _WRONG_AXIS,
                {"axis_column": "auto"},
            )
        )
    excess = abs(estimate.roll_deg - roll_deg) - 3 * estimate.roll_error_deg
    if roll and excess * _pixels_per_degree(geometry) > _TOLERANCE:
        complaints.append(
            Message(
                f"The data show a detector roll of {estimate.roll_deg:.2f}°, not the stated "
                f"{roll_deg:z.2f}°. "
                'Correct roll_deg, or set it to "auto".',
                _WRONG_ROLL,
                {"roll_deg": "auto"},
            )
        )
    return complaints


def _report_axis(estimate: AxisEstimate, geometry: Geometry, stored: tuple[float, float]) -> bool:
    """Returns whether the axis was found."""
    column, stated = (stored[0] + stored[1] * each for each in (estimate.axis_column, axis_of(geometry)[0]))
    if estimate.doubt:
        has_guess = abs(column - stated) > _LEAST_ERROR
        warn(
            f"The axis column stays {stated:.2f}, since its estimate{f', {column:.2f},' * has_guess} cannot "
            f"be trusted: {estimate.doubt}. Compare positions with `oslalm preview`, and give axis_column.",
            "doubtful-axis",
            {"axis_column": round(column, 2)} if has_guess else None,
        )
        return False
    note(f"Found the axis at column {column:.2f} ± {stored[1] * estimate.axis_error:.2f}.")
    return True


def _report_roll(estimate: AxisEstimate, geometry: Geometry) -> bool:
    """Returns whether the roll was found."""
    if estimate.doubt or np.isinf(estimate.roll_error_deg):
        cause = estimate.doubt or "it takes more rows that show the object, or more views"
        warn(
            f"The roll cannot be found, and stays {axis_of(geometry)[1]:z.3f}°: {cause}. Give roll_deg.",
            "doubtful-roll",
        )
        return False
    note(f"Found a detector roll of {estimate.roll_deg:z.3f}° ± {estimate.roll_error_deg:.3f}°.")
    return True


def _sense_verdict(
    binned: BinnedScan, geometry: Geometry, match: Match | None, opposite: Geometry
) -> tuple[str, Match | None]:
    """Whether the sense is "confirmed", "reversed" or "open"; and the match for the opposite sense."""
    rival = search(binned, opposite, match.blur if match and match.mismatch < 0.1 else None)
    if match is None or rival is None:
        return "open", rival
    stated, other = match.mismatch, rival.mismatch
    if match.blur != rival.blur:
        # Blur hides differences, so both are judged at the blur of the better one.
        better, worse = (match, opposite) if stated < other else (rival, geometry)
        again = search(binned, worse, better.blur) or better
        stated, other = (stated, again.mismatch) if stated < other else (again.mismatch, other)
    low, high = sorted((stated, other))
    if low > _WORST_MISMATCH or high < 1.5 * low + 0.005:
        return "open", rival
    return "confirmed" if stated < other else "reversed", rival


def _report_sense(verdict: str) -> None:
    if verdict == "open":
        warn(
            "The data do not show the sense of rotation, so the file's angles are used as they are. "
            "If edges away from the axis come out doubled, give --sense reversed.",
            "open-sense",
            {"sense": "reversed"},
        )
    else:
        action = "keep their sign" if verdict == "confirmed" else "change their sign"
        note(f"Settled the sense of rotation from opposite rays: the file's angles {action}.")
