"""From a path to its reader, whatever the format."""

import os
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from ...core.errors import InputError, naming
from ...io.files.paths import matching
from ...io.options import ReadOptions
from ...io.scans.description import read_description
from ...io.scans.geometry import merged
from ...io.scans.header import Header
from ...io.scans.recognition import recognise
from ...io.stacks.formats import split_name
from ...model.geometry.frame import Frame
from ...prepare.options import Corrections
from .orbits import joined_orbits
from .reader import ScanReader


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
