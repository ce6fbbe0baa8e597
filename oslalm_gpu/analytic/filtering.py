"""What FDK and the helical method do alike to a detector row: extend it and filter it."""

from typing import Any

import numpy as np

from ..core.arrays import Float32, Float64


def smoothstep(t: Any) -> Any:
    t = np.clip(t, 0, 1)
    return t * t * (3 - 2 * t)


def extended(values: Float32, before: int, after: int, offsets: Float64 | None = None) -> Float32:
    """Rows with more columns on each side. They hold zeros, or, given every column's distance from the
    axis, the rest of the centred disc that has the row's greatest value and its value at the edge."""
    if not before and not after:
        return values
    out = np.pad(values, ((0, 0), (0, 0), (before, after)))
    if offsets is None or values.shape[2] < 3:
        return out
    peak = np.maximum(values.max(axis=2, keepdims=True), np.float32(1e-20))
    for count, side, t in ((before, out[..., ::-1], offsets[::-1]), (after, out, offsets)):
        if count and abs(t[-1]) > abs(t[-count - 2]) > 0:
            edge = np.maximum(side[..., -count - 3 : -count].mean(axis=2, keepdims=True), 0)
            growth = ((t[-count:] / t[-count - 2]) ** 2 - 1).astype(np.float32)
            share = np.maximum(edge / peak, np.float32(1e-6)) ** 2
            side[..., -count:] = edge * np.sqrt(
                np.maximum(1 - growth * np.maximum(1 / share - 1, 1 / growth[-1]), 0)
            )
    return out


def fill_short_side(values: Float32, before: int, after: int, offsets: Float64) -> None:
    """Estimate what passes beside a half-fan detector, in rows that were ``extended`` by so many columns.

    Each row falls from its edge as a quarter ellipse, whose area is that of the long side beyond the same
    distance from the axis. A mirror image would have that area too, but would copy details to a wrong place.
    """
    if abs(offsets[before]) < abs(offsets[-after - 1]):
        values, offsets, after = values[..., ::-1], offsets[::-1], before
    if not after:
        return
    t = offsets * np.sign(offsets[-1] - offsets[0])
    beyond, room = t[-after:] - t[-after - 1], t[-1] - t[-after - 1]
    edge = np.maximum(values[..., -after - 1, None], np.float32(1e-20))
    area = values @ (np.gradient(t) * (t < -abs(t[-after - 1])))
    # An object on the short side alone has no such area. A quarter of the room spares it a step.
    length = np.clip(4 / np.pi * area[..., None] / edge, room / 4, room)
    values[..., -after:] = edge * np.sqrt(np.maximum(1 - (beyond / length) ** 2, 0))


class RampFilter:
    """Convolution with the band-limited ramp, h(0) = 1/4 and h(n) = −1/(π n)² for odd n, times ``gain``.

    On an arc whose columns are ``arc_step_rad`` apart, h(n) gains the factor (n Δ / sin n Δ)².
    ``smoothing`` is the σ of a Gaussian blur along both detector axes, in pixels.
    """

    def __init__(self, columns: int, gain: float, smoothing: float = 0.0, arc_step_rad: float = 0.0) -> None:
        lengths = (factor << power for factor in (2, 6, 10, 18, 30) for power in range(32))
        self.length = min(length for length in lengths if length >= 2 * columns - 1)
        lag = np.abs(np.fft.fftfreq(self.length, 1 / self.length)).round()
        bend = np.sinc(np.minimum(lag, columns - 1) * arc_step_rad / np.pi)
        ramp = np.where(lag % 2 == 1, -1 / (np.pi * np.maximum(lag, 1) * bend) ** 2, 0.25 * (lag == 0))
        self._blur = np.exp(
            -0.5 * (np.arange(-(reach := int(4 * smoothing + 0.5)), reach + 1) / (smoothing or 1)) ** 2
        )
        self._blur /= self._blur.sum()
        window = np.exp(-2 * (np.pi * smoothing * np.fft.rfftfreq(self.length)) ** 2)
        self.response = (gain * window * np.fft.rfft(ramp).real).astype(np.float32)

    def __call__(self, values: Float32) -> Float32:
        rows, columns = values.shape[1:]
        if reach := len(self._blur) // 2:
            tall = np.pad(values, ((0, 0), (reach, reach), (0, 0)), mode="edge")
            values = np.sum(
                [np.float32(share) * tall[:, row : row + rows] for row, share in enumerate(self._blur)], 0
            )
        # NumPy transforms several rows at once only if they have their full length already.
        padded: Any = np.zeros((*values.shape[:2], self.length), np.float32)
        padded[..., :columns] = values
        spectrum = np.fft.rfft(padded, norm="ortho")
        spectrum *= self.response
        np.fft.irfft(spectrum, self.length, norm="ortho", out=padded)
        return padded[..., :columns]
