"""What the imagers of radiotherapy machines share: an offset panel that sways, and a patient."""

from functools import partial

import numpy as np

from ...core.arrays import Float64
from ...core.errors import InputError
from ...core.messages import muted
from ...model.scan import Scan
from ...sources.shared import SharedSource
from ..files.ini import Section
from ..options import ANGLE_KEYS, ReadOptions
from ..stacks.frames import Frames
from ..volumes.patient_frame import patient_matrix
from .deviations import shifted
from .geometry import from_numbers
from .header import Header

_VIEWS, _ROWS, _COLUMNS = 90, 16, 256
"""A sample of this size tells two readings apart that are a few of its pixels from each other."""
_OVERRIDES = {*ANGLE_KEYS, "files", "transpose", "flip_columns", "values"}
"""With one of these, the header's signs no longer describe what is read."""


def state_panel(header: Header, offsets_mm: Float64, options: ReadOptions) -> None:
    """Place a panel whose middle is, in each view, so far along the (rows, columns) from the central ray.

    The offset's side and the sense of rotation are kept, unless opposite rays show the other one.
    """
    assert header.frames
    if "pixel_size" not in header.stated and options.pixel_size is None:
        return
    offsets = offsets_mm / (options.pixel_size or header.stated["pixel_size"])
    _place(header, offsets, options)
    if (found := _found(header, options)) is None:
        return
    is_reversed, column = found
    if is_reversed and options.sense is None:
        header.state(sense="reversed")
        header.warnings.append(
            "Opposite rays contradict the files' sense of rotation, so it is reversed. If the images are "
            "mirrored instead, so is the volume: check the patient's sides."
        )
    stated = header.stated["axis_column"]
    mirrored = header.frames.shape[2] - 1 - stated
    # Within the middle half between the two readings, the data speak for neither.
    if options.axis_column is None and 3 * abs(column - mirrored) + 1 < abs(column - stated):
        _place(header, offsets * [1, -1], options)
        header.assumed["axis_column"] = (
            f"Opposite rays show the panel's offset on the other side: the axis is at column {mirrored:.2f}."
        )


def _place(header: Header, offsets: Float64, options: ReadOptions) -> None:
    assert header.frames
    usual = np.median(offsets, axis=0)
    sizes = np.array(header.frames.shape[1:])
    place = (sizes - 1) / 2 - usual
    if options.transpose:
        place, sizes = place[::-1], sizes[::-1]
    flips = bool(options.flip_rows), bool(options.flip_columns)
    row, column = np.where(flips, sizes - 1 - place, place).tolist()
    header.state(center_row=row, axis_column=column)
    header.refine = partial(shifted, shifts=offsets - usual, options=options)


def _found(header: Header, options: ReadOptions) -> tuple[bool, float] | None:
    """Whether the data reverse the sense, and their axis column; None where they do not tell."""
    from ...prepare.alignment.axis import with_opposite_sense
    from ...prepare.alignment.calibration import calibrate, estimate_axis

    given = options.changed()
    if given.keys() & _OVERRIDES or given.keys() >= {"sense", "axis_column"}:
        return None
    with muted():
        try:
            scan, step = _sample(header)
        except InputError:  # Reading says what is wrong, if those views are wanted at all.
            return None
        turned = calibrate(
            SharedSource(scan), axis=False, roll=False, sense=True, check=False, stored_columns=(0, 1)
        )
        is_reversed = turned != scan.geometry
        if is_reversed:
            scan = Scan(scan.line_integrals, with_opposite_sense(scan.geometry), scan.weights)
        estimate = estimate_axis(scan, roll=False)
    return None if estimate.doubt else (is_reversed, (estimate.axis_column + 0.5) * step - 0.5)


def _sample(header: Header) -> tuple[Scan, int]:
    """Some views of the middle rows, binned; and the binning of the columns."""
    from ...prepare.in_place import convert_counts

    assert header.frames
    count, rows, columns = header.frames.shape
    views = np.unique(np.linspace(0, count - 1, _VIEWS).round().astype(int))
    band, step = slice(rows // 4, rows - rows // 4), -(-columns // _COLUMNS)
    factors = -(-(band.stop - band.start) // _ROWS), step
    geometry = from_numbers(header.stated, header.stated["angles_deg"][views], rows, columns)[:, band]
    flat = header.stated.get("flat", "auto")
    flat = flat.mean()[band] if isinstance(flat, Frames) else flat
    with header.frames.opened() as read:
        pieces = []
        for index in range(len(views)):
            values, weights = convert_counts(read(views[index : index + 1])[:, band], flat)
            pieces.append(Scan(values, geometry[index], weights).bin(*factors))
    values = np.concatenate([piece.line_integrals for piece in pieces])
    return Scan(values, geometry.bin(*factors), np.concatenate([piece.weights for piece in pieces])), step


def state_patient(header: Header, keys: Section, position: str, to_room: Float64) -> None:
    """``to_room`` leads to the frame in which y points to the floor and z to the gantry."""
    matrix = patient_matrix(position := position.upper())
    if matrix is None:
        position, matrix = "HFS", np.eye(3)
        header.assumed["position"] = "The files give no patient position: head first and supine is taken."
    else:
        header.metadata["patient_position"] = position
    header.assumed["flip_rows"] = (
        "The images' first row is taken as the nearest to the gantry. Check head and feet in the volume."
    )
    header.facts["patient_position"] = position
    header.metadata["to_lps"] = (matrix @ to_room).astype(int).tolist()
    names = [keys.remark(key).replace("^", " ") for key in ("LastName", "FirstName", "MiddleName")]
    header.metadata["identifiers"] = {
        "PatientName": "^".join(names).rstrip("^").replace("\\", " ")[:64],
        "PatientID": keys.remark("ID", "PatientID").replace("\\", " ")[:64],
    }
