"""The default on measured scans, beside FBP at its best: after algotom's stripe removal, and best smoothed.

Nobody knows these objects' true values. So every eighth view is left out, and a volume is judged by how well
it predicts them. The same volumes give the strength of rings, and the number of specks.
"""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import oslalm_gpu as ol
from oslalm_gpu.core.arrays import Float32

_LEFT_OUT_EVERY = 8
_SMOOTHINGS = (0.0, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)
_SPECK = 0.5  # Of the densest material's attenuation.


class Case(NamedTuple):
    file: str
    reading: dict[str, Any] = {}  # noqa: RUF012
    rows: slice = slice(None)
    """Of the corrected scan. With the binning, they keep a case to a minute."""
    speck_per_mm: float | None = None


CASES = {
    "fuse": Case("scan.toml", speck_per_mm=0.15),
    "printed-cylinder": Case("scan.toml", {"crop_rows": (60, 100)}),
    "dendrites": Case("scan.toml", {"bin": (1, 4), "angle_step_deg": 0.5}),
    "neutron-rods": Case("scan.toml"),
    "neutron-phantom": Case("scan.toml", {"bin": (1, 3), "views": "::3"}),
    "neutron-spots": Case("scan.toml", {"bin": 3}),
    "walnut": Case("scan.toml"),
    "bones-short-scan": Case("scan.toml"),
    "tooth-dxchange": Case("tooth.h5", {"bin": (1, 2)}),
    "htc2022": Case("htc2022_ta_full.mat", {"bin": (1, 2)}),
    "nikon-balls": Case("balls 2.xtekct", {"bin": (16, 16)}),
}


