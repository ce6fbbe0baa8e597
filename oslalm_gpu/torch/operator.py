"""A ``Projector`` as a PyTorch module."""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..backends.projector import PROJECTION_AXES, VOLUME_AXES, Projector
from ..core.errors import InputError
from .arrays import through, untraced
from .fdk import Fdk
from .linear import LinearMap, Space


class Operator(torch.nn.Module):
    """A projector for tensors: ``op(x)`` projects, ``op.T(y)`` back-projects and ``op.fdk(y)`` reconstructs.

    All three take any leading batch axes, and have derivatives of every order, from their exact transposes.
    They compute in float32, and give float64 only for float64. A tensor on the projector's GPU stays there,
    on PyTorch's current stream; a CPU tensor gives a CPU tensor.

    Args:
        projector: It sets the geometry, the grid and the device, which ``to`` does not change.
    """

    def __init__(self, projector: Projector) -> None:
        super().__init__()
        if not isinstance(projector, Projector):
            raise InputError(f"an Operator takes a Projector, and was given a {type(projector).__name__}.")
        self.projector = projector
        self._fdk: LinearMap | None = None
        self._projection = LinearMap(
            partial(through, projector.forward),
            partial(through, projector.back),
            Space("the volume", VOLUME_AXES, projector.domain_shape),
            Space("the sinogram", PROJECTION_AXES, projector.range_shape),
            projector.device,
        )

    def forward(self, volume: Tensor) -> Tensor:
        """A x: the line integrals (…, view, row, column) of a ``volume`` (…, z, y, x) in 1/mm."""
        return self._projection(volume)

    if TYPE_CHECKING:

        def __call__(self, volume: Tensor) -> Tensor: ...

    def T(self, projections: Tensor) -> Tensor:
        """A'y: the volume (…, z, y, x) of ``projections`` (…, view, row, column)."""
        return self._projection.T(projections)

    def fdk(self, projections: Tensor) -> Tensor:
        """The FDK volume (…, z, y, x) in 1/mm, of line integrals ``projections`` (…, view, row, column).

        The path is a circle or an arc about z, and the detector may be offset. To stay linear, it takes
        the rays beyond the detector as 0, so the object must lie within the field of view.
        """
        return untraced(self._fdk_map)(projections)

    def __getitem__(self, views: Any) -> "Operator":
        """The operator of some ``views``, as for a ``Projector``."""
        return untraced(lambda: Operator(self.projector[views]))

    def extra_repr(self) -> str:
        """What ``print`` shows of it."""
        return repr(self.projector)

    def _fdk_map(self) -> LinearMap:
        if self._fdk is None:
            fdk, back = Fdk(self.projector), self._projection.T
            self._fdk = LinearMap(fdk.apply, fdk.apply_transposed, back.domain, back.range, back.device)
        return self._fdk
