"""A scan with its options, and the value of each stage that has been asked for:

    source → prepared (corrections) → examined (refinement, consistency) → plan → solve

Each value is kept under the options that it reads, so a change repeats only the stages behind it.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..backends.selection import available_cores
from ..core.communicator import ALONE, Communicator
from ..core.errors import naming
from ..core.lazy import lazy
from ..core.messages import Transcript, listening, note, warn
from ..core.options import Changes, Options
from ..core.threads import offering
from ..distributed.resources import share_of, with_own_device
from ..estimate.available import spare_bytes
from ..io.options import ReadOptions
from ..model.geometry import Grid
from ..model.geometry.frame import Frame
from ..model.geometry.units import check_units
from ..model.result import Result
from ..model.scan import Scan, in_frame, warnings_of
from ..model.settings import JobOptions, Settings
from ..plan.plan import Plan, choose_rays, make_plan
from ..prepare.alignment.contradiction import AsStated, check_consistency
from ..prepare.correction import Context
from ..prepare.options import Corrections
from ..prepare.recipe import Recipe
from ..solve.slabs import solve
from ..sources.cache import Cache
from ..sources.files.opening import open_scan
from ..sources.files.reader import ScanReader
from ..sources.files.stored_geometry import StoredGeometry
from ..sources.options import CountOptions
from ..sources.plausibility import check_plausible
from ..sources.shared import SharedSource
from ..sources.source import ALL, Selection, Source
from .fitting import CALIBRATED, Prepared, prepare_rays
from .users_frame import UsersFrame

if TYPE_CHECKING:
    from ..refine.refinement import Refined

Value = TypeVar("Value")
_WORTH_A_PARTIAL_READ = 0.8  # Above this share, the corrections gain more from the rest than it costs.


@dataclass(frozen=True)
class Opened:
    source: Source
    """The whole scan, as stated, but in its upright ``frame``."""
    frame: Frame
    stored: StoredGeometry | None
    reader: ScanReader | None
    """None for a caller's scan in memory, which is taken as it is, and never changed."""


@dataclass(frozen=True)
class _Kept:
    key: tuple[Any, ...]
    value: Any
    said: Transcript


def as_keywords(changes: Changes) -> str:
    return ", ".join(f"{name}={value}" for name, value in changes.items())


