"""The order of the corrections that rest on a model of the whole object.

Each makes a small model from a binned scan of the scan, and can then correct any of its rays. So they serve
a scan in memory, one that several processes hold, and one that stays on disk.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from ...backends.interface import Device
from ...core.errors import InputError
from ...core.messages import warn
from ...model.scan import Scan
from ...model.shared_scan import HeldScan
from ..options import Corrections
from .beam import Beam, choose_beam
from .binned_model import can_be_modelled
from .tissue import WaterAndBone

_LATER = {
    "fix_scatter": ("tube_kv", "beam_hardening", "fix_metal"),
    "tube_kv": ("fix_metal",),
}
"""For each step, those after which the line integrals no longer follow the tube's spectrum."""


Step = Callable[[Scan, slice], object]
"""Corrects any views in place, of which the scan holds these rows."""


def correct_physics(
    source: HeldScan,
    done: dict[str, Any],
    corrections: Corrections,
    device: Device,
    take: Callable[[str, Any, Step | None, float | None], None],
    polynomial: Callable[[], object],
    only: str | None = None,
) -> None:
    """``take(name, outcome, step, mu_water)`` makes the source give corrected rays from then on.

    ``done`` is what the scan has had, and ``polynomial`` carries out ``beam_hardening``. With ``only``, the
    other options just describe the beam.
    """

    def is_due(name: str) -> bool:
        if not getattr(corrections, name) or only not in (None, name):
            return False
        if done.get(name):
            warn(f"This scan has had {name} before, and does not get it again.")
            return False
        for later in filter(done.get, _LATER.get(name, ())):
            raise InputError(
                f"{name} cannot follow {later}, which this scan has had. Start from the raw one."
            )
        return True

    @cache
    def beam() -> Beam:
        return choose_beam(corrections, source.metadata, source.mu_water)

    if is_due("fix_scatter"):
        from .scatter import Scatter

        _check_path(source, "fix_scatter")
        take(
            "fix_scatter",
            True,
            Scatter(source, beam(), corrections.scatter_scale, device).apply,
            source.mu_water,
        )
    # The tissue's hardening is corrected while the metal is out, as its streaks would pass for bone.
    metal = None
    if is_due("fix_metal"):
        from .metal import Metal

        _check_path(source, "fix_metal")
        metal = Metal(source, corrections.metal_threshold, device)
        take("fix_metal", False, metal.take_out if metal.boxes else None, source.mu_water)
    hardening = corrections.beam_hardening or corrections.tube_kv
    if hardening and not only and (done.get("beam_hardening") or done.get("tube_kv")):
        warn("This scan's beam hardening has been corrected before, and is not corrected again.")
    elif corrections.beam_hardening:
        polynomial()
    elif is_due("tube_kv"):
        take("tube_kv", beam().kv, WaterAndBone(source, beam(), device).apply, beam().mu_water)
    if metal and metal.boxes:
        take("fix_metal", metal.boxes, metal.put_back, source.mu_water)


def _check_path(source: HeldScan, name: str) -> None:
    if not can_be_modelled(source.geometry):
        raise InputError(
            f"{name} needs a circle or helix of 16 views or more, over at least 180°, with the detector "
            "facing the axis. Leave it out for this scan."
        )