def left_out_error(volume: Float32, grid: ol.Grid, left_out: ol.Scan) -> float:
    """The RMS by which the volume's projections miss these views' line integrals, on the middle rows.

    What a pixel misses in all views is its own fault, and what is smooth along a row lies outside the field.
    So neither counts.
    """
    _, rows, columns = left_out.geometry.shape
    middle = left_out[:, rows // 4 : rows - rows // 4]
    usable = middle.weights > 0
    misses = (ol.Projector(middle.geometry, grid).forward(volume) - middle.line_integrals) * usable
    misses -= misses.sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
    misses -= ndimage.gaussian_filter1d(misses * usable, columns / 32)
    inner = np.s_[..., columns // 16 : columns - columns // 16]
    return float(np.sqrt(np.mean(misses[inner][usable[inner]] ** 2)))


def ring_strength(volume: Float32) -> float:
    """The RMS of what is the same along a quarter of a circle about the axis, and not beside the circle.

    That is in the next slices, since a centred wall goes on there; or in one slice, at the next radii.
    """
    size = min(volume.shape[1:])
    radii, angles = np.arange(1, int(0.45 * size))[:, None], np.linspace(0, 2 * np.pi, 360, endpoint=False)
    places = [
        (n - 1) / 2 + radii * f(angles) for n, f in zip(volume.shape[1:], (np.sin, np.cos), strict=True)
    ]
    polar = np.array([ndimage.map_coordinates(image, places, order=1) for image in volume])
    window = (5, 1, 1) if len(volume) >= 5 else (1, max(size // 16, 5) | 1, 1)
    polar -= ndimage.median_filter(polar, window, mode="nearest")  # A median leaves nothing of an edge.
    return float(np.sqrt(np.mean(np.median(polar.reshape(len(volume), len(radii), 4, -1), axis=3) ** 2)))


def speck_count(volume: Float32, limit: float) -> int:
    """Voxels that differ by more than the limit from their median over three slices, or over 3 × 3 voxels."""
    window = (3, 1, 1) if len(volume) >= 3 else (1, 3, 3)
    y, x = (np.linspace(-1, 1, count) for count in volume.shape[1:])
    in_field = np.hypot(y[:, None], x) <= 1
    return int((np.abs(volume - ndimage.median_filter(volume, window))[:, in_field] > limit).sum())


def without_stripes(scan: ol.Scan) -> ol.Scan:
    try:
        from algotom.prep.removal import remove_all_stripe
    except ImportError:
        raise ol.InputError('this benchmark needs algotom: pip install -e ".[algotom]".') from None
    values = scan.line_integrals.copy()
    for row in range(scan.geometry.rows):
        with suppress(ValueError):  # It refuses a row without noise, such as clipped air.
            values[:, row] = remove_all_stripe(values[:, row].copy())
    return ol.Scan(values, scan.geometry, scan.weights)


def compare(scan: ol.Scan, striped: ol.Scan, speck: float | None, device: str) -> tuple[dict, dict]:
    """The figures and the volumes. ``striped`` is the scan without ``fix_rings``."""
    out = np.arange(scan.geometry.views) % _LEFT_OUT_EVERY == _LEFT_OUT_EVERY // 2
    kept, left_out = np.flatnonzero(~out), striped[np.flatnonzero(out)]
    common: dict[str, Any] = {"device": device, "check_geometry": False}
    default, peers = ol.reconstruct(scan[kept], **common), without_stripes(striped)[kept]

    def fbp(smoothing: float) -> Float32:
        return ol.reconstruct(peers, default.grid, algorithm="fbp", smoothing=smoothing, **common).volume

    errors: dict[float, float] = {}
    for smoothing in _SMOOTHINGS:
        errors[smoothing] = left_out_error(fbp(smoothing), default.grid, left_out)
        if errors[smoothing] > 1.01 * min(errors.values()):
            break
    volumes = {"FBP": fbp(best := min(errors, key=errors.__getitem__)), "default": default.volume}
    limit = speck or _SPECK * float(np.percentile(volumes["FBP"], 99.9))
    figures: dict[str, Any] = {
        name: {
            "left_out": left_out_error(volume, default.grid, left_out),
            "rings_per_mm": ring_strength(volume),
            "specks": speck_count(volume, limit),
        }
        for name, volume in volumes.items()
    }
    return figures | {"smoothing": best, "passes": len(default.history)}, volumes


def draw(volumes: dict[str, Float32], path: Path) -> None:
    """The middle planes, in a window from which the densest tenth of the object stands out white."""
    reference = volumes["FBP"]
    white = np.percentile(reference[reference > 0.2 * np.percentile(reference, 99.9)], 90)
    black, planes = (
        max(np.percentile(reference[:, reference.shape[1] // 2], 15), 0),
        1 + 2 * (len(reference) > 4),
    )
    figure = Figure((8, 4.3 * planes), 100, facecolor="black", layout="compressed")
    for axis, row in enumerate(figure.subplots(planes, 2, squeeze=False)):
        for axes, (name, volume) in zip(row, volumes.items(), strict=True):
            axes.imshow(volume.take(volume.shape[axis] // 2, axis), "gray", vmin=black, vmax=white)
            axes.set_title("" if axis else name, color="white")
            axes.set_axis_off()
    figure.savefig(path, bbox_inches="tight")


def run(scale: float, device: str, out: Path, only: Sequence[str] = ()) -> dict[str, Any]:
    if "OSLALM_TEST_DATA" not in os.environ:
        raise ol.InputError("this benchmark needs the test scans; name their folder in OSLALM_TEST_DATA.")
    results = {}
    for name, case in CASES.items():
        if only and name not in only:
            continue
        path, reading = Path(os.environ["OSLALM_TEST_DATA"], "data", name, case.file), case.reading
        scans = (ol.read_scan(path, fix_rings=fix, **reading)[:, case.rows] for fix in (True, False))
        results[name], volumes = compare(next(scans), next(scans), case.speck_per_mm, device)
        draw(volumes, out / f"measured-{name}.png")
        ours, theirs = results[name]["default"], results[name]["FBP"]
        print(
            f"{name}: left-out views {ours['left_out'] / theirs['left_out']:.3f} of FBP's error, rings "
            f"{ours['rings_per_mm'] / theirs['rings_per_mm']:.2f}, specks {ours['specks']} and "
            f"{theirs['specks']}; "
            f"{results[name]['passes']} passes, and FBP smoothed by {results[name]['smoothing']}",
            flush=True,
        )
    return results
