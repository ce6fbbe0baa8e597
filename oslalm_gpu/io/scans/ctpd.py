"""DICOM-CT-PD, the format of the Mayo Clinic's low-dose CT projections: one file for each view.

Its left-handed (x, y, z) is our (x, −y, z), so its angle φ is −b. Its rows run against z, and are reversed.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.arrays import Float32, Float64
from ...core.errors import InputError, unknown
from ...core.messages import progress
from ...model.geometry import Geometry
from ..files.limits import check_size
from ..files.marks import is_dicom
from ..files.paths import listing
from ..options import ReadOptions
from ..stacks.frames import Frames
from ..volumes.patient_frame import IDENTIFIERS, patient_matrix
from .ctpd_tags import View, opening
from .geometry import gantry_axes
from .header import Header
from .tube import state_tube

_DETECTORS = {"CYLINDRICAL": "curved", "FLAT": "flat"}
_SHIFTS = ("SourceAngularPositionShift", "SourceAxialPositionShift", "SourceRadialDistanceShift")
_LARGEST_SHIFT_RAD, _LARGEST_SHIFT_MM = 0.01, 50.0
"""Real spots move by under 0.001 rad and 6 mm, and an anode is no wider than this."""
_WATER_PER_MM = (0.01, 0.09)  # From 400 keV down to 20 keV.
_FIXED = (
    "NumberofDetectorRows",
    "NumberofDetectorColumns",
    "DetectorElementAxialSpacing",
    "DetectorElementTransverseSpacing",
    "DetectorFocalCenterRadialDistance",
    "ConstantRadialDistance",
)


class _Record(NamedTuple):
    instance: int
    path: Path
    series: str
    spectrum: int
    angle_rad: float
    z: float
    shifts: tuple[float, ...]
    fixed: tuple[float, ...]


def read_header(path: Path, options: ReadOptions) -> Header:
    records = _one_scan(_records(path if path.is_dir() else path.parent), options.entry)
    rows, columns = (int(count) for count in records[0].fixed[:2])
    check_size(len(records), rows, columns)
    header = Header("DICOM-CT-PD")
    angles = np.unwrap([record.angle_rad for record in records])
    z = np.array([record.z for record in records])
    shifts = np.array([record.shifts for record in records])
    if options.focal_spot_shifts:
        shifts = _sorted_shifts(shifts, header)
    with opening(records[0].path) as first:
        _read_detector(first, header, records[0].fixed, options)
        _read_water(first, header)
        _read_patient(first, header)
        state_tube(header, first.text("KVP"))
        _check_pitch(first, header, angles, z, records[0].fixed)
        has_photons = "PhotonStatistics" in first and first.numbers("PhotonStatistics", columns).max() > 0
    header.state(values="line-integrals", angles_deg=-np.degrees(angles))
    header.refine = partial(_placed, z=z, shifts=shifts, options=options)
    header.frames, header.weights = _frames([record.path for record in records], rows, columns, has_photons)
    if options.values == "counts":
        header.weights = None
    elif not has_photons:
        header.assumed["weights"] = "The files have no PhotonStatistics: the weights are exp(−y)."
    return header


def _records(folder: Path) -> list[_Record]:
    paths = [path for path in listing(folder) if path.is_file() and path.name.upper() != "DICOMDIR"]
    check_size(max(len(paths), 1), 1, 1)
    records = []
    for done, path in enumerate(paths):
        if done % 200 == 0:
            progress("Reading headers", done, len(paths))
        if is_dicom(path):
            with opening(path) as view:
                records.append(_record(path, view))
        elif path.suffix.lower() in (".dcm", ".ima"):
            raise InputError(f"{path}: it is empty, cut short or not DICOM. Download it again.")
    progress("Reading headers", len(paths), len(paths))
    return sorted(records)


def _record(path: Path, view: View) -> _Record:
    if "NumberofDetectorRows" not in view:
        raise InputError(
            "it lacks the tags of DICOM-CT-PD, so it is cut short or a reconstructed image. "
            "Give a folder of projections only."
        )
    if view.number("NumberOfFrames", 1) != 1:
        raise InputError("it holds several views. Give the series with one file for each view.")
    shifts_default = 0.0 if view.text("FlyingFocalSpotMode") in ("", "FFSNONE") else None
    return _Record(
        instance=int(view.number("InstanceNumber")),
        path=path,
        series=view.text("SeriesInstanceUID"),
        spectrum=int(view.number("SpectrumIndex", 1)),
        angle_rad=view.number("DetectorFocalCenterAngularPosition"),
        z=view.number("DetectorFocalCenterAxialPosition"),
        shifts=tuple(view.number(name, shifts_default) for name in _SHIFTS),
        fixed=(*map(view.number, _FIXED), *view.numbers("DetectorCentralElement", 2).tolist()),
    )


def _one_scan(records: list[_Record], entry: str | None) -> list[_Record]:
    spectra = sorted({str(record.spectrum) for record in records})
    if entry is not None and entry not in spectra:
        raise unknown("entry", entry, spectra)
    if entry is None and len(spectra) > 1:
        raise InputError(
            f"it holds the spectra {', '.join(spectra)}, which must not mix. Choose one with --entry."
        )
    chosen = [record for record in records if entry in (None, str(record.spectrum))]
    taken = {record.instance for record in records if entry not in (None, str(record.spectrum))}
    for before, after in pairwise(chosen):
        pair = f"{before.path.name} and {after.path.name}"
        if before.series != after.series:
            raise InputError(f"{pair} are of different series. Give each series a folder of its own.")
        if before.instance == after.instance:
            raise InputError(f"{pair} are both view {after.instance}. Remove one of them.")
        if gap := next((n for n in range(before.instance + 1, after.instance) if n not in taken), None):
            raise InputError(f"the view with InstanceNumber {gap} is missing, between {pair}. Download it.")
        if before.fixed != after.fixed and not np.allclose(before.fixed, after.fixed, rtol=1e-5):
            raise InputError(f"{pair} describe different detectors. Give the files of one scan.")
    return chosen


def _is_ge(view: View) -> bool:
    return view.text("Manufacturer").upper().replace("_", " ").split()[:1] in (["GE"], ["GEMS"])


def _read_detector(view: View, header: Header, fixed: tuple[float, ...], options: ReadOptions) -> None:
    rows, columns, height, width, to_axis, to_detector, column, row = fixed
    shape = view.text("DetectorShape").upper()
    if shape not in _DETECTORS and options.detector is None:
        raise InputError(
            f"its DetectorShape is {shape!r}, not CYLINDRICAL or FLAT. Give --detector to force one."
        )
    if "PARALLEL" in view.text("TypeofProjectionGeometry").upper() and options.beam is None:
        raise InputError("its views are rebinned to parallel rays. Give the scanner's fan-beam series.")
    if view.text("LogFlag").upper() == "NO" and options.values is None:
        raise InputError(
            "its LogFlag says that these are not line integrals. Give --values counts and --flat."
        )
    header.state(
        source_to_axis=to_axis,
        source_to_detector=to_detector,
        pixel_size=(height, width),
        detector=_DETECTORS.get(shape),
        axis_column=column - 1,
        center_row=rows - row,
    )
    if _is_ge(view):
        header.state(axis_column=columns - column - 1)
        header.assumed["axis_column"] = (
            f"GE's central element is counted from the far end, which puts the axis at column "
            f"{columns - column - 1:g}. As stored it would be --axis-column {column - 1:g}."
        )
    header.facts |= {
        "manufacturer": view.text("Manufacturer"),
        "focal_spot": view.text("FlyingFocalSpotMode"),
    }


def _sorted_shifts(shifts: Float64, header: Header) -> Float64:
    """The dictionary of 2016 has the first two tags the other way round. Their sizes tell them apart."""
    angular, axial, _ = np.abs(shifts).max(axis=0)
    if axial <= _LARGEST_SHIFT_RAD and (angular > _LARGEST_SHIFT_RAD or angular == 0 < axial):
        shifts = shifts[:, [1, 0, 2]]
        header.assumed["shifts"] = (
            "By their sizes, (7033,100B) is the axial shift and 100C the angular, as in 2016."
        )
    angular, axial, radial = np.abs(shifts).max(axis=0)
    if angular > _LARGEST_SHIFT_RAD or max(axial, radial) > _LARGEST_SHIFT_MM:
        raise InputError(
            f"its focal spot would move by {angular:.3g} rad, {axial:.3g} mm along z and {radial:.3g} mm "
            "outward, which no tube does. Give --no-focal-spot-shifts."
        )
    return shifts


def _read_water(view: View, header: Header) -> None:
    water = view.number("WaterAttenuationCoefficient", 0) or view.number("WaterAttenuationCoefficient2016", 0)
    low, high = _WATER_PER_MM
    if low <= water <= high:
        header.mu_water = water
    elif low <= water / 10 <= high:
        header.mu_water = water / 10
        header.assumed["mu_water"] = f"Water's attenuation, {water:g}, is taken to be in 1/cm."
    elif water:
        header.assumed["mu_water"] = (
            f"The files' {water:g} cannot be water's attenuation. For HU, give --mu-water."
        )


def _read_patient(view: View, header: Header) -> None:
    position = view.text("PatientPosition").upper()
    if (matrix := patient_matrix(position)) is not None:
        header.metadata["patient_position"] = position
    if matrix is None:
        position, matrix = "HFS", np.eye(3)
        header.assumed["position"] = "The files give no PatientPosition: head first and supine is taken."
    elif position.startswith("FF") and _is_ge(view):
        matrix[2, 2] = 1
        header.assumed["position"] = (
            "GE's z is taken to grow toward the head also feet first. Check the sides."
        )
    header.facts["patient_position"] = position
    header.metadata["to_lps"] = matrix.astype(int).tolist()
    header.metadata["identifiers"] = {name: str(view.dataset.get(name) or "") for name in IDENTIFIERS}


def _check_pitch(view: View, header: Header, angles: Float64, z: Float64, fixed: tuple[float, ...]) -> None:
    rows, _, height, _, to_axis, to_detector = fixed[:6]
    turns = abs(angles[-1] - angles[0]) / (2 * np.pi)
    if turns > 0 and min(height, to_axis, to_detector) > 0:
        pitch = abs(z[-1] - z[0]) / turns / (rows * height * to_axis / to_detector)
        stated = view.number("SpiralPitchFactor", 0)
        header.facts["source_z"] = [float(z[0]), float(z[-1])]
        if stated and abs(pitch / stated - 1) > 0.05:
            header.warnings.append(
                f"The table's positions give a pitch of {pitch:.3g}, though the files state {stated:.3g}."
            )


def _placed(geometry: Geometry, z: Float64, shifts: Float64, options: ReadOptions) -> Geometry:
    """Put the gantry at each view's z, and move the source alone by the focal spot's shifts."""
    lift = np.outer(z if options.feed_per_turn is None else np.full(len(z), z.mean()), [0, 0, 1])
    source = geometry.source + lift
    if options.focal_spot_shifts:
        angle = np.arctan2(source[:, 0], -source[:, 1]) - shifts[:, 0]
        radius = np.hypot(source[:, 0], source[:, 1]) + shifts[:, 2]
        source = np.outer(source[:, 2] + shifts[:, 1], [0, 0, 1]) - radius[:, None] * gantry_axes(angle)[:, 1]
    return replace(geometry, source=source, detector=geometry.detector + lift)


def _frames(paths: Sequence[Path], rows: int, columns: int, has_photons: bool) -> tuple[Frames, Frames]:
    """The line integrals, and the photons that are expected behind them."""

    @lru_cache(maxsize=1)  # The two are read in step, so each file is parsed once.
    def load(views: tuple[int, ...]) -> tuple[Float32, Float32]:
        values = np.empty((len(views), rows, columns), np.float32)
        photons = np.ones((len(views), 1, columns), np.float32)
        for index, number in enumerate(views):
            with opening(paths[number], pixels=True) as view:
                values[index] = view.line_integrals(rows, columns)[::-1]
                if has_photons:
                    photons[index] = view.numbers("PhotonStatistics", columns)
        return values, photons * np.exp(-values)

    def frames(part: int) -> Frames:
        reader = nullcontext(lambda views: load(tuple(views.tolist()))[part])
        return Frames((len(paths), rows, columns), np.dtype(np.float32), paths, lambda: reader)

    return frames(0), frames(1)
