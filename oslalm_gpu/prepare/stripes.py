"""What a pixel adds to all its line integrals: a stripe in the sinogram, and a ring in the image.

Whatever is not centred on the axis moves, and is seen in few sectors of the scan at any one pixel. What
is centred on it is smooth but for a few edges, which lie on both sides of the axis. Stripes are neither.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Float32, Float64, Mask, chunks
from ..geometry import Geometry
from ..messages import note
from ..scan import Scan
from .axis import axis_of, axis_pixels
from .gaps import IN_CACHE
from .tiles import spaced

_SECTORS = 8
_FAINTEST_RING = 5e-4
_FAINTEST_DEFECT = 0.01
_STIFFNESS = 60.0
"""Of the smooth profile. Stripes up to about 2π times its fourth root wide, 17 pixels, are removed."""


@dataclass(frozen=True, eq=False)
class Stripes:
    """The mean line integrals of each sector of views: (sector, row, column). Gaps must be filled."""

    means: Float32

    @classmethod
    def of(cls, scan: Scan) -> "Stripes | None":
        """None if the scan is too small to tell stripes from the object."""
        if scan.geometry.views < 2 * _SECTORS or scan.geometry.columns < 16:
            return None
        return cls(
            np.stack([sector.mean(axis=0) for sector in np.array_split(scan.line_integrals, _SECTORS)])
        )

    def size(self) -> tuple[float, float]:
        """The σ of the offsets that all sectors share, and of the noise in the mean over the sectors."""
        rough = np.diff(self.means[:, spaced(self.means.shape[1], 32)], 4) / np.sqrt(70)
        first, second = (np.median(half, axis=0) for half in (rough[0::2], rough[1::2]))
        # Noise, and with it whatever moves, is in their sum and in their difference alike.
        together, apart = (
            float(np.median(np.abs(both))) / 0.6745 / 2 for both in (first + second, first - second)
        )
        chance = 1 + 8 / np.sqrt(first.size)
        return (float(np.sqrt(together**2 - apart**2)) if together > chance * apart else 0.0), apart

    def defects(self, geometry: Geometry) -> Mask:
        """Pixels, or pairs of them, that stand out from their row in nearly every sector."""
        limit = max(_FAINTEST_DEFECT, 6 * float(np.hypot(*self.size())))
        spikes = np.empty(self.means.shape[1:], np.float32)
        for rows in chunks(len(spikes), self.means[:, 0].size, IN_CACHE):
            spikes[rows] = _steady_spikes(self.means[:, rows])
        row, column = np.nonzero(spikes > limit)
        # A wire on the axis, or a thin tube around it, shows at the mirror image of the pixel too.
        axis_column, roll_deg = axis_of(geometry)
        slope = np.tan(np.radians(roll_deg)) * np.linalg.norm(geometry.v[0]) / np.linalg.norm(geometry.u[0])
        mirror = 2 * (axis_column + slope * (row - np.median(axis_pixels(geometry)[0]))) - column
        around = (mirror.round().astype(int)[:, None] + np.arange(-2, 3)).clip(0, geometry.columns - 1)
        bend = np.abs(np.diff(np.pad(self.means.mean(axis=0), ((0, 0), (1, 1)), "edge"), 2))
        mirrored = bend[row[:, None], around].max(axis=1, initial=0) > 0.4 * spikes[row, column]
        mirrored &= np.abs(mirror - (geometry.columns - 1) / 2) < geometry.columns / 2
        defects = np.zeros(spikes.shape, bool)
        defects[row[~mirrored], column[~mirrored]] = True
        return defects

    def offsets(self) -> Float32 | None:
        """Each pixel's offset, or None if there are none to speak of."""
        size, noise = self.size()
        if size < max(_FAINTEST_RING, 0.7 * noise):
            return None
        offsets = np.empty(self.means.shape[1:], np.float32)
        for rows in chunks(len(offsets), self.means[:, 0].size, 4 * IN_CACHE):
            slopes = np.sort(np.diff(self.means[:, rows], prepend=self.means[:, rows, :1]), axis=0)
            profile = np.cumsum(slopes[1:-1].mean(axis=0), axis=-1, dtype=float)
            offsets[rows] = profile - _smooth_but_for_edges(profile, float(np.hypot(size, noise)))
        return offsets * np.float32(size**2 / (size**2 + noise**2))


def mask_defects(scan: Scan, stripes: Stripes) -> bool:
    """Give weight 0 to hot and dead pixels. Returns whether there were any."""
    defects = stripes.defects(scan.geometry)
    defects[defects] = scan.weights[:, defects].any(axis=0)
    if defects.any():
        scan.weights[:, defects] = 0
        note(f"{defects.sum():,} pixels are hot or dead; they get weight 0 (fix_outliers).")
    return bool(defects.any())


def remove_rings(scan: Scan, stripes: Stripes | None = None) -> bool:
    """Subtract each pixel's own offset, in place, if the scan has such. Returns whether it did."""
    stripes = stripes or Stripes.of(scan)
    offsets = stripes.offsets() if stripes else None
    if offsets is None:
        return False
    scan.line_integrals[...] -= offsets
    note(
        f"The pixels' gains differ by {100 * offsets.std():.2g} % RMS, which makes rings; evened out (fix_rings)."
    )
    return True


def _steady_spikes(means: Float32) -> Float32:
    """How far each pixel lies outside the span of those two columns away, in all sectors but two."""
    padded = np.pad(means, ((0, 0), (0, 0), (2, 2)), "reflect")
    left, right, near = padded[..., :-4], padded[..., 4:], (padded[..., 1:-3], padded[..., 3:-1])
    # A spike has a sheer side, and is taller than the step that it stands on.
    height = np.abs(means - (left + right) / 2) - np.abs(left - right)
    sheer = np.maximum(np.abs(means - near[0]), np.abs(means - near[1])) > 0.8 * height
    return np.sort(np.where(sheer, height, 0), axis=0)[2]


def _smooth_but_for_edges(profile: Float64, size: float) -> Float64:
    """Fit each row with a curve that bends freely where it must bend a lot, by reweighted least squares."""
    from scipy.linalg import solveh_banded

    stiffness = np.full((len(profile), profile.shape[1] - 2), 1.0)
    for _ in range(6):
        # All rows are one banded system, 1 + D' diag(stiffness) D, with D the second difference.
        s = np.pad(stiffness, ((0, 0), (2, 2)))
        bands = np.stack([1 + s[:, 2:] + 4 * s[:, 1:-1] + s[:, :-2], -2 * (s[:, 2:] + s[:, 1:-1]), s[:, 2:]])
        curve = solveh_banded(bands.reshape(3, -1), profile.ravel(), lower=True, check_finite=False)
        curve = curve.reshape(profile.shape)
        stiffness = _STIFFNESS / (1 + (np.diff(curve, 2) / (0.15 * size)) ** 2)
    return curve
