"""The analytic image of a scan, by the method that fits its path."""

from ..backends.interface import Backend, Device, Domain, Rays, Volume
from ..core.arrays import Mask
from ..core.threads import Workers
from ..model.geometry import Grid, Orbit
from .bed_positions import add_bed_positions
from .fdk import FDK_PIECE, add_fdk, fdk_batch
from .helical import WEDGE_PIECE, add_helical, wedge_batch
from .views import UprightViews


def analytic_image(
    views: UprightViews,
    grid: Grid,
    backend: Backend,
    workers: Workers,
    *,
    helical: bool,
    radius: float,
    truncated: bool = False,
    smoothing: float = 0.0,
    device: Device | None = None,
    columns: Mask | None = None,
) -> Volume:
    """On the back end's grid, for an object within this radius of the axis.

    The back end's ``device`` and ``columns`` change nothing in the image, and make many bed positions quick.
    """
    out = backend.images.zeros()

    def add_circle(circle: UprightViews, rays: Rays, image: Volume) -> None:
        add_fdk(circle, rays, image, workers, radius, truncated, smoothing)

    if not helical or views.geometry.views == 1:
        add_circle(views, backend.rays, out)
    elif len(views.orbit.bed_positions) > 1:
        add_bed_positions(views, backend, Domain(grid, columns), out, device, add_circle)
    else:
        add_helical(views, backend.rays, grid, out, workers, radius, truncated, smoothing)
    return out


def working_samples(
    orbit: Orbit, shape: tuple[int, int, int], grid: Grid, radius: float
) -> tuple[int, float]:
    """For views of this shape: the filtered samples in a batch, and in the piece that a thread works on."""
    views, rows, columns = shape
    view = rows * int(columns * max(radius / orbit.fan_radius, 1))
    if orbit.bed_positions:
        batch = min(views * view, fdk_batch(view))
        return batch, max(view, min(batch, FDK_PIECE))
    batch = min(views * view, wedge_batch(grid))
    piece = batch / max(2 * orbit.turns, 1) + view * orbit.fan_radius / orbit.source_to_axis
    return batch, min(piece, WEDGE_PIECE)
