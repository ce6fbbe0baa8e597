"""A flat for each view, where the beam's profile differs between the flats before and after the scan.

With D = log(after / before), a view's flat is before × exp(t D + a ∂D/∂row + b ∂D/∂column). The slopes are
the second order of a profile that slides; the detector's own pattern cancels in D, and so stays in place.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...core.arrays import NORMAL_MEDIAN, Float32, Float64, Indices, spaced
from ...core.errors import InputError
from ...io.stacks.frames import Frames

_LEAST_CHANGE = 0.005  # RMS, in line integrals. Less shades a volume by a few HU at most.
_ONE_STEP = 0.8  # Of the flats' variance. A steady drift within one series has 0.75, and a wobble less.
_KNOTS = 33  # The views that are fitted. A beam that drifts is straight between them.
_AIR = 1 / 16  # The share of the columns, on each side, in which air is sought.
_FLICKER = 0.02  # How far a view's level may be off. More is taken as an object that covers the edges.
_MOST_LEFT = 0.25  # The share of the beam's change in the air that a trusted fit leaves.


@dataclass(frozen=True, eq=False)
class MovingBeam:
    before: Float32
    """Less the dark."""
    modes: Float32
    """D and its two slopes: (3, row, column)."""
    amounts: Float32
    """Of each mode: (view, 3)."""
    is_fitted: bool

    def air(self, views: Indices, rows: slice) -> Float32:
        """These views' flats, less the dark."""
        terms = self.amounts[views].T[..., None, None] * self.modes[:, None, rows]
        return self.before[rows] * np.exp(terms[0] + terms[1] + terms[2])

    def text(self) -> str:
        how = "fitted to its air" if self.is_fitted else "interpolated, as too little air shows the beam"
        return (
            f"The beam's profile changes by {100 * self.modes[0].std():.2g} % RMS between the first and the "
            f"last flats; each view's flat is {how} (fix_drift)."
        )


