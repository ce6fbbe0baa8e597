"""The checks that judge a scan as a whole, from a survey: its dead border and its air."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Float32, Float64, Indices, Mask
from ...core.messages import warn
from ...model.geometry import Geometry
from ...sources.shared import SharedSource
from ...sources.source import Source
from ..alignment.opposite_rays import circles_the_axis
from .air import Air, judge_air
from .borders import Border, find_border
from .clipping import warn_of_clipping
from .drift import jump_after_a_turn
from .lost_views import listed
from .survey import Survey, ray_offsets
from .tiles import tile_means

_MOST_SLANT = 0.26  # The sine of 15°. A wide plate that the beam crosses at a slant looks like dark air.


@dataclass(frozen=True)
class FileLayout:
    """How a scan lies in its files, for messages."""

    values: str | None = None
    """As stated: "counts" or "line-integrals"."""
    rows: tuple[int, int] = (0, 1)
    """(first, step): row r begins at row first + step r of the stored images."""
    columns: tuple[int, int] = (0, 1)
    """Likewise."""
    is_saturated: bool = False
    """Whether reading them has warned of saturated air."""


@dataclass(frozen=True, eq=False)
class Findings:
    """Of a whole scan. They are applied to the views and rows of it that have been read."""

    survey: Survey
    border: Border
    air: Air
    stored: FileLayout
    views: slice | Indices
    rows: slice

    @classmethod
    def of(
        cls,
        source: Source,
        stored: FileLayout | None = None,
        rays: tuple[slice | Indices, slice] = (slice(None), slice(None)),
    ) -> "Findings":
        survey, stored = Survey.of(source), stored or FileLayout()
        border = find_border(survey, (stored.rows[1] > 1, stored.columns[1] > 1))
        if stored.values == "counts" and _are_line_integrals(survey.weights):
            air = Air(fault="inverted")
        else:
            values = np.where(border.unmeasured[survey.rows], np.float32(np.nan), survey.values)
            air = air_of(values, survey.rows, source.geometry)
        return cls(survey, border, air, stored, *rays)

    def refusal(self) -> tuple[str, str] | None:
        """Why the values cannot be what they are said to be, and what to do."""
        if self.air.fault != "inverted":
            return None
        if self.stored.values == "counts":
            return (
                "the object is brighter than the air beside it, so the images seem to be line integrals "
                "already, and the logarithm would be taken twice",
                'Give values = "line-integrals"',
            )
        if self.air.edge < 0.5:
            return (
                "the line integrals fall below those of air in the object, so their sign seems wrong",
                "Give log(flat / counts)",
            )
        return (
            f"the values are {self.air.edge:.3g} in air and fall in the object, so they seem to be "
            "transmissions, whose logarithm has not been taken",
            'Give values = "counts"',
        )

    def air_offsets(self) -> Float32 | None:
        """The air's line integral in each pixel that is read, if it is off."""
        if self.air.levels is None or not self.air.is_off:
            return None
        _, height, width = self.survey.geometry.shape
        left, right = (
            np.interp(np.arange(height), self.survey.rows, side)[self.rows, None]
            for side in self.air.levels.T
        )
        return (left + (right - left) * np.linspace(0, 1, width)).astype(np.float32)

    def fading(self) -> Float64 | None:
        """Each view's air, if it rises or falls all through the scan."""
        if self.air.drift is None or (seen := np.isfinite(self.air.drift)).sum() < max(8, 0.4 * len(seen)):
            return None
        views, drift = self.survey.views[seen], self.air.drift[seen]
        if (
            np.ptp(views) < 0.7 * self.survey.geometry.views
            or np.ptp(drift) < 0.01
            or abs(np.corrcoef(views, drift)[0, 1]) < 0.9
        ):
            return None
        curve = np.polynomial.Polynomial.fit(views, drift, 2)
        return curve(np.arange(self.survey.geometry.views)[self.views])

    def warn_of_rows(self) -> None:
        """If the object reaches into rows that are dead."""
        rows, (first, step) = self.border.rows, self.stored.rows
        frame, needed = self.survey.frames.mean, range(self.survey.geometry.rows)[self.rows]
        cut = [
            row for row, lost in ((rows[0], needed[0] < rows[0]), (rows[-1], needed[-1] > rows[-1])) if lost
        ]
        lines = np.nan_to_num(frame[:, self.border.columns])
        if cut and lines[cut].std(axis=1).max() > 0.1 * lines[rows].std(axis=1).max():
            start, stop = first + step * rows.start, first + step * rows.stop
            warn(
                f"Only the rows {start} to {stop - 1} hold measurements, so the slices that need the others "
                f"are estimated. Give --crop-rows {start} {stop} for a grid that ends where the data do.",
                "dead-rows",
                {"crop_rows": (start, stop)},
            )

    def warn_of_air(self, source: SharedSource) -> None:
        """Of what cannot be corrected from the data."""
        edge = self.air.edge
        if self.stored.values == "counts" and not self.stored.is_saturated:
            warn_of_clipping(self.survey, source)
        if self.air.fault == "shaded":
            warn(
                "The air darkens towards the detector's sides, as with a bow-tie filter or vignetting, so "
                "the values will be wrong. Give an image of the empty beam with --flat. (A tube around the "
                "field looks the same, as do transmissions that are read as line integrals.)",
                "shaded-air",
            )
        elif self.air.fault == "too bright":
            warn(
                f"The line integrals fall to {edge:.2g}, so the flat is too low by {np.exp(-edge):.3g} times "
                "or more, and no air shows by how much. Give the counts of the empty beam with --flat.",
                "flat-too-low",
            )
        elif self.air.fault == "unclear":
            warn(
                f"The line integrals are {edge:.2g} beside the object, not 0. If that is air, the flat is "
                f"{np.exp(edge):.3g} times too high: give the right one, or auto, with --flat.",
                "unclear-air",
                {"flat": "auto"},
            )
        elif self.air.levels is None and (jump := jump_after_a_turn(tile_means(source), source.geometry)):
            warn(
                f"The last view is {100 * abs(jump):.2g} % {'darker' if jump > 0 else 'brighter'} than the "
                "first, its neighbour. The source may have drifted, and no air shows each view's level: "
                "expect shading. Scale the views by a monitor's readings, or check the angles.",
                "drift-without-air",
            )

    def usable_border(self) -> Mask:
        return self.border.dead & (self.survey.frames.weight > 0)

    def blank_lines_text(self) -> str:
        """Names the whole rows and columns that hold 0, as the files count them; empty if there are none."""
        counts_nothing = (self.survey.frames.weight == 0) & (self.stored.values == "counts")
        parts = []
        for name, axis, (first, step) in (("rows", 0, self.stored.rows), ("columns", 1, self.stored.columns)):
            usable = self.survey.frames.weight.any(axis=1 - axis)
            blank = (self.border.zeroed[axis] & usable) | counts_nothing.all(axis=1 - axis)
            if blank.any():
                parts.append(f"{name} {listed(np.pad(blank.repeat(step), (first, 0)))}")
        return f"The {' and the '.join(parts)} hold no measurement" if parts else ""

    def border_text(self) -> str:
        border, (height, width) = self.border, self.border.corners.shape
        parts = [
            f"{before} and {after} {name} at the detector's two {ends}"
            for name, ends, before, after in (
                ("rows", "ends", border.rows.start, height - border.rows.stop),
                ("columns", "sides", border.columns.start, width - border.columns.stop),
            )
            if before or after
        ]
        parts += [f"{border.corners.sum():,} pixels outside a round screen"] * bool(border.corners.any())
        return f"{', and '.join(parts)} are blank or shadowed"

    def air_text(self) -> str:
        assert self.air.levels is not None
        low, high = self.air.levels.min(), self.air.levels.max()
        if low < high:
            return f"The air's line integral runs from {low:z.3f} to {high:z.3f}, as without a flat image"
        error = f"{100 * abs(np.expm1(low)):.3g} % too {'high' if low > 0 else 'low'}"
        return f"The air's line integral is {low:.3g}, as with a flat that is {error}"


