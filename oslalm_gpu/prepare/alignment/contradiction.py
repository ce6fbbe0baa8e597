"""Tells the user that the data contradict the geometry, and which of their options mends that."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.messages import Message, warn
from ...core.options import Changes
from ...model.geometry import Geometry, Orbit
from ...sources.shared import SharedSource
from .calibration import MISALIGNED
from .chords import source_angles
from .consistency import find_contradiction
from .hypotheses import Hypothesis, Mistake, text_order

_CALIBRATED = (Mistake.SENSE, Mistake.AXIS, Mistake.UNKNOWN)
_ANY_FILE = "FILE"


@dataclass(frozen=True)
class AsStated:
    """The whole scan as the user gave it, in whose terms the advice is."""

    geometry: Geometry
    values: Mapping[str, Any] | None
    """The options of reading, with the header's. None for a scan in memory."""
    images: range
    """The stored image of each view."""
    first_view: int
    """The first that is read."""
    spell: Callable[[Changes], str]


def check_consistency(
    source: SharedSource, given: AsStated, warnings: Sequence[Message], mended: Sequence[Mistake] = ()
) -> None:
    """``warnings`` are those said so far. Refinement has dealt with the ``mended`` mistakes."""
    if (hypothesis := find_contradiction(source)) is None or hypothesis.mistake in mended:
        return
    blamed = any(warning.code in MISALIGNED for warning in warnings)
    if not (blamed and hypothesis.mistake in _CALIBRATED):
        text = (advice := _Advice(given)).on(hypothesis) + " Try this before the advice above." * blamed
        warn(f"The data contradict the geometry: {text}", "contradiction", advice.remedy)


