"""A detector's dead rim: zeroed or collimated rows and columns, and the corners of a round screen."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Float32, Float64, Mask, spaced
from ...model.geometry import Geometry, Orbit
from ..alignment.axis import axis_pixels
from .blank_lines import zeroed_lines
from .survey import Survey
from .tiles import finite_mean, robust_sigma

_LEAST_SHADOW = 1.0
"""In line integrals: a collimator lets less than a third through, scatter included."""
_BLACK = 30.0
"""Stands for the line integral of a pixel that counts nothing."""
_LINES = 128
"""So many samples stand for a row or a column."""


@dataclass(frozen=True, eq=False)
class Border:
    rows: range
    """Those that measure, as do ``columns``."""
    columns: range
    corners: Mask
    """(row, column): what lies outside a round screen."""
    zeroed: tuple[Mask, Mask]
    """The rows and the columns that were overwritten with 0, between those that measure."""

    @property
    def dead(self) -> Mask:
        dead = np.ones_like(self.corners)
        inside = slice(self.rows.start, self.rows.stop), slice(self.columns.start, self.columns.stop)
        dead[inside] = self.corners[inside]
        return dead

    @property
    def unmeasured(self) -> Mask:
        """The rim and the zeroed lines."""
        return self.dead | self.zeroed[0][:, None] | self.zeroed[1]


def find_border(survey: Survey, binned: tuple[bool, bool]) -> Border:
    """``binned`` says whether the rows and the columns are."""
    frames, geometry, (height, width) = survey.frames, survey.geometry, survey.frames.mean.shape
    if geometry.views < 4 or width < 16 or np.isnan(frames.mean).all():
        none = np.zeros((height, width), bool)
        return Border(range(height), range(width), none, (none[:, 0], none[0]))
    # A flat image divides a collimator's shadow out of the line integrals, but it stays in the weights.
    dimness = -np.log(np.maximum(frames.weight / frames.weight.max(), np.exp(-_BLACK)))
    mean, lowest = np.nan_to_num(frames.mean, nan=_BLACK), np.nan_to_num(frames.lowest, nan=_BLACK)
    layers = np.stack([mean, lowest, dimness, frames.still])

    blur, axis = _blur_of_ends(geometry), float(np.median(axis_pixels(geometry[0])[1]))
    zeroed = zeroed_lines(survey, blur, binned)
    for along_axis, lines in enumerate(zeroed, start=1):
        if lines.any() and not lines.all():  # Beside zeros, all else would look like a collimator's shadow.
            live = np.flatnonzero(~lines)
            nearest = np.interp(np.arange(len(lines)), live, np.arange(len(live))).round().astype(int)
            layers = layers.take(live[nearest], axis=along_axis)

    def live_rows(columns: range) -> range:
        across = layers[:, :, columns.start + spaced(len(columns), _LINES)]
        rows = range(_dead_lines(across, blur), height - _dead_lines(across[:, ::-1], blur[::-1]))
        return rows or range(height)

    rows = live_rows(range(width))
    along = layers[:, rows.start + spaced(len(rows), _LINES)].swapaxes(1, 2)
    left, right = _dead_lines(along, None), width - _dead_lines(along[:, ::-1], None)
    # What is dark from the edge to beyond the axis is the object, on a half-fan detector.
    columns = range(left if left < axis else 0, right if right > axis else width) or range(width)
    if len(columns) < width:
        rows = live_rows(columns)
    (rows, inner_rows), (columns, inner_columns) = map(_narrowed, (rows, columns), zeroed)

    inside = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
    corners, aspect = (
        np.zeros((height, width), bool),
        np.linalg.norm(geometry.v[0]) / np.linalg.norm(geometry.u[0]),
    )
    corners[inside] = _outside_screen(layers[:, *inside], float(aspect))
    return Border(rows, columns, corners, (inner_rows, inner_columns))


def _narrowed(live: range, zeroed: Mask) -> tuple[range, Mask]:
    """The live lines without the zeroed ones at their ends, and the zeroed ones that are left."""
    kept, inner = [line for line in live if not zeroed[line]], np.zeros_like(zeroed)
    if not kept:
        return live, inner
    inner[kept[0] : kept[-1]] = zeroed[kept[0] : kept[-1]]
    return range(kept[0], kept[-1] + 1), inner


def _blur_of_ends(geometry: Geometry) -> Float64:
    """For each row: over how many rows the flat end of an object as wide as the field blurs."""
    orbit = Orbit.of(geometry)
    off_plane = np.abs(np.arange(geometry.rows) - np.median(axis_pixels(geometry[0])[0]))
    blur = 2 * off_plane * orbit.field_radius / max(orbit.source_to_axis, 1e-30)
    blur += np.ptp(orbit.source_z) / max(orbit.pixel_at_axis[0], 1e-30)
    return blur


def _dead_lines(layers: Float32, end_blur: Float64 | None) -> int:
    """How many of the first rows of (layer, row, sample) are dead. Columns come without ``end_blur``."""
    mean, lowest, dimness, still = layers
    if len(mean) < 6:
        return 0
    is_row = end_blur is not None
    return max(
        int(np.argmin((mean == _BLACK).mean(axis=1) > 0.98)),
        _constant_lines(mean, still, end_blur),
        _shadowed_lines(mean, lowest, is_row),
        _shadowed_lines(dimness, dimness, is_row),
    )


def _constant_lines(mean: Float32, still: Float32, end_blur: Float64 | None) -> int:
    """Lines of one value are air that was clipped or has no noise, unless the picture breaks off at them."""
    count = int(np.argmin(((still == 1) & (mean == mean[0, 0])).all(axis=1)))
    if not 0 < count <= len(mean) - 4:
        return 0
    following = mean[count : count + (4 if end_blur is None else 3)] - mean[0, 0]
    changing = still[count] < 0.5
    steps = np.diff(following, axis=0)
    noise = float(robust_sigma(steps - np.median(steps, axis=1, keepdims=True)))
    sums = following.mean(axis=1)
    if np.abs(np.diff(sums)).max() > 0.15 * abs(sums[0]) + 4 * noise / np.sqrt(following.shape[1]):
        return 0  # An object begins here.
    if end_blur is None:
        return count if changing.mean() > 0.9 else 0
    # In a cone, the near and the far side of an object's end fall on different rows.
    shadow = following[0] > 0.05 * following.max()
    cut = sums[0] > 0 and (following[0] > 0.9 * following[1])[shadow].mean() > 0.9
    cut = cut and end_blur[count] * shadow.mean() > 1.5
    noisy_air = (changing & ~shadow).sum() > 0.9 * (~shadow).sum() > 2 or (sums[0] < 0.01 and changing.all())
    return count if cut or noisy_air else 0


def _shadowed_lines(mean: Float32, lowest: Float32, is_row: bool) -> int:
    """Lines that are dark throughout, up to a sharp edge, and their penumbra."""
    brightest = np.percentile(lowest, 10, axis=1)
    reach = max(3, len(mean) // 25)
    ahead = np.minimum(np.arange(len(mean)) + reach, len(mean) - 1)
    for last in np.flatnonzero(brightest - brightest[ahead] > _LEAST_SHADOW)[:1]:
        stop = min(last + 2 * reach, len(mean) - 1)
        lit = last + int(np.argmax(brightest[last : stop + 1] < brightest[last : stop + 1].min() + 0.03))
        if brightest[: last + 1].min() < brightest[lit] + _LEAST_SHADOW:
            return 0
        if not is_row:
            # Inside a blade the beam is at its full strength at once, in most views; not so inside a tube.
            inner, step = np.median(mean[lit : lit + reach], axis=1), brightest[0] - brightest[lit]
            return lit if inner[0] - inner.min() < 0.1 and inner[0] - brightest[lit] < 0.5 * step else 0
        # A wide part of the object is thickest in the middle; a blade is opaque, or adds the same to all.
        dark = mean[: last + 1].mean(axis=0)
        added = dark - mean[lit]
        is_blade = abs(_bulge(dark)) < 0.03 * dark.mean() or abs(_bulge(added)) < 0.05 * added.mean()
        return lit if is_blade or dark.mean() > _BLACK / 3 else 0
    return 0


def _bulge(line: Float32) -> float:
    """How far the middle of a line lies above its ends."""
    eighths = [float(np.median(part)) for part in np.array_split(line, 8)]
    return (eighths[3] + eighths[4] - eighths[0] - eighths[7]) / 2


def _outside_screen(layers: Float32, aspect: float) -> Mask:
    """Where dark or constant corners end on one circle, all outside it."""
    mean, lowest, dimness, still = layers
    height, width = mean.shape
    reach = max(3, width // 40)
    rows = np.linspace(0, height - 1, min(height, 2 * _LINES)).astype(int)
    points = []
    for mirrored in (False, True):
        inwards = np.s_[rows, ::-1] if mirrored else np.s_[rows, :]
        depths = np.maximum.reduce(
            [
                _dark_depths(lowest[inwards], reach),
                _dark_depths(dimness[inwards], reach),
                _constant_depths(mean[inwards], still[inwards]),
            ]
        )
        points += [
            (r * aspect, width - 0.5 - d if mirrored else d - 0.5)
            for r, d in zip(rows, depths, strict=True)
            if d
        ]
    nothing = np.zeros(mean.shape, bool)
    if len(points) < 8:
        return nothing
    edge, slack = np.array(points), max(1.5 * aspect, reach / 2)
    near = np.ones(len(edge), bool)
    for _ in range(4):
        terms = np.column_stack([2 * edge[near], np.ones(near.sum())])
        *center, rest = np.linalg.lstsq(terms, (edge[near] ** 2).sum(axis=1))[0]
        radius = np.sqrt(max(rest + np.dot(center, center), 0))
        misses = np.abs(np.hypot(*(edge - center).T) - radius)
        near = misses <= max(slack, 2 * np.median(misses))
    size = np.array([(height - 1) * aspect, width - 1])
    if (
        (misses < slack).mean() < 0.75
        or (np.abs(center - size / 2) > size.max() / 4).any()
        or radius < size.min() / 3
    ):
        return nothing
    distance = np.hypot(np.arange(height)[:, None] * aspect - center[0], np.arange(width) - center[1])
    # The edge was found in nearly all rows that the circle cuts, or it is a chance fit.
    if near.sum() < 0.5 * (distance[rows][:, [0, -1]] > radius + slack).sum():
        return nothing
    outside = distance > radius - slack
    # The outline of an inverted picture's object is straight, or small.
    return outside if np.ptp(outside.sum(axis=1)) > 4 * slack and outside.mean() < 0.5 else nothing


def _dark_depths(lines: Float32, reach: int) -> np.ndarray:
    """For each line, where a dark start gives way at once to a level stretch; 0 if it does not."""
    half = lines.shape[1] // 2
    dimmest = np.minimum.accumulate(lines, axis=1)
    falls = dimmest[:, :half] - lines[:, reach : half + reach] > _LEAST_SHADOW
    window = (falls.argmax(axis=1)[:, None] + np.arange(2 * reach + 1)).clip(max=lines.shape[1] - 1)
    edge = np.take_along_axis(lines, window, axis=1)
    lit = edge < edge.min(axis=1, keepdims=True) + 0.15
    return np.where(falls.any(axis=1), window[:, 0] + lit.argmax(axis=1), 0)


def _constant_depths(mean: Float32, still: Float32) -> np.ndarray:
    """For each line, where a constant start gives way to noise, or to the midst of a shadow; or 0."""
    depths = np.argmin((still == 1) & (mean == mean[:, :1]), axis=1)
    window = (depths[:, None] + np.arange(4)).clip(max=mean.shape[1] - 1)
    following = np.take_along_axis(mean, window, axis=1) - mean[:, :1]
    changing = np.take_along_axis(still, window, axis=1).max(axis=1) < 0.3
    # Where an object begins instead, the shadow grows from nothing.
    begins = (following[:, 3] > 1.3 * following[:, 0]) & (following[:, 3] > 0)
    return np.where(changing, depths, 0) * (finite_mean(begins[changing & (depths > 0)], axis=0) < 0.7)
