"""The mean of a stack of flats or darks, without the bright spots that single images have."""

import numpy as np

from ...core.arrays import NORMAL_MEDIAN, Float32, Float64, spaced
from ...io.stacks.frames import Frames

_GROUP = 7  # Images in memory at once: enough for a median, even where two spots meet.
_SIGMAS, _RIM_SIGMAS = 7, 3  # Noise reaches the first once in 10⁹ samples.
_SAMPLES_A_LEVEL, _LEVELS = 256, 8  # The noise is measured to 7 %, in pixels of like brightness.
_FAINTEST = 1e-3  # Of the level, for images without noise.


def spotless_mean(frames: Frames) -> tuple[Float32, int]:
    """The mean in which a spot's samples count as their pixels' median, and how many those are."""
    count = frames.shape[0]
    total, spots = np.zeros(frames.shape[1:]), 0
    with frames.opened() as read, np.errstate(invalid="ignore"):
        for group in np.array_split(np.arange(count), -(-count // _GROUP)):
            images = read(group)
            total += images.sum(axis=0, dtype=np.float64)
            if len(group) > 1 and total.size >= _SAMPLES_A_LEVEL // 4:
                spots += _take_out_spots(images, total)
    return (total / count).astype(np.float32), spots


def _take_out_spots(images: np.ndarray, total: Float64) -> int:
    levels, offsets, sigmas = _noise(images)
    wide = images.max(axis=0).astype(np.float32) - images.min(axis=0) > _SIGMAS * sigmas.min(initial=np.inf)
    if not wide.any():
        return 0
    row, column = np.nonzero(_grown(wide))
    values = images[:, row, column].astype(np.float32)
    usual = _lower_median(values)
    values -= np.array([np.interp(usual, levels, offset) for offset in offsets], np.float32)
    values -= _lower_median(values)
    count, sigma = 0, np.interp(usual, levels, sigmas)
    for excess in values:
        peaks = np.zeros(wide.shape, bool)
        peaks[row, column] = excess > _SIGMAS * sigma
        spot = _grown(peaks)[row, column] & (excess > _RIM_SIGMAS * sigma) & np.isfinite(excess)
        total[row[spot], column[spot]] -= excess[spot]
        count += int(spot.sum())
    return count


def _noise(images: np.ndarray) -> tuple[Float64, Float64, Float64]:
    """At rising levels of brightness: the level, what each image adds to it, and the σ of one image."""
    sample = images.reshape(len(images), -1)[:, spaced(images[0].size, 4 * _LEVELS * _SAMPLES_A_LEVEL)]
    sample = sample[:, np.isfinite(sample).all(axis=0)].astype(float)
    if not sample.size:
        return np.empty(0), np.empty(0), np.empty(0)
    ordered = sample[:, np.argsort(_lower_median(sample), kind="stable")]
    levels, offsets, sigmas = [], [], []
    for alike in np.array_split(ordered, np.clip(sample.shape[1] // _SAMPLES_A_LEVEL, 1, _LEVELS), axis=1):
        levels.append(np.median(alike))
        offsets.append(np.median(alike - alike.mean(axis=0), axis=1))
        steps = np.diff(alike - offsets[-1][:, None], axis=0)
        # The largest step counts, so that a beam that changes between two images makes no spots.
        sigmas.append(np.median(np.abs(steps), axis=1).max() / NORMAL_MEDIAN / np.sqrt(2))
    least = np.maximum(_FAINTEST * np.abs(levels), images.dtype.kind != "f")  # Integers step by 1.
    return np.array(levels), np.transpose(offsets), np.maximum(sigmas, least)


def _lower_median(values: np.ndarray) -> np.ndarray:
    """Of two images it is the darker, since spots are bright."""
    return np.sort(values, axis=0)[(len(values) - 1) // 2]


def _grown(pixels: np.ndarray) -> np.ndarray:
    padded = np.pad(pixels, 1)
    rows = padded[:-2] | padded[1:-1] | padded[2:]
    return rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]
