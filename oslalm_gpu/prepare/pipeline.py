"""Calibration and the corrections on line integrals, in their order."""

from copy import copy

import numpy as np

from ..messages import warn
from ..scan import Scan
from .air import remove_drift
from .calibration import calibrate
from .gaps import fill_gaps
from .options import Corrections
from .outliers import mask_without_geometry
from .stripes import Stripes, mask_defects, subtract_offsets

_RECORD = "corrections"
"""The key in a scan's metadata that holds, for each step that has run, whether it changed anything."""


def correct(
    scan: Scan,
    corrections: Corrections | None = None,
    *,
    find_axis: bool = False,
    find_roll: bool = False,
    find_sense: bool = False,
) -> Scan:
    """Calibrate and correct a scan, whose arrays change in place. No correction runs on a scan twice."""
    corrections = corrections or Corrections()
    record = scan.metadata.get(_RECORD)
    done = dict(record) if isinstance(record, dict) else {}
    outliers, drift, rings = (
        getattr(corrections, name) and name not in done for name in ("fix_outliers", "fix_drift", "fix_rings")
    )
    scan = copy(scan)
    for name in ("line_integrals", "weights"):
        vars(scan)[name] = np.require(getattr(scan, name), requirements="W")
    if outliers:
        done["fix_outliers"] = mask_without_geometry(scan)
    if drift:
        done["fix_drift"] = remove_drift(scan)
    geometry = calibrate(
        scan, axis=find_axis, roll=find_roll, sense=find_sense, check=corrections.check_geometry
    )
    vars(scan).update(geometry=geometry, metadata={**scan.metadata, _RECORD: done})
    fill_gaps(scan.line_integrals, scan.weights)
    stripes = Stripes.of(scan) if outliers or rings else None
    if outliers and mask_defects(scan, stripes):
        done["fix_outliers"] = True
        fill_gaps(scan.line_integrals, scan.weights)
        stripes = Stripes.of(scan)
    if rings:
        done["fix_rings"] = subtract_offsets(scan, stripes)
    if corrections.beam_hardening and "beam_hardening" in done:
        warn("This scan's beam hardening was corrected when it was converted, and is not corrected again.")
    elif corrections.beam_hardening:
        from .hardening import correct_beam_hardening

        done["beam_hardening"] = list(correct_beam_hardening(scan, corrections.beam_hardening))
    return scan
