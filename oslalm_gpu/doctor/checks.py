"""The doctor's checks. Each measures an error, and has a limit for it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from ..backends.cuda.gpu import Gpu
from ..backends.cuda.sources import signatures
from ..backends.interface import Device
from ..backends.projector import Projector
from ..core.messages import muted
from ..model.geometry import Geometry, Grid
from ..model.scan import Scan
from ..model.settings import ProjectorModel
from ..pipeline.reconstruct import reconstruct
from ..simulate.shapes import Shape, line_integrals, voxelize
from .operations import FORWARD, GRID, back_projected, noise, outputs

Detector = Literal["flat", "curved"]

_ROUNDING = 1e-4
_TEXTURE_ROUNDING = 1e-2
"""ASTRA's forward projection has 8-bit weights, and the volume here is white noise."""
_WATER = 0.02
_PHANTOM = (Shape((0, 0, 0), (30, 24, 60), _WATER), Shape((11, -5, 0), (9, 9, 9), _WATER / 2))
_SCAN_GRID = Grid((4, 24, 24), (3.0, 3.0, 3.0))


@dataclass(frozen=True)
class Finding:
    name: str
    error: float
    limit: float
    unit: str = ""

    @property
    def passed(self) -> bool:
        return self.error <= self.limit


Check = tuple[str, Callable[[], list[Finding]]]


def cpu_checks(cpu: Device) -> Iterator[Check]:
    for model in ("footprint", "joseph"):
        yield f"adjoint, {model}", partial(_adjoint, cpu, model, "curved", _ROUNDING)
    yield "a small scan against its phantom", partial(_against_phantom, cpu)


def gpu_checks(gpu: Device, cpu: Device) -> Iterator[Check]:
    yield f"compiling {len(signatures())} kernels", partial(_compile, gpu)
    detectors: tuple[Detector, ...] = ("flat", "curved")
    for detector in detectors:
        yield f"kernels against the CPU, {detector}", partial(_operations, gpu, cpu, detector)
        yield f"transposes against the CPU, {detector}", partial(_transposes, gpu, cpu, detector)
        yield f"adjoint, {detector}", partial(_adjoint, gpu, "joseph", detector, 10 * _ROUNDING)
        yield f"a small scan against the CPU, {detector}", partial(_against_cpu, gpu, cpu, detector)


def _geometry(detector: Detector, views: int, turns: int = 1, roll_deg: float = 0.0) -> Geometry:
    """Some views lie at exactly 45°. More than one turn make a helix."""
    return Geometry.helical(
        angles_deg=360 * turns / views * np.arange(views),
        feed_per_turn=14.0 * (turns > 1),
        source_to_axis=200,
        source_to_detector=400,
        rows=8,
        columns=36,
        pixel_size=5,
        detector=detector,
        roll_deg=roll_deg,
    )


def _compile(device: Device) -> list[Finding]:
    gpu = Gpu(device.index)
    for name in signatures():
        gpu.kernel(name)
    return []


def _operations(gpu: Device, cpu: Device, detector: Detector) -> list[Finding]:
    geometry = _geometry(detector, 16, 2)
    expected = outputs(cpu, geometry)
    return [
        Finding(
            name,
            _relative_error(values, expected[name]),
            _TEXTURE_ROUNDING if name == FORWARD else _ROUNDING,
        )
        for name, values in outputs(gpu, geometry).items()
    ]


def _transposes(gpu: Device, cpu: Device, detector: Detector) -> list[Finding]:
    """A rolled detector takes the general transpose if it is flat, and ASTRA's if it is curved."""
    findings = []
    for name, roll_deg, choice in (("upright", 0, "gather"), ("rolled", 3, "auto")):
        geometry = _geometry(detector, 16, 2, roll_deg)
        ours, expected = (
            back_projected(device, geometry) for device in (replace(gpu, back_projector=choice), cpu)
        )
        findings.append(Finding(name, _relative_error(ours, expected), _ROUNDING))
    return findings


def _relative_error(values: Any, expected: Any) -> float:
    return float(np.abs(values - expected).max() / np.abs(expected).max())


def _adjoint(device: Device, model: ProjectorModel, detector: Detector, limit: float) -> list[Finding]:
    """Signed noise, since smooth or positive data hide a mismatch. Adding A x keeps ⟨A x, y⟩ away from 0."""
    geometry, x = _geometry(detector, 16, 2), noise(GRID.shape, 0)
    pair = Projector(geometry, GRID, str(device), projector=model, threads=device.threads)
    projected = pair.forward(x)
    y = projected + projected.std() * noise(geometry.shape, 1)
    ratio = np.sum(x * pair.back(y), dtype=float) / np.sum(projected * y, dtype=float)
    return [Finding("relative mismatch", abs(float(ratio) - 1), limit)]


def _reconstructed(device: Device, geometry: Geometry, model: ProjectorModel) -> Any:
    scan = Scan(line_integrals(_PHANTOM, geometry), geometry, mu_water=_WATER)
    with muted():
        return reconstruct(
            scan, _SCAN_GRID, iterations=4, device=str(device), threads=device.threads, projector=model
        ).volume


def _rms_hu(difference: Any) -> float:
    return float(np.sqrt(np.mean(np.square(difference)))) * 1000 / _WATER


def _against_phantom(cpu: Device) -> list[Finding]:
    volume = _reconstructed(cpu, _geometry("curved", 120, 3), "auto")
    truth = voxelize(_PHANTOM, _SCAN_GRID)
    return [
        Finding(f"mean error in {name}", _rms_hu(volume[np.isclose(truth, level)].mean() - level), 50, " HU")
        for name, level in (("water", _WATER), ("the insert", 1.5 * _WATER))
    ]


def _against_cpu(gpu: Device, cpu: Device, detector: Detector) -> list[Finding]:
    geometry = _geometry("flat", 48) if detector == "flat" else _geometry("curved", 120, 3)
    difference = _reconstructed(gpu, geometry, "joseph") - _reconstructed(cpu, geometry, "joseph")
    return [Finding("RMS difference", _rms_hu(difference), 1, " HU")]
