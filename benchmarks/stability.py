"""Whether the default's cost ends at its lowest, over a sweep of hard little scans."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import oslalm_gpu as ol
from oslalm_gpu.simulate.scanning import Dose, add_noise
from oslalm_gpu.simulate.shapes import Shape, line_integrals

OBJECTS = {
    "plain": (
        Shape((0, 0, 0), (34, 28, 400), 0.02),
        Shape((12, -8, 1), (7, 7, 7), 0.002),
        Shape((-14, 6, -1), (5, 4, 6), 0.02, 30),
    ),
    # The few rays through the gap outweigh all others, which is what unsettles subsets most.
    "slit": (Shape((0, 13, 0), (34, 11, 900), 0.1), Shape((0, -13, 0), (34, 11, 900), 0.1)),
    # A thin shell beside a thick body: long, heavy rays run along it, from a few directions only.
    "table": (
        Shape((0, -6, 0), (34, 22, 900), 0.05),
        Shape((0, -10, 0), (44, 38, 900), 0.02, kind="cylinder"),
        Shape((0, -10, 0), (43, 36, 900), -0.0199, kind="cylinder"),
    ),
    "truncated": (Shape((5, 0, 0), (70, 38, 900), 0.02),),
}
SWEEP: dict[str, tuple[Any, ...]] = {
    "pitch": (0, 0.3, 0.8, 1.4),
    "views": (14, 40, 110),
    "photons": (300, 1e4, 1e7),
    "shapes": tuple(OBJECTS),
    "strength": (0.1, 1, 10),
}
PASSES = 26
COST_BOUND, CHANGE_BOUND = 1.001, 0.08  # The whole sweep's worst change is 0.07.


def follow(device: str, pitch: float, views: int, photons: float, shapes: str, strength: float) -> Any:
    """The last cost over the lowest, and the last passes' greatest change over the first ones'."""
    turns = 2 if pitch else 1
    geometry = ol.Geometry.helical(
        angles_deg=7 + 360 / views * np.arange(views * turns),
        feed_per_turn=12 * pitch,
        source_to_axis=200,
        source_to_detector=400,
        pixel_size=4,
        rows=6,
        columns=48,
    )
    scan = add_noise(line_integrals(OBJECTS[shapes], geometry, 2), geometry, Dose(photons))
    settings: Any = {"strength": strength, "iterations": PASSES, "record_cost": True}
    history = ol.reconstruct(scan, device=device, threads=1, check_geometry=False, **settings).history
    costs, changes = ([getattr(record, name) for record in history] for name in ("cost", "change_hu"))
    return costs[-1] / min(costs), max(changes[-5:]) / max(changes[:3])


def run(scale: float, device: str, out: Path) -> dict[str, Any]:
    """A scale under 1 draws that share of the combinations."""
    every = [dict(zip(SWEEP, values, strict=True)) for values in product(*SWEEP.values())]
    drawn = [every[i] for i in np.random.default_rng(0).permutation(len(every))[: round(scale * len(every))]]
    figures = np.array([follow(device, **case) for case in drawn])
    failed = [
        case | {"cost": cost, "change": change}
        for case, (cost, change) in zip(drawn, figures.tolist(), strict=True)
        if not (cost <= COST_BOUND and change < CHANGE_BOUND)
    ]
    cost, change = figures.max(axis=0).tolist()
    results = {"combinations": len(drawn), "worst_cost": cost, "worst_change": change, "failed": failed}
    print(results)
    return results
