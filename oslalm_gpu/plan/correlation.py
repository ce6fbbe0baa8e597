"""How far neighbouring pixels share their noise, as they do behind a scintillator.

Three successive views a, b, c give c − a and a − 2 b + c, whose noises are independent. The first picks the
tiles in which the object changes least, without favouring any pattern of noise in the second. There,

    D(k) = ½ mean (d_(i+k) − d_i)² = s (1 − ρ(k)),    ρ(k) = share · ratio^(k²)

is fitted to the second, d. Differences leave out a flicker of the whole view, and the share allows for the
electronics' own noise, which is white.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Float64
from ..model.geometry import Geometry
from ..model.scan import Scan

_TILE, _LAGS = 16, 8  # Behind a blur of 2 pixels, ρ(8) is 0.02.
_LEAST_TILES, _MOST_TILES = 8, 500  # They give ρ to about 0.03 and 0.005.
_QUIET = 2.0  # Times the tenth percentile of the tiles' power. Noise alone spreads it about so much.
_LEAST_RISE = 0.03  # Of D, from lag 1 to 3. Less would change β by under 5 %.
_STILL_RISING = 1.15  # From lag 6 to 8. An object's D grows by 1.3 to 1.8 there, and blurred noise's by 1.1.
_MOST_MOVEMENT = 5.0  # Beyond it, a texture is as new in each view as noise is, so only air counts.
_AIR = 0.02  # Of the thickest tile's line integral: room for a flat that is a little off.
_APART = 0.4  # Pixels that correlate less keep half of their noise in a second difference.


@dataclass(frozen=True)
class Correlation:
    """Of the noise along one axis of the detector. The default is white noise."""

    share: float = 0.0
    ratio: float = 0.0

    def at(self, lag: ArrayLike) -> Float64:
        return np.where(np.equal(lag, 0), 1.0, self.share * self.ratio ** np.square(lag, dtype=float))

    def gain(self, order: int, lag: int) -> float:
        """The variance of such a difference, over that in white noise of the same size."""
        steps = np.arange(-order, order + 1)
        products = np.array([(-1.0) ** k * math.comb(2 * order, order + k) for k in steps])
        return float(products @ self.at(lag * steps) / products[order])

    def power(self, frequency: float) -> float:
        """The noise's spectrum at so many cycles a pixel, over white noise's."""
        lags = np.arange(-2 * _LAGS, 2 * _LAGS + 1)
        return float(self.at(lags) @ np.cos(2 * np.pi * frequency * lags))

    @property
    def lag(self) -> int:
        """The least at which differences still show the noise well. It always skips the nearest pixel."""
        return 2 + int((self.at(np.arange(2, _LAGS)) > _APART).sum())

    @property
    def blur(self) -> float:
        """The σ of the Gaussian that gives neighbours this ρ(1) = exp(−1 / 4 (σ² + 1/12)), where 1/12 is the
        pixel's own variance. White noise from the electronics makes it too small."""
        near = float(self.at(1))
        return math.sqrt(max(-1 / (4 * math.log(near)) - 1 / 12, 0)) if near > 0 else 0.0


def measure_correlation(triples: Sequence[Scan], focal_spots: int = 1) -> tuple[Correlation, Correlation]:
    """Across (rows, columns), from adjacent rows. White where the noise cannot be told from the object."""
    white = Correlation(), Correlation()
    if min(len(scan.weights) for scan in triples) < 3 or triples[0].geometry.columns < _TILE:
        return white
    tiles = _quiet_tiles(triples, focal_spots)
    if tiles.shape[1] < _LEAST_TILES:
        return white
    down, across = _variogram(tiles.swapaxes(2, 3)), _variogram(tiles)
    mean = across[:, 1].mean(axis=1)
    if mean[7] > _STILL_RISING * mean[5]:
        return white
    level, along_rows = _fit(mean) if _rises(across[0], across[2]) else (mean[:3].mean(), white[1])
    if len(down) < 2 or not _rises(down[0], down[:3][-1]):
        return white[0], along_rows
    return _fit(down[:, 1].mean(axis=1), level)[1], along_rows


