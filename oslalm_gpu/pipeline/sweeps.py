"""Quick reconstructions of one slice, for choosing a strength or an axis position by eye."""

from collections.abc import Sequence
from dataclasses import replace

from ..core.messages import Transcript, muted, progress
from ..model.geometry import Geometry, Grid, Orbit
from ..model.result import Result
from ..model.scan import Scan
from ..model.settings import Settings
from ..plan.plan import make_plan
from ..plan.region import choose_grid
from ..prepare.alignment.axis import axis_of, with_axis
from ..solve.passes import carry_out

_PASSES = 4  # Enough to show the look; the last few HU do not show.
_SMOOTHING = 0.6  # In pixels: it calms the noise, and leaves a wrong axis's double edges.


def one_slice(geometry: Geometry, settings: Settings) -> Grid:
    """The middle slice of the grid that the settings ask for."""
    grid = choose_grid(Orbit.of(geometry), settings)
    return grid[grid.shape[0] // 2 : grid.shape[0] // 2 + 1]


def _sweep(jobs: dict[float, tuple[Scan, Settings]]) -> dict[float, Result]:
    results: dict[float, Result] = {}
    for value, (scan, settings) in jobs.items():
        progress("Previews", len(results), len(jobs))
        with muted():
            results[value] = carry_out(scan, make_plan(scan, settings), Transcript())
    progress("Previews", 1, 1)
    return results


def strength_sweep(scan: Scan, settings: Settings, strengths: Sequence[float]) -> dict[float, Result]:
    return _sweep(
        {strength: (scan, replace(settings, strength=strength, iterations=_PASSES)) for strength in strengths}
    )


def axis_sweep(scan: Scan, settings: Settings, columns: Sequence[float] | None = None) -> dict[float, Result]:
    """By FBP, which shows a wrong axis most plainly. The default is five columns around the stated one."""
    stated, _ = axis_of(scan.geometry)
    analytic = settings.analytic(smoothing=_SMOOTHING)
    return _sweep(
        {
            column: (
                Scan(
                    scan.line_integrals,
                    with_axis(scan.geometry, column),
                    scan.weights,
                    scan.mu_water,
                    scan.metadata,
                ),
                analytic,
            )
            for column in columns or [stated + shift for shift in (-2, -1, 0, 1, 2)]
        }
    )
