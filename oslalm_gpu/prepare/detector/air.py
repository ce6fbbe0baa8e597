"""What the detector's outer columns show: air, and at what level, or an object that is wider than the field.

Air is level along a row. The shadow of a solid object falls towards the edge, even if it is round and
centred: by 1 / (R² / F² − 1) of its height per field radius F, for a radius R.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...core.arrays import Float32, Float64, Indices, Mask
from .tiles import finite_mean, finite_quantile, robust_sigma

_TILES = 32
"""In a field radius. Slopes are in line integrals per tile, and positive if they rise inwards."""
_ZONES = 6, 3, 2
"""How many tiles from the edge are tried as air. Fewer serve an object that nearly fills the field."""
_WIDE_ZONE = 16
"""Over so many tiles, a gentle slope stands out from noise that hides it in the zones."""
_AIR_SLOPE = 5e-4  # Scatter and off-focal rays tilt measured air by up to about this much.
_UNEVEN_AIR_SLOPE = 2e-3  # The same for a single row, without a flat image.
_LEAST_SHADING = 0.05

Fault = Literal["inverted", "shaded", "too bright", "unclear"]


@dataclass(frozen=True, eq=False)
class Air:
    levels: Float64 | None = None
    """The line integral of air in the first and the last column, (row, 2), if it is seen beyond doubt."""
    drift: Float64 | None = None
    """What each view adds to that; NaN in a view that shows no air."""
    is_off: bool = False
    """Whether the levels are far enough from 0 to matter."""
    fault: Fault | None = None
    """What is wrong, if it is more than a level that can be subtracted."""
    edge: float = 0.0
    """The line integral that shows the fault."""

    def in_each_view(self, columns: int) -> Float64 | float:
        """The air's line integral as (view, row, column), or 0 if it is not known."""
        if self.levels is None or self.drift is None:
            return 0.0
        seen = np.flatnonzero(np.isfinite(self.drift))
        drift = np.interp(np.arange(len(self.drift)), seen, self.drift[seen]) if len(seen) else np.zeros(1)
        return self.levels[:, :1] + np.diff(self.levels) * np.linspace(0, 1, columns) + drift[:, None, None]


@dataclass(frozen=True, eq=False)
class _Zone:
    """The outer tiles of each (row, side), in the views that show the least of the object there."""

    level: Float64
    slope: Float64
    level_noise: Float64
    slope_noise: Float64
    stripe_noise: float
    """What the columns' gains add to the slopes of all rows alike."""
    change: Float64
    """Each view's level less the usual one: (view, row, side), and NaN in the other views."""

    @classmethod
    def of(cls, tiles: Float64, stripes: float) -> "_Zone":
        count = tiles.shape[-1]
        place = np.arange(count) - (count - 1) / 2
        levels, slopes = tiles.mean(axis=-1), tiles @ place / (place @ place)
        step = tiles[..., 1] - tiles[..., 0]
        noise = robust_sigma(np.diff(step, axis=0, append=np.nan), axis=0) / 2
        noise = np.nan_to_num(np.fmin(noise, 2 * finite_quantile(noise, 0.5)))
        brightest = levels <= finite_quantile(levels, 0.25, axis=0)
        usual = finite_mean(np.where(brightest, slopes, np.nan), axis=0)
        # Drift moves a view's level, but only an object changes its slope.
        alike = brightest | (np.abs(slopes - usual) < 4 * noise / np.linalg.norm(place) + _AIR_SLOPE)
        # Where the object comes and goes, a darker view may be a flat part of it.
        calm = alike.sum(axis=0) >= 0.9 * np.isfinite(levels).sum(axis=0)
        kept = np.where(alike, levels, np.nan)
        order = np.where(alike, np.arange(len(levels))[:, None, None], np.nan)
        kept, order = kept - finite_mean(kept, axis=0), order - finite_mean(order, axis=0)
        products = [np.nansum(a * b, axis=0) for a, b in ((kept, order), (kept, kept), (order, order))]
        calm |= products[0] ** 2 > 0.9 * products[1] * products[2]  # Unless they darken steadily.
        alike &= calm | (levels <= finite_quantile(levels, 0.15, axis=0) + 4 * noise / np.sqrt(count))
        levels, slopes = np.where(alike, levels, np.nan), np.where(alike, slopes, np.nan)
        change = levels - finite_mean(levels, axis=0)
        drift = np.nan_to_num(finite_quantile(change.reshape(len(change), -1), 0.5, axis=1))
        drift -= drift[alike.any(axis=(1, 2))].mean() if alike.any() else 0
        level = finite_quantile(levels - drift[:, None, None], 0.5, axis=0)
        error = noise / np.sqrt(np.maximum(alike.sum(axis=0), 1))
        return cls(
            level,
            finite_mean(slopes, axis=0),
            np.hypot(1.25 * error, stripes) / np.sqrt(count),
            error / np.linalg.norm(place),
            float(stripes / np.linalg.norm(place)),
            levels - level,
        )

    def pooled_slope(self, chosen: Mask) -> tuple[float, float]:
        """The slope of these rows and sides together, and its σ."""
        slopes = self.slope[chosen]
        scatter = np.fmax(np.median(self.slope_noise[chosen]), robust_sigma(slopes - np.median(slopes)))
        return float(np.median(slopes)), float(
            np.hypot(1.25 * scatter / len(slopes) ** 0.5, self.stripe_noise)
        )


