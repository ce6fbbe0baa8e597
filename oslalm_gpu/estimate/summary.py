"""A plan and its forecast as plain values, for a dry run and for ``oslalm info``."""

from collections.abc import Sequence
from math import prod
from typing import Any

from ..core.communicator import Communicator
from ..distributed.slab_plans import slab_plan
from ..model.geometry import Grid
from ..plan.plan import Plan
from .budget import Forecast
from .duration import expected_passes, expected_seconds


def _grid_words(grid: Grid) -> str:
    return "{} × {} × {} voxels of {:.4g} × {:.4g} × {:.4g} mm".format(*grid.shape, *grid.voxel_size)


def plan_line(plan: Plan, returned: Grid) -> str:
    line = f"Returning {_grid_words(returned)}"
    if not plan.method.iterative:
        return f"{line}."
    penalty = f"β = {plan.penalty.beta:.3g} and δ = {plan.penalty.delta:.3g} /mm"
    return f"{line}; solving {_grid_words(plan.domain.grid)}, with {penalty}."


def slabs_line(forecast: Forecast, slabs: Sequence[range], forced: bool) -> str:
    sizes = " to ".join(map(str, sorted({min(map(len, slabs)), max(map(len, slabs))})))
    line = f"Solving {len(slabs)} overlapping slab{'s' * (len(slabs) > 1)} of {sizes} slices"
    return (
        f"{line}."
        if forced or not forecast.in_one_piece
        else f"{line}: in one piece, {forecast.in_one_piece}."
    )


def plan_facts(plan: Plan) -> dict[str, Any]:
    return {
        **vars(plan.grid),
        "solved_shape": plan.domain.grid.shape,
        "oversampling": plan.oversampling,
        "binning": plan.binning,
        "coarse_surroundings": plan.coarse is not None,
        "views_used": plan.geometry.views,
        "algorithm": plan.method.solver,
        "iterations": "until settled" if plan.settings.iterations is None else plan.settings.iterations,
        "subsets": plan.subsets,
        "potential": plan.penalty.potential,
        "beta": plan.penalty.beta,
        "delta": plan.penalty.delta,
        "typical_attenuation": plan.statistics.attenuation,
        "line_integral_noise": plan.statistics.noise,
        "projector": plan.model,
        "device": plan.device.description,
    }


def memory_facts(forecast: Forecast, communicator: Communicator) -> dict[str, Any]:
    """Of the rank that takes most."""
    peak = max(communicator.gather(forecast.peak), key=lambda each: each.host + each.device)
    facts: dict[str, Any] = {"peak_bytes": peak.host, "scan_bytes": peak.scan, "volumes_bytes": peak.volumes}
    if peak.device:
        facts |= {"gpu_peak_bytes": peak.device, "gpu_streamed_bytes": peak.least_device}
    if communicator.size > 1:
        facts["ranks"] = communicator.size
    facts["room_bytes"] = forecast.demand.room
    fits = forecast.demand.excess <= 1
    if fits and forecast.slabs and forecast.in_one_piece:
        facts["one_piece_bytes"] = forecast.in_one_piece.needed
        facts |= {"slabs": len(forecast.slabs), "slab_slices": tuple(map(len, forecast.slabs))}
    return facts | {"fits": fits}


def _seconds(forecast: Forecast, ranks: int) -> tuple[float, float]:
    """A slab in the middle is timed, and stands for all by its share of their rays."""
    if not forecast.slabs:
        return expected_seconds(forecast.plan, ranks)
    rays = sum(prod(slab_plan(forecast.plan, slices).geometry.shape) for slices in forecast.slabs)
    timed = slab_plan(forecast.plan, forecast.slabs[len(forecast.slabs) // 2])
    one_pass, whole = (part * rays / prod(timed.geometry.shape) for part in expected_seconds(timed, ranks))
    return one_pass, whole


def dry_run_facts(forecast: Forecast, communicator: Communicator) -> dict[str, Any]:
    plan, (one_pass, whole) = forecast.plan, max(communicator.gather(_seconds(forecast, communicator.size)))
    time = {"pass_seconds": one_pass, "expected_passes": expected_passes(plan)} if one_pass else {}
    return {
        "plan": plan_facts(plan),
        "settings": plan.resolved_settings(),
        "memory": memory_facts(forecast, communicator),
        "time": time | {"estimated_seconds": whole},
    }
