"""A scan whose headers have been read, and whose projections are read on demand."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any, cast

import numpy as np

from ...core.arrays import Float32, Float64, Indices, chunks
from ...core.errors import InputError, naming
from ...core.messages import held_back, muted, note, progress, warn
from ...core.threads import each_chunk
from ...io.files.limits import check_memory
from ...io.options import TABLE_KEYS, ReadOptions
from ...io.scans.angle_units import check_degrees
from ...io.scans.geometry import (
    PARALLEL_NOTE,
    check_numbers,
    closes_turn,
    from_numbers,
    from_table,
    merged,
    missing,
    overridden,
    stated_angles,
    table_files,
)
from ...io.scans.header import Header
from ...io.stacks.formats import existing_files, find_files, open_stack, split_name
from ...io.stacks.frames import Frames, joined, read_ahead
from ...io.stacks.series import first_gap
from ...model.geometry import Geometry, Orbit
from ...model.geometry.frame import USERS_FRAME, Frame
from ...model.geometry.units import check_units
from ...model.scan import LARGEST_LINE_INTEGRAL, Scan
from ...prepare.options import Corrections
from ..counts import CountConverter, Tally
from ..source import ALL, Views, numbers_of
from .levels import Levels
from .stored_geometry import StoredGeometry

_CHUNK_SAMPLES = 1 << 20


class ScanReader:
    """A ``Source``: the header's values under the user's, then view selection, cropping and binning."""

    def __init__(
        self,
        path: Path,
        header: Header,
        options: ReadOptions,
        counting: Corrections,
        frame: Frame | None = None,
    ) -> None:
        """``geometry`` and all that is read are in this ``frame``: by default the path's upright one."""
        given = options.changed()
        self.path, self.format, self.mu_water = path, header.format, header.mu_water
        self.stated = merged(header.stated, given)
        void = given.keys() | (header.stated.keys() - self.stated.keys())
        self.assumed = [text for key, text in header.assumed.items() if key not in void]
        self.warnings = list(header.warnings)
        self._unconfirmed, self._settled = header.unconfirmed - void, set[str]()
        self.metadata = dict(header.metadata)
        if not options.keep_identifiers:
            self.metadata.pop("identifiers", None)
        self._options, self._counting = options, counting

        fields = {key: self._field(key) for key in ("flat", "dark")}
        field_paths = [path for field in fields.values() if isinstance(field, Frames) for path in field.paths]
        parts = [] if "files" in given else self._parts(header)
        frames = joined([part._stored for part in parts]) if parts else self._projections(header, field_paths)
        self._settle_values(frames, fields)
        names = options.angles_deg, options.angles_rad
        lists = [
            split_name(name)[0] for name in (*names, *table_files(self.stated)) if isinstance(name, Path)
        ]
        self.inputs = list(dict.fromkeys([path, *header.inputs, *frames.paths, *field_paths, *lists]))
        self._paths = frames.paths

        self.frame = USERS_FRAME
        if table_files(self.stated):
            geometry = from_table(self.stated, self._oriented(frames).shape, header.geometry)
        elif parts:
            geometry = self._joined(header, parts)
        else:
            geometry = self._whole_geometry(header, self._oriented(frames), given)
        check_units(geometry)
        self.frame = frame or Frame.of(geometry)
        stored, frames = frames, self._oriented(frames)
        self._stored: Frames = stored.selected(np.arange(geometry.views))
        views = np.arange(geometry.views)[options.view_slice()]
        if not len(views):
            raise InputError(f"views is {options.views!r}, which keeps none of {geometry.views:,}. Widen it.")
        rows, columns = self._kept("crop_rows", geometry.rows), self._kept("crop_columns", geometry.columns)
        crop = (columns, rows) if self.frame.transposed else (rows, columns)
        geometry = self.frame.geometry(geometry)
        # Cropping first saves time, but may cut away the air that an automatic flat is taken from.
        whole = slice(None), slice(None)
        self._crop, self._late_crop = (
            (whole, crop) if self.wants("flat") and self.stated["values"] == "counts" else (crop, whole)
        )
        self._stored_shape = frames.shape
        self._frames = frames.selected(views).cropped(*self._crop)
        self._weights = header.weights and self._fitted("weights", header.weights).selected(views)
        self._fields = {
            key: self._fitted(key, field) if isinstance(field, Frames) else field
            for key, field in fields.items()
        }
        self._times = views / max(geometry.views - 1, 1)
        self._unbinned = geometry[views, *crop]
        self._bin = tuple(int(factor) for factor in np.broadcast_to(options.bin or 1, 2))
        self._bin = self._bin[::-1] if self.frame.transposed else self._bin
        if geometry.rows == 1 and isinstance(options.bin, int):
            self._bin = (1, options.bin)
        self.geometry = self._unbinned if self._bin == (1, 1) else self._unbinned.bin(*self._bin)
        # A last image that is left out repeats the first.
        every = geometry[np.arange(frames.shape[0]) % geometry.views]
        self.stored: StoredGeometry | None = StoredGeometry(
            every, views, (crop[0].start or 0, crop[1].start or 0), self._bin
        )
        self.stored_columns = (crop[1].start or 0) + (self._bin[1] - 1) / 2, self._bin[1]
        """(first, step): column c of ``geometry`` is column first + step c of the stored images."""
        self.center_row_doubt = 0.0
        """How many rows of ``geometry`` further on the centre row may be instead."""
        if header.other_center_row is not None and "center_row" not in given:
            self.center_row_doubt = (header.other_center_row - self.stated["center_row"]) / self._bin[0]
        self.facts = self._facts(header)

    def _field(self, key: str) -> Any:
        """A flat or dark as a number, "auto", ``Frames`` or None."""
        value = self.stated.get(key)
        if isinstance(value, Path):
            return open_stack(existing_files(value), self._options, plane=("row", "column"))
        return value

    def _projections(self, header: Header, field_paths: list[Path]) -> Frames:
        if "files" not in self.stated:
            if header.frames is None:
                raise missing("files")
            return header.frames
        names, left_out = find_files(self.stated["files"], set(field_paths) if field_paths else ())
        if left_out:
            shown = ", ".join(path.name for path in left_out[:3]) + (", …" if len(left_out) > 3 else "")
            self.assumed.append(
                f"Left out, as not named or sized like the {len(names):,} projections: {shown}"
            )
        frames = open_stack(names, self._options)
        listed = {key: value for key, value in self.stated.items() if key in ("angles_deg", "angles_rad")}
        if not table_files(self.stated) and (gap := first_gap(frames.paths)):
            try:
                stated_angles(listed, frames.shape[0])
            except InputError:
                raise InputError(
                    f"{gap} is missing from the numbered images. Restore it, or give angles_deg with one "
                    "angle for each image that is there."
                ) from None
        return frames

    def _settle_values(self, frames: Frames, fields: dict[str, Any]) -> None:
        has_field = any(field is not None for field in fields.values())
        if "values" not in self.stated:
            if frames.dtype.kind == "f" and not has_field:
                raise InputError(
                    'the images may be counts or line integrals. Give values = "counts" or "line-integrals".'
                )
            self.stated["values"] = "counts"
        if self.stated["values"] != "counts":
            if has_field:
                raise InputError(
                    'a flat or dark applies to counts only. Remove it, or give values = "counts".'
                )
        elif self._is_beyond_range(fields["flat"], frames):
            self.assumed.append(
                f"The header's flat, {fields['flat']:g}, is beyond what {frames.dtype} images hold: each "
                "view's level is taken from the air beside the object."
            )
            fields["flat"] = self.stated["flat"] = "auto"
        elif fields["flat"] is None:
            fields["flat"] = self.stated["flat"] = "auto"
            self.assumed.append(
                "No flat is given: each view's level is taken from the air beside the object."
            )

    def _is_beyond_range(self, flat: Any, frames: Frames) -> bool:
        """Air may saturate, but not fourfold: such a level belongs to images of another depth."""
        is_headers = isinstance(flat, float) and self._options.flat is None
        return is_headers and frames.dtype.kind in "ui" and flat > 4 * np.iinfo(frames.dtype).max

    def _parts(self, header: Header) -> list["ScanReader"]:
        whole = dict.fromkeys(("views", "crop_rows", "crop_columns", "bin", "feed_per_turn", *TABLE_KEYS))
        options = replace(self._options, **cast(Any, whole))
        return [ScanReader(self.path, part, options, self._counting, USERS_FRAME) for _, part in header.parts]

    def _joined(self, header: Header, parts: list["ScanReader"]) -> Geometry:
        from ...prepare.alignment.parts import settled, stacked

        feed = self._options.feed_per_turn
        heights = np.array(
            [height if feed is None else n * feed for n, (height, _) in enumerate(header.parts)]
        )
        wanted = self.wants("axis_column"), self.wants("sense"), feed is None
        if self._absent or not any(wanted):
            return stacked([part.geometry for part in parts], heights)
        with held_back() as heard:
            geometry = settled(parts, heights, *wanted)
        self._settled = {"axis_column", "sense"}
        self.assumed += heard.notes
        self.warnings += heard.warnings
        return geometry

    def _check_angles(self, angles: Float64) -> None:
        if "angles_rad" not in self.stated and (remark := check_degrees(angles)):
            self.assumed.append(remark)

    def _oriented(self, frames: Frames) -> Frames:
        transpose, *flips = (bool(self.stated.get(key)) for key in ("transpose", "flip_rows", "flip_columns"))
        return (
            frames.oriented(not transpose, *flips[::-1])
            if self.frame.transposed
            else frames.oriented(transpose, *flips)
        )

    def _fitted(self, name: str, frames: Frames) -> Frames:
        """A flat, a dark or the weights, turned and cropped like the projections."""
        frames, axes = self._oriented(frames), slice(0 if name == "weights" else 1, 3)
        if frames.shape[axes] != self._stored_shape[axes]:
            raise InputError(
                f"the shape of the {name} is {frames.shape[axes]}, but the projections need "
                f"{self._stored_shape[axes]}. Check {frames.paths[0]}."
            )
        return frames.cropped(*self._crop)

    def _whole_geometry(self, header: Header, frames: Frames, given: dict[str, Any]) -> Geometry:
        if header.geometry is not None:
            if header.geometry.shape != frames.shape:
                raise InputError(
                    f"the projections have shape {frames.shape}, but the geometry has "
                    f"{header.geometry.shape}. Both are (view, row, column); check that they belong together."
                )
            geometry = overridden(header.geometry, given)
            orbit = Orbit.of(geometry)
            # On any other path, the angle about z says little.
            if np.ptp(np.hypot(*geometry.source[:, :2].T)) < 1e-6 * orbit.source_to_axis:
                self._check_angles(np.degrees(orbit.angles_rad).round(9))
            return geometry
        angles = stated_angles(self.stated, frames.shape[0])
        self._check_angles(angles)
        check_numbers(self.stated, *frames.shape[1:])
        geometry = from_numbers(self.stated, angles, *frames.shape[1:])
        if header.refine:
            geometry = header.refine(geometry)
        if self.stated.get("beam") == "parallel":
            self.assumed.append(PARALLEL_NOTE)
        if "axis_column" not in self.stated:
            self.assumed.append(
                "No axis_column is given: the axis is taken to be in the middle of the images."
            )
        if np.ptp(angles) > 540 and not np.ptp(geometry.source[:, 2]) and "feed_per_turn" not in self.stated:
            self.assumed.append(
                "The views span several turns at one height. For a helix, give feed_per_turn."
            )
        height = np.linalg.norm(geometry.v[0])
        if closes_turn(angles) and abs(geometry.source[-1, 2] - geometry.source[0, 2]) < 0.01 * height:
            self.assumed.append("The last view repeats the first, and is left out.")
            return geometry[:-1]
        return geometry

    def _kept(self, key: str, count: int) -> slice:
        start, stop = self.stated.get(key, (0, count))
        if not start < stop <= count:
            raise InputError(f"{key} is {start} to {stop}; give a rising range within 0 to {count}.")
        return slice(None) if stop - start == count else slice(start, stop)

    def _facts(self, header: Header) -> dict[str, Any]:
        def shown(value: Any) -> Any:
            if isinstance(value, Frames):
                return f"the mean of {value.shape[0]} images" if value.shape[0] > 1 else "one image"
            if isinstance(value, tuple | list | np.ndarray):
                if len(value) > 4:
                    return f"{len(value):,} values, from {shown(value[0])} to {shown(value[-1])}"
                return [shown(item) for item in value]
            if isinstance(value, float):
                return float(f"{value:.10g}")
            return str(value) if isinstance(value, Path) else value

        facts: dict[str, Any] = {"stored_shape": self._stored_shape, "stored_type": self._frames.dtype.name}
        facts |= self.stated | header.facts
        if self._absent:
            facts["missing_images"] = len(self._absent)
        return {key: shown(value) for key, value in facts.items()}

    @cached_property
    def _absent(self) -> list[Path]:
        return [path for path in self._paths if not path.exists()]

    def wants(self, key: str) -> bool:
        """Whether the data are to settle this value."""
        if key == "center_row":
            return abs(self.center_row_doubt) > 2
        return key not in self._settled and (key in self._unconfirmed or self.stated.get(key) == "auto")

    def read(self, views: Views = ALL, rows: slice = ALL) -> Scan:
        """These views and rows before any correction on line integrals, with all there is to say of them."""
        geometry, tally = self.geometry[views, rows], Tally()
        values, weights = self.arrays_for(geometry)
        self.announce()
        self.fill(numbers_of(self, views), rows, values, weights, tally)
        self.report(tally)
        return Scan(values, geometry, weights, self.mu_water, self.metadata)

    def arrays_for(self, geometry: Geometry) -> tuple[Float32, Float32]:
        with naming(self.path):
            # An image that the user's selection of views leaves out may be missing.
            if self._absent and (self._options.views is None or len(self._absent) == len(self._paths)):
                more = f", and so are {len(self._absent) - 1:,} more" if len(self._absent) > 1 else ""
                raise InputError(
                    f"the image {self._absent[0]} is missing{more}. Restore them, or give --files."
                )
            check_memory(
                8 * prod(geometry.shape), "the projections", "Read less with --bin, --views or --crop-rows."
            )
        return np.empty(geometry.shape, np.float32), np.empty(geometry.shape, np.float32)

    def announce(self) -> None:
        """Say what the headers left to assume or to doubt."""
        for text in self.assumed:
            note(text)
        for text in self.warnings:
            warn(text, "header")

    def report(self, tally: Tally) -> None:
        if tally.counts["samples"] and (converter := self._converter(ALL, tally)):
            for text in self._level_notes():
                note(text)
            converter.report()
        if count := tally.counts["not finite"]:
            note(f"{count:,} samples are not finite; they get weight 0.")

    def fill(self, views: Indices, rows: slice, values: Float32, weights: Float32, tally: Tally) -> None:
        wanted, factor = range(self.geometry.rows)[rows], self._bin[0]
        unbinned = slice(factor * min(wanted), factor * (max(wanted) + 1))
        # A starved pixel is averaged with the next rows, and an automatic flat takes its air from all.
        whole = self.wants("flat") and self.stated["values"] == "counts"
        band = slice(0, None) if whole else slice(max(unbinned.start - 1, 0), unbinned.stop + 1)
        own = slice(unbinned.start - band.start, unbinned.stop - band.start)
        with naming(self.path), ExitStack() as stack:
            converter = self._converter(band, tally)
            read = stack.enter_context(self._frames.cropped(band, slice(None)).opened())
            given = self._weights and stack.enter_context(self._weights.cropped(band, slice(None)).opened())

            def convert(at: slice, y: Any, w: Any) -> int:
                """Returns how many samples are not finite."""
                if converter:
                    y, counted = converter.convert(y, self._levels.flats_of(views[at], band))
                    w = counted if w is None else np.where(counted > 0, w, 0)
                    y, w = y[:, *self._late_crop], w[:, *self._late_crop]
                with muted():
                    piece = Scan(
                        y[:, own], self._unbinned[views[at], unbinned], None if w is None else w[:, own]
                    )
                    if self._bin != (1, 1):
                        piece = _binned(piece, self._bin, keeps_scale=w is None)
                values[at] = piece.line_integrals[:, :: wanted.step]
                weights[at] = piece.weights[:, :: wanted.step]
                return 0 if converter else int(np.count_nonzero(~np.isfinite(y[:, own])))

            def convert_all(jobs: list[tuple[Any, ...]]) -> int:
                return sum(each_chunk(lambda one: convert(*jobs[one.start]), len(jobs), 1, 1))

            parts = list(chunks(len(views), prod(self._stored_shape[1:]), _CHUNK_SAMPLES))
            # In step, since some formats keep a view's values and weights in one file.
            stated = read_ahead(given, views, parts) if given else None
            for group, images in read_ahead(read, views, parts):
                progress("Reading", group[0].start, len(views))
                pieces = zip(group, images, next(stated)[1] if stated else [None] * len(group), strict=True)
                tally.counts["not finite"] += convert_all(list(pieces))
        progress("Reading", 1, 1)

    @cached_property
    def _levels(self) -> Levels:
        return Levels.of(
            self._fields["flat"], self._fields["dark"], self._frames, self._times, self._counting
        )

    def _level_notes(self) -> list[str]:
        return self._levels.notes

    def _converter(self, rows: slice, tally: Tally) -> CountConverter | None:
        if self.stated["values"] != "counts":
            return None
        flat, dark = self._levels.of_rows(rows)
        dtype = self._frames.dtype
        saturation = float(np.iinfo(dtype).max) if dtype.kind in "ui" else None
        return CountConverter(flat, dark, self._counting, saturation, tally)


def _binned(scan: Scan, factors: tuple[int, ...], keeps_scale: bool) -> Scan:
    """Line integrals so large that their weights vanish would become 0, and no longer show what is wrong."""
    binned = scan.bin(*factors)
    if keeps_scale and scan.line_integrals.max() > LARGEST_LINE_INTEGRAL:
        plain = Scan(scan.line_integrals, scan.geometry, np.ones_like(scan.weights)).bin(*factors)
        np.copyto(binned.line_integrals, plain.line_integrals, where=binned.weights == 0)
    return binned