class Workspace:
    def __init__(
        self,
        scan: Scan | str | os.PathLike[str],
        options: Mapping[str, Any],
        communicator: Communicator = ALONE,
        spell: Callable[[Changes], str] = as_keywords,
        single_use: bool = False,
    ) -> None:
        """``spell`` writes options as the user would give them. Only a ``single_use`` workspace lets the
        solver overwrite the rays that it has read."""
        self._scan, self.options, self.communicator, self.spell = scan, dict(options), communicator, spell
        self.single_use, self._kept = single_use, dict[str, _Kept]()
        self.keeps_rays = True
        """Whether the corrected rays stay in memory. No result depends on it."""
        self.resumed: Mapping[str, Any] = {}
        """The job of a run that is resumed, whose refinement holds."""

    def changed(self, **changes: Any) -> "Workspace":
        """With these options changed, and all the stages that do not read them."""
        other = Workspace(self._scan, self.options | changes, self.communicator, self.spell, self.single_use)
        other._kept, other.keeps_rays, other.resumed = dict(self._kept), self.keeps_rays, self.resumed
        return other

    def _stage(self, name: str, key: tuple[Any, ...], make: Callable[[], Value]) -> Value:
        if name not in self._kept or not _same(self._kept[name].key, key):
            self._kept.pop(name, None)  # Its memory is free before the new value needs any.
            with listening(said := Transcript()):
                self._kept[name] = _Kept(key, make(), said)
        return self._kept[name].value

    def said(self, *later: Transcript) -> dict[str, Any]:
        """The ``notes`` and ``warnings`` of the stages up to the plan, whenever they ran, and these."""
        parts = [
            *(self._kept[name].said for name in ("prepared", "examined", "plan") if name in self._kept),
            *later,
        ]
        return {
            kind: tuple(text for part in parts for text in getattr(part, kind))
            for kind in ("notes", "warnings")
        }

    @contextmanager
    def working(self) -> Iterator[None]:
        """With the job's threads, and the scan's name, if it has one, in front of refusals."""
        threads, reader = self._own_settings.threads or available_cores(), self.opened.reader
        with naming(reader.path) if reader else nullcontext(), offering(threads):
            yield

    @lazy
    def corrections(self) -> Corrections:
        keeps_rings = {"fix_rings": False} if self.options.get("ring_strength") == 0 else {}
        return Corrections.picked_from(self.options | keeps_rings)

    @lazy
    def _own_settings(self) -> Settings:
        return with_own_device(Settings.picked_from(self.options), self.communicator)

    def reading_options(self) -> dict[str, Any]:
        """Those that are given, of reading and correcting."""
        return ReadOptions.picked_from(self.options).changed() | self.corrections.changed()

    @lazy
    def opened(self) -> Opened:
        """Of files, only the headers are read."""
        reading, corrections = ReadOptions.picked_from(self.options), self.corrections
        key = (
            reading,
            CountOptions.picked_from(self.options),
            bool(corrections.tube_kv or corrections.fix_scatter),
        )

        def make() -> Opened:
            if not isinstance(self._scan, Scan):
                reader = open_scan(self._scan, reading, corrections)
                return Opened(reader, reader.frame, reader.stored, reader)
            check_units(self._scan.geometry)
            check_plausible(SharedSource(self._scan))
            scan = in_frame(self._scan, frame := Frame.of(self._scan.geometry))
            return Opened(scan, frame, StoredGeometry(scan.geometry, np.arange(scan.geometry.views)), None)

        return self._stage("opened", key, make)

    @lazy
    def as_stated(self) -> UsersFrame:
        """The grid and the settings that follow from the headers alone."""
        with self.working():
            if self._own_settings.refine:
                from ..refine.refinement import check_refinable

                check_refinable(self.opened.source.geometry)
            return UsersFrame(self.opened.frame, self.opened.source.geometry, self._own_settings)

    def rays_to_read(self, settings: Settings) -> tuple[Grid, tuple[slice, slice]]:
        """The grid of these upright settings, and the views and rows that are read and corrected for it."""
        whole, reader = self.opened.source.geometry, self.opened.reader
        grid, (views, rows) = choose_rays(whole, settings)
        if not reader or self.corrections.model_the_object or settings.refine:
            return grid, (ALL, ALL)
        if any(map(reader.wants, (*CALIBRATED, "center_row"))):
            rows = ALL
        part = whole[views, rows]
        is_worth_it = part.views * part.rows <= _WORTH_A_PARTIAL_READ * whole.views * whole.rows
        return grid, (views, rows) if is_worth_it else (ALL, ALL)

    def prepare(self, rays: tuple[slice, slice] = (ALL, ALL), needed: slice = ALL) -> Prepared:
        """These views and rows, corrected. The processes get equal parts of the ``needed`` ones of them."""
        opened = self.opened

        def make() -> Prepared:
            raw = Selection(opened.source, *rays)
            share = share_of(raw.geometry, needed, self.communicator)
            with self.working():
                if opened.reader:
                    return prepare_rays(opened.reader, raw, share, self.corrections, self.keeps_rays)
                scan = opened.source
                assert isinstance(scan, Scan)
                _warn_of(scan)
                return Prepared(scan, share, Recipe(), Cache(scan[share.held], share, scan))

        return self._stage("prepared", (opened, self.corrections, rays, needed), make)

    @lazy
    def prepared(self) -> Prepared:
        """The rays that the grid needs."""
        whole, settings, needed = self.opened.source.geometry, self.as_stated.settings, ALL
        with self.working():
            _, rays = self.rays_to_read(settings)
            if self.communicator.size > 1:
                needed = choose_rays(whole[rays], settings, whole)[1][0]
        return self.prepare(rays, needed)

    @lazy
    def users(self) -> UsersFrame:
        """The grid and the settings for the calibrated scan. A part of a scan keeps the stated whole's grid,
        and so does refinement that of the geometry before it."""
        stated, geometry = self.opened.source.geometry, self.prepared.corrected.geometry
        is_part = geometry.shape != stated.shape
        with self.working():
            users = UsersFrame(self.opened.frame, stated if is_part else geometry, self._own_settings)
            return users.fixed() if is_part or self._own_settings.refine else users

    @property
    def refined(self) -> "Refined | None":
        """On request, after which the geometry is checked."""
        prepared, settings = self.prepared, self.users.settings
        key = prepared, settings.refine, settings.refine and (settings.device, settings.projector)
        return self._stage("examined", key, lambda: self._examine(prepared, settings))

    def _examine(self, prepared: Prepared, settings: Settings) -> "Refined | None":
        opened, source, refined = self.opened, prepared.corrected, None
        for text in self.users.remarks():
            note(text)
        with self.working():
            if settings.refine:
                from ..refine.refinement import GeometryRefinement

                room = spare_bytes(
                    settings.threads or available_cores(), JobOptions.picked_from(self.options).memory
                )
                step = GeometryRefinement(
                    settings, opened.frame, opened.stored, room, self.resumed.get("refinement")
                )
                refined = step.fit(SharedSource(source, prepared.share), self.corrections, Context())
            if self.corrections.check_geometry:
                warnings, mended = self._kept["prepared"].said.warnings, refined.mended if refined else ()
                check_consistency(
                    SharedSource(source, prepared.share), self._stated_for_advice(), warnings, mended
                )
        return refined

    def _stated_for_advice(self) -> AsStated:
        geometry, reader, raw = self.opened.source.geometry, self.opened.reader, self.prepared.raw
        if not reader:
            return AsStated(geometry, None, range(geometry.views), 0, self.spell)
        assert isinstance(raw, Selection)
        images = range(reader.facts["stored_shape"][0])[
            ReadOptions(views=reader.stated.get("views")).view_slice()
        ]
        return AsStated(geometry, reader.stated, images, int(raw.views[0]), self.spell)

    @property
    def source(self) -> Source:
        """The corrected rays, with their final geometry."""
        source = Recipe((self.refined,) if self.refined else ()).on(self.prepared.corrected)
        return source.lent() if isinstance(source, Cache) and not self.single_use else source

    def shared(self, source: Source | None = None) -> SharedSource:
        return SharedSource(source or self.source, self.prepared.share)

    def plan_for(self, settings: Settings, source: Source | None = None) -> Plan:
        """With other upright settings, or other rays in place of the ``source``."""
        with self.working():
            return make_plan(self.shared(source), settings, self.opened.source.geometry)

    @property
    def plan(self) -> Plan:
        key = (
            self.prepared,
            self.refined,
            *(getattr(self._own_settings, spec.name) for spec in fields(Settings)),
        )

        def make() -> Plan:
            with self.working():
                settings = self.users.with_volumes()
            return self.plan_for(settings)

        return self._stage("plan", key, make)

    def solve(self, slices: range | None = None) -> Result:
        """Some slices of the plan's upright grid, as the whole run gives them; by default all."""
        plan, source, slabs = self.plan, self.source, slices and [slices]

        def make() -> Result:
            with self.working():
                return solve(plan, source, slabs or None, self.communicator)

        result = self._stage("solved", (plan, slices), make)
        return replace(result, **self.said(self._kept["solved"].said))


def _same(old: Sequence[Any], new: Sequence[Any]) -> bool:
    """Stages' values and a user's arrays count as the same only if they are one object."""
    plain = Options, tuple, slice, range, str, int, float, os.PathLike
    return all(
        a is b or (isinstance(a, plain) and type(a) is type(b) and a == b)
        for a, b in zip(old, new, strict=True)
    )


def _warn_of(scan: Scan) -> None:
    """Of its faults, unless reading or correcting it has dealt with them."""
    if (earlier := warnings_of(scan)) is None:
        from ..prepare.detector.faults import warn_of_faults

        warn_of_faults(SharedSource(scan))
    for warning in earlier or ():
        warn(warning)
