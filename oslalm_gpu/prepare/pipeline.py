"""Calibration and the corrections on line integrals, in their order."""

from copy import copy

from ..scan import Scan
from .air import remove_drift
from .calibration import calibrate
from .gaps import fill_gaps
from .options import Corrections
from .outliers import mask_lost_views, mask_stray_hits, mask_stuck_pixels
from .stripes import Stripes, mask_defects, remove_rings

_RECORD = "corrections"
"""The key in a scan's metadata that holds, for each step that has run, whether it changed anything."""


def correct(
    scan: Scan,
    corrections: Corrections,
    *,
    find_axis: bool = False,
    find_roll: bool = False,
    find_sense: bool = False,
) -> Scan:
    """Calibrate and correct a scan, whose arrays change in place. No correction runs on a scan twice."""
    record = scan.metadata.get(_RECORD)
    done = dict(record) if isinstance(record, dict) else {}
    outliers, drift, rings = (
        getattr(corrections, name) and name not in done for name in ("fix_outliers", "fix_drift", "fix_rings")
    )
    scan = copy(scan)
    if outliers:
        done["fix_outliers"] = mask_lost_views(scan) | mask_stuck_pixels(scan) | mask_stray_hits(scan)
    if drift:
        done["fix_drift"] = remove_drift(scan)
    geometry = calibrate(
        scan, axis=find_axis, roll=find_roll, sense=find_sense, check=corrections.check_geometry
    )
    vars(scan).update(geometry=geometry, metadata={**scan.metadata, _RECORD: done})
    fill_gaps(scan.line_integrals, scan.weights)
    stripes = Stripes.of(scan) if outliers or rings else None
    if outliers and stripes and mask_defects(scan, stripes):
        done["fix_outliers"] = True
        fill_gaps(scan.line_integrals, scan.weights)
        stripes = Stripes.of(scan)
    if rings:
        done["fix_rings"] = remove_rings(scan, stripes)
    return scan
