"""The default on every kind of scan: its passes, its distance from a long run, and its error from the truth
beside the best FBP's and the best strength's."""

import os
from collections.abc import Callable, Sequence
from fnmatch import fnmatch
from importlib.util import find_spec
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, optimize, special

import oslalm_gpu as ol
from oslalm_gpu.core.arrays import Float32, Mask
from oslalm_gpu.model.geometry import Orbit
from oslalm_gpu.model.settings import Settings
from oslalm_gpu.plan.plan import Plan, make_plan
from oslalm_gpu.simulate.phantoms import MU_WATER
from oslalm_gpu.solvers.distance import FEW, INNER_FIELD, METAL_FROM, OBJECT_FROM

from .subjects import Subject, cases

SMOOTHINGS = (0, 0.3, 0.45, 0.6, 0.8, 1, 1.3, 1.7, 2.2)
_LONG_RUN = 3  # Times the default's passes.
_HU = 1000 / MU_WATER
# Places in the performance phantom, as (x, y) in mm.
_WATER, _FAINT_ROD, _BONE_ROD, _ROD_RADIUS = (-5, 10), (-55, -10), (55, -10), 12
_PEERS = ("joseph", "mbirjax")


def _distance_from(grid: ol.Grid, point: tuple[float, float]) -> Any:
    _, y, x = grid.coordinates()
    return np.broadcast_to(np.hypot(x - point[0], y[:, None] - point[1]), grid.shape)


def _edge_width(volume: Float32, grid: ol.Grid) -> float:
    """From 10 to 90 % of the bone rod's edge, in mm, by fitting a blurred step."""
    radius = _distance_from(grid, _BONE_ROD)
    near = np.abs(radius - _ROD_RADIUS) < 8

    def step(r: Any, low: float, rise: float, sigma: float) -> Any:
        return low + rise * special.ndtr((_ROD_RADIUS - r) / sigma)

    fitted = optimize.curve_fit(step, radius[near], volume[near] * _HU, (1000, 900, 1))[0]
    return float(2.563 * abs(fitted[2]))


def rms_error_hu(volume: Float32, truth: Float32) -> float:
    body = np.stack([ndimage.binary_fill_holes(plane > MU_WATER / 2) for plane in truth])
    return float(np.sqrt(np.mean((volume - truth)[body] ** 2))) * _HU


def phantom_figures(volume: Float32, truth: Float32, grid: ol.Grid) -> dict[str, float]:
    water, rod = _distance_from(grid, _WATER) < 16, _distance_from(grid, _FAINT_ROD) < 0.7 * _ROD_RADIUS
    return {
        "noise_hu": float((volume - truth)[water].std()) * _HU,
        "insert_hu": float(volume[rod].mean() - volume[water].mean()) * _HU,
        "edge_mm": _edge_width(volume, grid),
    }


def _mbirjax(scan: ol.Scan, grid: ol.Grid) -> Float32:
    """Its default, which takes no weights, on a grid tall enough for the cone."""
    import mbirjax

    geometry, orbit = scan.geometry, Orbit.of(scan.geometry)
    model = mbirjax.ConeBeamModel(
        geometry.shape,
        np.pi - orbit.angles_rad,
        source_detector_dist=orbit.source_to_detector,
        source_iso_dist=orbit.source_to_axis,
    )
    height, width = np.linalg.norm([geometry.v[0], geometry.u[0]], axis=1).tolist()
    model.set_params(delta_det_channel=width, delta_det_row=height, verbose=0)
    dz, _, dx = grid.voxel_size
    model.set_params(recon_shape=(*grid.shape[1:], 10), delta_voxel=dx, voxel_slice_aspect=dz / dx)
    volume, _ = model.recon(np.ascontiguousarray(scan.line_integrals[:, :, ::-1]), logfile_path=None)
    return np.asarray(volume).transpose(2, 0, 1)[4:6]


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = process_time()
    return work(), process_time() - started


def counted_voxels(volume: Float32, plan: Plan) -> Mask:
    """As the stop has it: inside the fully sampled field, without air and without a little metal."""
    typical = plan.statistics.attenuation
    inside = (volume > OBJECT_FROM * typical) & (plan.grid.radii() < INNER_FIELD * plan.orbit.field_radius)
    metal = inside & (volume > METAL_FROM * typical)
    return inside & ~metal if metal.sum() < FEW * inside.sum() else inside


