"""Every operation of a back end on seeded data, so that two devices can be compared."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any, get_args

import numpy as np

from ..backends.faults import CURVATURES, MEAN, TABLES, Faults, OffsetStep
from ..backends.interface import (
    Backend,
    Bell,
    Device,
    Domain,
    Images,
    RayMetric,
    Volume,
    WedgeViews,
    Weighing,
)
from ..backends.selection import open_backend
from ..core.arrays import Float32
from ..model.geometry import Geometry, Grid
from ..model.penalty import POTENTIALS, Penalty

GRID = Grid((34, 10, 35), (1.0, 2.0, 2.0))
"""More than one tile of every kernel along each axis, with ragged ends."""
FORWARD = "forward projection"

Outputs = Iterator[tuple[str, Any]]
_BOX = (-0.5, 1.0)
_MATTER = np.pad(np.ones((6, 20), bool), ((1, 3), (11, 4)))


def noise(shape: tuple[int, ...], seed: int) -> Float32:
    return np.random.default_rng(seed).standard_normal(shape, dtype=np.float32)


def outputs(device: Device, geometry: Geometry) -> dict[str, Any]:
    """What each operation gives, by name."""
    with closing(open_backend(device, geometry, Domain(GRID), "joseph")) as backend:
        return dict((*_ray_outputs(backend, geometry), *_image_outputs(backend.images)))


def back_projected(device: Device, geometry: Geometry) -> Any:
    with closing(open_backend(device, geometry, Domain(GRID), "joseph")) as backend:
        x, batch = (
            _volume(backend.images, noise(GRID.shape, 1)),
            backend.rays.batch(np.arange(geometry.views)),
        )
        backend.rays.store(batch, noise(geometry.shape, 0))
        backend.rays.back_project(batch, x, add=True)
        return backend.images.download(x)


def _volume(images: Images, values: Any) -> Volume:
    volume = images.zeros()
    images.upload(values, volume)
    return volume


def _ray_outputs(backend: Backend, geometry: Geometry) -> Outputs:
    rays, images, p = backend.rays, backend.images, noise(geometry.shape, 0)
    x, batch = _volume(images, noise(GRID.shape, 1)), rays.batch(np.arange(geometry.views))
    rays.project(x, batch)
    whole = rays.fetch(batch)
    images.upload(noise(GRID.shape, 1) * _MATTER, x)
    rays.expect(_MATTER)
    rays.project(x, batch)
    yield FORWARD, np.stack([whole, rays.fetch(batch)])
    faults = seeded_faults(p.shape)
    rays.load(noise(p.shape, 2), np.maximum(noise(p.shape, 3), 0), 0, noise(p.shape, 4), faults=faults)
    rays.store(batch, p)
    rays.allow_for_faults(batch)
    yield "offsets and bounds", rays.fetch(batch)
    rays.gather_offsets(batch)
    rays.step_offsets(OffsetStep(5.0, 3.0, 1.0, 0.5, 0.4, 0.7, 0.2))
    yield "step of the offsets", rays.offsets()
    for kind in get_args(Weighing):
        rays.store(batch, p)
        rays.weigh(batch, kind, 2.0)
        yield f"weighing ({kind})", rays.fetch(batch)
    yield "misfit", rays.misfit(batch)
    rays.store(batch, p)
    rays.blur(batch, Bell(2, 0.4), Bell(3, 0.6))
    yield "blur", rays.fetch(batch)
    rays.store(batch, p)
    rays.keep_row_sums(batch)
    for name, trial in (("trial step of the dual variables", True), ("step of the dual variables", False)):
        rays.step_duals(batch, RayMetric(0.7, 3.0, 4.0, 1.5), trial)
        yield name, np.stack([rays.fetch(batch), rays.shifted_duals()])
    rays.add_fdk(geometry, p, fdk := images.zeros())
    yield "FDK", images.download(fdk)
    yield "FDK's transpose", rays.fdk_transpose(geometry, x)
    rays.add_wedges(_wedges(p), wedges := images.zeros())
    yield "wedges", images.download(wedges)


def seeded_faults(shape: tuple[int, ...]) -> Faults:
    views, rows, columns = shape
    sketch = np.random.default_rng(5).integers(0, 256, (views, rows, -(-columns // 4) * 4), np.uint8)
    tables, levels = noise((TABLES, rows, columns), 6), noise((2, 256), 7)
    tables[CURVATURES:MEAN] = 0.1 + tables[CURVATURES:MEAN] ** 2
    levels[1] **= 2
    return Faults(sketch, levels, 0.3, tables)


def _wedges(values: Float32) -> WedgeViews:
    views, rows, columns = values.shape
    return WedgeViews(
        values=values,
        angles_rad=0.4 * (np.arange(views) // 4) + np.pi * np.arange(views),
        source_z=np.repeat(np.linspace(-12, 12, views, dtype=np.float32)[:, None], columns, axis=1),
        reach=np.tile((1, GRID.shape[0] - 2), (views, 1)),
        group_starts=np.append(np.arange(0, views, 4), views),
        radius=200.0,
        column_step=100 / columns,
        first_slope=-0.05,
        slope_step=0.1 / rows,
    )


def _image_outputs(images: Images) -> Outputs:
    x, e, g, mean, out, other = (_volume(images, noise(GRID.shape, seed)) for seed in range(6))
    diagonal = _volume(images, 0.5 + np.abs(noise(GRID.shape, 6)))
    support, kappa = _volume(images, noise(GRID.shape, 7) < 1), images.zeros()

    def both(first: Volume, second: Volume) -> Any:
        return np.stack([images.download(first), images.download(second)])

    images.multiply(out, x, x)
    images.divide(other, 2.0, out, diagonal)
    images.combine(out, (2.0, out), (-0.5, e), (1.0, g))
    yield "arithmetic", both(out, other)
    yield "dot product", images.dot(x, x)
    region, disc = (slice(1, 30), slice(2, 9), slice(1, 34)), (4.3, 15.6, 4.1, 17.2)
    yield "distance", np.array(images.squared_distance(x, e, region, g, 0, disc))
    images.certainty(kappa, other, diagonal, support, (0.1, 0.2))
    images.descend(out, x, g, diagonal, kappa, _BOX)
    yield "certainty and descent", both(kappa, out)
    numbers = {"scale": 3.0, "extrapolation": 2.0, "mean_share": 0.5}
    for potential in POTENTIALS:
        penalty = Penalty(potential, 0.2, 0.5, GRID.voxel_size)
        yield f"penalty ({potential})", images.penalty_value(x, kappa, penalty)
        if potential != "tv":
            images.penalty_terms(x, kappa, penalty, out, other)
            yield f"penalty's terms ({potential})", both(out, other)
            images.lalm_update(out, x, e, g, diagonal, kappa, penalty, _BOX, rho=0.4, relaxed=True)
            images.primal_update(other, x, g, out, diagonal, kappa, penalty, _BOX, mean=mean, **numbers)
            yield (
                f"image updates ({potential})",
                np.stack([both(out, other), both(mean, x), both(g, e) * images.download(support)]),
            )
    yield "columns' peaks", images.column_peaks(x, slice(2, 30))
    yield "restart test", images.split_update(x, e, g, kappa, rho=0.3, relaxation=1)
    images.split_update(mean, e, g, kappa, rho=0.3, relaxation=1.9)
    yield "split gradient", both(e, g) * images.download(support)
    images.splitting_update(x, e, g, kappa, 11, 0.3)
    images.splitting_terms(x, e, g, kappa, 11, out, other)
    yield "total variation", np.stack([both(e, g), both(out, other)])
    images.freeze(np.repeat([np.arange(GRID.shape[2]) < 16], GRID.shape[1], axis=0), x, mean)
    penalty = Penalty("fair", 0.2, 0.5, GRID.voxel_size)
    images.primal_update(e, x, g, e, diagonal, kappa, penalty, _BOX, mean=mean, **numbers)
    yield "frozen columns", both(e, mean)
