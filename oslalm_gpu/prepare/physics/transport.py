"""The scatter that reaches a lattice of points on the detector, by Monte Carlo with forced detection."""

from functools import cache

import numpy as np

from ...core.arrays import Float32, Float64
from ...core.threads import each_chunk
from ...model.geometry import Geometry, Grid
from ...model.geometry.vectors import unit
from .beam import BONE, WATER, Beam, per_mm
from .binned_model import box_around
from .transport_kernels import ANGLES, CELL, ELECTRON_KEV, follow

_DRAWS = 512
_BEYOND = 0.8  # Of the object's half width: from farther beyond the beam, next to nothing comes back.
_SPREADS = 1 / 1.1673039782614187 ** np.arange(1, 5)
"""Multiples of these fill four dimensions evenly: the root is that of x⁵ = x + 1."""


class Body:
    """Water and bone on cubic voxels, cropped to the object and drawn out along z."""

    def __init__(self, water: Float32, bone: Float32, grid: Grid) -> None:
        self.edge, volume = grid.voxel_size[2], np.stack([water, bone], axis=-1)
        box = (slice(None), *box_around((water != 0) | (bone != 0))[1:])
        volume, (low, high) = volume[box], grid.bounds[0]
        self.radius = self.edge * max(volume.shape[1:3]) / 2
        heights = np.arange(low - _BEYOND * self.radius, high + _BEYOND * self.radius, self.edge)
        volume = volume[np.clip((heights - low) // grid.voxel_size[0], 0, len(volume) - 1).astype(int)]
        self.corner = np.array([*grid[box].bounds[:0:-1, 0], heights[0] - self.edge / 2])
        self.volume = np.pad(volume, [*((0, -count % CELL) for count in volume.shape[:3]), (0, 0)])
        mass = self.volume.sum(axis=3) + np.float32(1e-6)
        blocks = [size for count in mass.shape for size in (count // CELL, CELL)]
        total, *moments = (
            (mass * factor).reshape(blocks).sum(axis=(1, 3, 5))
            for factor in (1, *(index + 0.5 for index in np.indices(mass.shape, sparse=True)[::-1]))
        )
        self.centroids = np.stack(moments, axis=-1) / total[..., None]


def scatter_at(
    body: Body, beam: Beam, views: Geometry, lattice: tuple[Float64, Float64], fluence: Float32, photons: int
) -> Float64:
    """(view, row, column) at the ``lattice``'s rows and columns, over the signal of a ``fluence`` of 1.

    The beam fills the detector exactly, with this fluence in each pixel.
    """
    sections, scores, turns = _tables(beam.kv)
    sections, scores = sections * [*[body.edge] * 4, 1], scores * np.float32(body.edge)
    hardened = np.sqrt(beam.signal * beam.behind(body.radius))
    chances = hardened / hardened.sum()
    shape = len(lattice[0]), len(lattice[1])

    def one(part: slice) -> Float64:
        view, random = views[part], np.random.default_rng(part.start)
        row, column, level, flight = (np.outer(_SPREADS, np.arange(photons)) + random.random((4, 1))) % 1
        row, column = row * view.rows, column * view.columns
        energy = np.searchsorted(np.cumsum(chances)[:-1], level)
        weight = beam.signal[energy] / (chances * beam.energies)[energy]
        weight *= fluence[row.astype(int), column.astype(int)]
        headings = unit(view.positions(row - 0.5, column - 0.5)[0] - view.source)
        places = view.positions(lattice[0][:, None], lattice[1])[0].reshape(-1, 3)
        normals = unit(places - view.source) if view.curvature_radius else view.normal + 0 * places
        nodes = np.hstack([(places - body.corner) / body.edge, normals]).T.astype(np.float32, order="C")
        work = np.zeros((3, len(places)), np.float32)
        follow(
            body.volume,
            body.centroids,
            (view.source[0] - body.corner) / body.edge,
            np.column_stack([headings, energy, weight, flight.clip(1e-12)]),
            nodes,
            sections,
            scores,
            turns,
            np.full((*body.centroids.shape[:3], 2, len(places)), -1, np.float32),
            work,
            random.integers(1 << 63, size=1, dtype=np.uint64),
        )
        area = np.linalg.norm(np.cross(view.u, view.v)) * view.rows * view.columns
        return work[0].reshape(shape) * area / (body.edge**2 * photons)

    return np.array(each_chunk(one, views.views, 1, 1))


@cache
def _tables(kv: float) -> tuple[Float64, Float32, Float64]:
    """As ``follow`` takes them, in 1/mm."""
    beam, half_sines = Beam(kv, ()), (np.arange(ANGLES) + 0.5) / ANGLES
    energies, theta, materials = beam.energies, 2 * np.arcsin(half_sines), (WATER, BONE)
    rayleigh, compton = (
        np.array([per_mm(kind, each, energies, theta) for each in materials])
        for kind in ("DCS_Rayl", "DCS_Compt")
    )
    after = energies[:, None] / (1 + 2 * half_sines**2 * energies[:, None] / ELECTRON_KEV)
    carried = rayleigh * energies[:, None] + compton * after
    mean = carried[0] / (rayleigh + compton)[0]
    totals = [beam.attenuation(each) for each in materials]
    losses = [np.exp(np.interp(np.log(mean), np.log(energies), np.log(total))) for total in totals]
    running = np.cumsum((rayleigh + compton) * 8 * np.pi * half_sines / ANGLES, axis=2)
    turns = np.empty((2, len(energies), _DRAWS, 2))
    for key in np.ndindex(turns.shape[:2]):
        levels = (np.arange(_DRAWS) + 0.5) / _DRAWS * running[key][-1]
        drawn = np.interp(levels, np.append(0, running[key]), np.linspace(0, 1, ANGLES + 1))
        share = np.interp(drawn, half_sines, compton[key] / (rayleigh + compton)[key])
        turns[key] = np.column_stack([drawn, share])
    sections = np.column_stack([*totals, *running[..., -1], energies])
    return sections, np.stack([*carried, *losses], axis=-1).astype(np.float32), turns
