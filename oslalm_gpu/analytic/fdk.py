"""Feldkamp, Davis and Kress's method, for full, short and offset-detector scans.

    x = Σ_views m² · ramp(y · redundancy · Δb · (−S·e) / distance)

with m the magnification, S the source's offset from the axis, and e the ray's direction.
"""

import numpy as np

from ..backends.interface import Rays, Volume
from ..core.arrays import Float32, Float64, chunks
from ..core.messages import progress
from ..core.threads import Workers
from ..model.geometry import Geometry, Orbit
from .filtering import RampFilter, extended, fill_short_side
from .redundancy import choose_redundancy, lacks_short_side
from .views import UprightViews

FDK_PIECE = 1 << 18  # The samples that a thread filters at once, within its cache.


def fdk_batch(view_size: int) -> int:
    """The samples that are back-projected at once: enough to pay for a sweep through the volume."""
    return max(1 << 23, 8 * view_size)


def _around_circle(orbit: Orbit) -> tuple[Float64, Float64]:
    """Each view's angle from the start of the arc, and the part of the circle that it stands for."""
    angles = orbit.angles_rad % (2 * np.pi)
    order = np.argsort(angles, kind="stable")
    after = np.diff(angles[order], append=angles[order[0]] + 2 * np.pi)
    start = 0.0
    if 0 < orbit.arc_rad < 2 * np.pi:
        gap = int(after.argmax())
        after[gap] = orbit.arc_rad / len(angles)
        start = angles[order[(gap + 1) % len(order)]] - after[gap] / 2
    shares = np.empty_like(angles)
    shares[order] = (after + np.roll(after, 1)) / 2
    return (angles - start) % (2 * np.pi), shares


def _fan_angles(geometry: Geometry) -> tuple[Float64, Float64]:
    """Each column's angle γ from the ray through the axis, and its horizontal distance from the source."""
    x, y = geometry.source.T[:2, :, None]
    ends = geometry.positions(0, np.arange(geometry.columns))
    dx, dy = ends[..., 0] - x, ends[..., 1] - y
    return np.arctan2(x * dy - y * dx, -x * dx - y * dy), np.sqrt(dx * dx + dy * dy)


def _extension(geometry: Geometry, orbit: Orbit, radius: float) -> tuple[int, int]:
    """The columns to add before and after the detector so that it sees a disc of this radius."""
    turn = np.linspace(0, 2 * np.pi, 180)
    rim = min(radius, 0.85 * orbit.source_to_axis) * np.stack([np.cos(turn), np.sin(turn), 0 * turn], axis=1)
    _, column = (geometry if orbit.detector_shifts else geometry[geometry.views // 2]).project(rim[None])
    needs = np.array([-column.min(), column.max() - (geometry.columns - 1)])
    before, after = np.clip(np.ceil(needs), 0, 3 * geometry.columns).astype(int).tolist()
    return before, after


class FdkFilter:
    """What comes before the back projection, on a detector made wide enough for a disc of this radius."""

    def __init__(self, given: Geometry, orbit: Orbit, radius: float, smoothing: float = 0.0) -> None:
        self.before, self.after = _extension(given, orbit, radius)
        columns = self.before + given.columns + self.after
        self.geometry = geometry = given.window(first_column=-self.before, columns=columns)
        angles, self._shares = _around_circle(orbit)
        self._redundancy = choose_redundancy(orbit, angles, self._shares)
        self._lacks_short_side = lacks_short_side(orbit)
        width = float(np.linalg.norm(geometry.u[0]))
        arc_step = width / geometry.curvature_radius if geometry.curvature_radius else 0.0
        self.ramp = RampFilter(columns, 1 / width, smoothing, arc_step)

    def weighted(self, values: Float32, numbers: slice, truncated: bool = False) -> Float32:
        """These views, widened and weighted for the ramp. ``values`` may be overwritten."""
        part, shares = self.geometry[numbers], self._shares[numbers, None]
        fan, run = _fan_angles(part)
        to_axis = np.hypot(part.source[:, :1], part.source[:, 1:2])
        values = extended(values, self.before, self.after, np.sin(fan[0]) if truncated else None)
        if self._lacks_short_side:
            fill_short_side(values, self.before, self.after, np.sin(fan[0]))
        weight = self._redundancy(numbers, fan) * shares * to_axis * np.cos(fan)
        values *= (weight * run / part.distance[:, None]).astype(np.float32)[:, None]
        rise = part.positions(np.arange(part.rows), 0)[..., 2] - part.source[:, 2:]
        values /= np.sqrt(
            np.square(rise, dtype=np.float32)[..., None] + np.square(run, dtype=np.float32)[:, None]
        )
        return values


def add_fdk(
    views: UprightViews,
    rays: Rays,
    out: Volume,
    workers: Workers,
    radius: float,
    truncated: bool,
    smoothing: float,
) -> None:
    fdk = FdkFilter(views.geometry, views.orbit, radius, smoothing)
    geometry = fdk.geometry

    def filter_views(numbers: slice, filtered: Float32) -> None:
        values = views.read(np.arange(numbers.start, numbers.stop))
        filtered[:] = fdk.ramp(fdk.weighted(values, numbers, truncated))

    view_size = geometry.rows * geometry.columns
    for batch in chunks(geometry.views, view_size, fdk_batch(view_size)):
        progress("Analytic start", batch.start, geometry.views)
        filtered = np.empty((batch.stop - batch.start, geometry.rows, geometry.columns), np.float32)
        workers.each(
            lambda job: filter_views(*job),
            [
                (slice(batch.start + piece.start, batch.start + piece.stop), filtered[piece])
                for piece in chunks(len(filtered), view_size, FDK_PIECE)
            ],
        )
        rays.add_fdk(geometry[batch], filtered, out)
    progress("Analytic start", geometry.views, geometry.views)
