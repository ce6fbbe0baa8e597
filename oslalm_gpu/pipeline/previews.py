"""Quick reconstructions of one slice, for choosing a strength or an axis position by eye.

They have the corrections of the full run, and its β and δ.
"""

from collections.abc import Sequence

from ..core.messages import muted, progress
from ..model.result import Result
from ..prepare.alignment.axis import axis_of, with_axis
from ..prepare.correction import NewGeometry
from ..prepare.recipe import Recipe
from ..solve.slabs import solve
from .admission import Admission
from .workspace import Workspace

_PASSES = 4  # Enough to show the look; the last few HU do not show.
_SMOOTHING = 0.6  # In pixels: it calms the noise, and leaves a wrong axis's double edges.


def _middle_slice(workspace: Workspace) -> range:
    """Fits the corrections. The rays stay in memory only if there is room to spare."""
    with workspace.working():
        workspace.keeps_rays = Admission(workspace, joins=False).rays_surely_fit()
    middle = workspace.plan.grid.shape[0] // 2
    return range(middle, middle + 1)


def strength_sweep(workspace: Workspace, strengths: Sequence[float]) -> dict[float, Result]:
    slices, results = _middle_slice(workspace), dict[float, Result]()
    for strength in strengths:
        progress("Previews", len(results), len(strengths))
        with muted():
            results[strength] = workspace.changed(strength=strength, iterations=_PASSES).solve(slices)
    progress("Previews", 1, 1)
    return results


def axis_sweep(workspace: Workspace, columns: Sequence[float] | None = None) -> dict[float, Result]:
    """By FBP, which shows a wrong axis most plainly. The default is five columns around the stated one."""
    slices, results = _middle_slice(workspace), dict[float, Result]()
    plan, geometry = workspace.plan, workspace.source.geometry
    analytic = plan.settings.analytic(smoothing=_SMOOTHING, **vars(plan.grid[slices.start : slices.stop]))
    columns = columns or [axis_of(geometry)[0] + shift for shift in (-2, -1, 0, 1, 2)]
    for column in columns:
        progress("Previews", len(results), len(columns))
        source = Recipe((NewGeometry(with_axis(geometry, column)),)).on(workspace.source)
        with muted(), workspace.working():
            results[column] = solve(workspace.plan_for(analytic, source), source)
    progress("Previews", 1, 1)
    return results