def judge_air(values: Float32, rows: Indices, offsets: Float64) -> Air:
    """From some views and these rows, with NaN for weight 0, and the columns' ``ray_offsets``."""
    if len(values) < 4 or values.shape[2] < 16 or np.isnan(values).all():
        return Air()
    width = max(1, round(np.abs(offsets).max() / max(np.abs(np.diff(offsets)).mean(), 1e-30) / _TILES))
    width = min(width, values.shape[2] // 16)
    tiles = finite_mean(outer_columns(values, _WIDE_ZONE * width).reshape(*values.shape[:2], 2, -1, width), 4)
    # The near side of a half-fan detector looks at the middle of the object, which is level too.
    tiles[:, :, np.abs(offsets[[0, -1]]) < 0.5 * np.abs(offsets).max()] = np.nan
    whole = finite_mean(
        values[..., : values.shape[2] // width * width].reshape(*values.shape[:2], -1, width), 3
    )
    ripple = np.diff(finite_mean(values, axis=(0, 1)), 4) / np.sqrt(70 * width)
    # The lowest quarter, which the object's edges do not reach, of normal values lies within 0.32 σ.
    stripes = float(np.nan_to_num(finite_quantile(np.abs(ripple), 0.25))) / 0.32
    noise = float(np.nan_to_num(robust_sigma(np.diff(tiles[..., : _ZONES[0]], 2)))) / np.sqrt(6)
    highest = float(finite_quantile(whole, 0.99))

    zones = [_Zone.of(tiles[..., :count], stripes) for count in (_WIDE_ZONE, *_ZONES)]
    floor = finite_quantile(whole, 0.03, axis=2)
    # If the picture is inverted, air shows in the darkest views.
    negative = _Zone.of(-tiles[..., : _ZONES[-1]], stripes)
    tried = *zones[2:], replace(negative, level=-negative.level, slope=-negative.slope)
    faults = [air for zone in tried if (air := _brighter_inside(zone, floor, tiles[..., 0], noise, highest))]
    if faults:
        return next((air for air in faults if air.fault == "inverted"), faults[0])
    for index, zone in enumerate(zones[1:], 1):
        if air := _level_air(zone, zones[:index], rows, noise, highest):
            is_object = _is_swinging(air, finite_mean(whole, axis=(1, 2)))
            return Air() if is_object or _is_outshone(air, tiles[..., 0], noise) else air
    lowest = float(finite_quantile(whole, 0.02))
    return Air(fault="too bright", edge=lowest) if lowest < -0.1 - 3 * noise else Air()


def outer_columns(values: np.ndarray, count: int) -> Float64:
    """From each end of each row inwards, past columns that are always NaN: (view, row, 2, count)."""
    live, last = np.isfinite(values).sum(axis=0) > 0, values.shape[2] - 1
    inwards = np.arange(count)
    left, right = (
        live.argmax(axis=1)[:, None] + inwards,
        last - live[:, ::-1].argmax(axis=1)[:, None] - inwards,
    )
    return values[
        :, np.arange(len(live))[:, None, None], np.stack([left, right], axis=1).clip(0, last)
    ].astype(float)


def _brighter_inside(zone: _Zone, floor: Float64, edges: Float64, noise: float, highest: float) -> Air | None:
    """Air that is darker than something further in, on both sides and in nearly every view."""
    seen = np.isfinite(zone.level)
    if not seen.any() or np.isfinite(zone.change[:, seen]).mean() < 0.3:
        return None
    edge, (slope, error) = float(np.median(zone.level[seen])), zone.pooled_slope(seen)
    dips = finite_quantile(finite_quantile(edges, 0, axis=2) - floor, 0.2, axis=0)
    lowest, dip = float(finite_quantile(floor, 0.1)), float(finite_quantile(dips, 0.75))
    # Heavy noise makes the flank of a hollow object look level.
    level = abs(slope) < _AIR_SLOPE + 3 * error < max(3 * _UNEVEN_AIR_SLOPE, 0.01 * dip)
    if level and dip > 0.01 + 5 * noise and highest - edge < 0.25 * dip + 3 * noise:
        return Air(fault="inverted", edge=edge)
    if not finite_quantile(dips, 0.4) > _LEAST_SHADING + 3 * noise or not (level or slope < -3 * error):
        return None
    # A centred tube that is wider than the field darkens outwards too. It leaves no ray brighter than that
    # through its middle, whereas a parabola through shaded air comes down to 0 there.
    middle_of_tube = edge / np.sqrt(1 + _TILES * max(-slope, 0) / max(edge, 1e-9))
    if lowest < 0.85 * middle_of_tube - 3 * noise or abs(edge + slope * _TILES / 2) < 0.1 * edge:
        return Air(fault="shaded", edge=edge)
    return None


def _level_air(zone: _Zone, wider: list[_Zone], rows: Indices, noise: float, highest: float) -> Air | None:
    flat = _UNEVEN_AIR_SLOPE + 4 * np.hypot(zone.slope_noise, zone.stripe_noise)
    level = np.abs(zone.slope) < flat
    if level.sum() < max(1, 0.1 * np.isfinite(zone.level).sum()):
        return None
    base = float(finite_quantile(zone.level[level], 0.1))
    contrast = max(highest - base, 0.0)
    # A level of 0.6 % of the shadow shifts the volume by about 3 HU. The logarithm of noise has a bias too.
    least = float(
        np.clip(0.006 * contrast, 0.002, 0.03) + 4 * np.median(zone.level_noise[level]) + 4 * noise**2
    )
    lowest = level & (zone.level < base + 2 * least + 0.1 * abs(base))
    if base > least:
        slope, error = zone.pooled_slope(lowest)
        # A slight rise outwards is vignetting or a wide tube; to subtract the level is right for both.
        most = min(_AIR_SLOPE, contrast / 800, 0.02 * base) if slope > 0 else _UNEVEN_AIR_SLOPE * (1 + base)
        if abs(slope) > most + 3 * error:
            return None
        for other in wider:
            if (seen := lowest & np.isfinite(other.slope)).any():
                far, far_error = other.pooled_slope(seen)
                if far - 3 * far_error > _AIR_SLOPE / 2 and far < max(slope, 0) + 3 * error:
                    return None  # The slope goes on further in, where it is plain.
        # Noise must not hide the slope of an object three times as wide as the field: 0.4 % of its height.
        if max(slope, 0) + 3 * error > max(
            0.004 * base, 3 * min(most, _AIR_SLOPE), 0.002 * contrast * (base < 0.1 * contrast)
        ):
            return None
        if 3 * error > 2 * _UNEVEN_AIR_SLOPE:
            return Air(fault="unclear", edge=base) if base < 1.5 else None

    # Air that darkens along the axis tilts a little along the rows too.
    levels = _smooth_levels(
        zone, np.abs(zone.slope) < flat + 0.03 * (zone.level - base), rows, least, contrast
    )
    if levels is None:
        if lowest.sum() < 0.6 * (level & (zone.level < base + 10 * least)).sum():
            return Air()
        levels = np.full(zone.level.shape, np.median(zone.level[lowest]))
    change = np.where(level & (np.abs(zone.level - levels) < 2 * least), zone.change, np.nan)
    drift = finite_quantile(change.reshape(len(change), -1), 0.5, axis=1)
    # Scatter brightens the air a little. That is no fault of the flat, and has no like effect in the shadow.
    return Air(levels, drift, is_off=bool(levels.max() > least or levels.min() < -2 * least))


def _is_swinging(air: Air, means: Float64) -> bool:
    """A faint object that swings out over the edges darkens them in some views, but not those as a whole."""
    if air.levels is None or air.drift is None or (seen := np.isfinite(air.drift + means)).sum() < 4:
        return False
    drift, means = air.drift[seen] - air.drift[seen].mean(), means[seen]
    if not drift.std() > 0.25 * air.levels.mean() > 0 or not air.is_off:
        return False
    fades = abs(np.corrcoef(drift, np.arange(len(drift)))[0, 1]) > 0.9
    return not fades and bool(means @ drift < 0.5 * drift @ drift)


def _is_outshone(air: Air, edges: Float64, noise: float) -> bool:
    """Nothing is brighter than air. If a tenth of the views are, on one side, the level was an object's."""
    if air.levels is None or not air.is_off:
        return False
    darker = finite_quantile(edges - air.in_each_view(2), 0.5, axis=1)
    slack = 0.3 * np.abs(air.levels).max() + 3 * noise
    return bool((finite_quantile(darker, 0.1, axis=0) < -slack).any())


def _smooth_levels(zone: _Zone, air: Mask, rows: Indices, least: float, contrast: float) -> Float64 | None:
    """Levels that vary along the axis or across it, as with vignetting or the heel effect, if they do."""
    from scipy.ndimage import gaussian_filter1d, median_filter

    seen, levels = air.any(axis=1), np.where(air, zone.level, np.nan)
    tilt = float(np.nan_to_num(finite_quantile(levels[:, 1] - levels[:, 0], 0.5)))
    sides = np.array([-0.5, 0.5]) * (tilt if abs(tilt) > 2 * least else 0)
    known = finite_mean(levels - sides, axis=1)[seen]
    if not len(known) or abs(tilt) > 0.35 * contrast:
        return None
    known = median_filter(known, 3, mode="nearest")
    if (span := np.ptp(known)) < 2 * least:
        return np.full((len(rows), 1), np.median(known)) + sides
    # A wide plate or stage is level too, but it begins at some row, and is not faint beside the object.
    steps = np.abs(np.diff(known))
    if seen.sum() < max(8, 0.6 * np.isfinite(zone.level).any(axis=1).sum()):
        return None
    if steps.max() > span / 3 or span > 0.35 * contrast:
        return None
    padded = np.pad(np.interp(rows, rows[seen], known), 4, "reflect", reflect_type="odd")
    return gaussian_filter1d(padded, 1.0)[4:-4, None] + sides
