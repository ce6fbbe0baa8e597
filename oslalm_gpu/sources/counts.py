"""Counts to line integrals and weights."""

from collections import Counter
from dataclasses import dataclass, field
from threading import Lock
from typing import Any

import numpy as np

from ..core.arrays import Float32, Mask, chunks, spaced
from ..core.errors import InputError
from ..core.messages import note, warn
from ..projections.inpaint import IN_CACHE
from .options import CountOptions

_FEW_COUNTS = 5.0
"""Below this, or three times the electronic noise, the logarithm of a count is badly biased."""
SATURATED_AIR = "saturated-air"
SATURATION_HARMS = "Thin parts may vanish, and all values may be low; expose less if you can."
LEAST_SATURATED_AIR = 0.01
"""The share of the samples from which it is worth a warning."""


@dataclass
class Tally:
    """What reading has met."""

    counts: Counter[str] = field(default_factory=Counter)
    air_levels: list[float] = field(default_factory=list)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.counts + other.counts, self.air_levels + other.air_levels)


class CountConverter:
    """Converts whole frames, chunk by chunk, and keeps a ``tally``. Threads may share one.

    ``saturation`` is the top of the file's range, which the user's own value overrides.
    """

    def __init__(
        self,
        flat: Any,
        dark: Any,
        corrections: CountOptions,
        saturation: float | None = None,
        tally: Tally | None = None,
    ) -> None:
        if isinstance(flat, str) and flat != "auto":
            raise InputError(f'flat is {flat!r}; give the counts in air, or "auto".')
        self._flat = None if isinstance(flat, str) else np.asarray(flat, np.float32)
        self._dark = np.asarray(0 if dark is None else dark, np.float32)
        self._saturation = corrections.saturation or saturation
        self._noise = corrections.electronic_noise
        self._few = max(_FEW_COUNTS, 3 * self._noise) if corrections.fix_starvation else 0.0
        self._tally = tally or Tally()
        self._tally_lock = Lock()

    def convert(self, counts: Any, flat: Any = None) -> tuple[Float32, Float32]:
        """Line integrals and weights of (view, row, column) counts. ``flat`` overrides the scan's."""
        counts = np.asarray(counts)
        if counts.ndim != 3 or counts.dtype.kind not in "uif":
            raise InputError(
                f"the counts are {counts.dtype} of shape {counts.shape}; give numbers as (view, row, column)."
            )
        flat = self._flat if flat is None else np.asarray(flat, np.float32)
        dark = _spread(self._dark, "dark", counts.shape)
        air = None if flat is None else _spread(flat, "flat", counts.shape) - dark
        values, weights = np.empty(counts.shape, np.float32), np.empty(counts.shape, np.float32)
        with np.errstate(all="ignore"):
            for views in chunks(len(counts), counts[:1].size, IN_CACHE):
                own_air = None if air is None else air[views if len(air) > 1 else slice(1)]
                own_dark = dark[views if len(dark) > 1 else slice(1)]
                self._convert(counts[views], own_air, own_dark, values[views], weights[views])
        self._count("samples", counts.size)
        return values, weights

    def _count(self, kind: str, number: Any) -> None:
        with self._tally_lock:
            self._tally.counts[kind] += int(number)

    def _convert(self, counts: Any, air: Any, dark: Float32, values: Float32, signal: Float32) -> None:
        np.subtract(counts, dark, out=signal, dtype=np.float32)
        if air is None:
            air = self._find_air(signal)
        lowest, highest = signal.min(), signal.max()
        unusable = None
        if not (lowest > 0 and highest < np.inf and air.min() > 0 and air.max() < np.inf):
            unusable = ~((signal > 0) & (signal < np.inf) & ((air > 0) & (air < np.inf)))
            self._count("unusable", np.count_nonzero(unusable))
        if self._saturation and not counts.max() < self._saturation:
            saturated = self._saturated(counts, air + dark, unusable)
            unusable = saturated if unusable is None else unusable | saturated
        if self._few and not lowest >= self._few:
            self._relieve_starvation(signal, air, unusable)
        np.log(np.divide(air, signal, out=values), out=values)
        if self._noise:
            signal /= 1 + np.float32(self._noise**2) / signal
        if unusable is not None:
            values[unusable] = signal[unusable] = 0

    def _find_air(self, signal: Float32) -> Float32:
        levels, in_doubt = zip(*map(air_level, signal), strict=True)
        self._tally.air_levels.extend([level for level in levels if level > 0])
        self._count("views without air", sum(in_doubt))
        return np.array(levels, np.float32)[:, None, None]

    def _saturated(self, counts: Any, flat: Float32, unusable: Mask | None) -> Mask:
        """Where air itself saturates, a saturated sample still says that it is air, and stays."""
        assert self._saturation
        at_top = counts >= self._saturation
        if unusable is not None:
            at_top &= ~unusable
        saturated = at_top & (flat < 0.98 * self._saturation)
        self._count("saturated", np.count_nonzero(saturated))
        self._count("saturated air", np.count_nonzero(at_top ^ saturated))
        return saturated

    def _relieve_starvation(self, signal: Float32, air: Float32, unusable: Mask | None) -> None:
        """Replace starved counts by the mean of 3 × 3. Zeros count towards it, or it would be high."""
        # A low flat field means scaled images, whose small values are no few photons.
        starved = (signal < 4 * self._few) & (air >= 40 * self._few)
        if unusable is not None:
            starved &= ~unusable
        if not starved.any():
            return
        finite = np.isfinite(signal)
        mean = _sum_around(np.where(finite, signal, np.float32(0))) / _sum_around(finite.astype(np.float32))
        starved &= mean < self._few
        signal[starved] = np.maximum(mean[starved], max(0.1, self._noise / 3))
        self._count("starved", np.count_nonzero(starved))

    def report(self) -> None:
        """Say what was counted and applied."""
        tally = self._tally.counts

        def some(kind: str) -> str:
            return f"{tally[kind]:,} samples ({100 * tally[kind] / tally['samples']:.2g} %)"

        if levels := self._tally.air_levels:
            note(f"Took each view's flat level from its air: {min(levels):.5g} to {max(levels):.5g} counts.")
        if tally["views without air"] > 0.1 * len(levels):
            warn(
                f"{tally['views without air']:,} views show no air beside the object, so their flat level "
                'may be too low. Give a number or a flat field in place of "auto".',
                "no-air",
            )
        if tally["unusable"]:
            text = f"{some('unusable')} are zero, negative or not finite, or their flat field is; they "
            "get weight 0."
            if tally["unusable"] > 0.2 * tally["samples"]:
                warn(text, "unusable-samples")
            else:
                note(text)
        if tally["saturated"]:
            note(f"{some('saturated')} are saturated, at {self._saturation:g} counts; they get weight 0.")
        if tally["saturated air"] > LEAST_SATURATED_AIR * tally["samples"]:
            warn(
                f"The air is saturated: {some('saturated air')} reach {self._saturation:g} counts and are "
                f"taken as air. {SATURATION_HARMS}",
                SATURATED_AIR,
            )
        if tally["starved"]:
            note(
                f"{some('starved')} have under {self._few:g} counts; they are averaged with their neighbours."
            )
        if self._noise:
            note(f"The weights allow for electronic noise of {self._noise:g} counts.")
        self._tally = Tally()


