"""The two kinds of input to a job: a scan in its files, and one in a caller's memory."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from ..backends.selection import available_cores
from ..checkpoints.job_identity import scan_marks
from ..core.communicator import Communicator
from ..core.errors import naming
from ..core.messages import Transcript, listening, muted, note, warn
from ..core.threads import offering
from ..distributed.resources import share_of
from ..estimate.budget import Changes
from ..estimate.memory import Holdings, modelling_bytes
from ..io.options import ReadOptions
from ..model.geometry import Geometry, Grid
from ..model.geometry.frame import Frame
from ..model.geometry.units import check_units
from ..model.scan import Scan, check_plausible, in_frame
from ..model.settings import Settings
from ..model.shared_scan import HeldScan
from ..plan.plan import Plan, choose_rays, make_plan
from ..prepare.options import Corrections
from ..prepare.record import applied, warnings_of
from ..sources.files.reader import ScanReader, said_by_all
from ..sources.files.stored_geometry import StoredGeometry
from .read import finish_scan, open_scan, survey_findings

Rays = tuple[slice, slice]
Streamed = tuple[HeldScan, HeldScan | Scan, Settings, dict[str, Any]]
_ALL_RAYS = slice(None), slice(None)
_WORTH_A_PARTIAL_READ = 0.8  # Above this share, the corrections gain more from the rest than it costs.


class JobInput(ABC):
    geometry: Geometry
    """Of the whole scan, as stated, but in its upright ``frame``."""
    frame: Frame
    stored: StoredGeometry | None
    held_bytes = 0
    can_bin = False
    check_geometry = True

    def naming(self) -> AbstractContextManager[None]:
        """Puts the scan's name, if it has one, in front of refusals."""
        return nullcontext()

    def as_given(self, changes: Changes) -> Changes:
        """Changes to the job, as the options that make them."""
        return changes

    @abstractmethod
    def rays_to_read(self, settings: Settings) -> tuple[Grid, Rays]:
        """The settings' grid, and the views and rows that ``load`` gives."""

    @abstractmethod
    def holdings(self, plan: Plan, samples: int, report: bool) -> Holdings: ...

    @abstractmethod
    def plan_unread(
        self, settings: Settings, communicator: Communicator, changes: Changes, report: bool = False
    ) -> tuple[Plan, Holdings]:
        """From the headers and a few views."""

    @abstractmethod
    def load(self, settings: Settings, communicator: Communicator) -> tuple[HeldScan, Settings]:
        """This process's share of the corrected rays. If those are only some, the settings' grid is fixed."""

    @abstractmethod
    def stream(self, settings: Settings, communicator: Communicator) -> Streamed:
        """Like ``load``, but it takes no memory for the rays. It adds a source from which each process
        can read any of them alone, and their ``scan_marks``."""


class ScanInMemory(JobInput):
    """It is never changed. Its faults are warned of, unless reading or correcting it has dealt with them."""

    def __init__(self, scan: Scan, check_geometry: bool = True) -> None:
        check_units(scan.geometry)
        check_plausible(scan)
        self.check_geometry, self.frame = check_geometry, Frame.of(scan.geometry)
        scan = in_frame(scan, self.frame)
        self._scan, self.geometry, self.held_bytes = scan, scan.geometry, 8 * scan.weights.size
        self.stored = StoredGeometry(scan.geometry, np.arange(scan.geometry.views))

    def rays_to_read(self, settings: Settings) -> tuple[Grid, Rays]:
        return choose_rays(self.geometry, settings)[0], _ALL_RAYS

    def holdings(self, plan: Plan, samples: int, report: bool) -> Holdings:
        copied = plan.geometry != self.geometry[plan.rays[0]]
        return Holdings(self._scan.weights.size, False, int(report), copied)

    def plan_unread(
        self, settings: Settings, communicator: Communicator, changes: Changes, report: bool = False
    ) -> tuple[Plan, Holdings]:
        plan = make_plan(self._scan, replace(settings, **changes))
        return plan, self.holdings(plan, self._scan.weights.size, report)

    def load(self, settings: Settings, communicator: Communicator) -> tuple[HeldScan, Settings]:
        if (earlier := warnings_of(self._scan)) is None:
            from ..prepare.detector.inspection import warn_of_faults

            warn_of_faults(self._scan)
        for text in earlier or ():
            warn(text)
        share = share_of(self.geometry, choose_rays(self.geometry, settings)[1][0], communicator)
        return HeldScan(self._scan[share.held], share), settings

    def stream(self, settings: Settings, communicator: Communicator) -> Streamed:
        held, _ = self.load(settings, communicator)
        return held, self._scan, settings, scan_marks(held)


