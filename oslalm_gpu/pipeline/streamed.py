"""A scan that is corrected as a whole without ever being whole in memory.

What ``prepare.correct`` decides is small: a mask and an offset for each pixel, the same for each view, a few
single samples, the geometry, and coarse models of the object. The same steps find those here, in the same
order, from tables that are summed up while the views pass by. Any window of rays can then be read with them
applied.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backends.interface import Device
from ..backends.selection import choose_device
from ..checkpoints.job_identity import view_marks
from ..core.arrays import Float32, Float64, Indices, chunks, spaced
from ..core.communicator import Communicator
from ..core.errors import InputError
from ..core.messages import muted, note, progress
from ..distributed.resources import share_of
from ..estimate.memory import run_views
from ..model.geometry import Geometry
from ..model.scan import Scan, check_plausible
from ..model.settings import DeviceSettings
from ..model.shared_scan import HeldScan
from ..prepare.alignment.calibration import calibrate
from ..prepare.alignment.center_row import settle_center_row
from ..prepare.detector.drift import level_air
from ..prepare.detector.inspection import Findings
from ..prepare.detector.lost_views import mask_lost_views, warn_of_gap
from ..prepare.detector.outliers import mask_stuck_pixels, mask_zingers
from ..prepare.detector.stripes import Stripes, mask_defects, subtract_offsets
from ..prepare.detector.tiles import tile_means
from ..prepare.options import Corrections
from ..prepare.physics.hardening import estimate_beam_hardening, linearise
from ..prepare.physics.steps import Step, correct_physics
from ..prepare.record import applied, record
from ..projections.inpaint import fill_gaps
from ..sources.files.reader import ScanReader, said_by_all

_BLOCK_SAMPLES = 1 << 20


class StreamedScan(HeldScan):
    """A held scan without arrays. Each rank can read any of its rays; they share the passes over all."""

    def __init__(self, reader: ScanReader, rays: tuple[slice, slice], communicator: Communicator) -> None:
        """Of these views and rows."""
        self._reader, self._quiet, whole = reader, copy(reader), reader.geometry  # One of them has its say.
        self._views, self._rows = np.arange(whole.views)[rays[0]], range(whole.rows)[rays[1]]
        self.geometry, self.mu_water = whole[rays], reader.mu_water
        share = share_of(self.geometry, slice(None), communicator)
        self.share = replace(share, held=slice(0, self.geometry.views), uncropped=whole)
        blank = np.zeros((1, *self.geometry.shape[1:]), np.float32)
        self._pixels = Scan(blank, self.geometry[0], blank + 1, None, reader.metadata)
        """An empty view that gets the pixels' corrections: its values are added, and its weights multiply."""
        self.metadata = self._pixels.metadata
        self._drift, self._lost = np.zeros(len(self._views), np.float32), np.zeros(len(self._views), bool)
        self._zingers: dict[int, tuple[Any, ...]] = {}
        self._steps: list[Step] = []
        self._swapped = False
        self.marks: dict[str, Float64] = {}
        """``view_marks`` of the rays as they were read."""

    def read(self, views: slice | Indices = slice(None), rows: slice = slice(None)) -> Scan:
        numbers, wanted = np.arange(len(self._views))[views], self._rows[rows]
        with muted():
            raw = self._quiet.read(self._views[numbers], slice(wanted.start, wanted.stop, wanted.step))
            y, w = raw.line_integrals, raw.weights
            w *= self._pixels.weights[:, rows]
            y += self._pixels.line_integrals[:, rows]
            y -= self._drift[numbers, None, None]
            y[self._lost[numbers]] = w[self._lost[numbers]] = 0
            places = np.full(len(self._rows), -1)
            places[rows] = np.arange(len(wanted))
            for weights, view in zip(w, numbers.tolist(), strict=True):
                if hits := self._zingers.get(view):
                    row, column = places[hits[0]], hits[1]
                    weights[row[row >= 0], column[row >= 0]] = 0
            scan = Scan(y, self.geometry[numbers, rows], w, self.mu_water, self.metadata)
            fill_gaps(y, w)
            for step in self._steps:
                step(scan, rows)
                fill_gaps(y, w)
        for place in np.flatnonzero(self._lost[numbers]):
            y[place] = self._between_neighbours(numbers[place], rows)
        return scan

    def _between_neighbours(self, view: int, rows: slice) -> Float32:
        """What ``fill_gaps`` gives a lost view of the whole scan."""
        whole = np.flatnonzero(~self._lost)
        around = np.unique(whole[(np.searchsorted(whole, view) - np.arange(2)).clip(0, len(whole) - 1)])
        values, share = (
            self.read(around, rows).line_integrals,
            np.float32(np.interp(view, around, range(len(around)))),
        )
        return (1 - share) * values[0] + share * values[-1]

    def _blocks(self, views: Indices) -> Iterator[Scan]:
        for part in chunks(len(views), self._pixels.weights.size, _BLOCK_SAMPLES):
            yield self.read(views[part])

    def picked(self, views: Indices, rows: Indices) -> tuple[Float32, Float32]:
        pieces = [
            [
                (array.swapaxes(1, 2) if self._swapped else array)[:, rows]
                for array in (scan.line_integrals, scan.weights)
            ]
            for scan in self._blocks(views)
        ]
        y, w = map(np.concatenate, zip(*pieces, strict=True))
        return y, w

    def summed(self, views: Indices) -> Float64:
        total = np.zeros(self.geometry.shape[1:])
        for scan in self._blocks(np.sort(self.share.local(views))):
            total += scan.line_integrals.sum(axis=0, dtype=float)
        return self.share.total(total)

    def transposed(self) -> HeldScan:
        """Only ``picked`` serves."""
        swapped, geometry = copy(self), self.geometry
        vars(swapped).update(_blocks=self._blocks, _swapped=True)
        swapped._set_geometry(replace(geometry, rows=geometry.columns, columns=geometry.rows))
        return swapped

    def _set_geometry(self, geometry: Geometry) -> None:
        self.geometry, self.share = geometry, replace(self.share, geometry=geometry)

    def correct(self, corrections: Corrections, findings: Findings, device: DeviceSettings) -> None:
        reader, done = self._reader, applied(self._pixels)
        due = {
            step
            for step in ("fix_outliers", "fix_air", "fix_drift", "fix_rings")
            if getattr(corrections, step) and step not in done
        }
        check_plausible(self._sample())
        self._correct_levels(corrections, due, findings)
        wanted = {
            "axis": reader.wants("axis_column"),
            "roll": reader.wants("roll_deg"),
            "sense": reader.wants("sense"),
        }
        self._set_geometry(
            calibrate(self, **wanted, check=corrections.check_geometry, stored_columns=reader.stored_columns)
        )
        self._correct_pixels(due)
        if reader.wants("center_row"):
            self._set_geometry(settle_center_row(self, reader.center_row_doubt))
        chosen = choose_device(device.device, device.threads, device.projector)
        polynomial = partial(self._linearise, corrections.beam_hardening, chosen)
        correct_physics(self, done, corrections, chosen, self._take, polynomial)

    def _sample(self) -> Scan:
        views, rows, _ = self.geometry.shape
        return self.read(spaced(views, 32), slice(None, None, max(rows // 32, 1)))

    def _correct_levels(self, corrections: Corrections, due: set[str], findings: Findings) -> None:
        pixels, masked = self._pixels, False
        if corrections.fix_air and (refusal := findings.refusal()):
            raise InputError(f"{refusal}; or --no-fix-air, if they are right.")
        if corrections.fix_outliers:
            masked = findings.mask_border(pixels)
            findings.warn_of_rows()
        if "fix_outliers" in due:
            masked |= self._mask_stuck_pixels()
        tiles = self._pass_over_views("fix_outliers" in due)
        table = tiles.scan
        if "fix_outliers" in due:
            masked |= mask_lost_views(tiles)
            self._lost = table.weights.max(axis=(1, 2)) == 0
            if count := sum(len(hits[0]) for view, hits in self._zingers.items() if not self._lost[view]):
                note(f"{count:,} samples are zingers; they get weight 0 (fix_outliers).")
            record(pixels, "fix_outliers", masked or bool(count))
        if corrections.fix_outliers:
            warn_of_gap(tiles)
        if "fix_air" in due:
            record(pixels, "fix_air", findings.subtract_air(pixels))
            table.line_integrals[...] += np.nan_to_num(tile_means(HeldScan(pixels)))
        if "fix_drift" in due:
            before = table.line_integrals[:, 0, 0].copy()
            record(pixels, "fix_drift", level_air(tiles, findings.fading()))
            self._drift = before - table.line_integrals[:, 0, 0]
        if corrections.fix_air:
            findings.warn_of_air(tiles)

    def _mask_stuck_pixels(self) -> bool:
        """They are judged on a dozen views, without those that are blank."""
        sample = self.read(spaced(self.geometry.views, 12))
        with muted():
            mask_lost_views(HeldScan(sample))
        usable = sample.weights.any(axis=0)
        found = mask_stuck_pixels(HeldScan(sample))
        self._pixels.weights[0, usable & ~sample.weights.any(axis=0)] = 0
        return found

    def _pass_over_views(self, find_zingers: bool) -> HeldScan:
        """Returns ``tile_means`` as a scan, for the steps that judge whole views."""
        communicator, (count, *_) = self.share.communicator, self.geometry.shape
        runs = np.array_split(np.arange(count), -(-count // run_views(self.geometry)))
        runs = [runs[n] for n in np.array_split(np.arange(len(runs)), communicator.size)[communicator.rank]]
        rows, tables, marks = slice(self._rows.start, self._rows.stop), [], []
        with said_by_all(communicator):
            for number, scan in enumerate(self._reader.read_runs([self._views[run] for run in runs], rows)):
                marks.append(view_marks(scan))
                scan.weights[...] *= self._pixels.weights
                if find_zingers:
                    usable = scan.weights > 0
                    with muted():
                        found = mask_zingers(HeldScan(scan))
                    hits = usable & (scan.weights == 0) if found else usable[:0]
                    for view in np.flatnonzero(hits.any(axis=(1, 2))):
                        self._zingers[int(runs[number][view])] = np.nonzero(hits[view])
                tables.append(tile_means(HeldScan(scan)))
        shared = communicator.gather((self._zingers, tables, marks))
        self._zingers = {view: hits for zingers, _, _ in shared for view, hits in zingers.items()}
        marks = [run for _, _, part in shared for run in part]
        self.marks = {name: np.concatenate([run[name] for run in marks]) for name in marks[0]}
        tiles = np.concatenate([table for _, part, _ in shared for table in part])
        geometry = replace(self.geometry, rows=tiles.shape[1], columns=tiles.shape[2])
        return HeldScan(Scan(np.nan_to_num(tiles), geometry, np.isfinite(tiles)))

    def _correct_pixels(self, due: set[str]) -> None:
        pixels = HeldScan(self._pixels)
        progress("Stripes", 0, 2)
        stripes = Stripes.of(self) if due & {"fix_outliers", "fix_rings"} else None
        if "fix_outliers" in due and mask_defects(pixels, stripes):
            record(self._pixels, "fix_outliers", True)
            progress("Stripes", 1, 2)
            stripes = Stripes.of(self) if "fix_rings" in due else None
        if "fix_rings" in due:
            record(self._pixels, "fix_rings", subtract_offsets(pixels, stripes))
        progress("Stripes", 2, 2)

    def _take(self, name: str, outcome: Any, step: Step | None, mu_water: float | None) -> None:
        self._steps += [step] if step else []
        self.mu_water = mu_water
        record(self._pixels, name, outcome)

    def _linearise(self, given: Any, device: Device) -> None:
        factors = given if isinstance(given, tuple) else estimate_beam_hardening(self, device)
        record(self._pixels, "beam_hardening", list(linearise(HeldScan(self._sample()), factors, device)))
        self._steps.append(lambda scan, _: linearise(HeldScan(scan), factors, device))
