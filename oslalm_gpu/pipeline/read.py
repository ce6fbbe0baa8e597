"""From a path to a ``Scan``, whatever the format."""

import os
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import numpy as np

from ..backends.selection import available_cores
from ..core.arrays import Indices
from ..core.errors import InputError, naming
from ..core.keywords import with_keywords
from ..core.messages import Transcript, listening, note
from ..core.options import check_names
from ..core.threads import offering
from ..io.files.paths import matching
from ..io.options import ReadOptions
from ..io.scans.description import read_description
from ..io.scans.geometry import merged
from ..io.scans.header import Header
from ..io.scans.recognition import recognise
from ..io.stacks.formats import split_name
from ..model.geometry.frame import Frame
from ..model.scan import Scan, ScanSource, check_plausible, in_frame
from ..model.settings import DeviceSettings
from ..model.shared_scan import HeldScan, Share
from ..prepare.options import Corrections
from ..prepare.record import keep_warnings
from ..sources.files.orbits import joined_orbits
from ..sources.files.reader import ScanReader
from .keywords import ReadKeywords

if TYPE_CHECKING:
    from ..prepare.detector.inspection import Findings

PartOf = tuple[ScanSource, tuple[slice | Indices, slice]]
"""A whole scan, and the views and rows of it that are read."""


@with_keywords(ReadOptions, Corrections)
def read_scan(path: str | os.PathLike[str], **options: Unpack[ReadKeywords]) -> Scan:
    """Read a scan in any known format, and correct it. The keywords are the command's flags.

    Args:
        path: Its file or its folder.
    """
    check_names(options, ReadOptions, Corrections)
    corrections = Corrections.picked_from(options)
    reader = open_scan(path, ReadOptions.picked_from(options), corrections)
    with listening(heard := Transcript()), offering(available_cores()):
        scan = in_frame(finish_scan(reader, reader.read(), corrections), reader.frame.inverse)
    keep_warnings(scan, heard.warnings)
    return scan


def open_scan(
    path: str | os.PathLike[str], options: ReadOptions | None = None, corrections: Corrections | None = None
) -> ScanReader:
    """Read the headers only."""
    options, corrections = options or ReadOptions(), corrections or Corrections()
    reader = _open_orbit(Path(path), options, corrections)
    if not (more := reader.stated.get("orbits")):
        return reader
    if options.vectors or options.matrices or options.files:
        raise InputError(
            f"{path}: with several orbits, give each one's files and table in its own description."
        )
    paths = [Path(path), *([more] if isinstance(more, Path) else more)]
    options = replace(options, orbits=None)
    return joined_orbits(lambda path, frame: _open_orbit(path, options, corrections, frame), paths)


def _open_orbit(
    path: Path, options: ReadOptions, corrections: Corrections, frame: Frame | None = None
) -> ScanReader:
    container, inside = split_name(Path(path))
    kind, found = ("images", Path(path)) if inside and container.exists() else recognise(Path(path))
    with naming(found):
        try:
            if kind == "description":
                header, options = _described(found, options)
            else:
                header = _header(kind, found, options)
            if kind == "ctpd" and (corrections.tube_kv or corrections.fix_scatter):
                header.warnings.append(
                    "DICOM-CT-PD comes corrected for scatter and for water, so --tube-kv and --fix-scatter "
                    "would correct it twice. Leave them out, unless these files are raw."
                )
            return ScanReader(found, header, options, corrections, frame)
        except OSError as error:  # A header may name a place that cannot even be looked up.
            raise InputError(
                f"cannot look for {error.filename!s:.200} ({error.strerror}). Check it."
            ) from None


def finish_scan(
    reader: ScanReader,
    scan: Scan,
    corrections: Corrections,
    share: Share | None = None,
    device: DeviceSettings | None = None,
    part_of: PartOf | None = None,
) -> Scan:
    """Check what ``reader.read`` gave, settle what the format leaves open, and correct it in place."""
    from ..prepare.correction import correct

    with naming(reader.path):
        check_plausible(scan if share is None or share.communicator.size == 1 else share.sample(scan))
        return correct(
            scan,
            corrections,
            find_axis=reader.wants("axis_column"),
            find_roll=reader.wants("roll_deg"),
            find_sense=reader.wants("sense"),
            stored_columns=reader.stored_columns,
            share=share,
            device=device,
            findings=survey_findings(reader, HeldScan(scan, share), part_of),
            center_row_doubt=reader.center_row_doubt * reader.wants("center_row"),
        )


def survey_findings(reader: ScanReader, held: HeldScan, part_of: PartOf | None) -> "Findings":
    """Of the whole scan, if that can be read."""
    from ..prepare.detector.inspection import FileLayout, Findings

    row_step = int(np.ravel(reader.stated.get("bin") or 1)[0])
    stored = FileLayout(reader.stated["values"], (reader.stated.get("crop_rows", [0])[0], row_step))
    if part_of:
        try:
            return Findings.of(part_of[0], stored, part_of[1])
        except InputError:
            note("Views that the grid does not need cannot be read, so the air is judged without them.")
            first_row = stored.rows[0] + row_step * (part_of[1][1].start or 0)
            stored = FileLayout(stored.values, (first_row, row_step))
    return Findings.of(held, stored)


def _header(kind: str, path: Path, options: ReadOptions) -> Header:
    if kind == "images":
        return Header("images", stated={"files": path})
    with naming(path):
        return import_module(f"oslalm_gpu.io.scans.{kind}").read_header(path, options)


def _described(path: Path, flags: ReadOptions) -> tuple[Header, ReadOptions]:
    values, amended, mu_water = read_description(path)
    options = ReadOptions(**merged(values, flags.changed()))
    header = Header("scan description")
    if amended is not None:
        kind, found = recognise(next(iter(matching(amended)), amended))
        if kind == "description":
            raise InputError(f"header leads to a description, {found}. Name the scanner's own file.")
        header = _header(kind, found, options)
        header.inputs.append(found)
    header.mu_water = mu_water or header.mu_water
    return header, options
