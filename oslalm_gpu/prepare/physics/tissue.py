"""The hardening of a known beam in water and bone, after Joseph and Spital.

A ray with the line integral y crosses b mm of bone, which a coarse image tells. The t mm of water that
explain the rest follow from the spectrum, and y becomes μ_water t + μ_bone b.
"""

from math import prod
from typing import Any

import numpy as np

from ...backends.interface import Device
from ...core.arrays import Float32, Indices, chunks
from ...core.jit import kernel
from ...core.messages import note, warn
from ...core.threads import each_chunk
from ...model.geometry import Geometry
from ...model.scan import Scan
from ...projections.inpaint import IN_CACHE
from ...sources.corrected import Fitted
from ...sources.shared import SharedSource
from ..correction import Context
from ..options import Corrections
from .beam import BONE, WATER, Beam, beam_of
from .binned_model import BLOCK, BinnedModel, Part, Resolution, can_be_modelled
from .flatness import NEAR, flattest
from .order import SPECTRA_BYTES, Hardening, host

_RESOLUTION = Resolution(across=128, views_a_voxel=0.75, most_samples=1 << 21)
_BYTES_A_SAMPLE = 25  # Of the binned scan, with its images, as measured.
_DENSEST_SOFT = 1.08  # Over water: liver and blood stay under it.
_CALCIUM = 0.25  # The σ of a bone's calcium, over that of the mix with its attenuation.
_DEEPEST = 16.0  # Beyond this line integral, the table goes on straight.
_NODES = 48, 160


class Linearisation:
    """A table over √b and √y, since the beam hardens fastest at first."""

    def __init__(self, beam: Beam, typical: float) -> None:
        """Bone keeps the contrast that it has in a ray of the ``typical`` line integral.

        So the correction hardly depends on b at first order, and a coarse map of the bone leaves no halo.
        """
        self.mu_water, roots = beam.mu_water, np.linspace(0, 1, _NODES[1]) ** 2
        water, bone = (_DEEPEST / beam.attenuation(material).min() * roots for material in (WATER, BONE))
        seen = beam.behind(float(np.interp(typical, beam.line_integrals(water), water)))
        self.mu_bone = self.mu_water * float(seen @ beam.attenuation(BONE) / (seen @ beam.attenuation(WATER)))
        self._most_bone, bone_alone = float(bone[-1]), beam.line_integrals(0.0, bone)
        self._table = np.empty(_NODES, np.float32)
        for row, b in zip(self._table, bone[-1] * np.linspace(0, 1, _NODES[0]) ** 2, strict=True):
            # A ray that is too bright for so much bone has crossed less of it, and nothing else.
            less = bone < b
            measured = np.append(bone_alone[less], beam.line_integrals(water, b))
            linear = np.append(self.mu_bone * bone[less], self.mu_water * water + self.mu_bone * b)
            row[:] = np.interp(_DEEPEST * roots, measured, linear)

    def apply(self, values: Float32, weights: Float32, bone_mm: Float32) -> None:
        """In place. The weights are divided by the squared slope."""

        def work(views: slice) -> None:
            _look_up(self._table, self._most_bone, values[views], weights[views], bone_mm[views])

        each_chunk(work, len(values), values[0].size, IN_CACHE)

    def of(self, values: Float32, bone_mm: Float32 | None = None) -> Float32:
        linear = values.copy()
        self.apply(linear, np.ones_like(values), np.zeros_like(values) if bone_mm is None else bone_mm)
        return linear

    def bone_in(self, image: Float32) -> Float32:
        """Each voxel's share of cortical bone, in a mix with soft tissue. Metal counts as plain bone."""
        soft = _DENSEST_SOFT * self.mu_water
        return np.clip((image - soft) / max(self.mu_bone - soft, 0.1 * soft), 0, 1).astype(np.float32)


@kernel
def _look_up(table: Any, most_bone: float, values: Any, weights: Any, bone_mm: Any) -> None:
    last_b, last_y = table.shape[0] - 1, table.shape[1] - 1
    unit_b, unit_y = most_bone / last_b**2, _DEEPEST / last_y**2
    for ray in np.ndindex(values.shape):
        b, y = min(max(bone_mm[ray], 0.0), most_bone) / unit_b, values[ray] / unit_y
        j, i = min(int(np.sqrt(b)), last_b - 1), int(min(np.sqrt(max(y, 0.0)), last_y - 1))
        share = (b - j * j) / (2 * j + 1)
        low = table[j, i] + share * (table[j + 1, i] - table[j, i])
        high = table[j, i + 1] + share * (table[j + 1, i + 1] - table[j, i + 1])
        slope = (high - low) / (2 * i + 1)
        values[ray] = low + slope * (y - i * i)
        weights[ray] *= (unit_y / slope) ** 2


def typical_depth(values: Float32) -> float:
    """The mean line integral, in which each ray counts as much as it holds of the object."""
    shadow = np.maximum(values, 0, dtype=float)
    return float((shadow**2).sum() / max(shadow.sum(), 1e-30))


def _find_bone(small: BinnedModel, curve: Linearisation) -> Float32:
    """Bone of one attenuation may hold more or less calcium, so the streaks that it casts set its amount."""
    values = small.scan.line_integrals
    plain = small.image(curve.of(values))
    bone = curve.bone_in(plain)
    mended = small.image(curve.of(values, small.project(bone)))
    soft = small.trusted & (np.abs(mended / curve.mu_water - 1) < NEAR)
    more, error = flattest(mended, mended - plain, soft)
    return bone * np.float32(1 + np.clip(more / (1 + (error / _CALCIUM) ** 2), -2 * _CALCIUM, 2 * _CALCIUM))


class TubeHardening(Hardening):
    name, cannot_follow, library_bytes = "tube_kv", ("fix_metal",), SPECTRA_BYTES

    def fit(self, source: SharedSource, options: Corrections, context: Context) -> Fitted | None:
        return WaterAndBone(source, beam_of(source, options, context), host())

    def memory(self, geometry: Geometry) -> int:
        return _BYTES_A_SAMPLE * min(prod(geometry.shape), _RESOLUTION.most_samples)


class WaterAndBone(Fitted):
    def __init__(self, source: SharedSource, beam: Beam, device: Device) -> None:
        self.outcome, self.mu_water = beam.kv, beam.mu_water
        self._bone: Part | None = None
        if can_be_modelled(source.geometry):
            small = BinnedModel(source, _RESOLUTION, device)
            self._curve = Linearisation(beam, typical_depth(small.scan.line_integrals))
            self._bone = Part(_find_bone(small, self._curve), small.grid, device)
        else:
            self._curve = Linearisation(beam, 0.0)
            warn(
                "Bone cannot be found on this path, so the beam's hardening is corrected for water alone.",
                "water-alone",
            )
        note(f"Corrected beam hardening for {beam}; water has {beam.mu_water:.5g} /mm (tube_kv).")

    def apply(self, scan: Scan, views: Indices, rows: slice) -> None:
        for part in chunks(len(views), scan.weights[0].size, BLOCK):
            values = scan.line_integrals[part]
            bone_mm = self._bone.along(scan.geometry[part]) if self._bone else np.zeros_like(values)
            self._curve.apply(values, scan.weights[part], bone_mm)
