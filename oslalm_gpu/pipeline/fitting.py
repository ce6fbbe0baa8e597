"""Fitting the corrections to a scan in its files, of which a job may need only some rays."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.errors import InputError
from ..core.messages import Transcript, held_back, listening, note, warn
from ..prepare.correction import Context
from ..prepare.detector.inspection import FileLayout, Findings
from ..prepare.options import Corrections
from ..prepare.recipe import Recipe, chosen_corrections, fit_corrections
from ..prepare.record import applied
from ..sources.cache import Cache
from ..sources.counts import SATURATED_AIR
from ..sources.files.first_reading import read_through
from ..sources.files.reader import ScanReader
from ..sources.plausibility import check_plausible
from ..sources.shared import Share, SharedSource
from ..sources.source import Selection, Source, as_slice

CALIBRATED = "axis_column", "roll_deg", "sense"


@dataclass
class Prepared:
    """The rays that a job needs, with the recipe that corrects them."""

    raw: Source
    share: Share
    recipe: Recipe
    corrected: Source
    """The recipe on the raw rays, which may be a cache."""

    def forget_rays(self) -> None:
        """From now on they are read as they are needed."""
        if isinstance(self.corrected, Cache) and self.corrected.origin:
            self.corrected.take()
        self.corrected = self.recipe.on(self.raw)


def prepare_rays(
    reader: ScanReader, rays: Selection, share: Share, options: Corrections, keep: bool
) -> Prepared:
    """They stay in memory if they are to be kept. That changes nothing but the time and the memory."""
    is_part = rays.geometry.shape != reader.geometry.shape
    if is_part:
        (views, rows, _), (all_views, all_rows, _) = rays.geometry.shape, reader.geometry.shape
        note(f"The grid needs {views:,} of {all_views:,} views, and {rows:,} of {all_rows:,} rows.")
    if is_part and options.beam_hardening == "auto":
        options = replace(options, beam_hardening=_hardening_of_whole_scan(reader, options))
    with listening(heard := Transcript()):
        source = read_through(reader, rays, share, keep)
    is_saturated = any(warning.code == SATURATED_AIR for warning in heard.warnings)
    return Prepared(rays, share, *_fit(reader, rays, source, share, options, is_saturated))


def _fit(
    reader: ScanReader,
    rays: Selection,
    source: Source,
    share: Share,
    options: Corrections,
    is_saturated: bool = False,
) -> tuple[Recipe, Source]:
    shared = SharedSource(source, share)
    check_plausible(shared)
    context = Context(
        applied(source),
        _survey(reader, rays, shared, is_saturated),
        frozenset(filter(reader.wants, CALIBRATED)),
        reader.stored_columns,
        reader.center_row_doubt * reader.wants("center_row"),
    )
    return fit_corrections(source, share, chosen_corrections(options), options, context)


def _survey(reader: ScanReader, rays: Selection, shared: SharedSource, is_saturated: bool) -> Findings:
    """Of the whole scan, if that can be read."""
    row_step = int(np.ravel(reader.stated.get("bin") or 1)[0])
    middle, step = reader.stored_columns
    rows, columns = (reader.stated.get("crop_rows", [0])[0], row_step), (round(middle - (step - 1) / 2), step)
    layout = FileLayout(reader.stated["values"], rows, columns, is_saturated)
    if rays.geometry.shape != reader.geometry.shape:
        try:
            return Findings.of(Selection(reader), layout, (rays.views, as_slice(rays.rows)))
        except InputError:
            note("Views that the grid does not need cannot be read, so the air is judged without them.")
            layout = replace(layout, rows=(layout.rows[0] + row_step * rays.rows.start, row_step))
    return Findings.of(shared, layout)


def _hardening_of_whole_scan(reader: ScanReader, options: Corrections) -> tuple[float, ...] | None:
    """The estimate reads a slice of its own, so that every part of the volume gets the same curve."""
    from ..prepare.physics.hardening import DOUBTFUL_HARDENING, trial_rays

    rays = Selection(reader, *trial_rays(Selection(reader))[:2])
    share = Share.alone(rays.geometry)
    with held_back() as heard:
        _, trial = _fit(reader, rays, Cache.of(rays, share), share, replace(options, check_geometry=False))
    for warning in heard.warnings:
        if warning.code == DOUBTFUL_HARDENING:  # The rest is said of the rays that the grid needs.
            warn(warning)
    return tuple(applied(trial).get("beam_hardening") or ()) or None
