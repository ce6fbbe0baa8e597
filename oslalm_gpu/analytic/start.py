"""The analytic image of a scan, by the method that fits its path."""

from ..backends.cpu.workers import Workers
from ..backends.interface import Backend, Volume
from ..plan.plan import Plan
from ..scan import Scan
from .fdk import add_fdk
from .helical import add_helical
from .views import UprightViews


def analytic_image(scan: Scan, plan: Plan, backend: Backend, workers: Workers) -> Volume:
    out, views = backend.images.zeros(), UprightViews(scan)
    reach = plan.survey.radius, plan.survey.truncated, plan.settings.smoothing
    if plan.orbit.helical and scan.geometry.views > 1:
        add_helical(views, backend.rays, plan.domain.grid, out, workers, *reach)
    else:
        add_fdk(views, backend.rays, out, workers, *reach)
    return out
