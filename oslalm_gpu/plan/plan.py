"""Everything that is decided before a run, from the geometry, a sample of the views and the settings."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..analytic.helical import unfit_helix
from ..backends.interface import DetectorOperator, Device, Domain
from ..backends.selection import choose_device, choose_model
from ..core.arrays import Mask, Region
from ..core.errors import InputError
from ..core.messages import warn
from ..model.geometry import Geometry, Grid, Orbit
from ..model.geometry.upright import is_upright, upright
from ..model.penalty import Penalty
from ..model.settings import VOLUME_SETTINGS, Settings
from ..sources.source import Source
from .coverage import warn_of_unmeasured
from .deblurring import measured_blur, model_blur
from .margin import Surroundings, add_margin, columns_within, match_sampling
from .method import Method, note_unused_settings
from .offsets import choose_offset_size
from .region import choose_grid, needed_rays, reach_of
from .statistics import ScanStatistics, measure_statistics
from .strength import choose_penalty
from .subsets import fast_subsets
from .truncation import warn_of_truncation

_COARSE_PASSES = 7


@dataclass(frozen=True, eq=False)
class Plan:
    settings: Settings
    method: Method
    device: Device
    model: str
    grid: Grid
    """What is returned."""
    rays: tuple[slice, slice]
    """The views and rows of the scan that are used."""
    binning: tuple[int, int]
    blur: tuple[float, float]
    """The variances across rows and columns with which ``projections.blur`` then blurs the line integrals."""
    geometry: Geometry
    """Of those rays after binning, and upright if the model needs that."""
    orbit: Orbit
    statistics: ScanStatistics
    domain: Domain
    """What is solved for."""
    region: Region
    """The part of the domain that is returned, after averaging blocks of ``oversampling`` voxels."""
    oversampling: tuple[int, int, int]
    penalty: Penalty
    subsets: int
    mu_water: float | None
    coarse: "Plan | None" = None
    """A first stage on the prepared rays, for the part of the object in its columns ``outside``."""
    outside: Mask | None = None
    whole: "Plan | None" = None
    """The plan that this one is a slab of."""
    operators: tuple[DetectorOperator, ...] = ()
    """What the detector does to the projections, in order."""
    offset_size: float = 0.0
    """The σ of the pixels' offsets that are estimated with the image, before binning; 0 for none."""
    detector_blur: float = 0.0
    """The σ that they undo, as given or measured."""

    @property
    def halo(self) -> int:
        """The rows on each side that those reach."""
        return sum(operator.halo for operator in self.operators)

    @property
    def sharpness(self) -> float:
        """The factor by which the blur slows the solver on fine detail. Fitted to the passes that blurs of
        0.6 to 1.5 voxels take; a wider one leaves no finer detail to wait for."""
        width = self.orbit.pixel_at_axis[1]
        detail = max(min(self.domain.grid.voxel_size[1:]), width * self.binning[1])
        return 1 / float(np.clip(2 * (self.detector_blur * width / detail) ** 2, 1, 4))

    @property
    def hu(self) -> float:
        """1 HU in 1/mm, or the like fraction of the object's attenuation where water is unknown."""
        return (self.mu_water or self.statistics.attenuation) / 1000

    def resolved_settings(self) -> dict[str, Any]:
        """JSON values that repeat the run. Volumes that were passed as arrays are left out, and a
        denoiser is only named."""
        settings, grid = self.settings, self.grid
        values = {spec.name: getattr(settings, spec.name) for spec in fields(settings)}
        for name in VOLUME_SETTINGS:
            values[name] = (
                str(values[name])
                if isinstance(values[name], str) or hasattr(values[name], "__fspath__")
                else None
            )
        if (denoiser := settings.denoiser) is not None:
            values["denoiser"] = getattr(denoiser, "__name__", type(denoiser).__name__)
        return values | {
            "shape": list(grid.shape),
            "voxel_size": list(grid.voxel_size),
            "center": list(grid.center),
            "beta": self.penalty.beta / settings.strength if settings.strength else settings.beta,
            "delta": self.penalty.delta,
            "detector_blur": self.detector_blur,
            "subsets": self.subsets,
            "algorithm": self.method.solver,
            "schedule": "paper" if settings.schedule == "paper" else None,
            "weighting": self.method.weighting,
            "mu_water": self.mu_water,
            "device": str(self.device),
            "threads": self.device.threads,
            "projector": self.model,
        }


def choose_rays(
    geometry: Geometry, settings: Settings, uncropped: Geometry | None = None
) -> tuple[Grid, tuple[slice, slice]]:
    """The grid to return and the views and rows that it needs, from the geometry alone.

    ``uncropped`` is the whole scan's, if this is a part of it.
    """
    return _grid_and_rays(_orbit_within(geometry, uncropped), settings)


def _orbit_within(geometry: Geometry, uncropped: Geometry | None) -> Orbit:
    return Orbit.of(
        geometry, Orbit.of(uncropped) if uncropped and uncropped.shape != geometry.shape else None
    )


def _grid_and_rays(orbit: Orbit, settings: Settings) -> tuple[Grid, tuple[slice, slice]]:
    if orbit.source_to_axis < 2 * orbit.pixel_at_axis[1] or orbit.source_to_axis == 0:
        raise InputError(
            "the source lies on the z axis. Give a geometry that turns about z, through the origin."
        )
    grid = choose_grid(orbit.whole or orbit, settings)
    rays = needed_rays(orbit.geometry, orbit, grid)
    return grid, rays if settings.margin else (slice(None), slice(None))