def air_level(frame: Float32) -> tuple[float, bool]:
    """The counts in the air of one dark-corrected frame, and whether the object seems to hide all air."""
    rows, columns = frame.shape
    width = max(1, columns // 32)
    bands = min(rows, 16)
    lines = frame[spaced(rows, 4 * bands if rows >= 4 * bands else bands)]
    # Tiles are laid from both edges inwards, and the right half is mirrored: (side, band, tile, pixels).
    count = max(1, columns // (2 * width))
    halves = np.stack([lines[:, : count * width], lines[:, ::-1][:, : count * width]])
    pixels = halves.reshape(2, bands, -1, count, width).swapaxes(2, 3).reshape(2, bands, count, -1)
    pixels = np.sort(np.where((pixels > 0) & (pixels < np.inf), pixels, np.float32(0)), axis=-1)
    cut = pixels.shape[-1] // 4
    tiles = pixels[..., cut : pixels.shape[-1] - cut].mean(axis=-1)

    def bright_level(candidates: Float32) -> float:
        ordered = np.sort(candidates, axis=None)
        top = ordered[-1 - len(ordered) // 16]
        return float(np.median(ordered[ordered >= 0.95 * top]))

    beside, anywhere = bright_level(tiles[..., :2]), bright_level(tiles)
    if anywhere > 1.1 * beside:
        return anywhere, False
    # Air is as bright further in; the flank of an object darkens.
    edge, inner = tiles[..., 0], tiles[..., min(1, count - 1)]
    bright = edge >= 0.95 * beside
    return beside, bool(bright.any() and (inner[bright] < 0.97 * edge[bright]).mean() > 0.75)


def _spread(level: Float32, name: str, shape: tuple[int, ...]) -> Float32:
    """The field with three axes, each of length 1 or that of the counts."""
    sizes = (1,) * (3 - level.ndim) + level.shape
    if len(sizes) > 3 or any(size not in (1, full) for size, full in zip(sizes, shape, strict=True)):
        raise InputError(
            f"the {name} field has shape {level.shape}; give a number or a frame of {shape[1:]}."
        )
    return level.reshape(sizes)


def _sum_around(frames: Float32) -> Float32:
    padded = np.pad(frames, ((0, 0), (1, 1), (1, 1)))
    rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    return rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]