def air_of(values: Float32, rows: Indices, geometry: Geometry) -> Air:
    """``judge_air``, for the paths on which air can be told from an object."""
    slant = np.abs(geometry.normal[:, 2]).max()
    if not circles_the_axis(geometry) or slant > _MOST_SLANT:
        return Air()
    return judge_air(values, rows, ray_offsets(geometry))


def _are_line_integrals(counts: Float32) -> bool:
    """Whether "counts" show a bright object on a dark ground. A narrow beam does too, but stands still."""
    profiles = counts.mean(axis=1)
    width, top = profiles.shape[1], profiles.max()
    if width < 16 or not top > 0:
        return False
    edges = np.median(np.minimum(profiles[:, :2].mean(axis=1), profiles[:, -2:].mean(axis=1)))
    middle = np.median(profiles[:, width // 3 : -(width // 3)].mean(axis=1))
    # Line integrals stay under 20, and a transmission under 1 but for its noise.
    if counts.max() < 20 and edges < (0.8 if top > 1.5 else 0.2) * middle:
        return True
    lit = profiles > 0.1 * top
    outline = np.percentile([lit.argmax(axis=1), lit[:, ::-1].argmax(axis=1)], [10, 90], axis=1)
    return bool(
        edges < 0.05 * top and middle > 0.4 * top and np.ptp(outline, axis=0).min() > 1 + 0.02 * width
    )
