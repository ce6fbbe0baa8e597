"""Refuses values that cannot be line integrals."""

import numpy as np

from ..core.errors import InputError
from ..model.scan import LARGEST_LINE_INTEGRAL
from .shared import Block, SharedSource


def check_plausible(source: SharedSource) -> None:
    """The message names what they probably are."""
    count, rows, columns = source.geometry.shape
    step = max(1, rows * columns // 50_000) | 1

    def thinned(block: Block) -> np.ndarray:
        arrays = block.scan.line_integrals, block.scan.weights
        return np.stack([array.reshape(len(array), -1)[:, ::step] for array in arrays], axis=1)

    values, weights = source.table(thinned, slice(None, None, max(1, count // 32))).swapaxes(0, 1)
    # Where exp(−y) has vanished for most samples, the zero weights are themselves the symptom.
    usable = weights > 0
    low, middle, high = np.percentile(values[usable] if usable.mean() > 0.9 else values, [10, 50, 90])
    if high > LARGEST_LINE_INTEGRAL:
        raise InputError(
            f"the line integrals reach {high:.3g}, where real ones stay under 20. They may be counts, or "
            "scaled, or projections of a volume in HU: read them as counts with a flat field, divide them "
            "by their scale, or project 1/mm."
        )
    if middle < -0.5 or low < -5:
        raise InputError(
            f"the line integrals are mostly negative (down to {low:.3g}). Check that the flat field is the "
            "level of air, and that the values are log(flat / counts)."
        )
    if not usable.any() and not any(source.walk(lambda block: block.scan.weights.any())):
        raise InputError("no sample is usable: every weight is 0. Check the counts, flat and dark fields.")