class _Advice:
    def __init__(self, given: AsStated) -> None:
        self._given, self._stated = given, given.values or {}
        self._geometry, self._first_view, self._images = given.geometry, given.first_view, given.images
        self.remedy: Changes = {}
        """The first options that the advice has named."""
        self._angles = np.degrees(source_angles(given.geometry))
        self._feed = Orbit.of(given.geometry).feed_per_turn
        self._sign = -1 if self._stated.get("sense") == "reversed" else 1

    def _spell(self, changes: Changes) -> str:
        text, in_files = self._given.spell(changes), self._given.values is not None
        if not self.remedy and _ANY_FILE not in changes.values() and (in_files or "refine" in changes):
            self.remedy = changes
        return text if in_files or "refine" in changes else f"the scan what {text} gives it in read_scan"

    @property
    def _refine(self) -> str:
        return self._spell({"refine": "motion"})

    def on(self, hypothesis: Hypothesis) -> str:
        spell, value = self._spell, hypothesis.value
        signs = self._other_sense() if Mistake.SENSE in hypothesis.also else {}
        match hypothesis.mistake:
            case Mistake.SENSE:
                return f"they fit the other sense of rotation. Give {spell(self._other_sense())}."
            case Mistake.AXIS:
                return f"the axis is in another column. Give {spell({'axis_column': 'auto'} | signs)}."
            case Mistake.FLIPPED_COLUMNS:
                return f"the images are flipped left to right. Give {spell(self._toggled('flip_columns'))}."
            case Mistake.TRANSPOSED:
                changes = self._transposed(hypothesis) | signs
                return f"the axis runs across the images, so they need transposing. Give {spell(changes)}."
            case Mistake.FEED_SIGN:
                return (
                    f"the images are upside down, or the feed has the other sign. Give "
                    f"{spell(self._toggled('flip_rows') | signs)}, or else {spell(_feed(value) | signs)}. "
                    "The two volumes are mirror images along z."
                )
            case Mistake.FEED:
                return (
                    f"they fit a feed of {value:.4g} mm a turn, not {self._feed:.4g} mm. "
                    f"The feed is a length, not the pitch. Give {spell(_feed(value))}."
                )
            case Mistake.FAN:
                return self._fan(value)
            case Mistake.STEP | Mistake.RADIANS:
                return self._step(hypothesis)
            case Mistake.TEXT_ORDER:
                first, angles = int(value), self._sign * self._angles
                order = text_order(len(angles), first)
                numbers, listed = (
                    ", ".join(f"{x:z.6g}" for x in xs[:4]) for xs in (order + first, angles[order])
                )
                return (
                    f"the images are in the order of their numbers sorted as text ({numbers}, …). Stack them "
                    f"by number, or give {spell({'angles_deg': _ANY_FILE})} with their angles: {listed}, …"
                )
            case Mistake.SHUFFLED:
                return (
                    "views at neighbouring angles are unrelated, so the images are out of order. Sort them, "
                    f"or give {spell({'angles_deg': _ANY_FILE})} with the angle of each image as stored."
                )
            case Mistake.JUMP:
                return self._jump(hypothesis)
            case Mistake.DRIFT:
                return (
                    f"the object moved steadily, by about {value:.2g} mm. If it kept its shape, give "
                    f"{self._refine}. Otherwise let it settle, or fasten it, and scan again."
                )
        return (
            "opposite rays are inconsistent, and no single usual mistake explains that. Check the angles, "
            "the distances and the images' orientation, and whether the object moved."
        )

    def _toggled(self, name: str) -> Changes:
        return {name: not self._stated.get(name)}

    def _other_sense(self) -> Changes:
        return {"sense": "reversed" if self._sign > 0 else "stated"}

    def _transposed(self, hypothesis: Hypothesis) -> Changes:
        changes = self._toggled("transpose")
        # The flips come after the transposition, so they change places.
        if bool(self._stated.get("flip_rows")) != bool(self._stated.get("flip_columns")):
            changes |= self._toggled("flip_rows") | self._toggled("flip_columns")
        if Mistake.FEED_SIGN in hypothesis.also:
            changes |= _feed(-self._feed)
        if Mistake.AXIS in hypothesis.also or self._stated.get("axis_column", "auto") != "auto":
            changes["axis_column"] = "auto"
        return changes

    def _fan(self, factor: float) -> str:
        text = f"they fit a fan {factor:.3g} times as wide, so the pixel size or source_to_detector is wrong."
        if "pixel_size" not in self._stated:
            return f"{text} Check both."
        size = [float(f"{factor * side:.4g}") for side in np.ravel(self._stated["pixel_size"])]
        option = self._spell({"pixel_size": size if size[1:] else size[0]})
        return f"{text} If the distance is right, give {option}."

    def _step(self, hypothesis: Hypothesis) -> str:
        steps, factor = np.diff(self._angles), hypothesis.value
        arc = np.ptp(self._angles) * len(self._angles) / len(steps)
        sense = ", in the other sense" * (factor < 0)
        cause = (
            "the angles are in radians."
            if hypothesis.mistake is Mistake.RADIANS
            else f"the angles span {abs(factor) * arc:.4g}°, not {arc:.4g}°{sense}."
        )
        # A step in place of a list must move no view by more than half a step.
        if np.ptp(self._angles - steps.mean() * np.arange(len(self._angles))) > abs(steps.mean()) / 2:
            return f"{cause} Multiply each by {factor:.5g}."
        step = float(f"{self._sign * factor * steps.mean() / self._images.step:.6g}")
        instead = ", in place of the list of angles" * ("angles_deg" in self._stated)
        return f"{cause} Give {self._spell({'angle_step_deg': step})}{instead}."

    def _jump(self, hypothesis: Hypothesis) -> str:
        before, after = (self._first_view + view for view in hypothesis.views)
        images = self._images
        when = f"between images {images[before]} and {images[after]}"
        text = f"the object moved by about {hypothesis.value:.2g} mm {when}."
        views = max(slice(0, before + 1), slice(after, self._geometry.views), key=lambda s: s.stop - s.start)
        if not _suffices(self._geometry[views]):
            return f"{text} Neither part is a whole scan: give {self._refine}, or scan again."
        kept = images[views]
        chosen = f"{kept.start}:{kept.stop}" + f":{kept.step}" * (kept.step > 1)
        return (
            f"{text} Give {self._spell({'views': chosen})} to use the longer part alone, or {self._refine}."
        )


def _feed(feed: float) -> Changes:
    return {"feed_per_turn": float(f"{feed:.4g}")}


def _suffices(geometry: Geometry) -> bool:
    """Whether these views measure every line through the field."""
    orbit = Orbit.of(geometry)
    near, far = sorted(np.abs(orbit.fan_rad))
    return bool(2 * np.pi * orbit.turns >= (np.pi + 2 * far if near > 0.8 * far else 2 * np.pi))
