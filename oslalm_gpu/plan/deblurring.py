"""The blur that a run undoes, and the operator that puts it into the forward model."""

import numpy as np

from ..backends.gaussian import MOST_SIGMA, GaussianBlur
from ..backends.interface import DetectorOperator
from ..core.errors import InputError
from ..core.messages import note, warn
from ..model.geometry import Orbit
from .statistics import ScanStatistics

_LEAST_BLUR = 0.3
"""In pixels. A pixel's own width blurs as much, and a sharp outline is measured as up to 0.25."""


def measured_blur(statistics: ScanStatistics) -> float:
    """σ in columns, or 0. The outline shows all of it; the noise, only what comes after the photons."""
    outline, shared = statistics.outline_blur, statistics.correlation[1].blur
    if outline is not None and outline >= _LEAST_BLUR:
        note(f"Undoing a blur of {outline:.2f} pixels, measured on the outline of the object's shadow.")
        return outline
    if outline is not None:
        note(f"The object's outline is blurred by under {_LEAST_BLUR} pixels, so no blur is undone.")
        return 0.0
    if shared >= _LEAST_BLUR:
        note(
            f"Undoing a blur of {shared:.2f} pixels, measured from the noise that neighbouring pixels share. "
            "The object's outline does not tell the rest, such as the focal spot's."
        )
        return round(shared, 2)
    warn(
        "Neither the object's outline nor the noise tells the detector's blur, so none is undone. "
        "Measure it on an edge, and give it as detector_blur.",
        "blur-not-measured",
        {"detector_blur": 0.0},
    )
    return 0.0


def model_blur(
    sigma: float, orbit: Orbit, binning: tuple[int, int], matching: tuple[float, float]
) -> tuple[tuple[DetectorOperator, ...], tuple[float, float]]:
    """The operators for a blur of ``sigma`` columns, and what is left of the ``matching`` variances.

    The blur is as wide in mm across rows as across columns. It also keeps edges from ringing as the data's
    own blur would, and so takes that one's place.
    """
    if not sigma:
        return (), matching
    height, width = orbit.pixel_at_axis
    down, across = np.array([sigma * width / height * (orbit.geometry.rows > 1), sigma]) / binning
    if down > MOST_SIGMA:
        raise InputError(
            f"detector_blur comes to {down:.1f} rows, and {MOST_SIGMA} is the most. Bin the rows."
        )
    variances = float(down**2), float(across**2)
    left = np.maximum(np.subtract(matching, variances), 0)
    return (GaussianBlur.of(variances),), (float(left[0]), float(left[1]))
