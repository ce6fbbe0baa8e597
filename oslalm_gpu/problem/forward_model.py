"""The forward model: the projector, and then what the detector does to each image."""

from collections.abc import Sequence
from typing import Any, cast

from ..backends.interface import Backend, Batch, DetectorOperator, Domain, Rays, Volume
from ..backends.selection import open_backend
from ..model.geometry import Geometry
from ..plan.plan import Plan


class ForwardModel:
    """``Rays`` whose A is B_n … B_1 times the projector. Without operators it is the projector's own."""

    def __init__(self, projector: Rays, operators: Sequence[DetectorOperator]) -> None:
        self.projector, self._operators = projector, operators

    def project(self, x: Volume, batch: Batch) -> None:
        self.projector.project(x, batch)
        for operator in self._operators:
            operator.forward(self.projector, batch)

    def back_project(self, batch: Batch, out: Volume, add: bool) -> None:
        for operator in reversed(self._operators):
            operator.adjoint(self.projector, batch)
        self.projector.back_project(batch, out, add)

    def __getattr__(self, name: str) -> Any:
        """The other operations work on the buffer of projections alone."""
        return getattr(self.projector, name)


class ModelledBackend:
    """A plan's back end for these rays and voxels, whose projections go through its forward model."""

    def __init__(self, plan: Plan, geometry: Geometry, domain: Domain) -> None:
        self.bare: Backend = open_backend(plan.device, geometry, domain, plan.model)
        """For the analytic image, which has a back projection of its own."""
        self.rays, self.images = cast(Rays, ForwardModel(self.bare.rays, plan.operators)), self.bare.images

    def close(self) -> None:
        self.bare.close()