def make_plan(source: Source, settings: Settings, uncropped: Geometry | None = None) -> Plan:
    """``uncropped`` is the whole scan's geometry, if the source is a part of it."""
    held, method = _orbit_within(source.geometry, uncropped), Method.of(settings)
    grid, rays = _grid_and_rays(held, settings)
    device = choose_device(settings.device, settings.threads, settings.projector, settings.back_projector)
    model = choose_model(device, source.geometry, settings.projector)
    geometry = source.geometry[rays]
    orbit = Orbit.of(geometry, held)
    asked = settings.detector_blur if method.iterative else 0.0
    statistics = measure_statistics(source, rays, orbit, with_blur=asked == "auto")
    sigma = measured_blur(statistics) if asked == "auto" else asked
    _check_coverage(held.whole or held, grid, statistics)
    if not method.iterative and (fault := unfit_helix(orbit)):
        warn(
            f"This helix {fault}, which fbp does not model: its image is wrong. Use the default algorithm.",
            "unfit-helix",
            {"algorithm": "spdhg"},
        )
    plain = not method.iterative or not settings.margin
    factor = settings.oversample
    finer = factor if geometry.rows > 1 else 1, factor, factor
    fine = Grid(tuple(np.multiply(grid.shape, finer)), tuple(np.divide(grid.voxel_size, finer)), grid.center)
    binning, blur = (
        match_sampling(geometry, orbit, fine) if settings.match_resolution else ((1, 1), (0.0, 0.0))
    )
    operators, blur = model_blur(sigma, orbit, binning, blur)
    geometry = geometry.bin(*binning)
    if model == "footprint" and not is_upright(geometry):
        geometry = upright(geometry)
    if plain:
        columns = columns_within(fine, statistics.radius) if settings.margin else None
        domain, region, surroundings = Domain(fine, columns), fine.padded(0, 0)[1], None
    else:
        domain, region, surroundings = add_margin(geometry, fine, statistics, orbit.layer)
    if domain.columns is not None and not domain.columns[region[1:]].any():
        raise InputError(
            f"the grid lies outside the scanned field of radius {statistics.radius:.4g} mm; move its centre."
        )
    if settings.subsets and settings.subsets > geometry.views:
        raise InputError(f"subsets is {settings.subsets}, with only {geometry.views} views; give fewer.")
    offset_size = choose_offset_size(source, orbit, settings, statistics) if method.robust else 0.0
    note_unused_settings(settings, device.kind == "cuda", offset_size > 0)
    plan = Plan(
        settings=settings,
        method=method,
        device=device,
        model=model,
        grid=grid,
        rays=rays,
        binning=binning,
        blur=blur if method.iterative else (0.0, 0.0),
        geometry=geometry,
        orbit=orbit,
        statistics=statistics,
        domain=domain,
        region=region,
        oversampling=finer,
        penalty=choose_penalty(orbit, statistics, domain.grid, settings, binning),
        subsets=settings.subsets or method.subset_rule(orbit),
        mu_water=settings.mu_water or source.mu_water,
        offset_size=offset_size,
        operators=operators,
        detector_blur=sigma,
    )
    return (
        replace(plan, coarse=_coarse_stage(plan, surroundings), outside=surroundings.outside)
        if surroundings
        else plan
    )


def _coarse_stage(plan: Plan, surroundings: Surroundings) -> Plan:
    grid, given = surroundings.domain.grid, plan.geometry
    pixel = Orbit.of(given).pixel_at_axis[1]
    binning = 1, int(np.clip(min(grid.voxel_size[1:]) / pixel, 1, max(given.columns // 32, 1)))
    stride = max(int(given.views / plan.orbit.rounds / (1.5 * max(grid.shape[1:]))), 1)
    rays = slice(None, None, stride), slice(None)
    geometry = given[rays].bin(*binning)
    orbit = Orbit.of(geometry, plan.orbit)
    # It gets the rays as the fine stage has weighed them.
    settings = Settings(iterations=_COARSE_PASSES, weighting="counts", lower=min(plan.settings.lower, 0.0))
    statistics = replace(
        plan.statistics, noise=plan.statistics.noise / (binning[1] * np.prod(plan.binning)) ** 0.5
    )
    return replace(
        plan,
        settings=settings,
        method=Method.of(settings),
        operators=(),
        offset_size=0.0,
        detector_blur=0.0,
        grid=grid,
        rays=rays,
        binning=binning,
        blur=(0.0, (min(grid.voxel_size[1:]) / pixel / binning[1]) ** 2 / 6),
        geometry=geometry,
        orbit=orbit,
        domain=surroundings.domain,
        region=grid.padded(0, 0)[1],
        oversampling=(1, 1, 1),
        penalty=choose_penalty(orbit, statistics, grid, settings),
        subsets=fast_subsets(orbit),
    )


def _check_coverage(orbit: Orbit, grid: Grid, statistics: ScanStatistics) -> None:
    warn_of_unmeasured(orbit, grid, reach_of(grid, orbit.field_radius))
    warn_of_truncation(orbit, statistics.truncation)
