"""How the beam hardens in tissue and in metal, fitted to the rays themselves. No spectrum is needed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.arrays import Float32
from ..detector.tiles import robust_sigma

_KNEES = 0.4, 2.0, 10.0  # The depths of metal at which parts of a spectrum have died out.
_INDEPENDENT = 1000  # Neighbouring rays share their errors, so all of them count as about so many.
_TISSUE_ERROR = 0.02


def _tissue_terms(tissue: Float32, dense: Float32) -> list[Float32]:
    return [tissue, tissue * tissue, dense, dense * dense, tissue * dense]


class TissueCurve:
    """From the projections of an image, and of its part above the main material, to line integrals."""

    def __init__(self, tissue: Float32, dense: Float32, measured: Float32) -> None:
        """The rays beside an implant may only graze its bone, so the factors keep to what spectra give."""
        limits = np.array([[-0.3, -0.3, -0.2, -0.06, -0.06], [0.5, 0.02, 0.3, 0.0, 0.02]])
        terms, variance = _tissue_terms(tissue, dense), np.full(len(tissue), _TISSUE_ERROR**2)
        self._factors = _fitted(terms, measured - tissue, variance, np.ptp(limits, axis=0), limits)

    def __call__(self, tissue: Float32, dense: Float32) -> Float32:
        return tissue + _combined(self._factors, _tissue_terms(tissue, dense))


def metal_terms(metals: Sequence[Float32], tissue: Float32, slope: Float32, bend: Float32) -> list[Float32]:
    """The ``bend`` of the metal's projection along the row makes up for the model's blur, and its ``slope``
    for the pixels on an edge, which average intensities."""
    total = np.asarray(sum(metals))
    soft = [np.log1p(total / knee) for knee in _KNEES]
    own = [term for each in metals[1:] for term in (each, each / (1 + total / _KNEES[1]))]
    return [total, *soft, -tissue * soft[1], bend, 1 - np.hypot(1, slope), *own]


class MetalCurve:
    """From ``metal_terms`` to what the metal adds. It rises and flattens, as under any spectrum."""

    def __init__(self, terms: list[Float32], measured: Float32, variance: Float32) -> None:
        spreads = 3, 3, 10, 30, 1, *[0.5] * (len(terms) - 5)
        least = np.where(np.arange(len(terms)) <= len(_KNEES), 0, -np.inf)
        self._factors = _fitted(terms, measured, variance, spreads, (least, np.inf))

    def __call__(self, terms: list[Float32]) -> Float32:
        return _combined(self._factors, terms)


def _combined(factors: Float32, terms: list[Float32]) -> Float32:
    return np.asarray(sum(factor * term for factor, term in zip(factors, terms, strict=True)))


def _fitted(
    terms: list[Float32], values: Float32, variance: np.ndarray, spreads: Any, limits: Any
) -> Float32:
    """By least squares that outliers do not move. Where the data leave a factor open, it stays within its
    spread of 0."""
    from scipy.optimize import lsq_linear

    if not len(values):
        return np.zeros(len(terms), np.float32)
    matrix, weight = np.stack(terms).astype(float), 1 / variance
    prior = np.diag(len(values) / _INDEPENDENT / np.square(spreads))
    for _ in range(4):
        root = np.linalg.cholesky((matrix * weight) @ matrix.T + prior)
        factors = lsq_linear(root.T, np.linalg.solve(root, (matrix * weight) @ values), (*limits,), "bvls").x
        misses = (values - factors @ matrix) / np.sqrt(variance)
        weight = 1 / variance / (1 + (misses / (3 * robust_sigma(misses) + 1e-9)) ** 2)
    return factors.astype(np.float32)
