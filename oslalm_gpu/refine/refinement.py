"""Refinement within a job: the search, its account in the user's frame, and the scan that follows from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backends.selection import choose_device
from ..core.arrays import Float64
from ..core.errors import InputError
from ..core.messages import note, warn
from ..io.scans.view_tables import view_table
from ..model.geometry import Geometry, Orbit
from ..model.geometry.frame import Frame
from ..model.refinement import Refinement
from ..model.settings import Settings
from ..plan.subsets import directions_per_voxel
from ..prepare.alignment.hypotheses import Mistake
from ..prepare.correction import Context, Correction
from ..prepare.options import Corrections
from ..sources.corrected import Fitted
from ..sources.files.stored_geometry import StoredGeometry
from ..sources.shared import SharedSource
from .movement import (
    ROTATION,
    SHIFT,
    TRANSLATION,
    displacement,
    moved,
    pivot_of,
    pixel_sizes,
    rms,
    scale_of,
)
from .search import Found, Search

_LEAST_VIEWS, _LEAST_COLUMNS = 24, 16
_NEGLIGIBLE = 0.1
"""In pixels, as RMS. That blurs a ninth as much as a pixel's own width does, in variance, and is no reason to
resample the images or to lose their corners."""
_LEAST_GAIN = 0.2
"""Slight errors of the model pass for slow motion. On still scans those gained up to 0.15."""
_MOTIONS, _LIKE_JITTER = (Mistake.JUMP, Mistake.DRIFT), (Mistake.AXIS, Mistake.SHUFFLED, Mistake.UNKNOWN)
_SHARE_OF_MEMORY = 0.7  # Of what is free. The rest is for reading, and for the compiler.
_NEARLY_ALL = 0.85  # A wrong sense of rotation gained 0.67, and jitter or a wrong axis 0.87 to 0.98.
_UNSETTLED = 0.25  # Of all that was found, for the last step alone.


def check_refinable(geometry: Geometry) -> None:
    views = round(directions_per_voxel(Orbit.of(geometry)))
    if views < _LEAST_VIEWS or geometry.columns < _LEAST_COLUMNS:
        raise InputError(
            f"refine needs {_LEAST_VIEWS} views of each point and {_LEAST_COLUMNS} columns, and this scan "
            f"has {views} and {geometry.columns}: a volume would fit any movement. Leave refine out."
        )


@dataclass(frozen=True)
class GeometryRefinement(Correction):
    """The chain's last correction. It changes only the geometry."""

    settings: Settings
    frame: Frame
    stored: StoredGeometry | None
    room: float
    """The bytes that the job may still take."""
    saved: Any = None
    """The resumed run's ``Refined.record``."""

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> "Refined":
        return Refined(source, self)


class Refined(Fitted):
    """Every process makes one, with the same values."""

    changes_rays = False

    def __init__(self, source: SharedSource, given: GeometryRefinement) -> None:
        settings, saved = given.settings, given.saved
        assert settings.refine
        self._given, self._mode, self._stated = given, settings.refine, source.geometry
        orbit = Orbit.of(source.geometry)
        self._pivot = pivot_of(orbit)
        if saved and np.shape(saved["movement"]) == (source.geometry.views, 8):
            # Another processor would find a slightly different one, and the saved state belongs to this.
            found = Found(**saved | {"movement": np.array(saved["movement"], float)})
        else:
            device = choose_device(
                settings.device, settings.threads, settings.projector, settings.back_projector
            )
            found = Search(source, settings.refine, device, _SHARE_OF_MEMORY * given.room).run()
        self.record = {"refinement": vars(found) | {"movement": found.movement.tolist()}}
        """What a checkpoint keeps of it."""
        self._movement, self._geometry = found.movement, moved(source.geometry, found.movement, self._pivot)
        distances = displacement(source.geometry, self._geometry, scale_of(orbit))
        self.mended = _MOTIONS * (self._mode != "shifts") + _LIKE_JITTER * (found.gain > _NEARLY_ALL)
        """What the consistency check need not blame the stated geometry for."""
        size, gain = rms(distances), f"{max(found.gain, 0):.0%}"
        if size < _NEGLIGIBLE or found.gain < _LEAST_GAIN:
            self._movement, self._geometry = np.zeros_like(found.movement), source.geometry
            note(
                f"Refinement keeps the stated geometry: it found only {size:.2f} pixels RMS of movement, "
                f"which explains {gain} of a coarse volume's misfit."
            )
            return
        if found.last_step > max(_UNSETTLED * size, _NEGLIGIBLE):
            self._movement, self._geometry, self.mended = np.zeros_like(found.movement), source.geometry, ()
            warn(
                f"Refinement has not settled, and is not applied: its last step was {found.last_step:.2g} "
                "pixels. "
                "The geometry may be too far off, or the object changed its shape.",
                "unsettled-refinement",
                {"refine": None},
            )
            return
        note(
            f"Refinement moves the shadows by {size:.2f} pixels RMS and {distances.max():.2f} at most, which "
            f"explains {gain} of a coarse volume's misfit. {self._account()}"
        )

    def geometry(self, stated: Geometry) -> Geometry:
        return self._geometry

    def _account(self) -> str:
        found, parts = self.result, []
        if self._mode != "motion":
            down, along = np.sqrt(np.mean(found.shifts**2, axis=0))
            parts.append(f"The detector shifts by {down:.2f} rows and {along:.2f} columns RMS.")
        if self._mode != "shifts":
            way, turn = map(_span, (found.translations, found.rotations_deg))
            parts.append(f"The object moves by up to {way:.3g} mm and turns by up to {turn:.2f}°.")
        return " ".join(parts)

    @cached_property
    def result(self) -> Refinement:
        frame, movement, vectors = self._given.frame, self._movement, None
        if stored := self._given.stored:
            whole = moved(stored.calibrated(self._stated), stored.spread(movement), self._pivot)
            vectors = view_table(frame.inverse.geometry(whole))
        shifts = movement[:, SHIFT] / pixel_sizes(self._stated)
        return Refinement(
            geometry=frame.inverse.geometry(self._geometry),
            shifts=shifts[:, ::-1] if frame.transposed else shifts,
            translations=movement[:, TRANSLATION] @ frame.axes,
            rotations_deg=np.degrees(movement[:, ROTATION]) @ frame.axes,
            pivot=frame.inverse.points(self._pivot),
            vectors=vectors,
        )


def _span(path: Float64) -> float:
    """The greatest distance between two of its points. It is smooth, so a sample will do."""
    points = path[np.linspace(0, len(path) - 1, min(len(path), 512)).astype(int)]
    return float(np.linalg.norm(points[:, None] - points, axis=2).max())