def _quiet_tiles(triples: Sequence[Scan], focal_spots: int) -> Float64:
    """Both differences over their standard deviations by the weights, as (difference, tile, row, column)."""
    y, w = (
        np.concatenate([_tiled(getattr(scan, name)) for scan in triples], axis=1)
        for name in ("line_integrals", "weights")
    )
    usable = (w > 0).all(axis=(0, 2, 3))
    # A flying focal spot makes the shadow jump to and fro, which looks like noise too.
    if focal_spots > 1 or _movement(triples[0].geometry) > _MOST_MOVEMENT:
        levels = y.mean(axis=(2, 3)).max(axis=0)
        usable &= levels < _AIR * levels.max()
    (a, b, c), variance = y[:, usable], (1 / w[:, usable]).mean(axis=0)
    tiles = np.stack([(c - a) / 2**0.5, (a - 2 * b + c) / 6**0.5]) / np.sqrt(variance)
    tiles = tiles[:, (c != a).mean(axis=(1, 2)) > 0.5]  # Air that is clipped has no noise.
    if not tiles.size:
        return tiles
    change, power = tiles.var(axis=(2, 3))
    quiet = change <= _QUIET * np.percentile(change, 10)
    quiet &= power <= _QUIET**2 * np.median(power[quiet])  # A spot in b alone.
    return tiles[:, np.flatnonzero(quiet)[:: -(-quiet.sum() // _MOST_TILES)]].astype(float)


def _movement(geometry: Geometry) -> float:
    """In columns from one view to the next, of a point at the field's rim."""
    first, _, last = geometry.source / np.linalg.norm(geometry.source, axis=1, keepdims=True)
    return float(np.linalg.norm(last - first)) / 2 * geometry.columns / 2


def _tiled(views: np.ndarray) -> np.ndarray:
    """(view, tile, row, column). The spare columns are the middle ones, since air lies at the sides."""
    count, rows, columns = views.shape
    height, across = min(rows, _TILE), columns // _TILE
    left = across // 2 * _TILE
    kept = np.delete(views[:, : rows // height * height], np.s_[left : left + columns % _TILE], axis=2)
    return kept.reshape(count, -1, height, across, _TILE).swapaxes(2, 3).reshape(count, -1, height, _TILE)


def _variogram(tiles: Float64) -> Float64:
    """D(1), D(2), … along the tiles' last axis, as (lag, difference, tile)."""
    lags = range(1, min(_LAGS + 1, tiles.shape[3]))
    return np.array([((tiles[..., k:] - tiles[..., :-k]) ** 2).mean(axis=(2, 3)) / 2 for k in lags])


def _rises(near: Float64, far: Float64) -> bool:
    """Whether the noise's D does, by enough to matter and by four standard errors.

    Noise is alike in both differences, whereas an object that moves shows over twice as much in the first.
    """
    first, second = far - near
    rise = second.mean() - max(first.mean() - second.mean(), 0)
    return bool(rise > max(_LEAST_RISE * far[1].mean(), 4 * second.std() / math.sqrt(len(second))))


def _fit(variogram: Float64, level: float | None = None) -> tuple[float, Correlation]:
    """s, unless it is given, and ρ. The errors are relative ones, as D's own are."""
    shares, ratios = np.meshgrid(np.linspace(1, 0, 101), np.linspace(0, 0.95, 191))
    lags = np.arange(1, len(variogram) + 1)
    shapes = (1 - shares.reshape(-1, 1) * ratios.reshape(-1, 1) ** lags**2) / variogram
    levels = shapes.sum(axis=1) / (shapes**2).sum(axis=1) if level is None else np.full(len(shapes), level)
    best = ((levels[:, None] * shapes - 1) ** 2).sum(axis=1).argmin()
    return float(levels[best]), Correlation(float(shares.flat[best]), float(ratios.flat[best]))
