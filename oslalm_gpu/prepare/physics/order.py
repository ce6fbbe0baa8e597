"""What the corrections of the physics have in common: when they may run, and where."""

from ...backends.interface import Device
from ...core.errors import InputError
from ...core.messages import warn
from ...core.threads import offered_threads
from ...model.geometry import Geometry
from ..correction import Context, Correction
from ..options import Corrections
from .binned_model import can_be_modelled

SPECTRA_BYTES = 80_000_000
"""SpekPy and XrayLib with their tables, as measured."""


class Physics(Correction):
    name: str
    needs_filled = True
    cannot_follow: tuple[str, ...] = ()
    """After these, the line integrals no longer follow the tube's spectrum."""

    def is_due(self, options: Corrections, context: Context) -> bool:
        if context.done.get(self.name):
            warn(
                f"This scan has had {self.name} before, and does not get it again.",
                "corrected-before",
                {self.name: getattr(Corrections, self.name)},
            )
            return False
        for later in filter(context.done.get, self.cannot_follow):
            raise InputError(
                f"{self.name} cannot follow {later}, which this scan has had. Start from the raw one."
            )
        return True

    def check_path(self, geometry: Geometry) -> None:
        if not can_be_modelled(geometry):
            raise InputError(
                f"{self.name} needs a circle or helix of 16 views or more, over at least 180°, with the "
                "detector facing the axis. Leave it out for this scan."
            )


class Hardening(Physics):
    """A scan gets one correction of its beam's hardening, of either kind."""

    def is_due(self, options: Corrections, context: Context) -> bool:
        if self.name == "tube_kv" and options.beam_hardening:
            return False
        if context.done.get("beam_hardening") or context.done.get("tube_kv"):
            warn(
                "This scan's beam hardening has been corrected before, and is not corrected again.",
                "corrected-before",
                {self.name: None},
            )
            return False
        return super().is_due(options, context)


def host() -> Device:
    """The models are projected on the CPU even beside a GPU, whose projector would give another
    correction."""
    return Device("cpu", threads=offered_threads())