def _convergence(default: ol.Result, made: Callable[..., ol.Result], plan: Plan) -> dict[str, Any]:
    passes, earlier = len(default.history), []

    def keep(record: Any, volume: Any) -> None:
        if record.iteration == (_LONG_RUN - 1) * passes:
            earlier.append(volume())

    long = made(iterations=_LONG_RUN * passes, callback=keep).volume
    inside = counted_voxels(long, plan)
    stopped, drift = (np.sqrt(np.mean((x - long)[inside] ** 2)) / plan.hu for x in (default.volume, *earlier))
    return {
        "passes": passes,
        "settled": not any("not settled" in text for text in default.warnings),
        "estimate_hu": default.history[-1].remaining_hu,
        "from_long_run_hu": float(stopped),
        "long_runs_last_third_hu": float(drift),
    }


def _best_strength(error_at: Callable[[float], float], usual: float) -> tuple[float, float]:
    """Halve or double it for as long as the error falls."""
    for factor in (0.5, 2.0):
        strength, least = 1.0, usual
        while 1 / 16 < strength < 16 and (error := error_at(strength * factor)) < least:
            strength, least = strength * factor, error
        if strength != 1:
            break
    return strength, least


def judge(name: str, subject: Subject, device: str, peers: Sequence[str] = ()) -> tuple[dict[str, Any], Any]:
    """The figures, and the middle slices of FBP and of the default."""
    scan, truth = subject.scan, subject.truth
    given: dict[str, Any] = subject.settings | {"device": device}

    def made(**settings: Any) -> ol.Result:
        return ol.reconstruct(scan, **given | settings)

    if truth is not None:
        made(iterations=4)  # Loading the kernels would show in so short a run.
    default, seconds = _timed(made)
    out = _convergence(default, made, make_plan(scan, Settings(**given))) | {"processor_seconds": seconds}
    if truth is None:
        fbp = made(algorithm="fbp").volume
    else:
        smoothed = (made(algorithm="fbp", smoothing=smoothing).volume for smoothing in SMOOTHINGS)
        fbp, error = min(smoothed, key=lambda x: rms_error_hu(x, truth)), rms_error_hu(default.volume, truth)
        strength, least = _best_strength(
            lambda s: rms_error_hu(made(strength=s, iterations=out["passes"]).volume, truth), error
        )
        out |= {"rms_hu": error, "over_fbp": error / rms_error_hu(fbp, truth)}
        out |= {"best_strength": strength, "over_best_strength": error / least}
        if name.startswith("phantom"):
            out |= phantom_figures(default.volume, truth, default.grid)
            out["fbp"] = phantom_figures(fbp, truth, default.grid)
        if "joseph" in peers:
            other = made(projector="joseph").volume
            out["joseph"] = {
                "over_default": rms_error_hu(other, truth) / error,
                "difference_hu": rms_error_hu(other - default.volume + truth, truth),
            }
        if "mbirjax" in peers:
            other, time = _timed(lambda: _mbirjax(scan, default.grid))
            out["mbirjax"] = {"rms_hu": rms_error_hu(other, truth), "time_over_default": time / seconds}
    return out, [volume[len(volume) // 2] for volume in (fbp, default.volume)]


def _draw(path: Path, planes: Sequence[Float32], is_water: bool) -> None:
    window = np.multiply((0.8, 1.2), MU_WATER) if is_water else (0, np.percentile(planes[1], 99.7))
    figure = Figure((10, 5.2), layout="constrained")
    for panel, title, plane in zip(figure.subplots(1, 2), ("FBP", "Default"), planes, strict=True):
        panel.imshow(plane, "gray", vmin=window[0], vmax=window[1])
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def _rounded(figures: Any) -> Any:
    if isinstance(figures, dict):
        return {name: _rounded(value) for name, value in figures.items()}
    return round(figures, 2) if isinstance(figures, float) else figures


def run(scale: float, device: str, out: Path, only: Sequence[str] = ()) -> dict[str, Any]:
    """``only`` holds patterns for the cases' names, and the peers to add: joseph, mbirjax."""
    peers, patterns = set(only) & set(_PEERS), set(only) - set(_PEERS) or {"*"}
    if "mbirjax" in peers and not find_spec("mbirjax"):
        raise ol.InputError("mbirjax is not installed. Install the extra: pip install '.[mbirjax]'.")
    folder = os.environ.get("OSLALM_TEST_DATA")
    known = list(cases(scale, Path(folder, "data") if folder else None))
    if not (chosen := [case for case in known if any(fnmatch(case.name, each) for each in patterns)]):
        names = ", ".join(case.name for case in known)
        raise ol.InputError(f"no case has such a name; most need OSLALM_TEST_DATA. There are: {names}.")
    results: dict[str, Any] = {"tuned": {}, "held out": {}}
    for case in chosen:
        subject, group = case.make(), "tuned" if case.tuned else "held out"
        figures, planes = judge(case.name, subject, device, sorted(peers))
        results[group][case.name] = _rounded(figures)
        print(f"{case.name}, {group}: {results[group][case.name]}", flush=True)
        _draw(out / f"quality-{case.name}.png", planes, subject.scan.mu_water is not None)
    return results
