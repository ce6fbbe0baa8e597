"""The automatic β and δ. docs/method.md derives them."""

import math

import numpy as np

from ..core.messages import note
from ..model.geometry import Grid, Orbit
from ..model.penalty import DIRECTIONS, Penalty
from ..model.settings import Settings
from .method import Method
from .statistics import ScanStatistics
from .subsets import views_per_voxel

_STIFFNESS = 0.85  # Turns a relative noise into the force β δ that gives the least error.
_NOISE_POWER = 1 / 3  # Where detail stands above the noise, less force keeps it: as BayesShrink, but milder.
_MOST_NOISE_SHARE = 0.98  # The noise is known to about 2 %, so less detail than this leaves cannot be told.
_FINEST = 1 / 3  # In cycles a pixel: the finest detail that the voxels keep, where the noise hides none.
_EVEN_FORCE = 0.022  # The fine detail of an even object is all the model's error, and so much removes it.
_LEAST_FORCE = 0.01  # Without noise too, voxels misfit any edge. No CT volume gained much from less.
_TEXTURED_FROM = 0.03  # This contrast halves that; even objects show less, and CT volumes over twice as much.
_EDGE_FROM = 0.015  # 15 HU. From 10 to 30 the error hardly changes; more settles sooner, and less is calmer.
_MOST_TEXTURE_EDGE = 0.025  # Under its own steps, a texture loses nothing to a wider δ, and saves a pass.
_COUNTS_FORCE, _COUNTS_EDGE_FROM = 0.012, 0.01  # The bright rays of ``counts`` need a fixed allowance.


def _image_noise(orbit: Orbit, ray_noise: float, attenuation: float) -> float:
    """About what a sharp FBP would show at the detector's resolution, over the typical attenuation."""
    views, width = views_per_voxel(orbit), orbit.pixel_at_axis[1]
    return float(0.6 * ray_noise / (width * np.sqrt(views)) / attenuation)


def _noise_that_matters(statistics: ScanStatistics) -> float:
    """White noise of the same level at the frequency where the detail sinks into the noise.

    The more of the detail is noise, the lower that lies, and noise that neighbours share is strongest there.
    Beyond a blur's reach the detail has faded with the noise, so less than a pixel's own gains nothing.
    """
    frequency = _FINEST * (1 - statistics.texture.noise_share)
    power = math.prod(axis.power(frequency) for axis in statistics.correlation)
    return statistics.texture.noise * math.sqrt(max(power, 1.0))


def _force_and_edge(orbit: Orbit, statistics: ScanStatistics, weighting: str) -> tuple[float, float]:
    """Both over the typical attenuation."""
    texture = statistics.texture
    if weighting == "counts":
        force = math.hypot(_image_noise(orbit, statistics.noise, statistics.attenuation), _COUNTS_FORCE)
        return force, math.hypot(_COUNTS_EDGE_FROM, 0.1 * force)
    noise = _image_noise(orbit, _noise_that_matters(statistics), statistics.attenuation)
    even = _EVEN_FORCE / (1 + (texture.contrast / _TEXTURED_FROM) ** 2)
    share = min(texture.noise_share, _MOST_NOISE_SHARE)
    over_detail = share / math.sqrt(1 - share**2)
    force = max(math.hypot(noise * over_detail**_NOISE_POWER, even), _LEAST_FORCE)
    within_texture = min(texture.contrast / 4, _MOST_TEXTURE_EDGE)
    return force, math.hypot(_EDGE_FROM * math.hypot(1, 5 * force), within_texture)


def choose_penalty(
    orbit: Orbit,
    statistics: ScanStatistics,
    grid: Grid,
    settings: Settings,
    binning: tuple[int, int] = (1, 1),
) -> Penalty:
    (height, width), (dz, dy, dx) = orbit.pixel_at_axis, grid.voxel_size
    force, edge = _force_and_edge(orbit, statistics, Method.of(settings).weighting)
    stiffness = _STIFFNESS * force / edge
    closeness = Penalty(settings.potential, 1, 1, grid.voxel_size).closeness
    in_plane = sum(
        c * ((j * dy) ** 2 + (i * dx) ** 2) / (2 * dy * dx)
        for c, (k, j, i) in zip(closeness, DIRECTIONS, strict=True)
        if k == 0 or grid.shape[0] > 1
    )
    rows_a_slice = dz / height if grid.shape[0] > 1 else min(dz, orbit.collimation) / height
    beta = stiffness * views_per_voxel(orbit) * rows_a_slice * width**2 / in_plane / (binning[0] * binning[1])
    delta = edge * statistics.attenuation * (dy * dx) ** 0.5 / width
    if settings.beta and (merged := binning[0] * binning[1]) > 1:
        note(
            f"Pixels are binned {binning[0]} × {binning[1]} for these voxels, so beta smooths {merged} times "
            f"as much as on unbinned data. For the picture that it gives there, "
            f"give beta {settings.beta / merged:.4g}."
        )
    return Penalty(
        settings.potential,
        float(settings.strength * (beta if settings.beta is None else settings.beta)),
        float(settings.delta or delta),
        grid.voxel_size,
    )
