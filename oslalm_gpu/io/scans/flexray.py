"""The FleX-ray scanner's folders: scan_*.tif, flats io*.tif, darks di*.tif and a file of settings.

The images are taken as stored, so z grows from their top to their bottom.
"""

import re
from functools import partial
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ..files.ini import Ini, Section
from ..files.limits import check_announced, check_size
from ..files.paths import folded, listing
from ..options import ReadOptions
from ..stacks.formats import announced_images, open_stack
from ..stacks.frames import Frames
from ..stacks.images import tiff_array
from .deviations import misaligned
from .header import Header, NoImagesError
from .tube import state_tube

_SETTINGS = {"scan settings.txt": ":", "data settings xre.txt": "="}
"""In the order of preference, each with what parts its keys from their values."""
_PANEL_PITCH, _PANEL_MIDDLE_ROW = 0.0748, 767.5
_TUBE_SAG_MM = 6.3  # The source is this far below its motor's reading: 5.8 to 7 mm in the lab's calibrations.


def is_scan(path: Path) -> bool:
    return folded(path.name) in _SETTINGS


def settings_file(folder: Path) -> Path | None:
    found = {folded(path.name): path for path in listing(folder)}
    return next((found[name] for name in _SETTINGS if name in found), None)


def whole_scan(path: Path) -> Path:
    return settings_file(path.parent) or path


def read_settings(path: Path) -> Section:
    return Ini(path, _SETTINGS[folded(path.name)]).flattened(stop="POIs")


def numbered(folder: Path, prefix: str) -> dict[int, Path]:
    name = re.compile(rf"{prefix}(\d{{1,9}})\.tiff?")
    return {int(found[1]): path for path in listing(folder) if (found := name.fullmatch(folded(path.name)))}


def projections(folder: Path, numbers: range) -> Frames | None:
    """None if there is no image to tell their size."""
    if not (found := numbered(folder, "scan_")):
        return None
    check_announced(len(numbers), len(found))
    with tiff_array(next(iter(found.values()))) as image:
        rows, columns = image.shape[-2:]
    return announced_images([found.get(n) or folder / f"scan_{n:06}.tif" for n in numbers], rows, columns)


def fields(folder: Path) -> dict[str, Frames]:
    """The flat and the dark, where there are images of them."""
    found = {key: list(numbered(folder, prefix).values()) for key, prefix in (("flat", "io"), ("dark", "di"))}
    return {key: open_stack(paths, ReadOptions(), ("row", "column")) for key, paths in found.items() if paths}


def read_header(path: Path, options: ReadOptions) -> Header:
    keys = read_settings(path)
    to_axis, to_detector = keys.positive("SOD"), keys.positive("SDD")
    planned = int(keys.positive("# projections") or 0)
    check_size(views := max(planned, max(numbered(path.parent, "scan_"), default=0) + 1), 1, 1)
    if planned and views > planned + 1:  # The last view may repeat the first, and may not be counted.
        raise InputError(
            f"it announces {planned:,} projections, and the images count to {views - 1:,}. Check both."
        )
    pitch = keys.positive("Binned pixel size", "Pixel size")
    if not pitch and to_axis and to_detector and (voxel := keys.positive("Voxel size")):
        pitch = voxel * to_detector / to_axis / (1000 if folded(path.name).startswith("scan") else 1)
    known = {"source_to_axis": to_axis, "source_to_detector": to_detector, "pixel_size": pitch}
    if (frames := projections(path.parent, range(views))) is None and not options.files:
        cause = "it needs the images scan_000000.tif and so on beside it. Copy them, or give --files."
        raise NoImagesError(path, cause, "FleX-ray", known)
    header = Header("FleX-ray", frames)
    header.state(values="counts", **known, **fields(path.parent))
    start, last = header.first_angle(keys, "Start angle"), keys.number("Last angle")
    if last is None:
        last = start + 360
        header.assumed["angle_step_deg"] = "The settings give no last angle: one whole turn is taken."
    if frames:
        header.state(angle_start_deg=start, angle_step_deg=(last - start) / max(views - 1, 1))
    header.leave_to_data("FleX-ray")
    if frames and pitch and to_axis and to_detector and not options.transpose:
        _read_center_row(keys, header, frames.shape[1], pitch)
        _read_yaw(keys, header, pitch)
    state_tube(header, keys.remark("Tube voltage"), keys.remark("Filter"))
    return header


def _read_center_row(keys: Section, header: Header, rows: int, pitch: float) -> None:
    """VC is calibrated. The motors' readings are not, so they come second."""
    tube, detector = keys.number("ver_tube"), keys.number("ver_det")
    if (row := keys.number("VC")) and row != -1:
        other, source = rows - 1 - row, "VC, counted from the top"
    elif tube is not None and detector is not None:
        window = [int(word) for word in re.findall(r"\d{1,6}", keys.remark("ROI (LTRB)", "ROI"))]
        lift = ((window[1] + window[3]) / 2 - _PANEL_MIDDLE_ROW) * _PANEL_PITCH if len(window) == 4 else 0
        other = (rows - 1) / 2 - (tube - detector - lift) / pitch
        row, source = other + _TUBE_SAG_MM / pitch, f"the motors, with the source {_TUBE_SAG_MM} mm lower"
    else:
        return
    header.state(center_row=row)
    header.other_center_row = other
    header.assumed["center_row"] = (
        f"The centre row follows {source}, unless the data speak for --center-row {other:.6g}."
    )


def _read_yaw(keys: Section, header: Header, pitch: float) -> None:
    """The detector faces the source at column HC, and the axis may stand aside, at column COR."""
    axis, foot = keys.positive("COR"), keys.positive("HC")
    if axis and foot and axis != foot:
        yaw = float(np.arctan2((axis - foot) * pitch, header.stated["source_to_detector"]))
        header.state(
            **{key: header.stated[key] / np.cos(yaw) for key in ("source_to_axis", "source_to_detector")}
        )
        header.refine = partial(misaligned, yaw=yaw, tilt=0.0)
