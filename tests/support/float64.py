"""The operations of ``backends.interface``, straight from their definitions, in float64."""

import numpy as np

from oslalm_gpu.backends.interface import row_sum_bits
from oslalm_gpu.model.penalty import DIRECTIONS, QGGMRF_Q


def pairs(direction, shape):
    """The index of every voxel j that has a neighbour k in this direction, and that of k."""
    j = tuple(
        slice(max(-step, 0), count - max(step, 0)) for step, count in zip(direction, shape, strict=True)
    )
    return j, tuple(
        slice(part.start + step, part.stop + step) for part, step in zip(j, direction, strict=True)
    )


def potential(name, t, delta):
    """ψ(t) and ψ'(t) / t."""
    s = np.abs(t) / delta
    u = s ** (2 - QGGMRF_Q)
    return {
        "fair": (delta**2 * (s - np.log1p(s)), 1 / (1 + s)),
        "huber": (np.where(s < 1, t * t / 2, delta**2 * (s - 0.5)), 1 / np.maximum(1, s)),
        "hyperbola": (delta**2 * (np.sqrt(1 + s * s) - 1), 1 / np.sqrt(1 + s * s)),
        "qggmrf": (t * t / 2 / (1 + u), (1 + u * QGGMRF_Q / 2) / (1 + u) ** 2),
        "quadratic": (t * t / 2, np.ones_like(t)),
        "tv": (delta * np.abs(t), np.full_like(t, np.nan)),
    }[name]


def penalty_terms(x, kappa, penalty):
    """R(x), its gradient and its separable curvature."""
    value, gradient, curvature = 0.0, np.zeros(x.shape), np.zeros(x.shape)
    for direction, closeness in zip(DIRECTIONS, penalty.closeness, strict=True):
        j, k = pairs(direction, x.shape)
        t, coupling = x[j] - x[k], penalty.beta * closeness * kappa[j] * kappa[k]
        psi, omega = potential(penalty.potential, t, penalty.delta)
        value += (coupling * psi).sum()
        for voxels, sign in ((j, 1), (k, -1)):
            gradient[voxels] += sign * coupling * omega * t
            curvature[voxels] += 2 * coupling * omega
    return value, gradient, curvature


def descend(x, gradient, curvature, kappa, box):
    step = np.divide(gradient, curvature, out=np.zeros(x.shape), where=curvature != 0)
    return np.clip(x - step, *box) * (kappa > 0)


def splitting_terms(x, v, d, kappa, direction):
    j, k = pairs(DIRECTIONS[direction], x.shape)
    rows, gradient, count = kappa[j] * kappa[k] > 0, np.zeros(x.shape), np.zeros(x.shape)
    for voxels, sign in ((j, 1), (k, -1)):
        gradient[voxels] += sign * rows * (x[j] - x[k] - v[j] - d[j])
        count[voxels] += 2 * rows
    return gradient, count


def splitting_update(x, d, kappa, direction, threshold):
    j, k = pairs(DIRECTIONS[direction], x.shape)
    coupling, difference = kappa[j] * kappa[k], x[j] - x[k]
    v, multiplier, target = np.zeros(x.shape), np.zeros(x.shape), difference - d[j]
    v[j] = (coupling > 0) * np.sign(target) * np.maximum(np.abs(target) - threshold * coupling, 0)
    multiplier[j] = (coupling > 0) * (d[j] + v[j] - difference)
    return v, multiplier


def centres(grid):
    """x, y and z of every voxel."""
    return np.meshgrid(*grid.coordinates(), indexing="ij")[::-1]


def hat(position, count):
    """Linear interpolation's weights on samples 0 … count − 1, along a new last axis."""
    return np.maximum(1 - np.abs(position[..., None] - np.arange(count)), 0)


def sample(view, row, column):
    rows, columns = view.shape
    return ((hat(row.clip(0, rows - 1), rows) @ view) * hat(column, columns)).sum(axis=-1)


def _landings(geometry, grid):
    """For each view, every voxel's row, column and weight in FDK."""
    points = np.stack(centres(grid), axis=-1).reshape(1, -1, 3)
    for number in range(geometry.views):
        view = geometry[number]
        with np.errstate(invalid="ignore"):
            (row,), (column,) = view.project(points)
        ray, hit = points[0] - view.source, view.positions(row, column)[0] - view.source
        magnification = np.linalg.norm(hit, axis=1) / np.linalg.norm(ray, axis=1)
        yield [np.where(ray @ view.normal[0] > 0, part, 0) for part in (row, column, magnification**2)]


