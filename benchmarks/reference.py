"""A converged image for each benchmark problem, cached on disk, with the evidence that it has converged."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import oslalm_gpu as ol
from oslalm_gpu.arrays import Float32, Mask
from oslalm_gpu.plan.plan import make_plan
from oslalm_gpu.settings import Settings

_PASSES = 40


@dataclass(frozen=True)
class Problem:
    name: str
    scan: ol.Scan
    settings: dict[str, Any]


@dataclass(frozen=True)
class Reference:
    volume: Float32
    body: Mask
    evidence: dict[str, float]

    def keywords(self) -> dict[str, Any]:
        return {"reference": self.volume, "reference_region": self.body}


def _fingerprint(problem: Problem) -> str:
    plan = make_plan(problem.scan, Settings(**problem.settings))
    facts = repr(
        (plan.domain.grid, plan.region, plan.penalty, plan.blur, plan.model, _PASSES, ol.__version__)
    )
    return hashlib.sha256(facts.encode() + problem.scan.line_integrals[::7].tobytes()).hexdigest()[:12]


def _converge(problem: Problem) -> tuple[Float32, Float32]:
    """The image after all passes and after three quarters of them.

    It takes fewer subsets than the default and less relaxation, so that it shares neither the default's
    path nor its diagonal. Its exact gradients leave it no bias.
    """
    subsets = max(int(0.8 * make_plan(problem.scan, Settings(**problem.settings)).subsets), 1)
    kept = []

    def keep(record: Any, volume: Any) -> None:
        if record.iteration == 3 * _PASSES // 4:
            kept.append(volume())

    settings: dict[str, Any] = problem.settings | {
        "subsets": subsets,
        "relaxation": 1.7,
        "iterations": _PASSES,
    }
    return ol.reconstruct(problem.scan, callback=keep, **settings).volume, kept[0]


def reference_for(problem: Problem, folder: Path) -> Reference:
    path = folder / f"reference-{problem.name}-{_fingerprint(problem)}.npz"
    if not path.exists():
        volume, earlier = _converge(problem)
        water = problem.scan.mu_water or float(np.percentile(volume, 90))
        body = np.stack(
            [ndimage.binary_fill_holes(ndimage.gaussian_filter(s, 1) > 0.4 * water) for s in volume]
        )
        drift = 1000 / water * np.sqrt(np.mean((volume - earlier)[body] ** 2))
        evidence = {"passes": _PASSES, "change_over_last_quarter_hu": round(float(drift), 4)}
        np.savez(path, volume=volume, body=body, evidence=json.dumps(evidence))
    with np.load(path) as stored:
        return Reference(stored["volume"], stored["body"], json.loads(str(stored["evidence"])))
