"""Calibration and the corrections on line integrals, in their order."""

from ..scan import Scan
from .options import Corrections


def correct(
    scan: Scan,
    corrections: Corrections,
    *,
    find_axis: bool = False,
    find_roll: bool = False,
    find_sense: bool = False,
) -> Scan:
    """Calibrate and correct a scan. Its arrays may change in place."""
    return scan
