"""Counts to line integrals and weights."""

from typing import Any

import numpy as np

from ..arrays import Float32
from ..messages import note
from .options import Corrections


class CountConverter:
    """Converts whole frames, chunk by chunk, and keeps a tally of what it met."""

    def __init__(
        self, flat: Any, dark: Any, corrections: Corrections, saturation: float | None = None
    ) -> None:
        self._flat = None if isinstance(flat, str) else np.asarray(flat, np.float32)
        self._dark = np.asarray(0 if dark is None else dark, np.float32)
        self._unusable = 0

    def convert(self, counts: Any, flat: Any = None) -> tuple[Float32, Float32]:
        """Line integrals and weights of (view, row, column) counts. ``flat`` overrides the scan's."""
        signal = np.subtract(counts, self._dark, dtype=np.float32)
        flat = self._flat if flat is None else flat
        if flat is None:
            air = np.nanpercentile(signal, 90, axis=(1, 2), keepdims=True).astype(np.float32)
        else:
            air = np.subtract(flat, self._dark, dtype=np.float32)
        with np.errstate(all="ignore"):
            values = np.log(air / signal)
        bad = ~(np.isfinite(values) & (signal > 0))
        values[bad] = signal[bad] = 0
        self._unusable += int(bad.sum())
        return values, signal

    def report(self) -> None:
        """Say what was counted and applied."""
        if self._unusable:
            note(f"{self._unusable:,} samples are zero, negative or not finite; they get weight 0.")