class ScanOnDisk(JobInput):
    can_bin = True

    def __init__(self, path: str | os.PathLike[str], values: Mapping[str, Any]) -> None:
        """``values`` holds the options of reading and correcting, and may hold others."""
        self._path, self._options = path, ReadOptions.picked_from(values)
        self.corrections = Corrections.picked_from(values)
        self.reader = open_scan(path, self._options, self.corrections)
        self.geometry, self.check_geometry = self.reader.geometry, self.corrections.check_geometry
        self.frame, self.stored = self.reader.frame, self.reader.stored

    def naming(self) -> AbstractContextManager[None]:
        return naming(self.reader.path)

    def changed_options(self) -> dict[str, Any]:
        return self._options.changed() | self.corrections.changed()

    def as_given(self, changes: Changes) -> Changes:
        if "bin" not in changes:
            return changes
        before = self.reader.stated.get("bin") or self._options.bin or 1
        return changes | {"bin": np.multiply(before, changes["bin"]).tolist()}

    def rays_to_read(self, settings: Settings) -> tuple[Grid, Rays]:
        grid, (views, rows) = choose_rays(self.geometry, settings)
        if self.corrections.model_the_object or settings.refine:
            return grid, _ALL_RAYS
        if any(map(self.reader.wants, ("axis_column", "roll_deg", "sense", "center_row"))):
            rows = slice(None)
        whole, part = self.geometry, self.geometry[views, rows]
        if part.views * part.rows > _WORTH_A_PARTIAL_READ * whole.views * whole.rows:
            return grid, _ALL_RAYS
        return grid, (views, rows)

    def holdings(self, plan: Plan, samples: int, report: bool) -> Holdings:
        return Holdings(
            samples, True, int(report), modelling_bytes=modelling_bytes(self.corrections, self.geometry)
        )

    def plan_unread(
        self, settings: Settings, communicator: Communicator, changes: Changes, report: bool = False
    ) -> tuple[Plan, Holdings]:
        scan, changes = self, dict(self.as_given(changes))
        if "bin" in changes:
            scan = ScanOnDisk(self._path, self.changed_options() | {"bin": changes.pop("bin")})
        settings = replace(settings, **changes)
        plan = make_plan(_QuietReader(scan.reader), settings)
        samples = prod(scan.geometry[scan.rays_to_read(settings)[1]].shape) // communicator.size
        return plan, self.holdings(plan, samples, report)

    def _narrowed(self, settings: Settings) -> tuple[Rays, Settings, Corrections]:
        grid, rays = self.rays_to_read(settings)
        whole, part = self.geometry, self.geometry[rays]
        if part.shape == whole.shape:
            return rays, settings, self.corrections
        note(
            f"The grid needs {part.views:,} of {whole.views:,} views, "
            f"and {part.rows:,} of {whole.rows:,} rows."
        )
        settings = replace(settings, **vars(grid))
        return rays, settings, self._with_hardening_of_whole_scan(settings)

    def stream(self, settings: Settings, communicator: Communicator) -> Streamed:
        from .streamed import StreamedScan

        rays, settings, corrections = self._narrowed(settings)
        scan = StreamedScan(self.reader, rays, communicator)
        is_part = scan.geometry.shape != self.geometry.shape
        findings = survey_findings(self.reader, scan, (_QuietReader(self.reader), rays) if is_part else None)
        with offering(settings.threads or available_cores()):
            scan.correct(corrections, findings, settings)
        return scan, scan, settings, scan_marks(scan, scan.marks)

    def load(self, settings: Settings, communicator: Communicator) -> tuple[HeldScan, Settings]:
        (views, rows), settings, corrections = self._narrowed(settings)
        whole, part = self.geometry, self.geometry[views, rows]
        needed = choose_rays(part, settings, whole)[1][0] if communicator.size > 1 else slice(None)
        share = replace(share_of(part, needed, communicator), uncropped=whole)
        with said_by_all(communicator), offering(settings.threads or available_cores()):
            scan = self.reader.read(np.arange(whole.views)[views][share.held], rows)
        part_of = (_QuietReader(self.reader), (views, rows)) if part.shape != whole.shape else None
        scan = finish_scan(self.reader, scan, corrections, share, settings, part_of)
        share = replace(share, geometry=share.joined_geometry(scan.geometry))
        return HeldScan(scan, share, expendable=True), settings

    def _with_hardening_of_whole_scan(self, settings: Settings) -> Corrections:
        """The estimate reads a slice of its own, so that every part of the volume gets the same curve."""
        if self.corrections.beam_hardening != "auto":
            return self.corrections
        from ..prepare.physics.hardening import trial_rays

        quiet = _QuietReader(self.reader)
        views, rows, _ = trial_rays(quiet)
        with listening(heard := Transcript(), alone=True):
            corrections = replace(self.corrections, check_geometry=False)
            trial = finish_scan(
                self.reader, quiet.read(views, rows), corrections, None, settings, (quiet, (views, rows))
            )
        # The rest is said of the rays that the grid needs.
        for text in heard.warnings:
            if "hardening" in text:
                warn(text)
        return replace(self.corrections, beam_hardening=tuple(applied(trial)["beam_hardening"]))


class _QuietReader:
    """A ``ScanSource`` that leaves the scan's notes for the real reading to say."""

    def __init__(self, reader: ScanReader) -> None:
        self._reader, self.geometry, self.mu_water = copy(reader), reader.geometry, reader.mu_water

    def read(self, views: Any = slice(None), rows: slice = slice(None)) -> Scan:
        with muted():
            return self._reader.read(views, rows)
