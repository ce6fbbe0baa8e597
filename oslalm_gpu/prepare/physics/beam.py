"""The tube's spectrum, from SpekPy, and what water and bone do to it, from XrayLib."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from ...core.arrays import Float64
from ...core.errors import InputError
from ...core.messages import warn
from ...sources.source import Source
from ..correction import Context
from ..options import VOLTAGES_KV, Corrections, Filtration

WATER, BONE = "Water, Liquid", "Bone, Cortical (ICRP)"
REFERENCE_MM = 200.0
"""Water's attenuation is stated as its mean over so long a path."""
_BINS = 40  # Twice as many change water's attenuation by under 2 HU.
_ANODE_DEG = 12.0  # Tubes have 7° to 20°, which acts like a few tenths of a mm of aluminium.
_WINDOW = ("Be", 0.25)  # The least that any tube has.
_USUAL_KV, _USUAL_FILTER = 120.0, (("Al", 6.0),)  # A medical scanner.


def _library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            'fix_scatter and tube_kv need spectra and cross sections. Run: pip install "oslalm-gpu[physics]".'
        ) from None


def per_mm(quantity: str, material: str, *arguments: Float64) -> Float64:
    """One of XrayLib's cross sections, for an element or a NIST compound at its usual density."""
    xraylib = _library("xraylib")
    if material in (WATER, BONE):
        compound = xraylib.GetCompoundDataNISTByName(material)
        numbers, shares, density = compound["Elements"], compound["massFractions"], compound["density"]
    else:
        try:
            numbers = (xraylib.SymbolToAtomicNumber(material),)
            shares, density = (1.0,), xraylib.ElementDensity(numbers[0])
        except ValueError:
            raise InputError(
                f"the filtration names {material!r:.20}, which is no element. Give it as in Al:2.5,Cu:0.1."
            ) from None
    tables = getattr(_library("xraylib_np"), quantity)(np.array(numbers, np.int64), *arguments)
    return np.tensordot(shares, tables, 1) * density / 10


@cache
def _bare_spectrum(kv: float) -> tuple[Float64, Float64]:
    return _library("spekpy").Spek(kvp=kv, th=_ANODE_DEG, dk=kv / _BINS).get_spectrum()


@cache
def _attenuation(material: str, kv: float) -> Float64:
    return per_mm("CS_Total", material, _bare_spectrum(kv)[0])


@dataclass(frozen=True)
class Beam:
    """From a tungsten anode, onto a detector that absorbs every photon and sums their energies."""

    kv: float
    filtration: Filtration

    @property
    def energies(self) -> Float64:
        """In keV, evenly spaced."""
        return _bare_spectrum(self.kv)[0]

    @cached_property
    def signal(self) -> Float64:
        """Each energy's share of the signal in air."""
        depth = sum(mm * self.attenuation(element) for element, mm in (_WINDOW, *self.filtration))
        signal = _bare_spectrum(self.kv)[1] * self.energies * np.exp(np.min(depth) - depth)
        return signal / signal.sum()

    def attenuation(self, material: str) -> Float64:
        return _attenuation(material, self.kv)

    def line_integrals(self, water_mm: Any, bone_mm: Any = 0.0) -> Float64:
        """−log Σ signal · exp(−μ_water water_mm − μ_bone bone_mm)."""
        depth = np.multiply.outer(water_mm, self.attenuation(WATER))
        depth = depth + np.multiply.outer(bone_mm, self.attenuation(BONE))
        depth -= np.log(np.maximum(self.signal, 1e-300))
        least = depth.min(axis=-1, keepdims=True)
        return least[..., 0] - np.log(np.exp(least - depth).sum(axis=-1))

    @cached_property
    def mu_water(self) -> float:
        return float(self.line_integrals(REFERENCE_MM)) / REFERENCE_MM

    def behind(self, water_mm: float) -> Float64:
        """Each energy's share of the signal behind so much water."""
        depth = water_mm * self.attenuation(WATER) - np.log(np.maximum(self.signal, 1e-300))
        signal = np.exp(depth.min() - depth)
        return signal / signal.sum()

    def filtered_to(self, mu_water: float) -> "Beam | None":
        """Behind the aluminium that gives water this attenuation, if any tube could have it."""
        thicknesses = np.geomspace(0.1, 100, 40)
        reached = np.array([replace(self, filtration=(("Al", mm),)).mu_water for mm in thicknesses])
        if not reached[-1] < mu_water < reached[0]:
            return None
        mm = np.exp(np.interp(-mu_water, -reached, np.log(thicknesses)))
        return replace(self, filtration=(("Al", float(f"{mm:.3g}")),))

    def __str__(self) -> str:
        layers = " and ".join(f"{mm:g} mm of {element}" for element, mm in self.filtration)
        return f"{self.kv:g} kV behind {layers}"


def beam_of(source: Source, options: Corrections, context: Context) -> Beam:
    """An earlier correction's, so that what is assumed of it is said once."""
    earlier = (step.beam for step in context.steps if hasattr(step, "beam"))
    return next(earlier, None) or choose_beam(options, source.metadata, source.mu_water)


def choose_beam(corrections: Corrections, metadata: Mapping[str, Any], mu_water: float | None) -> Beam:
    """From the options, else from the scan's header, else from the attenuation that it states for water."""
    kv = corrections.tube_kv if isinstance(corrections.tube_kv, float) else metadata.get("tube_kv")
    if kv is None:
        if corrections.tube_kv:
            raise InputError("tube_kv is auto, but the scan does not state its voltage. Give it in kV.")
        warn(
            f"The scan does not state its voltage, so {_USUAL_KV:g} kV is assumed. Give --tube-kv.",
            "assumed-voltage",
        )
        kv = _USUAL_KV
    low, high = VOLTAGES_KV
    if not (isinstance(kv, int | float) and low <= kv <= high):
        raise InputError(
            f"the scan states a voltage of {kv!s:.20} kV, and spectra are known from {low:g} to {high:g}. "
            "Give tube_kv if that is wrong."
        )
    beam = Beam(float(kv), corrections.layers or _stated_layers(metadata) or _USUAL_FILTER)
    if corrections.layers:
        return beam
    # A header names only the filters that were added, so water's attenuation says more.
    if fitted := mu_water and beam.filtered_to(mu_water):
        return fitted
    if corrections.tube_kv and not _stated_layers(metadata):
        warn(
            f"The filtration is unknown, so HU may be off by 50: {beam} is assumed. Give --filtration.",
            "assumed-filtration",
        )
    return beam


def _stated_layers(metadata: Mapping[str, Any]) -> Filtration:
    try:
        return tuple((str(element), float(mm)) for element, mm in metadata["filtration"] if 0 < mm < np.inf)
    except (KeyError, TypeError, ValueError):
        return ()
