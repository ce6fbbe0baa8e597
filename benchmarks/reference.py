"""A converged image for each benchmark problem, cached on disk, with the evidence that it has converged."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import oslalm_gpu as ol
from oslalm_gpu.core.arrays import Float32, Mask
from oslalm_gpu.model.settings import Settings
from oslalm_gpu.plan.plan import make_plan

_LEAST_PASSES, _MOST_PASSES, _STRETCH = 40, 150, 10
_SETTLED_HU = 0.02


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
        (plan.domain.grid, plan.region, plan.penalty, plan.blur, plan.model, _LEAST_PASSES, ol.__version__)
    )
    return hashlib.sha256(facts.encode() + problem.scan.line_integrals[::7].tobytes()).hexdigest()[:12]


def _converge(problem: Problem) -> Reference:
    """Make passes until ten of them hardly move the body.

    It takes fewer subsets than the default, so as not to share its path. The dual variables leave no bias.
    """
    subsets = max(int(0.8 * make_plan(problem.scan, Settings(**problem.settings)).subsets), 1)
    found: list[Reference] = []

    def settled(record: Any, image: Any) -> bool:
        if record.iteration % _STRETCH:
            return False
        volume = image()
        water = problem.scan.mu_water or float(np.percentile(volume, 90))
        body = np.stack(
            [ndimage.binary_fill_holes(ndimage.gaussian_filter(s, 1) > 0.4 * water) for s in volume]
        )
        drift = 1000 / water * np.sqrt(np.mean((volume - found.pop().volume)[body] ** 2)) if found else np.inf
        evidence = {"passes": record.iteration, "change_over_last_ten_hu": round(float(drift), 4)}
        found.append(Reference(volume, body, evidence))
        return bool(record.iteration >= _LEAST_PASSES and drift < _SETTLED_HU)

    settings: Any = problem.settings | {"subsets": subsets, "iterations": _MOST_PASSES}
    ol.reconstruct(problem.scan, callback=settled, **settings)
    return found[0]


def reference_for(problem: Problem, folder: Path) -> Reference:
    path = folder / f"reference-{problem.name}-{_fingerprint(problem)}.npz"
    if not path.exists():
        made = _converge(problem)
        np.savez(path, volume=made.volume, body=made.body, evidence=json.dumps(made.evidence))
    with np.load(path) as stored:
        return Reference(stored["volume"], stored["body"], json.loads(str(stored["evidence"])))
