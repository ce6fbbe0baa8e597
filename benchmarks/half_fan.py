"""Half-fan scans of a pelvis on two measured gantry paths, saved as XIM and HIS and reconstructed.

RTK, if it is installed, reads the same files as a second opinion.
"""

import os
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import oslalm_gpu as ol
from oslalm_gpu.core.arrays import Float64
from oslalm_gpu.core.errors import unknown
from oslalm_gpu.io.files.xml import children, elements, read_xml
from oslalm_gpu.io.stacks.xim import Xim
from oslalm_gpu.report.planes import write_preview
from oslalm_gpu.simulate.shapes import Shape, line_integrals, voxelize
from oslalm_gpu.sources.files.opening import open_scan

from . import linac_files

WATER = 0.02
PIXELS = {"varian": (768, 1024), "elekta": (512, 512)}
PELVIS = (
    Shape((4, -6, 0), (175, 115, 600), WATER),
    Shape((95, 5, 0), (27, 27, 45), 0.8 * WATER),
    Shape((-90, 12, 8), (25, 25, 45), 0.5 * WATER),
    Shape((5, -45, -10), (38, 30, 35), 0.05 * WATER),
    Shape((-8, 50, 5), (24, 22, 50), -WATER),
    Shape((-70, -62, 0), (30, 22, 40), -0.1 * WATER, 25),
)
_ELEKTAS_AIR = 48_000  # Their files do not say where air lies, so the trial does not put it at the top.


def measured_path(machine: str) -> Float64:
    folder = Path(os.environ.get("OSLALM_TEST_DATA", "")) / "data/metadata/rtk-elekta-varian"
    if not (file := folder / f"geometry_{machine}.xml").exists():
        raise ol.InputError("the gantry's paths are among the test scans. Set OSLALM_TEST_DATA.")
    views = [children("", [view]) for view in elements(read_xml(file, "RTK's geometry"), "Projection")]
    names = "GantryAngle", "ProjectionOffsetX", "ProjectionOffsetY"
    return np.array([[view.number(name) for name in names] for view in views])


def save_scan(machine: str, folder: Path, scale: float) -> Path:
    path, (rows, columns) = measured_path(machine), (round(scale * count) for count in PIXELS[machine])
    integrals = line_integrals(PELVIS, linac_files.geometry_of(machine, path, (rows, columns)))
    if machine == "varian":
        return linac_files.varian(folder, path, integrals)
    return linac_files.elekta(folder, path, integrals, _ELEKTAS_AIR)


def errors(result: ol.Result) -> dict[str, float]:
    """In HU, within 40 mm of the source's plane and three voxels from any edge."""
    truth = voxelize(PELVIS, result.grid, 1)
    error = (result.volume - truth) * (1000 / WATER)
    inner = ndimage.maximum_filter(truth, 7) == ndimage.minimum_filter(truth, 7)
    inner &= (np.abs(result.grid.coordinates()[0]) < 40)[:, None, None]
    inner &= voxelize(PELVIS[:1], result.grid, 1) > 0
    means = [error[inner & (truth == level)].mean() for level in np.unique(truth[inner])]
    return {
        "materials": len(means),
        "worst_mean_hu": float(np.abs(means).max()),
        "rms_hu": float(np.sqrt(np.mean(error[inner] ** 2))),
    }


def second_opinion(machine: str, header: Path) -> dict[str, float]:
    """The largest differences between RTK's reading and ours: of a point's shadow, and of a value."""
    import itk
    from itk import RTK

    scan = open_scan(header).read()
    images = sorted(header.parent.glob("Acquisitions/*/*.xim" if machine == "varian" else "*.his"))
    del images[scan.geometry.views :]  # We leave out a last view that repeats the first.
    names = [str(image) for image in images]
    reader = RTK.ProjectionsReader[itk.Image[itk.F, 3]].New(FileNames=names)
    if machine == "varian":
        views = RTK.VarianProBeamGeometryReader.New(XMLFileName=str(header), ProjectionsFileNames=names)
        views.UpdateOutputData()
        geometry = views.GetGeometry()
        reader.SetComputeLineIntegral(False)  # It does not read Varian's air.
        ours: Any = np.stack([Xim(image).pixels() for image in images])
    else:
        views = RTK.ElektaXVI5GeometryXMLFileReader.New(Filename=str(header))
        views.GenerateOutputInformation()
        geometry, ours = views.GetGeometry(), scan.line_integrals
    reader.Update()
    image = reader.GetOutput()
    first = np.array(image.TransformIndexToPhysicalPoint(image.GetLargestPossibleRegion().GetIndex()))[:2]
    x, y, z = (points := np.random.default_rng(0).uniform(-100, 100, (20, 3))).T
    matrices = np.array([itk.array_from_matrix(geometry.GetMatrix(n)) for n in range(len(images))])
    shadows = matrices @ [x, z, -y, np.ones(len(points))]
    theirs = (shadows[:, :2] / shadows[:, 2:] - first[:, None]) / np.array(image.GetSpacing())[:2, None]
    found = np.stack(scan.geometry.project(points[None])[::-1], axis=1)
    return {
        "shadow_pixels": float(np.abs(theirs - found).max()),
        "value": float(np.abs(itk.array_view_from_image(image) - ours).max()),
    }


def run(scale: float, device: str, out: Path, only: list[str] | None = None) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    if mistaken := set(only or ()) - set(PIXELS):
        raise unknown("machine", mistaken.pop(), PIXELS)
    for machine in only or PIXELS:
        with tempfile.TemporaryDirectory(dir=out) as folder:
            header, start = save_scan(machine, Path(folder), scale), time.perf_counter()
            result = ol.reconstruct(folder, device=device, mu_water=WATER)
            figures[machine] = {
                "seconds": time.perf_counter() - start,
                "passes": len(result.history),
                "shape": result.grid.shape,
                **errors(result),
                "notes": result.notes,
                "warnings": result.warnings,
                "against_rtk": second_opinion(machine, header) if find_spec("itk") else None,
            }
        write_preview(out / f"half-fan-{machine}.png", result)
    return figures
