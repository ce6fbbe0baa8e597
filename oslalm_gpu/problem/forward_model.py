"""The forward model: the projector, and then what the detector does to each image."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, cast

from ..backends.faults import Faults
from ..backends.interface import Backend, Batch, DetectorOperator, Domain, RayMetric, Rays, Volume, Weighing
from ..backends.selection import open_backend
from ..core.arrays import Float32
from ..model.geometry import Geometry
from ..plan.plan import Plan


class ForwardModel:
    """``Rays`` whose A is B_n … B_1 times the projector. Without operators it is the projector's own.

    Wherever projections are compared with the data, it allows for the ``Faults`` that it was loaded with.
    """

    def __init__(self, projector: Rays, operators: Sequence[DetectorOperator]) -> None:
        self.projector, self._operators = projector, operators
        self._is_robust = self._has_offsets = False

    def load(
        self,
        line_integrals: Float32,
        weights: Float32,
        spare_bytes: int = 0,
        shifted_duals: Float32 | None = None,
        shorten: bool = False,
        faults: Faults | None = None,
    ) -> None:
        self._is_robust, self._has_offsets = bool(faults), faults is not None and faults.tables is not None
        self.projector.load(line_integrals, weights, spare_bytes, shifted_duals, shorten, faults)

    def weigh(self, batch: Batch, kind: Weighing, scale: float = 1.0) -> None:
        with self._compared(batch) if kind == "residual" else nullcontext():
            self.projector.weigh(batch, kind, scale)

    def step_duals(self, batch: Batch, metric: RayMetric, trial: bool = False) -> None:
        with nullcontext() if trial else self._compared(batch):
            self.projector.step_duals(batch, metric, trial)

    def misfit(self, batch: Batch) -> float:
        """It leaves in p the values whose plain misfit that is."""
        if self._is_robust:
            self.projector.allow_for_faults(batch, for_misfit=True)
        return self.projector.misfit(batch)

    @contextmanager
    def _compared(self, batch: Batch) -> Iterator[None]:
        if self._is_robust:
            self.projector.allow_for_faults(batch)
        yield
        if self._has_offsets:
            self.projector.gather_offsets(batch)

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
