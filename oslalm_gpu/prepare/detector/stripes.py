"""What a pixel adds to all its line integrals: a stripe in the sinogram, and a ring in the image.

Whatever is not centred on the axis moves, and is seen in few sectors of the scan at any one pixel. What
is centred on it is smooth but for a few edges, which lie on both sides of the axis. Stripes are neither.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.arrays import NORMAL_MEDIAN, Float32, Float64, Indices, Mask, spaced
from ...core.messages import note
from ...core.threads import each_chunk
from ...model.geometry import Orbit
from ...projections.inpaint import IN_CACHE
from ...sources.corrected import Fitted
from ...sources.shared import SharedSource, once_per_source
from ...sources.source import Source
from ..alignment.axis import axis_of, axis_pixels
from ..alignment.opposite_rays import circles_the_axis
from ..correction import Context, Correction, MaskedPixels, Offsets
from ..options import Corrections
from ..record import applied

_SECTORS = 8
_FAINTEST_RING = 5e-4
_FAINTEST_DEFECT = 0.01
_MANY_SPECKS = 30
"""On a detector with more, a speck on the axis is far likelier one of them than a pore in the object."""
_STIFFNESS = 1500.0
"""Of the smooth profile. Stripes up to about 2π times its sixth root wide, 21 pixels, are removed."""
_BROAD = 2.0  # Beside white stripes, a lattice that is centred on the axis reaches 1.6.
_LEAST_RUNS = 64  # With fewer across the detector, the edges of a centred object would set the median.
_BEYOND_THE_RUNS = (
    1.5  # The smooth profile is wider than the longest run, and such stripes grow with the width.
)
_MOST_BREADTH = 100.0  # The profile's system is then still well conditioned.
_THIRD_DIFFERENCE = (-1, 3, -3, 1)


@dataclass(frozen=True, eq=False)
class Stripes:
    means: Float32
    """The mean line integrals of each sector of the circle: (sector, row, column)."""
    axis_columns: Float64
    """Where the axis crosses each row."""

    def size(self) -> tuple[float, float]:
        """The σ of the offsets that all sectors share, and of the noise in the mean over the sectors."""
        rough = np.diff(self.means[:, spaced(self.means.shape[1], 32)], 4) / np.sqrt(70)
        first, second = (np.median(half, axis=0) for half in (rough[0::2], rough[1::2]))
        # Noise, and with it whatever moves, is in their sum and in their difference alike.
        together, apart = (
            float(np.median(np.abs(first + sign * second))) / NORMAL_MEDIAN / 2 for sign in (1, -1)
        )
        chance = 1 + 8 / np.sqrt(first.size)
        return (float(np.sqrt(together**2 - apart**2)) if together > chance * apart else 0.0), apart

    def in_runs(self, width: int) -> "Stripes":
        """With so many columns averaged."""
        sectors, rows, columns = self.means.shape
        runs = self.means[..., : columns - columns % width].reshape(sectors, rows, -1, width)
        return Stripes(runs.mean(axis=3), (self.axis_columns + 0.5) / width - 0.5)

    def are_mirrored(self, size: float) -> bool:
        """Whether the two sides of the axis differ less than stripes of this size would make them."""
        kernel = np.convolve([1, 0, -4, 0, 6, 0, -4, 0, 1], [1, 2, 1])
        columns = np.arange(self.means.shape[2])[5:-5]
        pairs = []
        for row in spaced(len(self.axis_columns), 32):
            fine = np.convolve(self.means[:, row].mean(axis=0), kernel, "valid")
            pairs.append(
                [fine, np.interp(2 * self.axis_columns[row] - columns, columns, fine, np.nan, np.nan)]
            )
        own, mirrored = np.concatenate(pairs, axis=1)
        odd = np.abs(own - mirrored)[np.isfinite(mirrored)]
        return bool(len(odd) >= 24 and np.median(odd) < 0.45 * size * np.linalg.norm(kernel))

    def defects(self) -> Mask:
        """Pixels, or pairs of them, that stand out from their row in nearly every sector."""
        limit = max(_FAINTEST_DEFECT, 6 * float(np.hypot(*self.size())))
        mean = self.means.mean(axis=0)
        last = mean.shape[1] - 1
        bend = np.abs(np.diff(np.pad(mean, ((0, 0), (1, 1)), "reflect"), 2))
        row, column = np.nonzero(bend > limit / 2)
        around = np.abs(last - np.abs(last - column[:, None] - np.arange(-3, 4)))
        # A wire on the axis, or a thin tube around it, shows at the mirror image of the pixel too.
        # Where that is off the detector, a tube still stands on a step, which must then be very low.
        mirror = np.rint(2 * self.axis_columns[row] - column).astype(int)
        seen = (mirror >= 0) & (mirror <= last)
        height = _steady_height(self.means[:, row[:, None], around], np.where(seen, 1, 6))
        echo = bend[row[:, None], (mirror[:, None] + np.arange(-2, 3)).clip(0, last)].max(axis=1)
        faulty = (height > limit) & ~(seen & (echo > 0.4 * height))
        defects = np.zeros(mean.shape, bool)
        defects[row[faulty], column[faulty]] = True
        return defects | self._specks(limit)

    def _specks(self, limit: float) -> Mask:
        """Pixels that are too bright for their row and their column alike, in most sectors.

        A hot pixel adds counts, so it shows only while it is in the shadow. Of the object, only a point
        on the axis, or the two ends of a centred ring, stay at one pixel.
        """
        specks = np.zeros(self.means.shape[1:], bool)
        if len(specks) < 5:
            return specks
        mean = self.means.mean(axis=0)
        # Mirrored, the first and last rows and columns have neighbours on both sides too.
        padded = np.pad(mean, 2, "reflect")
        depth = _depth(padded[2:-2, :-4], padded[2:-2, 4:], padded[:-4, 2:-2], padded[4:, 2:-2], mean)
        row, column = np.nonzero(depth > limit / 2)
        (up, down), (left, right) = (
            [np.abs(last - np.abs(last - index - step)) for step in (-2, 2)]
            for index, last in ((row, len(mean) - 1), (column, mean.shape[1] - 1))
        )
        around = (row, left), (row, right), (up, column), (down, column), (row, column)
        near = [self.means[:, *key] for key in around]
        steady = np.sort(_depth(*near), axis=0)[_SECTORS // 2 - 1]
        # Deep in a shadow the noise is far above the usual. The object mostly cancels between two rows.
        noise = np.sqrt(np.mean(np.diff(near[2] - near[3], axis=0) ** 2, axis=0) / 4)
        mirror = 2 * self.axis_columns[row] - column
        beside = (np.floor(mirror).astype(int)[:, None] + np.arange(2)).clip(0, mean.shape[1] - 1)
        echo = depth[row[:, None], beside].max(axis=1)
        suspect = steady > np.maximum(limit, 3 * noise)
        faulty = suspect & (echo < 0.4 * steady) & (np.abs(mirror - column) > 3)
        if faulty.sum() > max(_MANY_SPECKS, 0.5 * suspect.sum()):
            faulty = suspect
        specks[row[faulty], column[faulty]] = True
        return specks

    def offsets(self) -> Float32 | None:
        """Each pixel's offset, or None if there are none to speak of."""
        size, noise = self.size()
        if not self._are_there(size, noise):
            return None
        breadth = self._breadth(size)

        def of_rows(rows: slice) -> Float32:
            slopes = np.sort(np.diff(self.means[:, rows], prepend=self.means[:, rows, :1]), axis=0)
            profile = np.cumsum(slopes[2:-2].mean(axis=0), axis=-1, dtype=float)
            return _roughness(profile, float(np.hypot(size, noise)), breadth).astype(np.float32)

        offsets = np.concatenate(
            each_chunk(of_rows, self.means.shape[1], self.means[:, 0].size, 4 * IN_CACHE)
        )
        return offsets * np.float32(size**2 / (size**2 + noise**2))

    def _are_there(self, size: float, noise: float) -> bool:
        return size >= max(_FAINTEST_RING, 1.5 * noise) and not self.are_mirrored(size)

    def _breadth(self, size: float) -> float:
        """How much stronger broad stripes are than independent pixels of this size would make them.

        A scintillator's blemishes are broad. They show where runs of columns are averaged.
        """
        strongest = 1.0
        for width in 2 ** np.arange(1, (self.means.shape[2] // _LEAST_RUNS).bit_length()):
            broad, noise = (runs := self.in_runs(width)).size()
            if (ratio := broad * width**0.5 / size) > _BROAD and runs._are_there(broad, noise):
                strongest = max(strongest, ratio)
        return min(strongest**_BEYOND_THE_RUNS, _MOST_BREADTH)


@once_per_source
def stripes_of(source: SharedSource) -> Stripes | None:
    """Of a scan whose gaps are filled; None if its size or path leaves stripes and object alike."""
    geometry = source.geometry
    if geometry.views < 2 * _SECTORS or geometry.columns < 16 or not circles_the_axis(geometry):
        return None
    angles = Orbit.of(geometry).angles_rad
    by_angle = np.argsort((angles - angles.min() + 1e-6) % (2 * np.pi), kind="stable")
    means = np.zeros((_SECTORS, geometry.rows, geometry.columns), np.float32)
    for mean, views in zip(means, np.array_split(by_angle, _SECTORS), strict=True):
        total = np.zeros(mean.shape)
        for block in source.blocks(np.sort(views)):
            _add_images(block.scan.line_integrals, total)
        mean[...] = source.total(total) / len(views)
    column, roll_deg = axis_of(geometry)
    slope = np.tan(np.radians(roll_deg)) * np.linalg.norm(geometry.v[0]) / np.linalg.norm(geometry.u[0])
    return Stripes(means, column + slope * (np.arange(geometry.rows) - np.median(axis_pixels(geometry)[0])))


def _add_images(images: Float32, total: Float64) -> None:
    def add(rows: slice) -> None:
        for image in images:
            total[rows] += image[rows]

    each_chunk(add, len(total), total[0].size, IN_CACHE // 4)


class Defects(Correction):
    """Gives weight 0 to hot and dead pixels."""

    name, needs_filled = "fix_outliers", True

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        if (stripes := stripes_of(source)) is None:
            return None
        defects = stripes.defects()
        usable = np.zeros(defects.sum(), np.int64)
        for block in source.blocks():
            if usable.all():  # Most often the first block shows that none of them is masked already.
                break
            usable += np.count_nonzero(block.scan.weights[:, defects], axis=0)
        defects[defects] = source.total(usable) > 0
        if not defects.any():
            return None
        note(f"{defects.sum():,} pixels are hot or dead; they get weight 0 (fix_outliers).")
        return MaskedPixels(defects)


class Rings(Correction):
    """Subtracts each pixel's own offset, as far as the sinogram shows it. The solver fits what is left."""

    name, needs_filled = "fix_rings", True

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        if (stripes := stripes_of(source)) is None or (offsets := stripes.offsets()) is None:
            return None
        note(
            f"Offsets of {100 * offsets.std():.2g} % RMS are taken off the pixels, against rings (fix_rings)."
        )
        fitted = Offsets(offsets, source.geometry)
        # Clipped air has no stripes, so they are measured in the shadow.
        size = np.average(offsets**2, weights=np.maximum(stripes.means.mean(axis=0), 1e-6)) ** 0.5
        fitted.outcome = float(f"{size:.3g}")  # Rounded, so that all processors agree.
        return fitted


def recorded_stripe_size(source: Source) -> float:
    """The RMS of the offsets that ``Rings`` has taken off the scan's shadow, or 0."""
    size = applied(source).get(Rings.name)
    return size if isinstance(size, float) and 0 < size < 1 else 0.0


def _depth(left: Float32, right: Float32, above: Float32, below: Float32, middle: Float32) -> Float32:
    """How far a pixel lies below the slope of its row, and below both neighbours in its column."""
    return np.minimum((left + right) / 2, np.minimum(above, below)) - middle


def _steady_height(stretches: Float32, steps: Indices) -> Float32:
    """How far the middles of (sector, n, 7) pixels stand out, in all sectors but two."""
    far_left, left, near_left, middle, near_right, right, far_right = np.moveaxis(stretches, -1, 0)
    # A spike has a sheer side, and is ``steps`` times taller than the step that it stands on.
    step = np.minimum(np.abs(left - right), np.abs(3 * (left - right) - 2 * (far_left - far_right)))
    height = np.abs(middle - (left + right) / 2) - steps * step
    sheer = np.maximum(np.abs(middle - near_left), np.abs(middle - near_right)) > 0.8 * height
    return np.sort(np.where(sheer, height, 0), axis=0)[2]


def _roughness(profile: Float64, size: float, breadth: float) -> Float64:
    """What is left of each row by a smooth curve that may kink at edges; next to them, nothing.

    As in a Wiener filter, the curve is the stiffer the stronger the stripes are at its own width.
    """
    from scipy.linalg import solveh_banded

    columns, taps = profile.shape[1], _THIRD_DIFFERENCE
    stiffness = np.ones((len(profile), columns - 3))
    for _ in range(6):
        # Reweighted least squares. All rows are one banded system: 1 + D' diag(stiffness) D.
        padded = np.pad(stiffness, ((0, 0), (3, 3)))
        bands = np.zeros((4, *profile.shape))
        bands[0] = 1
        for first, second in combinations_with_replacement(range(4), 2):
            bands[second - first] += taps[first] * taps[second] * padded[:, 3 - first :][:, :columns]
        curve = solveh_banded(bands.reshape(4, -1), profile.ravel(), lower=True, check_finite=False)
        curve = curve.reshape(profile.shape)
        stiffness = _STIFFNESS * breadth**2 / (1 + (np.diff(curve, 3) / (0.03 * size * breadth)) ** 2)
    least = sliding_window_view(np.pad(stiffness, ((0, 0), (3, 4)), "edge"), 5, axis=1).min(axis=2)
    return (profile - curve) * least / (least + 0.05)
