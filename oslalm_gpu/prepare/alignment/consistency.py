"""Whether a scan's data contradict its geometry, and if so, which mistake explains that."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...core.arrays import Float32
from ...model.geometry import Geometry, Orbit
from ...sources.shared import SharedSource
from .chords import Agreement, agreement, source_angles
from .hypotheses import CLEARLY, HARMLESS, Hypotheses, Hypothesis, Mistake
from .opposite_rays import BinnedScan, circles_the_axis, with_swapped_counts

_BLUR, _BLUR_IN_NOISE, _NOISY = 2.0, 5.0, 0.05
"""In the binned scan's columns: the wider one serves where the floor is above that share."""
_GROSS = 0.08
"""Twice the most that strong scatter in a half fan gave; sound measured scans stay under 0.02."""
_SLIGHT = 8
"""Up to this many times the harmless mismatch, the angles can only be a little off."""
_EXPLAINED = 0.03
"""A hypothesis that leaves only this share of the mismatch, and reaches the floor, ends the search."""
_COST_OF_A_FIT = 1.25
"""A fitted number takes up some mismatch even if it is not the cause, so each has to gain this factor."""


def find_contradiction(source: SharedSource) -> Hypothesis | None:
    """None if the data agree with the geometry, or cannot tell. Every process gets the root's answer."""
    geometry = source.geometry
    if geometry.views < 12 or not circles_the_axis(geometry) or not np.ptp(source_angles(geometry)):
        return None
    binned = BinnedScan.of(source, coarse=True)
    part, blur = binned.part_of(geometry), _BLUR
    stated = agreement(binned, part, blur, with_floor=True)
    if stated and stated.floor > _NOISY:
        stated = agreement(binned, part, blur := _BLUR_IN_NOISE, with_floor=True)
    images = np.nan_to_num(binned.values)
    sideways = _turns_sideways(images) or bool(
        stated and Orbit.of(part).helical and _excess(stated) > HARMLESS
    )
    transposed = None
    if source.decided(lambda: sideways and geometry.rows >= 8):
        swapped = BinnedScan.of(source, coarse=True, swapped=True)
        transposed = Hypotheses(swapped, with_swapped_counts(geometry), blur)
    return source.decided(
        lambda: _best_hypothesis(
            Hypotheses(binned, geometry, blur), transposed, stated, *_disorder(images, part)
        )
    )


def _excess(stated: Agreement) -> float:
    return stated.varying - CLEARLY * stated.floor


def _is_gross(stated: Agreement) -> bool:
    return stated.mismatch > CLEARLY * stated.floor + _GROSS


def _score(hypothesis: Hypothesis) -> float:
    return hypothesis.mismatch * _COST_OF_A_FIT**hypothesis.fitted


def _best_hypothesis(
    hypotheses: Hypotheses,
    transposed: Hypotheses | None,
    stated: Agreement | None,
    jumpy: bool,
    shuffled: bool,
) -> Hypothesis | None:
    # A round outline agrees whatever the angles, and must not outvote the detail inside it.
    harmless = HARMLESS * (min(0.15 + 2 * stated.turning, 1) if stated else 1)
    trials = [transposed.transposed()] if transposed else []
    # Disorder raises the floor too, but brings the mismatch up to it. Few views only raise the floor.
    if jumpy and (stated is None or CLEARLY * stated.mismatch > stated.floor):
        trials.append(hypotheses.order())
    if stated is None:
        trials.append(hypotheses.without_chords())
    # No hypothesis can bring the mismatch under its floor, so most sound scans need no search.
    elif (excess := _excess(stated)) > harmless:
        slightly = excess < _SLIGHT * harmless and not _is_gross(stated)
        trials += [
            hypotheses.signs(),
            hypotheses.axis(),
            hypotheses.step(slightly),
            hypotheses.feed(slightly),
        ]
        trials += [hypotheses.fan(), hypotheses.motion()]
    elif _is_gross(stated):
        trials += [hypotheses.signs(), hypotheses.axis(), hypotheses.step()]
    best, to_beat = None, stated.least if stated else _GROSS
    for trial in trials:
        best = min(filter(None, [best, *trial]), key=_score, default=None)
        if best and stated and best.mismatch < min(_EXPLAINED * to_beat, stated.floor + harmless):
            break
    if best and CLEARLY * best.mismatch + harmless < to_beat:
        return best
    if stated and shuffled and stated.mismatch > HARMLESS:
        return Hypothesis(Mistake.SHUFFLED, stated.mismatch)
    if stated and _excess(stated) > _GROSS:
        return Hypothesis(Mistake.UNKNOWN, stated.mismatch)
    return None


def _turns_sideways(images: Float32) -> bool:
    """A turning object keeps its mass in each row, and moves it between the columns. Is it the reverse?"""
    images = images - images.mean(axis=(1, 2), keepdims=True)
    # Products of neighbouring views leave the noise out.
    rows, columns = (
        float(np.mean((change := sums - sums.mean(axis=0))[1:] * change[:-1]))
        for sums in (images.mean(axis=2), images.mean(axis=1))
    )
    return rows > 2 * abs(columns)


def _disorder(images: Float32, geometry: Geometry) -> tuple[bool, bool]:
    """Whether some neighbours in angle differ far more than most, and whether most are unrelated."""
    flat = images[np.argsort(source_angles(geometry), kind="stable")].sum(axis=1, dtype=float)
    flat = gaussian_filter1d(flat - flat.mean(axis=1, keepdims=True), flat.shape[1] / 50)
    negligible = 1e-4 * np.sum(flat**2) / len(flat)
    flat -= flat.mean(axis=0)
    steps, gram = np.sum(np.diff(flat, axis=0) ** 2, axis=1), flat[:: -(-len(flat) // 64)] @ flat.T
    sizes = np.sum(flat**2, axis=1)
    distances = sizes[:: -(-len(flat) // 64), None] + sizes - 2 * gram
    # After the view itself come its two true neighbours, wherever they are stored.
    nearest, unrelated = np.mean(np.partition(distances, 2, axis=1)[:, 2]), 2 * sizes.mean()
    jumpy = steps.mean() > CLEARLY * nearest + negligible
    return bool(jumpy), bool(jumpy and len(flat) >= 48 and steps.mean() > 0.6 * unrelated)
