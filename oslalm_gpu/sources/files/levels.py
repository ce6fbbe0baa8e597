"""What a scan's counts are compared with: its flat and its dark."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Float32, Float64, Indices
from ...io.stacks.frames import Frames
from ...prepare.options import Corrections
from .fields import spotless_mean
from .moving_beam import MovingBeam, follow_beam, second_series


@dataclass(frozen=True, eq=False)
class Levels:
    flat: Any
    """An image, a number, "auto" or None, as is the ``dark``."""
    dark: Any
    beam: MovingBeam | None
    notes: list[str]

    @classmethod
    def of(cls, flat: Any, dark: Any, views: Frames, times: Float64, options: Corrections) -> "Levels":
        """``flat`` and ``dark`` may be stacks. ``times`` are the views', from 0 to 1."""
        spots = {"flats": 0, "darks": 0}

        def mean(field: Any, name: str) -> Any:
            if not isinstance(field, Frames):
                return field
            image, count = spotless_mean(field) if options.fix_outliers else (field.mean(), 0)
            spots[name] += count
            return image

        dark, beam = mean(dark, "darks"), None
        floor = np.float32(0 if dark is None else dark)
        if options.fix_drift and isinstance(flat, Frames) and (second := second_series(flat, floor)):
            series = np.split(np.arange(flat.shape[0]), [second])
            before, after = (mean(flat.selected(part), "flats") for part in series)

            def signal(view: int) -> Float32:
                with views.opened() as read:
                    return read(np.array([view]))[0] - floor

            flat, beam = before, follow_beam(before - floor, after - floor, times, signal)
        notes = [beam.text()] if beam else []
        flat = mean(flat, "flats")
        if counted := " and ".join(
            f"{count:,} samples of the {key}" for key, count in spots.items() if count
        ):
            notes.append(f"{counted} are bright spots, and are left out of the mean (fix_outliers).")
        return cls(flat, dark, beam, notes)

    def of_rows(self, rows: slice) -> tuple[Any, Any]:
        """The flat and the dark."""
        flat, dark = (level[rows] if np.ndim(level) else level for level in (self.flat, self.dark))
        return flat, dark

    def flats_of(self, views: Indices, rows: slice) -> Float32 | None:
        """If each view has its own."""
        if not self.beam:
            return None
        dark = self.of_rows(rows)[1]
        return self.beam.air(views, rows) + np.float32(0 if dark is None else dark)
