"""Zeiss (Xradia) .txrm files.

The images are taken as stored, so z grows from their top to their bottom.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from ...core.arrays import Float64
from ...core.errors import InputError
from ...model.geometry import Geometry
from ...model.geometry.vectors import unit
from ..files import ole
from ..files.limits import LONGEST_MM, check_announced, check_size
from ..options import ReadOptions
from ..stacks.frames import Frames, Reader
from .deviations import shifted
from .header import Header
from .tube import state_tube

_KIND = "a Zeiss TXRM file"
_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_TOMOGRAPHY, _CONE = 0, 1


def is_scan(path: Path) -> bool:
    """The scanner saves a few views of its drift and of its warming up beside each scan."""
    return not re.search(r"_(drift|warmup\w*)$", path.stem, re.IGNORECASE)


def read_header(path: Path, options: ReadOptions) -> Header:
    with ole.opening(path, _KIND) as file:
        if file.first("ImageInfo/AcquisitionMode", "<u4") not in (None, _TOMOGRAPHY):
            raise InputError("it holds a volume, a mosaic or single images. Give the .txrm of a tomography.")
        planned, rows, columns = (_count(file, name) for name in ("NoOfImages", "ImageHeight", "ImageWidth"))
        check_size(planned, rows, columns)
        views = min(file.first("ImageInfo/ImagesTaken", "<u4") or planned, planned)
        check_announced(views, file.count_streams(r"ImageData\d+"))
        names = [f"ImageData{view // 100 + 1}/Image{view + 1}" for view in range(views)]
        header = Header("Zeiss TXRM", _frames(path, file, names, "ImageInfo", (rows, columns)))
        if views < planned:
            header.warnings.append(f"The scan was stopped after {views:,} of its {planned:,} views.")
        if not options.gives_angles:
            if not len(angles := _series(file, "ImageInfo/Angles", views)):
                raise InputError("it has no ImageInfo/Angles. Give --angle-step-deg or --angles-deg.")
            header.state(angles_deg=0.0 - angles)  # They are the sample's, as in the Core Imaging Library.
        _read_levels(path, file, header, options)
        _read_geometry(file, header, views, options)
        voltages = (file.first(f"ImageInfo/{name}", "<f4") for name in ("XrayVoltage", "Voltage"))
        state_tube(header, next(filter(None, voltages), None))
    return header


def _count(file: ole.Streams, name: str) -> int:
    if (value := file.first(f"ImageInfo/{name}", "<u4")) is None:
        raise InputError(f"it has no ImageInfo/{name}. It is cut short or no TXRM file: copy it again.")
    return value


def _series(file: ole.Streams, name: str, views: int) -> Float64:
    """One number for each view, or none."""
    with np.errstate(invalid="ignore"):
        values = file.array(name, "<f4")[:views].astype(float)
    if np.isnan(values).all():
        return np.empty(0)
    if len(values) not in (1, views) or not (np.abs(values) < LONGEST_MM).all():
        raise InputError(f"its {name} does not give a number for each of {views:,} views. Copy it again.")
    return np.resize(values, views)


def _frames(
    path: Path, file: ole.Streams, names: Sequence[str], group: str, shape: tuple[int, int]
) -> Frames:
    code = file.first(f"{group}/DataType", "<u4") or file.first(f"{group}/ImageInfo/DataType", "<u4")
    if code not in _TYPES:
        raise InputError(f"its {group}/DataType is {code}. Export the images as 16 bits or floats.")
    dtype = np.dtype(_TYPES[code])
    for name in names:
        if (size := file.size(name)) != shape[0] * shape[1] * dtype.itemsize:
            remedy = "Copy the file again." if group == "ImageInfo" else "Give --flat auto, or flat images."
            raise InputError(
                f"its {name} has {size:,} bytes, for {shape[0]} × {shape[1]} pixels of {dtype}. {remedy}"
            )

    @contextmanager
    def opened() -> Iterator[Reader]:
        with file.reopened() as streams:
            yield lambda wanted: np.stack([streams.array(names[n], dtype).reshape(shape) for n in wanted])

    return Frames((len(names), *shape), dtype, [path], opened)


def _read_levels(path: Path, file: ole.Streams, header: Header, options: ReadOptions) -> None:
    """The references make the flat. Views of another exposure are brought to theirs."""
    assert header.frames
    header.state(values="counts")
    views, rows, columns = header.frames.shape
    if options.values == "line-integrals" or file.first("ImageInfo/OriginalDataRefCorrected", "<u4"):
        return
    several = list(takewhile(file.__contains__, (f"MultiReferenceData/Image{n}" for n in count(1))))
    names = ["ReferenceData/Image"] if file.size("ReferenceData/Image") else several
    exposure = None
    if names and options.flat is None:
        group = names[0].partition("/")[0]
        header.state(flat=_frames(path, file, names, group, (rows, columns)))
        exposure = file.first(f"{group}/ImageInfo/ExpTimes", "<f4")
    times = _series(file, "ImageInfo/ExpTimes", views)
    if len(times) and times.min() > 1e-6:  # Anything less is a placeholder.
        scales = (exposure if exposure and 1e-6 < exposure < LONGEST_MM else np.median(times)) / times
        if not np.allclose(scales, 1, atol=1e-3):
            header.frames = header.frames.mapped(lambda view, counts: counts * scales[view])
            header.assumed["exposure"] = (
                f"The views' exposures of {times.min():.3g} to {times.max():.3g} s are brought to the flat's."
            )


def _read_geometry(file: ole.Streams, header: Header, views: int, options: ReadOptions) -> None:
    assert header.frames
    at_axis = max(file.first("ImageInfo/PixelSize", "<f4") or 0, 0) / 1000
    front, behind = (np.abs(_series(file, f"ImageInfo/{end}toRADistance", views)) for end in "SD")
    has_distances = len(front) and len(behind) and front.all()
    retreats = np.zeros((views, 2))
    if file.first("ImageInfo/XrayGeometry", "<u4") not in (None, _CONE):
        header.state(beam="parallel", axis_column="auto", pixel_size=at_axis or None)
        header.assumed["beam"] = "The file's XrayGeometry is not a cone: the beam is taken as parallel."
        header.assumed["axis_column"] = "Zeiss's axis offset is not used: the axis is found from the data."
        if not at_axis:
            header.take_unit_pixels()
    else:
        header.leave_to_data("Zeiss")
        if has_distances:
            whole = float(front[0] + behind[0])
            pitch = at_axis * whole / float(front[0])  # Unlike the camera's own, it includes the optics.
            header.state(source_to_axis=float(front[0]), source_to_detector=whole, pixel_size=pitch or None)
            retreats = np.column_stack([front - front[0], behind - behind[0]])
    shifts = np.zeros((views, 2))
    for axis, name in enumerate(("Alignment/Y-Shifts", "Alignment/X-Shifts")):
        if len(values := _series(file, name, views)):
            shifts[:, axis] = values
    if shifts.any():
        header.facts["largest_shift_pixels"] = float(np.abs(shifts).max())
    header.refine = partial(_placed, shifts=shifts, retreats=retreats, options=options)
    heights = _series(file, "ImageInfo/YPosition", views)
    # The stage's dithering and its drift are in the shifts; a tenth of the image's height more is neither.
    allowed = at_axis * 1000 * (np.ptp(shifts[:, 0]) + header.frames.shape[1] / 10)
    if len(heights) and at_axis and np.ptp(heights) > allowed and options.feed_per_turn is None:
        header.warnings.append(
            f"The sample rises by {np.ptp(heights) / 1000:.3g} mm, which is ignored. For a helix, give "
            "--feed-per-turn."
        )


def _placed(geometry: Geometry, shifts: Float64, retreats: Float64, options: ReadOptions) -> Geometry:
    """``retreats``: how much farther from the axis than in the first view the source and the detector are."""
    geometry = shifted(geometry, shifts, options)
    outward = unit(geometry.source * [1, 1, 0])
    source, detector = (
        geometry.source + retreats[:, :1] * outward,
        geometry.detector - retreats[:, 1:] * outward,
    )
    return replace(geometry, source=source, detector=detector)
