"""RTK's geometry XML with its MetaImage projections.

RTK turns about its y axis. Its point (x, y, z) is our (x, −z, y), which keeps the handedness.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ...core.arrays import Float64
from ...core.errors import InputError
from ...model.geometry import Geometry
from ..files.limits import LONGEST_MM, check_size
from ..files.paths import listing
from ..files.xml import read_xml
from ..options import ReadOptions
from ..stacks.formats import find_files, open_stack
from ..stacks.metaimage import META_ENDINGS, MetaImage
from .geometry import PARALLEL_NOTE, PARALLEL_WIDTHS, gantry_axes
from .header import Header, NoImagesError

ROOT = "RTKThreeDCircularGeometry"
_DISTANCES = ("SourceToIsocenterDistance", "SourceToDetectorDistance", "RadiusCylindricalDetector")
_ANGLES = ("GantryAngle", "OutOfPlaneAngle", "InPlaneAngle")
_OFFSETS = ("SourceOffsetX", "SourceOffsetY", "ProjectionOffsetX", "ProjectionOffsetY")
_PARAMETERS = {name.lower(): name for name in (*_DISTANCES, *_ANGLES, *_OFFSETS)}
_PARAMETERS["angle"] = "GantryAngle"  # Its older name, which RTK still reads.
_TO_OURS = np.array([[1.0, 0.0, 0.0], [0.0, 0.0, -1.0], [0.0, 1.0, 0.0]])


def read_header(path: Path, options: ReadOptions) -> Header:
    views, matrices = _parse(path)
    _check_matrices(views, matrices)
    if ((views["SourceToIsocenterDistance"] == 0) & (views["SourceToDetectorDistance"] != 0)).any():
        raise InputError("its SourceToIsocenterDistance is 0 or missing. Write it again with RTK.")
    names = find_files(options.files)[0] if options.files else _projections_beside(path, views)
    frames = open_stack(names, options, plane=("row", "column"))
    header = Header("RTK", frames)
    _, rows, columns = frames.shape
    if options.transpose:
        rows, columns = columns, rows
    if names[0].suffix.lower() in META_ENDINGS:
        image = MetaImage(names[0])
        origin, steps = image.origin, image.steps
        header.inputs.append(image.data_path)
    elif options.pixel_size is None:
        raise InputError(
            f"{names[0].name} does not place its pixels, as a MetaImage would. Give --pixel-size."
        )
    else:
        steps = np.diag(np.broadcast_to(options.pixel_size, 2)[::-1])
        origin = -np.array([columns - 1, rows - 1]) / 2 @ steps
        header.assumed["origin"] = "The images are taken as centred on RTK's detector origin."
    header.geometry = _geometry(views, origin, steps, rows, columns)
    header.state(values="line-integrals" if frames.dtype.kind == "f" else "counts")
    if (frames.dtype.kind, frames.dtype.itemsize) == ("u", 2):
        header.state(flat=65535.0)
        header.assumed["flat"] = "As in RTK, unsigned 16-bit numbers are counts, with air at 65535."
    header.metadata["to_lps"] = np.eye(3, dtype=int).tolist()  # RTK's frame is that of a patient on the back.
    if not views["SourceToDetectorDistance"].all():
        header.assumed["beam"] = PARALLEL_NOTE
    header.facts["frame"] = "RTK's (x, y, z) is (x, −z, y) here"
    return header


def _parse(path: Path) -> tuple[dict[str, Float64], list[Float64 | None]]:
    """Each parameter for each view. As in RTK, a value holds until the next one."""
    root = read_xml(path, "RTK's geometry XML")
    if root.tag != ROOT or root.get("version") not in ("2", "3"):
        raise InputError(f"its root is not {ROOT} of version 2 or 3. Write it with RTK.")
    current, records, matrices = dict.fromkeys(_PARAMETERS.values(), 0.0), [], []
    for element in root:
        is_view, matrix = element.tag.lower() == "projection", None
        for item in element if is_view else [element]:
            if name := _PARAMETERS.get(item.tag.lower()):
                current[name] = float(_numbers(item, 1)[0])
            elif item.tag.lower() == "matrix":
                matrix = _numbers(item, 12).reshape(3, 4)
        if is_view:
            records.append(dict(current))
            matrices.append(matrix)
    check_size(len(records), 1, 1)
    return {name: np.array([record[name] for record in records]) for name in current}, matrices


def _numbers(element: Any, count: int) -> Float64:
    try:
        values = np.array((element.text or "").replace(",", ".").split(), dtype=float)
    except ValueError:
        values = np.empty(0)
    if len(values) != count or not (np.abs(values) < LONGEST_MM**2).all():
        raise InputError(
            f"<{element.tag}> holds {(element.text or '').strip()[:40]!r}; give {count} number(s)."
        )
    return values


def _projections_beside(path: Path, parameters: dict[str, Float64]) -> list[Path]:
    views = len(parameters["GantryAngle"])
    images = [MetaImage(file) for file in listing(path.parent) if file.suffix.lower() in META_ENDINGS]
    shapes = {image.path: image.shape for image in images if not image.record}
    stacks = [file for file, shape in shapes.items() if (1, *shape)[-3] == views]
    singles = [file for file, shape in shapes.items() if (1, *shape)[-3] == 1]
    if len(stacks) == 1 or (not stacks and len(singles) == views):
        return stacks or singles
    found = ", ".join(file.name for file in stacks[:6]) or "none"
    cause = f"it needs one MetaImage of {views:,} views beside it (found: {found}). Give --files."
    if shapes:
        raise InputError(cause)
    angles = np.unwrap(parameters["GantryAngle"], period=360)
    known = {
        "views": views,
        "source_to_axis": np.median(parameters["SourceToIsocenterDistance"]),
        "source_to_detector": np.median(parameters["SourceToDetectorDistance"]),
        "angle_step_deg": (angles[-1] - angles[0]) / max(views - 1, 1),
    }
    raise NoImagesError(path, cause, "RTK", known)


def _rotations(views: dict[str, Float64]) -> Float64:
    """Ry(gantry) Rx(out of plane) Rz(in plane), for each view."""

    def about(axis: int, name: str) -> Float64:
        about_z = gantry_axes(-np.radians(views[name]))
        return np.roll(about_z, axis + 1, axis=(1, 2))

    return about(1, "GantryAngle") @ about(0, "OutOfPlaneAngle") @ about(2, "InPlaneAngle")


def _geometry(
    views: dict[str, Float64], origin: Float64, steps: Float64, rows: int, columns: int
) -> Geometry:
    to_axis, to_detector, radii = (views[name] for name in _DISTANCES)
    source_x, source_y, offset_x, offset_y = (views[name] for name in _OFFSETS)
    radius, zero = float(radii[-1]), np.zeros(len(radii))
    if radius and (steps[0, 1] or steps[1, 0]):
        raise InputError("the rows of a curved detector must run along RTK's u. Save the images upright.")
    middle = origin + np.array([columns - 1, rows - 1]) / 2 @ steps
    along = middle[0] + offset_x  # On a curved detector, the offset too is a length of arc.
    turn = along / radius if radius else zero
    x, depth = (radius * np.sin(turn), radius * (1 - np.cos(turn))) if radius else (along, zero)
    source = np.stack([source_x, source_y, to_axis], 1)
    detector = np.stack([x, offset_y + middle[1], to_axis - to_detector + depth], 1)
    parallel = to_detector == 0
    detector[parallel, 2] = 0
    source[parallel] = [0, 0, PARALLEL_WIDTHS * max(rows, columns) * np.abs(steps).max()]
    u = np.stack([steps[0, 0] * np.cos(turn), zero + steps[0, 1], steps[0, 0] * np.sin(turn)], 1)
    v = np.stack([zero + steps[1, 0], zero + steps[1, 1], zero], 1)
    frames = _TO_OURS @ _rotations(views)
    source, detector, u, v = (np.einsum("vij,vj->vi", frames, vector) for vector in (source, detector, u, v))
    return Geometry(source, detector, u, v, rows, columns, abs(radius))


def _check_matrices(views: dict[str, Float64], matrices: list[Float64 | None]) -> None:
    """Like RTK, refuse a file whose matrices say something else than its parameters."""
    for view, (matrix, rotation) in enumerate(zip(matrices, _rotations(views), strict=True)):
        to_axis, to_detector, _ = (views[name][view] for name in _DISTANCES)
        if matrix is None or not to_detector:
            continue
        source_x, source_y, offset_x, offset_y = (views[name][view] for name in _OFFSETS)
        camera = [[-to_detector, 0, source_x - offset_x], [0, -to_detector, source_y - offset_y], [0, 0, 1]]
        expected = camera @ np.column_stack([rotation.T, [-source_x, -source_y, -to_axis]])
        if not np.allclose(matrix, expected, rtol=1e-6, atol=1e-3):
            raise InputError(
                f"the Matrix of view {view} contradicts its parameters. Write it again with RTK."
            )