def fdk(geometry, filtered, grid):
    views = zip(filtered, _landings(geometry, grid), strict=True)
    return sum(weight * sample(values, *place) for values, (*place, weight) in views).reshape(grid.shape)


def fdk_transpose(geometry, x, grid):
    def tents(places, count):
        return np.maximum(1 - np.abs(places - np.arange(count)[:, None]), 0)

    _, rows, columns = geometry.shape
    return np.array(
        [
            tents(row.clip(0, rows - 1), rows) * (weight * x.ravel()) @ tents(column, columns).T
            for row, column, weight in _landings(geometry, grid)
        ]
    )


def wedges(views, grid):
    (x, y, z), (_, rows, columns), out = centres(grid), views.values.shape, np.zeros(grid.shape)
    slices = np.arange(grid.shape[0])[:, None, None]
    for group in np.split(np.arange(len(views.values)), views.group_starts[1:-1]):
        values, weights = np.zeros(grid.shape), np.zeros(grid.shape)
        for i in group:
            cosine, sine = np.cos(views.angles_rad[i]), np.sin(views.angles_rad[i])
            t = x * cosine + y * sine
            column = t / views.column_step + (columns - 1) / 2
            length = np.sqrt(np.maximum(views.radius**2 - t * t, 0)) - x * sine + y * cosine
            source = views.source_z[i, np.rint(column.clip(0, columns - 1)).astype(int)]
            row = (
                (z - source) / np.maximum(length, views.radius / 100) - views.first_slope
            ) / views.slope_step
            q = np.abs(row - (rows - 1) / 2) / (rows / 2)
            s = np.clip((1 - q) / views.TAPER, 0, 1)
            reached = (views.reach[i, 0] <= slices) & (slices < views.reach[i, 1])
            weight = reached * (s * s * (3 - 2 * s) + views.FLOOR / (1 + q**4))
            values += weight * sample(views.values[i], row, column) * (column == column.clip(0, columns - 1))
            weights += weight
        out += np.divide(values, weights, out=np.zeros(grid.shape), where=weights > 0)
    return out


def joseph_matrix(geometry, grid):
    """The dense matrix (ray, voxel), for views that are clear of 45°."""
    size, origin, counts = (np.array(values[::-1]) for values in (grid.voxel_size, grid.origin, grid.shape))
    blocks = []
    for source, middle, pixels in zip(
        geometry.source, geometry.detector, geometry.pixel_positions(), strict=True
    ):
        k = np.argmax(np.abs(middle - source) / (1 if geometry.curvature_radius else size))
        rays = (pixels - source).reshape(-1, 1, 3)
        travel = (origin[k] + size[k] * np.arange(counts[k]) - source[k]) / rays[..., k]
        crossings = (source + travel[..., None] * rays - origin) / size
        x, y, z = (hat(crossings[..., axis], counts[axis]) for axis in range(3))
        sheets = (z[..., None] * y[..., None, :]).reshape(len(rays), counts[k], -1)
        length = size[k] * np.linalg.norm(rays[:, 0], axis=1) / np.abs(rays[:, 0, k])
        blocks.append(length[:, None] * (sheets.transpose(0, 2, 1) @ x).reshape(len(rays), -1))
    return np.concatenate(blocks)


def dense_moves(residuals, w, p, metric):
    """Δ / w for the row sums that p gives, from each row's matrices as ``RayMetric`` defines them."""
    run = 2 ** row_sum_bits(p.shape[2])
    one, starts = np.eye(columns := p.shape[2]), np.arange(0, p.shape[2], run)
    roots = np.sqrt(np.maximum.reduceat(np.maximum(p, 0), starts, axis=2).repeat(run, 2))
    differences, roots = np.diff(one, axis=0), roots[..., :columns, None]
    shared = one + metric.overlap * np.linalg.inv(one + metric.length**2 * differences.T @ differences)
    inverse_steps = metric.stiffness * roots * shared * roots.swapaxes(2, 3)
    return (
        metric.relaxation * np.linalg.solve(one + inverse_steps * w[:, :, None], residuals[..., None])[..., 0]
    )