def second_series(flats: Frames, dark: Float32 | np.float32) -> int | None:
    """The first flat of those after the scan, if the beam's profile has changed by then."""
    count, rows, columns = flats.shape
    if count < 2 or columns < 16:
        return None
    chosen, tiles = spaced(rows, 64), min(columns // 4, 32)

    def profile(image: np.ndarray) -> Float64:
        counts = (image - np.float32(dark))[chosen, : columns // tiles * tiles]
        return np.median(counts.reshape(len(chosen), tiles, -1), axis=2).astype(float)

    with flats.opened() as read, np.errstate(all="ignore"):
        first, last = map(profile, read(np.array([0, count - 1])))
        lit = np.minimum(first, last) > 0.2 * np.nanmax(first, initial=0)  # A blade's shadow is all noise.
        if not lit.any() or not _has_changed(np.where(lit, np.log(last / first), np.nan)):
            return None
        logs = np.log([profile(read(view)[0])[lit] for view in np.arange(count)[:, None]])
    logs = logs[:, np.isfinite(logs).all(axis=0)]
    if not logs.size:
        return None
    logs -= np.median(logs - logs[0], axis=1, keepdims=True)
    logs -= logs.mean(axis=0)
    sizes = np.arange(1, count)
    explained = logs.cumsum(axis=0)[:-1] ** 2 * (count / (sizes * (count - sizes)))[:, None]
    shares = np.median(explained / np.maximum((logs**2).sum(axis=0), 1e-30), axis=1)
    return int(sizes[shares.argmax()]) if shares.max() > _ONE_STEP else None


def _has_changed(change: Float64) -> bool:
    """Neighbouring tiles share the beam's change, but not their noise. A mere level is left to the drift."""
    change = change - np.nanmedian(change)
    most = 3 * np.nanmedian(np.abs(change))  # Or a large spot would pass for a change.
    change = np.nan_to_num(change.clip(-most, most))
    shared = np.mean(change[:, 1:] * change[:, :-1])
    return bool(shared > max(_LEAST_CHANGE**2, 0.5 * np.mean(change**2)))


def follow_beam(
    before: Float32, after: Float32, times: Float64, signal: Callable[[int], Float32]
) -> MovingBeam:
    """All images are less the dark. ``times`` run from 0 to 1 over the scan, and ``signal`` reads a view."""
    usable = (before > 0) & (after > 0) & np.isfinite(before + after)
    first, last = (np.log(np.where(usable, flat, np.float32(1))) for flat in (before, after))
    change, before = last - first, np.where(usable, before, np.float32(0))
    slopes = _slopes(change)
    scale = change.std() / max(np.sqrt(np.mean(slopes**2)), 1e-30)  # So that one prior serves all three.
    modes = np.array([change, *(scale * slopes)], np.float32)
    # A profile that slides by s has D = s · ∇ log flat, and lies t (1 − t) s · ∇D / 2 below the straight way.
    gradients = _slopes((first + last) / 2).reshape(2, -1).astype(float)
    slide = np.linalg.lstsq(gradients @ gradients.T, gradients @ change.ravel())[0].round(4)
    amounts = np.column_stack([times, np.outer(times * (times - 1) / 2, slide / max(scale, 1e-30))])
    knots = np.unique(np.linspace(0, len(times) - 1, _KNOTS).round().astype(int))
    terms, fits = np.array([_edges(mode) for mode in modes]).T, {}
    for view in knots:
        # A view that cannot be read is reported if the grid needs it.
        with suppress(InputError), np.errstate(all="ignore"):
            fit = _fit_air(terms, _edges(np.log(signal(view) / before)) - terms @ amounts[view])
            if fit is not None:
                fits[view] = fit
    if is_fitted := len(fits) > len(knots) / 2:
        for mode, found in enumerate(np.transpose(list(fits.values()))):
            # Rounded, so that processes on different processors agree.
            amounts[:, mode] += np.interp(np.arange(len(times)), list(fits), found.round(4))
    return MovingBeam(before, modes, amounts.astype(np.float32), is_fitted)


def _slopes(image: Float32) -> Float32:
    """Along the rows' and the columns' index, over about a pixel."""
    from scipy.ndimage import gaussian_filter

    return np.array([gaussian_filter(image, 1, order, mode="nearest") for order in ((1, 0), (0, 1))])


def _edges(image: Float32) -> Float64:
    """The means of up to four tiles at each end of some rows."""
    lines, width = image[spaced(len(image), 256)].astype(float), max(int(_AIR * image.shape[1]), 1)
    strips = np.stack([lines[:, :width], lines[:, -width:]])
    return np.ravel([tile.mean(axis=2) for tile in np.array_split(strips, min(width, 4), axis=2)])


def _fit_air(terms: Float64, left: Float64) -> Float64 | None:
    """The amounts that explain what interpolation has ``left`` in the air, or None if none do."""
    size = terms[:, 0].std()
    possible = np.abs(left) < 1.5 * np.abs(terms[:, 0]).max() + _FLICKER
    terms, air, sigma = np.column_stack([terms, np.full(len(terms), _FLICKER)]), possible, size / 10
    for _ in range(5):
        if air.sum() < max(0.25 * len(air), 2 * terms.shape[1]) or not size:
            return None
        # Each amount is expected within ±1, which settles those that the air cannot tell apart.
        ridge = sigma**2 * np.eye(terms.shape[1])
        amounts = np.linalg.solve(terms[air].T @ terms[air] + ridge, terms[air].T @ left[air])
        misses = np.abs(left - terms @ amounts)
        sigma = max(np.median(misses[air]) / NORMAL_MEDIAN, 1e-3 * size)
        air = possible & (misses < 3 * sigma)
    return amounts[:3] if sigma < _MOST_LEFT * size and np.abs(amounts).max() < 1.5 else None
