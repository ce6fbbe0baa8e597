"""What the finished volume leaves unexplained in the data, beside their noise."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..core.arrays import NORMAL_MEDIAN, Float32
from ..core.messages import warn
from ..plan.plan import Plan
from .execution import Execution

_REPORT_VIEWS, _CHECK_VIEWS = 360, 24
_FAR_ABOVE_NOISE, _FAR_OFF = 8.0, 0.05
"""Both must be passed. Sound scans, measured or with metal or scatter, reach 5 and 0.045, but not at once."""
_ABOVE_NOISE = 3.0  # Enough where the residual is a large part of the data: noise alone gives about 1.
_STILL_TO_GO_HU = 200.0
"""A volume that may be further from its limit could leave such a residual by itself."""


def examine_residual(execution: Execution, for_report: bool) -> tuple[Float32 | None, float | None]:
    """y − Ax on the middle row, for a report, and its RMS over the noise's. Warns if it is far off."""
    plan, history = execution.plan, execution.run.history if execution.run else []
    # The slowest solvers close in as 1/k, so what remains is at most about k times the last change.
    near_limit = len(history) > 2 and len(history) * history[-1].change_hu < _STILL_TO_GO_HU
    # Without a margin, or with a support, the user has chosen to leave a part of the object unexplained.
    judged = execution.communicator.any(near_limit) and plan.settings.margin and plan.settings.support is None
    views = _REPORT_VIEWS if for_report else int(np.clip(plan.geometry.views // 8, 1, _CHECK_VIEWS))
    if not (judged or for_report) or (row := execution.middle_row(views)) is None:
        return None, None
    y, w, projected = row
    residual = (y - projected) * (w > 0)
    ratio, share = _over_noise(y, w, residual), _unexplained(y * (w > 0), residual, plan)
    enough = max(_FAR_ABOVE_NOISE * _FAR_OFF / max(share, _FAR_OFF), _ABOVE_NOISE)
    if judged and share > _FAR_OFF and (ratio is None or ratio > enough):
        noise = f", {ratio:.0f} times their noise" if ratio else ""
        warn(
            f"The volume's projections miss the data by {share:.0%}{noise}, so the data are inconsistent. "
            "Check the geometry, the flat field, and whether the object moved. A report shows the residual.",
            "residual",
            {"report": True},
        )
    return residual if for_report else None, ratio


def _over_noise(y: Float32, w: Float32, residual: Float32) -> float | None:
    """None for data without noise. The weights say how the noise varies, and the data how large it is."""
    variance = np.divide(1, w, out=np.full(w.shape, np.inf), where=w > 0, dtype=float)
    # A detector's blur ties a pixel's noise to its neighbours', so the differences skip those.
    spread = variance[:, :-4] + 4 * variance[:, 2:-2] + variance[:, 4:]
    shadow = np.isfinite(spread) & (y[:, 2:-2] > 0.1 * np.percentile(y, 95))
    if not shadow.any():
        return None
    # The object's own detail adds to the data's differences, and the voxels' to the residual's.
    noise = min(
        np.median((np.abs(x[:, :-4] - 2 * x[:, 2:-2] + x[:, 4:]) / np.sqrt(spread))[shadow])
        for x in (y, residual)
    )
    size = np.sqrt(np.mean((residual**2 / variance)[:, 2:-2][shadow]))
    return float(size * NORMAL_MEDIAN / noise) if noise else None


def _unexplained(y: Float32, residual: Float32, plan: Plan) -> float:
    """The residual's RMS over the data's, without the detail that is too fine for the grid."""
    sigma = max(2 * max(plan.domain.grid.voxel_size[1:]) / (plan.orbit.pixel_at_axis[1] * plan.binning[1]), 2)
    left, whole = (np.linalg.norm(gaussian_filter1d(x.astype(float), sigma)) for x in (residual, y))
    return float(left / whole) if whole else 0.0
