"""Nikon (X-Tek) .xtekct headers, with their angle lists.

The images are taken as stored, so z grows from their top to their bottom.
"""

from functools import partial
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ..files.ini import Ini, Section
from ..files.limits import check_size
from ..files.paths import matching, relative_to_file
from ..options import ReadOptions
from ..stacks.formats import announced_images
from ..stacks.series import has_numbered_images, numbered_images
from .angles import read_angles
from .deviations import misaligned
from .header import Header, require_feed
from .tube import state_tube

_MILLIMETRES = {"": 1.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "cm": 10.0, "m": 1e3, "in": 25.4, "inch": 25.4}


def read_header(path: Path, options: ReadOptions) -> Header:
    keys = (ini := Ini(path)).section("XTekCT", required=True)
    if switch := ini.switched_on("heli(x|cal)|spiral"):
        require_feed(switch, options)
    views, rows, columns = map(keys.count, ("Projections", "DetectorPixelsY", "DetectorPixelsX"))
    check_size(views, rows, columns)
    header = Header("Nikon", announced_images(_images(path, keys, views), rows, columns))
    header.state(values="counts", flat=keys.level("WhiteLevel"))
    _read_geometry(keys, header, rows, columns)
    notes = ini.section("CTPro")
    filters = f"{notes.remark('Filter_Material')} {notes.remark('Filter_ThicknessMM')}"
    state_tube(header, ini.section("Xrays").remark("XraykV"), filters)
    if not options.gives_angles:
        _read_angles(path, keys, header, views)
    return header


def _images(path: Path, keys: Section, views: int) -> list[Path]:
    separator = keys.text("InputSeparator") or "_"
    prefixes = [name + separator for name in (keys.text("InputName"), keys.text("Name"), path.stem) if name]
    folders = [*matching(relative_to_file(path, keys.text("InputFolderName")))[:1], path.parent]
    folders = [folder for folder in folders if has_numbered_images(folder, prefixes)] or folders[:1]
    choices = [numbered_images(folder, prefixes, views, first=1, digits=4) for folder in folders]
    return next((paths for paths in choices if any(map(Path.exists, paths[:8]))), choices[0])


def _read_geometry(keys: Section, header: Header, rows: int, columns: int) -> None:
    scale = _MILLIMETRES.get(keys.text("Units").lower())
    if scale is None:
        raise InputError(f"Units is {keys.text('Units')[:20]!r}; write the lengths in mm.")

    def size(key: str) -> float | None:
        return value * scale if (value := keys.positive(key)) else None

    def offset(key: str) -> float:
        return (keys.number(key) or 0.0) * scale

    to_axis, to_detector = size("SrcToObject"), size("SrcToDetector")
    height, width = size("DetectorPixelSizeY"), size("DetectorPixelSizeX")
    header.state(source_to_axis=to_axis, source_to_detector=to_detector, axis_column="auto")
    header.assumed["axis_column"] = "The header gives no offset of the axis: it is found from the data."
    if height and width:
        header.state(pixel_size=(height, width))
    if not (to_axis and to_detector and height and width):
        return
    top, bottom = offset("CentreOfRotationTop"), offset("CentreOfRotationBottom")
    aside = offset("ObjectOffsetX") or (top + bottom) / 2 * to_axis / to_detector
    roll = keys.number("ObjectRoll") or float(np.degrees(np.arctan2(bottom - top, rows * height)))
    tilt, shift = keys.number("ObjectTilt") or 0.0, offset("DetectorOffsetX")
    header.state(center_row=(rows - 1) / 2 + offset("DetectorOffsetY") / height, roll_deg=roll)
    if aside or roll or shift:
        # Measured along the ray through the axis, which is oblique when the axis is aside.
        stretch = float(np.hypot(1, aside / to_axis))
        header.state(
            source_to_axis=to_axis * stretch,
            source_to_detector=to_detector * stretch,
            axis_column=(columns - 1) / 2 + (aside * to_detector / to_axis - shift) / width,
        )
        header.unconfirmed |= {"axis_column", "roll_deg"} if roll else {"axis_column"}
        header.assumed["axis_column"] = (
            "The signs of Nikon's offsets are unconfirmed: the data settle the axis."
        )
    if aside or tilt:
        header.facts["tilt_deg"] = tilt
        header.refine = partial(misaligned, yaw=np.arctan2(aside, to_axis), tilt=np.radians(tilt))


def _read_angles(path: Path, keys: Section, header: Header, views: int) -> None:
    """The header's even steps, unless the list shows that the scan was not like that."""
    start, step = -header.first_angle(keys, "InitialAngle"), -(keys.number("AngularStep") or 0.0)
    header.state(angle_start_deg=start + 0.0, angle_step_deg=step or None)
    names = (f"{path.stem}.ang", f"{keys.text('Name')}.ang", f"{path.stem}_ctdata.txt", "_ctdata.txt")
    source = next((found for name in names for found in matching(path.parent / name)), None)
    if source is None:
        return
    header.inputs.append(source)
    listed = read_angles(source)
    if len(listed) not in (views, views + 1):
        header.warnings.append(
            f"{source.name} has {len(listed):,} angles for {views:,} projections, and is not used."
        )
        return
    turned = np.unwrap(listed[:views], period=360) - listed[0]
    if source.suffix.lower() == ".txt":  # Its angles run against those of an .ang file.
        turned = -turned
    if not step or turned[-1] * step < 0:
        header.state(sense="auto")
        header.assumed["sense"] = f"{source.name} does not confirm the header's sense: the data settle it."
        turned = -turned if step else turned
    gap = float(np.abs(turned - step * np.arange(views)).max())
    header.facts["angle_list"] = f"{source.name}, at most {gap:.3f}° from the header's steps"
    if gap > abs(step) / 2:
        header.stated.pop("angle_step_deg", None)
        header.state(angles_deg=start + turned)
        header.assumed["angles_deg"] = (
            f"{source.name} is up to {gap:.3g}° from the header's steps, and is used."
        )
