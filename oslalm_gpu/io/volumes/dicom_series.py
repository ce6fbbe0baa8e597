"""A DICOM CT series: a folder with one file for each slice."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid
from pydicom.valuerep import format_number_as_ds

from ... import __version__
from ...core.errors import InputError
from ...core.messages import progress
from ...model.geometry import Grid
from ...model.result import Result
from ..files.atomic import replacing
from ..files.destinations import SLICE_NAME
from .patient_frame import IDENTIFIERS, in_patient_frame, patient_matrix
from .stored import blocks

_LARGEST_STORED = 32767
_REQUIRED_BUT_UNKNOWN = (
    "ReferringPhysicianName",
    "Manufacturer",
    "PatientPosition",
    "PositionReferenceIndicator",
    "Laterality",
    "KVP",
    "AcquisitionNumber",
)


def write(path: Path, result: Result) -> None:
    volume, grid = in_patient_frame(result.volume, result.grid, result.metadata)
    scale, offset = (1000 / result.mu_water, -1000.0) if result.mu_water else (1.0, 0.0)
    ends = np.array([(block.min(), block.max()) for _, block in blocks(volume)])
    low, high = (float(value) * scale + offset for value in (ends.min(), ends.max()))
    if not np.isfinite([low, high]).all():
        raise InputError(f"{path}: DICOM cannot hold values that are not finite. Write .nii or .h5.")
    # Whole HU where they fit, and a coarser step rather than clipping where they do not.
    slope = float(f"{max(-low, high) / (_LARGEST_STORED - 1):.6g}") or 1.0
    slope = max(slope, 1.0) if result.mu_water else slope

    image = _series(result, grid)
    image.RescaleIntercept, image.RescaleSlope = 0, _decimal(slope)
    image.RescaleType = "HU" if result.mu_water else "1/mm"
    window = (40.0, 400.0) if result.mu_water else ((low + high) / 2, max(high - low, slope))
    image.WindowCenter, image.WindowWidth = map(_decimal, window)
    if not result.mu_water:
        image.VOILUTFunction = "LINEAR_EXACT"  # The usual function allows no width under 1.
    with replacing(path) as folder:
        folder.mkdir()
        planes = (plane for _, block in blocks(volume) for plane in block)
        for index, (z, plane) in enumerate(zip(grid.coordinates()[0], planes, strict=True)):
            image.SOPInstanceUID = image.file_meta.MediaStorageSOPInstanceUID = generate_uid(prefix=None)
            image.InstanceNumber = index + 1
            image.ImagePositionPatient = [_decimal(place) for place in (grid.origin[2], grid.origin[1], z)]
            image.SliceLocation = _decimal(z)
            image.PixelData = np.rint((plane * scale + offset) / slope).astype("<i2").tobytes()
            image.save_as(folder / SLICE_NAME.format(index + 1, ".dcm"), enforce_file_format=True)
            progress("Writing", index + 1, grid.shape[0])


def _decimal(value: float) -> str:
    return format_number_as_ds(float(value))


def _add_acquisition(image: Dataset, metadata: Mapping[str, Any]) -> None:
    """What the scan's files have said, and nothing that was assumed. A user's metadata may hold anything."""
    if patient_matrix(position := str(metadata.get("patient_position"))) is not None:
        image.PatientPosition = position
    if isinstance(kv := metadata.get("tube_kv"), int | float) and 0 < kv < np.inf:
        image.KVP = _decimal(kv)


def _series(result: Result, grid: Grid) -> Any:
    """What all slices share."""
    image = Dataset()
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    image.SOPClassUID = image.file_meta.MediaStorageSOPClassUID = CTImageStorage
    image.SpecificCharacterSet = "ISO_IR 192"
    identifiers = result.metadata.get("identifiers", {})
    for name in IDENTIFIERS:
        setattr(image, name, identifiers.get(name, ""))
    for name in _REQUIRED_BUT_UNKNOWN:
        setattr(image, name, None)
    _add_acquisition(image, result.metadata)
    image.StudyInstanceUID = image.StudyInstanceUID or generate_uid(prefix=None)
    image.SeriesInstanceUID, image.FrameOfReferenceUID = generate_uid(prefix=None), generate_uid(prefix=None)
    now = datetime.now()
    image.SeriesDate, image.SeriesTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    image.Modality, image.SeriesNumber, image.ImageType = "CT", 1, ["DERIVED", "SECONDARY", "AXIAL"]
    image.SeriesDescription = f"oslalm {result.settings.get('algorithm', '')}".strip()
    image.SoftwareVersions = f"oslalm {__version__}"
    dz, dy, dx = map(_decimal, grid.voxel_size)
    image.SliceThickness, image.SpacingBetweenSlices, image.PixelSpacing = dz, dz, [dy, dx]
    image.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    image.Rows, image.Columns = grid.shape[1:]
    image.SamplesPerPixel, image.PhotometricInterpretation = 1, "MONOCHROME2"
    image.BitsAllocated, image.BitsStored, image.HighBit, image.PixelRepresentation = 16, 16, 15, 1
    return image
